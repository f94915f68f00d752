"""The Markov chains that move annealed particles, and the `WalkFactory` for each purpose.

- `base.py` is the interface. `directions.py` holds what the walks without gradients share.
- `facets.py` is coordinate hit-and-run in a polytope, with the help of `axes.py` and `columns.py`.
- `metropolis.py` is Metropolis in any body, and on the sphere.
- `gradient.py` is HMC, by the moves of `hamiltonian.py`. Its pilot run, `pilot.py`, records the
  tempering and an affine flow (`path.py`).
"""

import jax

from nsmc_jax._bodies.shape import Part
from nsmc_jax._measures.base import Measure, PartPilot
from nsmc_jax._methods.annealed.surrogates.penalised import GaussianSurrogate, IntegrandSurrogate
from nsmc_jax._methods.annealed.surrogates.volume import VolumeSurrogate
from nsmc_jax._methods.annealed.walks.base import WalkFit
from nsmc_jax._methods.annealed.walks.facets import FacetWalk
from nsmc_jax._methods.annealed.walks.gradient import GradientWalk
from nsmc_jax._methods.annealed.walks.metropolis import PointWalk

_TESTS_PER_STEP = 3  # a leapfrog step costs about so many tests of a point


def volume_walk(key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot) -> WalkFit:
    """Hit-and-run or Metropolis towards a part's volume, without gradients."""
    walk = FacetWalk if part.shape.traits.is_polytope else PointWalk
    return walk.fit(key, part, measure, part_pilot)


def level_set_hmc(key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot) -> WalkFit:
    """HMC towards a part's volume, by the gradient of its level function."""
    if part.shape.traits.is_polytope:
        return FacetWalk.fit(key, part, measure, part_pilot)
    # A trajectory must cost less than the sweep of a `PointWalk`, which makes n tests.
    most_steps = part.shape.dim / _TESTS_PER_STEP
    return GradientWalk.fit(key, VolumeSurrogate(part, part_pilot), part_pilot, most_steps)


def integrand_hmc(key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot) -> WalkFit:
    """HMC towards the absolute value of an integrand."""
    surrogate = IntegrandSurrogate(part, measure, part_pilot)
    return GradientWalk.fit(key, surrogate, part_pilot)


def rare_event_hmc(key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot) -> WalkFit:
    """HMC from a Gaussian into a rare event."""
    return GradientWalk.fit(key, GaussianSurrogate(part, measure, part_pilot), part_pilot)
