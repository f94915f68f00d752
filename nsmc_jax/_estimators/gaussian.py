"""The probability that a Gaussian point falls in a body."""

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import as_real
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import Option
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import estimate, prepare
from nsmc_jax._frame import Frame
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.normal import Normal
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.choice import for_gaussian
from nsmc_jax._methods.conditioning import Conditioning, GaussianPolytope
from nsmc_jax._methods.independent import Independent
from nsmc_jax._problem import RayProblem


def gaussian_probability(
    key: jax.Array,
    body: Body,
    mean: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    *,
    num_samples: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    method: Independent | Annealed | None = None,
    frame: Frame | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate P(X in body) for X ~ N(mean, cov), by default the standard normal.

    The body may be unbounded, and the mean anywhere. Takes the options of `volume`, and `atol` as
    in `integrate`. Rays for the value always start at the mean; the origin of `frame` is only the
    point from which derivatives are taken.
    """
    key, shape, frame = prepare(key, body, frame)
    n = body.ambient_dim
    if body.dim < n:
        raise ValueError(f"`body` has {body.dim} dimensions in {n}, so its probability is 0")
    mean = as_real("mean", np.zeros(n) if mean is None else mean, n)
    normal = Normal.of(mean, None if cov is None else as_real("cov", cov, n, n))
    budget = Budget(num_samples, rtol, atol)
    if method is None and (polytope := GaussianPolytope.if_suited(shape, normal)) is not None:
        return estimate(key, polytope, (Option(Conditioning()),), None, budget, mesh, progress)
    problem = RayProblem(shape, Gaussian(normal))
    return estimate(key, problem, for_gaussian(method, problem), frame, budget, mesh, progress)
