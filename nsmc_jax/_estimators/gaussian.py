"""The probability that a Gaussian point falls in a body."""

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import as_real
from nsmc_jax._engine.budget import Budget
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import estimate, prepare
from nsmc_jax._frame import Frame
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.normal import Normal
from nsmc_jax._methods.plan import MethodOption
from nsmc_jax._methods.task import Task


def gaussian_probability(
    key: jax.Array,
    body: Body,
    mean: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: MethodOption = None,
    frame: Frame | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate P(X in body) for X ~ N(mean, cov).

    Args:
        key: A `jax.random` key.
        body: Any body of full dimension. It may be unbounded.
        mean: By default 0. It may lie anywhere.
        cov: By default the identity. It may be singular.
        num_samples: The number of samples or, together with a tolerance, a cap on it.
        rtol: Sample until `rel_stderr` is at most this. With no options the aim is 1%.
        atol: Sample until every component has `stderr <= atol + rtol * abs(value)`.
        method: `Independent()`, `Annealed()` or a plan from `tune`; by default one is chosen.
        frame: Its origin is the point from which derivatives are taken. Rays for the value always
            start at the mean.
        mesh: Devices to share the work among.
        progress: Show a progress bar, except under `jit` or `vmap`.

    Returns:
        An `Estimate`, with derivatives in the body, the mean and the covariance.

    Example:
        >>> quadrant = nsmc.Box([0, 0], [jnp.inf, jnp.inf])
        >>> found = nsmc.gaussian_probability(key, quadrant, cov=[[1, 0.5], [0.5, 1]])
        >>> print(f"{found.value:.2f}")
        0.33
    """
    key, shape, frame = prepare(key, body, frame)
    n = body.ambient_dim
    if body.dim < n:
        raise ValueError(f"`body` has {body.dim} dimensions in {n}, so its probability is 0")
    mean = as_real("mean", np.zeros(n) if mean is None else mean, n)
    normal = Normal.of(mean, None if cov is None else as_real("cov", cov, n, n))
    task = Task(shape, Gaussian(normal), Budget(num_samples, rtol, atol), method)
    return estimate(key, task, frame, mesh, progress)
