"""The parts of a line that lie inside a body."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

Window = tuple[ArrayLike, ArrayLike] | None  # an interval of t; None is the whole line
WHOLE_LINE = (-jnp.inf, jnp.inf)


class Segments(NamedTuple):
    """Disjoint intervals [lo[i], hi[i]] of t on the line origin + t * direction.

    Their number is fixed, and an unused one has lo == hi. Ends may be infinite. `flags` is the
    bit set of statuses met on this line.

    Args:
        lo: Where each interval starts.
        hi: Where each ends.
        flags: 0, unless something went wrong.

    Example:
        >>> found = nsmc.Ball([0, 0], 1).segments(jnp.array([-3.0, 0]), jnp.array([1.0, 0]))
        >>> found.lo.tolist(), found.hi.tolist()
        ([2.0], [4.0])
    """

    lo: jax.Array
    hi: jax.Array
    flags: jax.Array

    @classmethod
    def of(cls, lo: ArrayLike, hi: ArrayLike, flags: ArrayLike = 0) -> "Segments":
        """From one interval or arrays of them; those with lo >= hi count as unused."""
        lo, hi = jnp.atleast_1d(lo), jnp.atleast_1d(hi)
        unused = lo >= hi
        return cls(jnp.where(unused, 0, lo), jnp.where(unused, 0, hi), jnp.int32(flags))

    def broken(self) -> jax.Array:
        """Whether an end is NaN."""
        return (jnp.isnan(self.lo) | jnp.isnan(self.hi)).any()

    def rays(self, sides: int) -> tuple[jax.Array, jax.Array]:
        """Near and far distances on the forward ray and, for two sides, the backward one too."""
        near, far = self.lo, self.hi
        if sides == 2:
            near, far = jnp.concatenate([near, -far]), jnp.concatenate([far, -near])
        return jnp.where(near <= 0, 0, near), jnp.where(far <= 0, 0, far)
