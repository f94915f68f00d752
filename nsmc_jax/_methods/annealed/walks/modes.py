"""Whether annealing would leave a peak out, judged by where the pilot's scouts climb to.

Peaks share out the particles early, by their widths alone. Each particle's weight then has to make
up for the height of its peak. Those of a peak that is higher than the rest, and narrower, have so
long a tail that most runs meet none of the large ones, and come out low with a short error bar.
"""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import select
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._methods.annealed.surrogates.base import Surrogate, linearize, log_density, log_normal
from nsmc_jax._methods.annealed.walks.path import Knot

_STEPS = 16
# Each particle's share of Newton's step: at first, and its factors after a rise and after a fall.
_FIRST_DAMPING, _GROWTH, _SHRINKAGE = 0.5, 1.3, 0.3
_VALLEY = 10  # with 1 more for each dimension: the fall in the log density between separate peaks
_TOO_HIGH = 6  # times the mean height


def has_lone_summit(surrogate: Surrogate, knot: Knot, scouts: jax.Array) -> jax.Array:
    """Whether a few of the scouts climb a peak of their own, far above the others'."""

    def climb(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """A step of damped gradient ascent, from the highest place that each has reached."""
        y, height, newton_step, damping = state
        trial = y + damping * newton_step
        terms, force_of = linearize(surrogate, trial)
        reached = knot.tempering.log_weight(terms) + log_normal(trial)
        onward, rose = knot.leapfrog.newton_step(force_of(knot.tempering)), reached > height
        best = select(rose, (trial, reached, onward), (y, height, newton_step))
        return *best, damping * jnp.where(rose, _GROWTH, _SHRINKAGE)

    ones = jnp.ones(scouts.shape[1])
    start = scouts, -jnp.inf * ones, jnp.zeros_like(scouts), _FIRST_DAMPING * ones
    y, heights, _, _ = jax.lax.fori_loop(0, _STEPS, climb, start)
    top = jnp.argmax(heights)
    midway = log_density(surrogate, knot.tempering, (y + y[:, top, None]) / 2)
    apart = midway < heights - _VALLEY - len(y)
    shares = jnp.where(apart, jnp.exp(heights - heights[top]), 1)
    return weighted_mean(shares, heights > -jnp.inf) * _TOO_HIGH < 1
