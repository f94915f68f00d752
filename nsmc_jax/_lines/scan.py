"""Where a line is inside a body of any shape, from a grid of points along it."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon
from nsmc_jax._lines.roots import Bracket, refine
from nsmc_jax._lines.segments import Segments
from nsmc_jax._status import Status, flag

if TYPE_CHECKING:
    from nsmc_jax._bodies.implicit import Implicit


def scan(
    moving: "Implicit", origin: jax.Array, direction: jax.Array, lo: jax.Array, hi: jax.Array
) -> Segments:
    """Look at a grid of points in [lo, hi], then refine every change of side.

    A segment that is still open at `lo` or `hi` goes on to infinity, so that whoever set that end
    supplies it, and its derivative.
    """
    body, start, heading, lo, hi = jax.lax.stop_gradient((moving, origin, direction, lo, hi))
    offset, square = body.anchor() - start, jnp.sum(heading**2)
    middle = jnp.sum(offset * heading) / square
    radius = body._radius()
    half = jnp.sqrt(jnp.maximum(middle**2 + (radius**2 - jnp.sum(offset**2)) / square, 0))
    # A guessed radius gives way to the caller's window; a stated bound does not.
    stated = body._bounded_for_sure
    cut_first = (lo == -jnp.inf) | (stated & (middle - half > lo))
    cut_last = (hi == jnp.inf) | (stated & (middle + half < hi))
    first = jnp.where(cut_first, middle - half, lo)
    last = jnp.maximum(jnp.where(cut_last, middle + half, hi), first)

    def level(t: jax.Array) -> jax.Array:
        return body._level(start + t * heading)

    # The grid shifts from line to line, so that no thin layer can hide from all of them.
    shift = (997 * jnp.sum(heading * jnp.cos(jnp.arange(body.dim))) / square**0.5) % 1
    shares = jnp.clip((jnp.arange(body.resolution + 2) - shift) / body.resolution, 0, 1)
    grid = first + shares * (last - first)
    levels = jax.vmap(level)(grid)
    inside = (levels <= 0) & (last > first)

    # Outside points at both ends make every segment start and stop at a change.
    padded = jnp.pad(inside, 1)
    changes = jnp.cumsum(padded[1:] != padded[:-1])
    slots = jnp.arange(2 * body._slots)
    after = jnp.sum(changes <= slots[:, None], axis=1)
    left, right = jnp.clip(after - 1, 0, len(grid) - 1), jnp.minimum(after, len(grid) - 1)
    brackets = Bracket(grid[left], levels[left], grid[right], levels[right])
    floor = epsilon() * (last - first) / body.resolution
    t = jax.vmap(lambda bracket: refine(level, bracket, body._continuous, floor))(brackets)

    used = slots < changes[-1]
    t = moving._attach(jnp.where(used & (left != right), t, 0), origin, direction)
    t = jnp.where(after == 0, jnp.where(cut_first, first, -jnp.inf), t)
    t = jnp.where(after == len(grid), jnp.where(cut_last, last, jnp.inf), t)
    flags = (
        flag((inside[0] & cut_first) | (inside[-1] & cut_last), Status.REACHES_BOUND)
        | flag(changes[-1] > len(slots), Status.TOO_MANY_CROSSINGS)
        | flag(jnp.isnan(levels).all() & (last > first), Status.INVALID)
        # A radius is guessed from the centre, so a guess of nothing is the centre's fault.
        | flag(~(radius > 0), Status.INVALID if stated else Status.BAD_CENTER)
    )
    return Segments.of(jnp.where(used, t, 0)[0::2], jnp.where(used, t, 0)[1::2], flags)
