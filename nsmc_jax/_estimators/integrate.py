"""Integrals over a body."""

from collections.abc import Callable

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import PyTree, as_count
from nsmc_jax._core.closures import Integrand
from nsmc_jax._engine.budget import Budget
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import as_integrand, estimate, prepare
from nsmc_jax._estimators.values import with_any_values
from nsmc_jax._frame import Frame
from nsmc_jax._measures.quadrature import RULES
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.independent import Independent
from nsmc_jax._methods.integrals import Wishes, plan_integral


def integrate(
    key: jax.Array,
    fn: Callable[..., PyTree],
    body: Body,
    args: tuple[PyTree, ...] = (),
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Independent | Annealed | None = None,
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
        method: `Independent()` or `Annealed()`; by default a pilot run chooses.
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
    if rule not in RULES:
        raise ValueError(f"`rule` must be one of {RULES}, not {rule!r}")
    key, shape, frame = prepare(key, body, frame)
    nodes = None if nodes is None else as_count("nodes", nodes, 1, 4096)
    wishes = Wishes(method, bool(log), rule, nodes, points, frame is not None)
    budget = Budget(num_samples, rtol, atol)

    def integral(fn: Callable[..., ArrayLike]) -> Estimate:
        integrand = as_integrand(fn, args, body.ambient_dim)
        if log and isinstance(integrand, Integrand) and integrand.is_complex:
            raise TypeError("with `log=True`, `fn` must be real; return the complex value itself")
        problem, options = plan_integral(shape, integrand, wishes, budget)
        return estimate(key, problem, options, frame, budget, mesh, progress, shape)

    return with_any_values(integral, fn)
