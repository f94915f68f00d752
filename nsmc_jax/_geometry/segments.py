"""The parts of a line that lie inside a body, and set operations on them.

Those sort nothing, and every end of a result is a copy of an end of an operand. So it is exact, and
keeps that end's derivative.
"""

import functools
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


_Ends = tuple[jax.Array, jax.Array]
_LEAST_SHARE = 1e-6  # At a share of exactly 0, an unused slot could be chosen.


def subtract(a: Segments, b: Segments) -> Segments:
    """Where `a` is and `b` is not, in as many slots as both have together."""

    def remove(ends: _Ends, gap: tuple[jax.Array, jax.Array, ArrayLike]) -> tuple[_Ends, None]:
        (lo, hi), (start, stop, spare) = ends, gap
        start, stop = (jnp.where(start < stop, end, jnp.inf) for end in (start, stop))
        before, after = jnp.where(start < hi, start, hi), jnp.where(stop > lo, stop, lo)
        left = lo < before
        # The segments are disjoint, so a gap splits at most one; its right half takes the spare.
        split = left & (after < hi)
        here = jnp.arange(len(lo)) == spare
        return (
            jnp.where(here, jnp.where(split, after, 0).sum(), jnp.where(left, lo, after)),
            jnp.where(here, jnp.where(split, hi, 0).sum(), jnp.where(left, before, hi)),
        ), None

    count = len(b.lo)
    ends = jnp.pad(a.lo, (0, count)), jnp.pad(a.hi, (0, count))
    if count == 1:
        ends = remove(ends, (b.lo[0], b.hi[0], len(a.lo)))[0]
    else:
        ends = jax.lax.scan(remove, ends, (b.lo, b.hi, len(a.lo) + jnp.arange(count)))[0]
    return Segments.of(*ends, a.flags | b.flags)


def complement(*operands: Segments) -> Segments:
    """Where none of the operands is."""
    lo, hi = (jnp.concatenate([found[end] for found in operands]) for end in (0, 1))
    flags = functools.reduce(jnp.bitwise_or, (found.flags for found in operands))
    # What is subtracted may overlap.
    line = Segments.of(jnp.full(1, -jnp.inf, lo.dtype), jnp.full(1, jnp.inf, lo.dtype))
    return subtract(line, Segments(lo, hi, flags))


def unite(*operands: Segments) -> Segments:
    """Where any of the operands is."""
    return complement(complement(*operands))


def intersect(a: Segments, b: Segments) -> Segments:
    """Where both are."""
    if len(a.lo) > 1 and len(b.lo) > 1:
        # A common segment starts where one of either operand does, inside one of the other.
        later = b.lo[None] > a.lo[:, None]
        lo = jnp.where(later, b.lo[None], a.lo[:, None])
        hi = jnp.where(b.hi[None] < a.hi[:, None], b.hi[None], a.hi[:, None])
        common = lo < hi
        lo, hi = (
            jnp.r_[jnp.where(common & ~later, x, 0).sum(1), jnp.where(common & later, x, 0).sum(0)]
            for x in (lo, hi)
        )
    else:
        lo, hi = jnp.where(b.lo > a.lo, b.lo, a.lo), jnp.where(b.hi < a.hi, b.hi, a.hi)
    return Segments.of(lo, hi, a.flags | b.flags)


def clip(found: Segments, window: Window) -> Segments:
    """The part of `found` that lies in `window`."""
    return found if window is None else intersect(found, Segments.of(*window))


def span(found: Segments, window: Window) -> tuple[jax.Array, jax.Array]:
    """The shortest interval that holds `found` within `window`, or (0, 0) if that is empty."""
    start, stop, _ = jax.lax.stop_gradient(clip(found, window))
    used = start < stop
    lo, hi = jnp.where(used, start, jnp.inf).min(), jnp.where(used, stop, -jnp.inf).max()
    return jnp.where(used.any(), lo, 0), jnp.where(used.any(), hi, 0)


def point_in(found: Segments, share: jax.Array | float) -> tuple[jax.Array, jax.Array]:
    """The t at this fraction of the segments' total length, in their order, and that length."""
    passed = jnp.cumsum(found.hi - found.lo)
    slot = jnp.argmax(passed >= jnp.maximum(share, _LEAST_SHARE) * passed[-1])
    return found.hi[slot] - (passed[slot] - share * passed[-1]), passed[-1]
