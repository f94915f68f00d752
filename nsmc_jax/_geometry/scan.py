"""Where a line is inside a set of any shape, from a grid of points along it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, epsilon, library_settings, select
from nsmc_jax._geometry.roots import Bracket, Level
from nsmc_jax._geometry.segments import WHOLE_LINE, Segments, Window
from nsmc_jax._status import Status, crowded, flag

_SHIFT_TURNS = 997  # so many that neighbouring lines have unrelated shifts
_HALVINGS = 6  # of the bracket of a local minimum, which find chords 64 times shorter than a step


class Grid(NamedTuple):
    """Rising values of t, and whether the first and the last are set by a bound on the set."""

    points: jax.Array
    cut_first: jax.Array
    cut_last: jax.Array


def lay_grid(
    offset: jax.Array, heading: jax.Array, radius: Array, stated: bool, window: Window, steps: int
) -> Grid:
    """In `window`, on a line that starts at `offset` from the centre of a bounding ball."""
    lo, hi = map(jnp.asarray, jax.lax.stop_gradient(window or WHOLE_LINE))
    square = jnp.sum(heading**2)
    middle = -jnp.sum(offset * heading) / square
    half = jnp.sqrt(jnp.maximum(middle**2 + (radius**2 - jnp.sum(offset**2)) / square, 0))
    # A guessed radius gives way to the caller's window; a stated bound does not.
    cut_first = (lo == -jnp.inf) | (stated & (middle - half > lo))
    cut_last = (hi == jnp.inf) | (stated & (middle + half < hi))
    first = jnp.where(cut_first, middle - half, lo)
    length = jnp.maximum(jnp.where(cut_last, middle + half, hi) - first, 0)

    # The grid shifts from line to line, so that no thin layer can hide from all of them.
    tilt = jnp.sum(heading * np.cos(np.arange(len(heading))))
    shift = (_SHIFT_TURNS * tilt / square**0.5) % 1
    shares = jnp.clip((jnp.arange(steps + 2) - shift) / steps, 0, 1)
    points = first + shares * length
    # One point moves to where the line is nearest the centre, so a small set there is found.
    nearest = (jnp.abs(points - middle) < length / (2 * steps)) & (shares > 0) & (shares < 1)
    nearest &= (middle > first) & (middle < first + length)
    return Grid(jnp.where(nearest, middle, points), cut_first, cut_last)


def scan(
    level: Level,
    refine: Callable[[Level, Bracket, jax.Array], jax.Array],
    attach: Callable[[jax.Array, Array], jax.Array],
    grid: Grid,
    slots: int,
    moving: PyTree,
) -> Segments:
    """Evaluate `level` on the grid and `refine` each change of sign. `attach` adds derivatives.

    A segment that is still open at an end of the caller's window goes on to infinity, so that
    whoever set that end supplies it, and its derivative. For `moving`, see `_with_minima`.
    """
    points, cut_first, cut_last = grid
    first, last = points[0], points[-1]
    levels = jax.vmap(level)(points)
    points, levels = jax.lax.stop_gradient(_with_minima(level, points, levels, moving))
    inside = (levels <= 0) & (last > first)

    # Outside points at both ends make every segment start and stop at a change.
    padded = jnp.pad(inside, 1)
    changes = jnp.cumsum(padded[1:] != padded[:-1])
    ends = np.arange(2 * slots)
    after = jnp.sum(changes <= ends[:, None], axis=1)
    left, right = jnp.clip(after - 1, 0, len(points) - 1), jnp.minimum(after, len(points) - 1)
    brackets = Bracket(points[left], levels[left], points[right], levels[right])
    floor = epsilon() * (last - first) / len(points)
    t = jax.vmap(lambda bracket: refine(level, bracket, floor))(brackets)

    used = ends < changes[-1]
    t = attach(jnp.where(used & (left != right), t, 0), (-1) ** ends)
    t = jnp.where(after == 0, jnp.where(cut_first, first, -jnp.inf), t)
    t = jnp.where(after == len(points), jnp.where(cut_last, last, jnp.inf), t)
    flags = (
        flag((inside[0] & cut_first) | (inside[-1] & cut_last), Status.REACHES_BOUND)
        | crowded(changes[-1] // 2, slots)
        | flag(jnp.isnan(levels).all() & (last > first), Status.INVALID)
    )
    return Segments.of(jnp.where(used, t, 0)[0::2], jnp.where(used, t, 0)[1::2], flags)


@jax.custom_jvp
def _with_minima(
    level: Level, points: jax.Array, levels: jax.Array, moving: PyTree
) -> tuple[jax.Array, jax.Array]:
    """`points` and their `levels`, after `_move_to_minima` if `moving` is being differentiated.

    A grazing line's chord may fall between two points. It holds next to no volume, but its ends
    stand for much area, and for much of a derivative. `level`, a pytree, takes a value of t.
    """
    return points, levels


@_with_minima.defjvp
@library_settings()
def _with_minima_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    found = _move_to_minima(*jax.lax.stop_gradient(primals[:3]))
    return found, tuple(map(jnp.zeros_like, found))


def _move_to_minima(
    level: Level, points: jax.Array, levels: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Move two points to the local minima of |level| at which it most nearly changes sign."""
    side = jnp.where(levels[1:-1] > 0, 1.0, -1.0)
    before, here, after = side * levels[:-2], side * levels[1:-1], side * levels[2:]
    is_minimum = (here < before) & (here <= after) & (here < jnp.inf)
    nearness = jnp.where(is_minimum, jnp.nan_to_num(here / jnp.maximum(before, after)), jnp.inf)

    def descend(first: jax.Array) -> tuple[jax.Array, jax.Array]:
        def halve(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            lo, t, hi, least = state
            left, right = (lo + t) / 2, (t + hi) / 2
            a, b = side[first] * jax.vmap(level)(jnp.stack([left, right]))
            state = select(a < least, (lo, left, t, a), (left, t, right, least))
            return select(b < state[3], (t, right, hi, b), state)

        start = *jax.lax.dynamic_slice_in_dim(points, first, 3), here[first]
        _, t, _, least = jax.lax.fori_loop(0, _HALVINGS, halve, start)
        return t, side[first] * least

    # A line through a centre of symmetry grazes twice.
    order = jnp.arange(len(nearness))
    best = jnp.argmin(nearness)
    places = jnp.stack([best, jnp.argmin(jnp.where(order == best, jnp.inf, nearness))])
    for place, t, found in zip(places, *jax.vmap(descend)(places), strict=True):
        moved = jnp.pad((order == place) & is_minimum, 1)
        points, levels = jnp.where(moved, t, points), jnp.where(moved, found, levels)
    return points, levels
