"""The probability that a Gaussian point falls in a body."""

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import as_real
from nsmc_jax._engine.solve import prepare, solve
from nsmc_jax._estimate import Estimate
from nsmc_jax._frame import Frame, full_precision
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._methods.base import Method


def gaussian_probability(
    key: jax.Array,
    body: Body,
    mean: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Method | None = None,
    frame: Frame | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate P(X in body) for X ~ N(mean, cov), by default the standard normal.

    The body may be unbounded, and the mean anywhere. Takes the options of `volume`, and `atol` as
    in `integrate`. Rays for the value always start at the mean; the origin of `frame` is only the
    point from which derivatives are taken.
    """
    key, body, frame = prepare(key, body, frame)
    n = body.ambient_dim
    if body.dim < n:
        raise ValueError(f"`body` has {body.dim} dimensions in {n}, so its probability is 0")
    mean = jnp.zeros(n) if mean is None else as_real("mean", mean, n)
    factor = None if cov is None else _cholesky(as_real("cov", cov, n, n))
    return solve(
        key,
        body,
        Gaussian(Frame(mean, factor)),
        frame,
        num_samples=num_samples,
        rtol=rtol,
        atol=atol,
        method=method,
        mesh=mesh,
        progress=progress,
    )


@jax.jit
def _cholesky(cov: jax.Array) -> jax.Array:
    """NaN unless `cov` is a covariance; a triangular factor passed by mistake is not one."""
    spread = jnp.sqrt(jnp.diag(cov))
    symmetric = jnp.all(jnp.abs(cov - cov.T) <= 0.05 * jnp.outer(spread, spread))
    with full_precision():
        return jnp.linalg.cholesky(cov) * jnp.where(symmetric, 1, jnp.nan)
