"""Where a lattice's lines cross a level set, from a grid of points along them.

A root is searched for in each step whose ends lie on different sides. A chord of length l that is
shorter than the step d is seen with probability l / d, so it counts d / l times, and a short gap
likewise. That leaves no bias unless a short chord lies beside a short gap, and `unresolved_share`
measures how often one does.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import GOLDEN, real
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.workarounds import stored
from nsmc_jax._geometry.roots import Bracket, narrow
from nsmc_jax._methods.parallel_lines.lattice import Crossings, rolled, unrolled
from nsmc_jax._methods.parallel_lines.lists import compact, following, preceding, running_sum
from nsmc_jax._status import Status, flag

# A root's tolerance: relative to its distance from the nearer end of its step, and in steps.
RTOL, _ATOL = 2.0**-13, 2.0**-20
_AT_ONCE = 256  # a CPU refines this many roots together, and all wait for the slowest
# Weights are multiples of the first and at most the second, so that running sums of them are exact.
_WEIGHT_UNIT, _MOST_WEIGHT = 2.0**-8, 2.0**15
# One entry in so many is scanned again, at this many points on each side. That adds a tenth or less
# to the evaluations of the level.
_RESCANNED, _FINER_POINTS = 32, 16

Level = Callable[[jax.Array], jax.Array]  # a function of one point, which is at most 0 inside

_Roots = tuple[jax.Array, jax.Array]  # each root as a share of its step, and the level outside


class LevelGrid(NamedTuple):
    """For each axis, `side`ⁿ points on the lines through a cube.

    If `side` lines run across the cube, these are the lattice's own points, and are `shared` by all
    axes. If there are fewer, each has more points, at positions that `shift` makes uniform.
    """

    side: int
    corner: jax.Array
    shared: jax.Array
    across: jax.Array  # the number of lines across the cube
    along: jax.Array  # the number of points on each
    step: jax.Array
    shift: jax.Array

    @classmethod
    def around(cls, centre: jax.Array, radius: jax.Array, side: int, shift: jax.Array) -> Self:
        n, shared = len(centre), 2 * radius > side - 1.01
        across = jnp.where(shared, side, jnp.floor(2 * radius) + 1)
        along = jnp.floor((side**n + 0.5) / across ** (n - 1))
        step = jnp.where(shared, 1, 2 * radius / (along - 1))
        return cls(side, centre - radius, shared, across, along, step, shift)

    def locate(self, axis: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The places of points, and whether each may be inside. The last of a line never is."""
        line, number = _divmod(index.astype(real()), self.along)
        cells = _divmod(line, self.across) if len(self.corner) == 3 else (line,)
        *corner, first = rolled(axis, self.corner)
        stagger = self.shift + GOLDEN * line
        staggered = first + self.step * (stagger - jnp.floor(stagger))
        start = jnp.where(self.shared, jnp.ceil(first), staggered)
        lines = [jnp.ceil(x) + cell for x, cell in zip(corner, cells, strict=True)]
        may_be_inside = (cells[0] < self.across) & (number < self.along - 1)
        return jnp.stack([*lines, start + self.step * number]), may_be_inside

    def evaluate(self, level: Level) -> jax.Array:
        """The level at all points, axis after axis. It is inf where they may not be inside."""
        n = len(self.corner)
        index = jnp.arange(self.side**n, dtype=np.int32)

        def one_axis(axis: jax.Array, levels: jax.Array) -> jax.Array:
            points = unrolled(axis, self.locate(axis, index)[0])
            return jax.lax.dynamic_update_index_in_dim(levels, jax.vmap(level, 1)(points), axis, 0)

        axes = jnp.where(self.shared, 1, n).astype(np.int32)
        levels = jax.lax.fori_loop(np.int32(0), axes, one_axis, jnp.zeros((n, len(index))))
        cube = levels[0].reshape((self.side,) * n)
        turned = jnp.stack([cube.transpose(np.roll(np.arange(n), -k)).ravel() for k in range(n)])
        levels = jnp.where(self.shared, turned, levels)
        return jnp.where(self.locate(jnp.int32(0), index)[1], levels, np.inf).ravel()


def cross_level(
    level: Level, continuous: bool, grid: LevelGrid, capacity: int
) -> tuple[Crossings, jax.Array, jax.Array]:
    """The crossings, the load factor, and whether the level is NaN wherever it is not inf.

    A crossing is marked `UNBOUNDED` if the level is inf just outside, as it is beyond the grid.
    """
    levels = stored(grid.evaluate(level))  # or XLA would mask the grid again for each use
    found, count = compact((levels <= 0) != preceding(levels <= 0), capacity)
    size, used = len(levels) // len(grid.corner), jnp.arange(capacity) < count
    axis, index = jnp.divmod(found, size)

    # A search starts from the end of its step where the level is nearer to 0.
    ahead, behind = levels[found], levels[found - 1]
    back = jnp.abs(behind) < jnp.abs(ahead)
    near, far = jnp.where(back, behind, ahead), jnp.where(back, ahead, behind)
    zeros, last = jnp.zeros(capacity), np.arange(len(grid.corner))[:, None] == len(grid.corner) - 1
    place = grid.locate(axis, index)[0] - last * back * grid.step
    heading = jnp.where(back, grid.step, -grid.step)
    starts = Crossings(axis, place, zeros, 0 * axis, 0 * axis)
    ends = Bracket(zeros, near, 1.0 * used, far)
    share, outer = _roots(level, continuous, starts.points, heading * starts.headings, ends, count)

    flags = flag(jnp.isnan(outer), Status.INVALID) | flag(outer == np.inf, Status.UNBOUNDED)
    # A level may be flat on the boundary or inside. So its gradient is taken outside, unless the
    # level overflows there.
    enters = jnp.arange(capacity) % 2 == 0
    side = jnp.where(enters == jnp.isfinite(outer), -1, 1).astype(np.int32)
    crossings = starts._replace(place=place + last * share * heading, owner=side, flags=flags)
    invalid = ~(levels < np.inf).any() & jnp.isnan(levels).any()
    return _weighted(crossings, used, grid.step), count / capacity, invalid


def unresolved_share(level: Level, crossings: Crossings, grid: LevelGrid) -> jax.Array:
    """The share of the crossings that have two others within a step, judged by a finer scan.

    Its points crowd towards the crossing, so that it also sees features far thinner than a step.
    """
    count, passed = max(len(crossings.jump) // _RESCANNED, 1), running_sum(jnp.abs(crossings.jump))
    marks = (jnp.arange(count) + grid.shift) / count * passed[-1]
    some = crossings.take(jnp.searchsorted(passed[:-1], marks))
    shifts = (grid.shift + GOLDEN * jnp.arange(count)) % 1
    shares = (np.arange(-_FINER_POINTS, _FINER_POINTS)[:, None] + shifts) / _FINER_POINTS
    points = some.points[:, None] + grid.step * shares * jnp.abs(shares) * some.headings[:, None]
    inside = jax.vmap(level, 1)(points.reshape(len(points), -1)).reshape(shares.shape) <= 0
    return jnp.mean(jnp.sum(inside[1:] != inside[:-1], axis=0) >= 3, dtype=real())


def _divmod(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`divmod` of integers held as floats, whose division a CPU can vectorise."""
    quotient = jnp.floor((a + 0.5) * (1 / b))
    return quotient, a - quotient * b


def _roots(
    level: Level,
    continuous: bool,
    starts: jax.Array,
    headings: jax.Array,
    ends: Bracket,
    count: jax.Array,
) -> _Roots:
    """Find the roots in the first `count` steps, which are columns."""

    def refine(start: jax.Array, heading: jax.Array, ends: Bracket) -> _Roots:
        a, fa, b, fb = narrow(lambda s: level(start + s * heading), ends, continuous, RTOL, _ATOL)
        inner, outer = jnp.where(fa <= 0, fa, fb), jnp.where(fa <= 0, fb, fa)
        between = a + (b - a) * (fa / (fa - fb) if continuous else 0.5)
        found = jnp.where(jnp.isfinite(between + outer) & (inner != 0), between, (a + b) / 2)
        return found, outer

    capacity = starts.shape[1]
    size = min(by_device(_AT_ONCE, capacity), capacity)

    def refine_chunk(chunk: jax.Array, roots: _Roots) -> _Roots:
        take = partial(jax.lax.dynamic_slice_in_dim, start_index=chunk * size, slice_size=size)
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=chunk * size, axis=0)
        inputs = jax.tree.map(lambda x: take(x, axis=-1), (starts, headings, ends))
        return jax.tree.map(put, roots, jax.vmap(refine, -1)(*inputs))

    chunks = jnp.where(count > capacity, 0, -(-count // size))
    return jax.lax.fori_loop(np.int32(0), chunks, refine_chunk, (jnp.zeros(capacity),) * 2)


def _weighted(crossings: Crossings, used: jax.Array, step: jax.Array) -> Crossings:
    """Give crossings the jumps of an unbiased indicator. In their order, every other enters."""
    line, t, enters = crossings.line, crossings.place[-1], jnp.arange(len(used)) % 2 == 0
    has_next = (following(line) == line) & following(used)
    length = jnp.where(has_next, jnp.abs(following(t) - t), np.inf)
    weight = jnp.round(jnp.clip(step / length, 1, _MOST_WEIGHT) / _WEIGHT_UNIT) * _WEIGHT_UNIT
    after = jnp.where(used, jnp.where(enters, weight, 1 - weight), 0)
    return crossings._replace(jump=after - preceding(after))
