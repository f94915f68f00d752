"""Integrals over a body."""

from collections.abc import Callable

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import PyTree, as_count
from nsmc_jax._core.black_box import with_any_shape
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._engine.budget import Budget
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import as_integrand, estimate, prepare
from nsmc_jax._frame import Frame
from nsmc_jax._measures.quadrature import RULES, Quadrature, default_nodes
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.choice import for_integral, for_method
from nsmc_jax._methods.independent import Independent
from nsmc_jax._problem import RayProblem


def integrate(
    key: jax.Array,
    fn: Callable[..., ArrayLike],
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
) -> Estimate:
    """Estimate the integral of `fn(x, *args)`, a scalar or an array, over `body`.

    Takes the options of `volume`, and:
        atol: Sample until every component has `stderr <= atol + rtol * abs(value)`.
        log: `fn` returns the log of the integrand.
        rule: "legendre", or "jacobi", which needs fewer nodes but keeps them near the boundary.
        nodes: The number of quadrature nodes on a ray; by default it suits the dimension.
    """
    if rule not in RULES:
        raise ValueError(f"`rule` must be one of {RULES}, not {rule!r}")
    key, shape, frame = prepare(key, body, frame)
    nodes = default_nodes(rule, body.dim) if nodes is None else as_count("nodes", nodes, 1, 4096)

    def integral(fn: Callable[..., ArrayLike]) -> Estimate:
        traced = as_integrand(fn, args, body.ambient_dim)
        walks = not isinstance(method, Independent) and not has_black_box(traced)
        measure = Quadrature(traced, rule, nodes, bool(log), walks)
        problem = RayProblem(for_method(method, shape), measure)
        options = for_integral(method, problem, walks)
        budget = Budget(num_samples, rtol, atol)
        return estimate(key, problem, options, frame, budget, mesh, progress)

    return with_any_shape(integral, fn)
