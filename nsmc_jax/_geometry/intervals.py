"""Set operations on the segments of one line.

Nothing is sorted, and every end of a result is a copy of an end of an operand, so it is exact and
keeps that end's derivative.
"""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._geometry.segments import Segments, Window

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
        return Segments.of(lo, hi, a.flags | b.flags)
    lo, hi = jnp.where(b.lo > a.lo, b.lo, a.lo), jnp.where(b.hi < a.hi, b.hi, a.hi)
    return Segments.of(lo, hi, a.flags | b.flags)


def clip(found: Segments, window: Window) -> Segments:
    """The part of `found` that lies in `window`."""
    if window is None:
        return found
    return intersect(found, Segments.of(*window))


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
