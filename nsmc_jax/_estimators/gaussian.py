"""The probability that a Gaussian point falls in a body."""

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import as_real
from nsmc_jax._engine.problem import Budget, Problem
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.common import estimate, prepare
from nsmc_jax._frame import Frame
from nsmc_jax._measures.conditioned import Conditioned
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.normal import Normal
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.choice import Option, for_gaussian
from nsmc_jax._methods.cube import Cube
from nsmc_jax._methods.independent import Independent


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
    words, shape, frame = prepare(key, body, frame)
    n = body.ambient_dim
    if body.dim < n:
        raise ValueError(f"`body` has {body.dim} dimensions in {n}, so its probability is 0")
    mean = as_real("mean", np.zeros(n) if mean is None else mean, n)
    normal = Normal.of(mean, None if cov is None else as_real("cov", cov, n, n))
    options: tuple[Option, ...]
    if method is None and (facets := Conditioned.suited(shape)) is not None:
        problem, options = Problem.of(facets, Conditioned(normal)), (Option(Cube()),)
    else:
        problem = Problem.of(shape, Gaussian(normal))
        options = for_gaussian(method, problem.parts)
    budget = Budget.of(num_samples, rtol, atol)
    return estimate(words, problem, options, frame, budget, mesh, progress)
