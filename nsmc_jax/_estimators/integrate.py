"""Integrals over a body."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import PyTree, as_count, as_real, is_traced
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.closures import Integrand
from nsmc_jax._engine.budget import Budget
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import as_integrand, estimate, prepare
from nsmc_jax._estimators.values import with_any_values
from nsmc_jax._frame import Frame
from nsmc_jax._measures.quadrature import RULES, Quadrature, default_nodes
from nsmc_jax._methods.directions import Independent
from nsmc_jax._methods.importance.components import MAX_FITTED_DIM
from nsmc_jax._methods.plan import MethodOption, Tune, named_method
from nsmc_jax._methods.task import Task

_MOST_POINTS = 64  # each adds a component to the mixture, which every sample evaluates


def integrate(
    key: jax.Array,
    fn: Callable[..., PyTree],
    body: Body,
    args: tuple[PyTree, ...] = (),
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodOption = None,
    frame: Frame | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    log: bool = False,
    rule: str = "legendre",
    nodes: int | None = None,
    points: ArrayLike | None = None,
) -> PyTree:
    """Estimate the integral of `fn(x, *args)` over `body`.

    Args:
        key: A `jax.random` key.
        fn: Takes one point, a vector. It returns a real or complex number or array, or a dict of
            them, which may be nested. A list or a tuple counts as an array.
        body: Any body.
        args: Further arguments of `fn`. Like what it closes over, they can be differentiated in.
        num_samples: The number of directions or, together with a tolerance, a cap on it.
        rtol: Sample until every component has `stderr <= atol + rtol * abs(value)`. With no
            options the aim is 1% of the integral of the absolute value, within a modest budget.
        atol: See `rtol`. A result that may be 0 needs it.
        method: `Independent()`, `Annealed()` or a plan from `tune`; by default one is chosen.
        frame: Where rays start, and how they are spread; by default one is fitted.
        mesh: Devices to share the directions among.
        progress: Show a progress bar, except under `jit` or `vmap`.
        log: `fn` returns the log of the integrand, which must be real.
        rule: "legendre", or "jacobi", which needs fewer nodes but keeps them near the boundary.
        nodes: The number of quadrature nodes on a ray; by default it suits the dimension.
        points: Known peaks or singular points, one a row, which a search might not find.

    Returns:
        An `Estimate` of the shape that `fn` returns. For a dict, a dict with an `Estimate` at each
        leaf; these come from the same samples, and share one status.

    Example:
        >>> disc = nsmc.Ball([0, 0], 1)
        >>> found = nsmc.integrate(
        ...     key, lambda x: {"mass": 1.0, "inertia": x @ x}, disc, num_samples=1024
        ... )
        >>> print(f"{found['mass'].value:.3f} {found['inertia'].value:.3f}")
        3.142 1.571
    """
    run = Integrator(key, body, method, frame, mesh, progress, rule, nodes, points)
    budget = Budget(num_samples, rtol, atol)

    def integral(fn: Callable[..., ArrayLike]) -> Estimate:
        integrand = as_integrand(fn, args, body.ambient_dim)
        if log and isinstance(integrand, Integrand) and integrand.is_complex:
            raise TypeError("with `log=True`, `fn` must be real; return the complex value itself")
        return run(integrand, budget, bool(log))

    return with_any_values(integral, fn)


class Integrator:
    """A body and the options that `integrate` and `mean` share, checked."""

    def __init__(
        self,
        key: jax.Array,
        body: Body,
        method: MethodOption | Tune,
        frame: Frame | None,
        mesh: Mesh | None,
        progress: bool,
        rule: str,
        nodes: int | None,
        points: ArrayLike | None,
    ) -> None:
        if rule not in RULES:
            raise ValueError(f"`rule` must be one of {RULES}, not {rule!r}")
        self.key, self.shape, self.frame = prepare(key, body, frame)
        self.method, self.mesh, self.progress, self.points = method, mesh, progress, points
        self.rule, self.has_rule = rule, nodes is not None or rule != RULES[0]
        default = default_nodes(rule, self.shape.dim)
        self.nodes = default if nodes is None else as_count("nodes", nodes, 1, 4096)

    def __call__(self, fn: Function, budget: Budget, log: bool) -> Estimate:
        gradients = not (isinstance(named_method(self.method), Independent) or has_black_box(fn))
        modes = _checked_points(self.points, fn.dim, gradients)
        measure = Quadrature(fn, self.rule, self.nodes, log, gradients, modes, budget.is_relative)
        task = Task(self.shape, measure, budget, self.method, self.frame is not None, self.has_rule)
        return estimate(self.key, task, self.frame, self.mesh, self.progress)


def _checked_points(points: ArrayLike | None, dim: int, gradients: bool) -> jax.Array | None:
    if points is None or (isinstance(points, list | tuple) and not points):
        return None
    rows = as_real("points", points, None, dim)
    if not is_traced(rows) and not np.isfinite(rows).all():
        raise ValueError("`points` must be finite")
    if not gradients:
        raise ValueError("`points` need gradients, so neither a black box nor method=Independent()")
    if dim > MAX_FITTED_DIM or len(rows) > _MOST_POINTS:
        raise ValueError(
            f"`points` has shape {rows.shape}; the limit is {_MOST_POINTS} rows of {MAX_FITTED_DIM}"
        )
    return jax.lax.stop_gradient(rows) if is_traced(rows) else rows
