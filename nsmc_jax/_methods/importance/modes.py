"""The search for modes. The ends of many ascents count as one unless a valley parts them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.random import draw_uniform, fixed_key, subkey
from nsmc_jax._methods.importance.target import LogTarget

_VALLEY = 1.0  # the least dip in the log density between two separate modes
NEGLIGIBLE_LOG = 7.0  # by which a mode is lower than the highest, if it matters little
# A mode that is lower by this much more, for each dimension, would have to be e² times as wide to
# matter. A step from a plan looks for such modes from this many starts.
_WIDER_LOG, _FEW_STARTS = 2.0, 256


class Modes(NamedTuple):
    """In descending order. Those beyond `found` are not in use."""

    points: jax.Array  # columns
    heights: jax.Array
    found: jax.Array
    crowded: jax.Array  # whether further modes that are not negligible were left out


def find_modes(key: jax.Array, target: LogTarget, capacity: int) -> Modes:
    ends, heights = target.ascend(subkey(key, 0), target.starts)
    fractions = (1 + 2 * draw_uniform(subkey(key, 1), heights.shape)) / 4

    def add(
        state: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        chosen, count, left = state
        top = jnp.argmax(jnp.where(left, heights, -jnp.inf))
        left &= _is_parted(target, ends[:, top, None], ends, heights, fractions)
        return chosen.at[count].set(top.astype(chosen.dtype)), count + 1, left.at[top].set(False)

    first = jnp.zeros(capacity, jnp.int32), jnp.int32(0), heights > -jnp.inf
    chosen, count, left = jax.lax.while_loop(lambda x: x[2].any() & (x[1] < capacity), add, first)
    crowded = jnp.any(left & (heights > heights.max() - NEGLIGIBLE_LOG))
    used = jnp.arange(capacity) < count
    return Modes(ends[:, chosen], jnp.where(used, heights[chosen], -jnp.inf), count, crowded)


def _is_parted(
    target: LogTarget, tops: jax.Array, ends: jax.Array, heights: jax.Array, way: jax.Array | float
) -> jax.Array:
    """Whether there is a valley at this fraction of the way from the tops to the ends."""
    return ~(target.height(tops + way * (ends - tops)) >= heights - _VALLEY)


def highest_uncovered(
    target: LogTarget, nearest: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
) -> jax.Array:
    """The height, relative to the highest, of a mode that a mixture lacks.

    For each point, `nearest` gives the centre of the nearest component, and whether its samples
    reach the point. The starts are always the same, so the result changes only with the target.
    """
    ends, heights = target.ascend(fixed_key(), min(target.starts, _FEW_STARTS))
    centres, covers = nearest(ends)
    lacking = ~covers & _is_parted(target, centres, ends, heights, 0.5) & (heights > -jnp.inf)
    least = -NEGLIGIBLE_LOG - _WIDER_LOG * len(ends)
    return jnp.where(lacking, heights - heights.max(), least).max(initial=least)
