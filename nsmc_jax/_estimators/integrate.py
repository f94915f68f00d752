"""Integrals over a body."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import as_count
from nsmc_jax._core.closures import Traced, as_args
from nsmc_jax._engine.solve import prepare, solve
from nsmc_jax._estimate import Estimate
from nsmc_jax._frame import Frame
from nsmc_jax._measures.quadrature import RULES, Quadrature, default_nodes
from nsmc_jax._methods.base import Method


def integrate(
    key: jax.Array,
    fn: Callable[..., Any],
    body: Body,
    args: tuple[Any, ...] = (),
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | None = None,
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
    if not callable(fn):
        raise TypeError(f"`fn` must be a function, not {type(fn).__name__}")
    if rule not in RULES:
        raise ValueError(f"`rule` must be one of {RULES}, not {rule!r}")
    key, body, frame = prepare(key, body, frame)
    nodes = default_nodes(rule, body.dim) if nodes is None else as_count("nodes", nodes, 1, 4096)
    traced = Traced("fn", fn, as_args(args), body.ambient_dim)
    if traced.output.size == 0 or jnp.issubdtype(traced.output.dtype, jnp.complexfloating):
        raise TypeError("`fn` must return real numbers; stack the parts of a complex integrand")
    return solve(
        key,
        body,
        Quadrature(traced, rule, nodes, bool(log)),
        frame,
        num_samples=num_samples,
        rtol=rtol,
        atol=atol,
        method=method,
        mesh=mesh,
        progress=progress,
    )
