"""The n-th powers of a line's extents, on a log scale so that they neither overflow nor vanish."""

import jax
import jax.numpy as jnp

from nsmc_jax._geometry.segments import Segments
from nsmc_jax._status import Status, flag


def powers(found: Segments, n: int) -> tuple[jax.Array, ...]:
    """Rⁿ, averaged over a line's two rays.

    Returns a log scale, that mean on the scale, the same with no cancellation between the ends of a
    segment, and the statuses.
    """
    lo, hi, top, flags = rescale(*found)
    # Signed powers serve both rays, and any number of segments, at once.
    lo, hi = (end * jnp.abs(end) ** (n - 1) / 2 for end in (lo, hi))
    return n * top, jnp.sum(hi - lo), jnp.sum(jnp.abs(hi) + jnp.abs(lo)), flags


def rescale(lo: jax.Array, hi: jax.Array, flags: jax.Array | int) -> tuple[jax.Array, ...]:
    """The ends in units of the farthest, the log of that unit, and the statuses.

    An unbounded segment becomes empty, and is flagged.
    """
    unbounded = jnp.isinf(lo) | jnp.isinf(hi)
    lo, hi = jnp.where(unbounded, 0, lo), jnp.where(unbounded, 0, hi)
    top = jax.lax.stop_gradient(jnp.maximum(-lo, hi).max())
    unit = jnp.where(top == 0, 1, top)
    return lo / unit, hi / unit, jnp.log(top), flags | flag(unbounded.any(), Status.UNBOUNDED)
