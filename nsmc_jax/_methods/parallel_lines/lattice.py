"""The lines of a lattice, and crossings on them. Points are columns.

In a lattice's coordinates, its lines have whole numbers in all coordinates but one. A point on a
line of axis k is held as its place: those coordinates, rolled so that the k-th, t, comes last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.kernels import apply
from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.lists import integers_between

_ROWS = 2**15  # Lines that lie this many rows apart share a number, and float32 is rough by then.


class Lattice(NamedTuple):
    origin: jax.Array
    matrix: jax.Array
    inverse: jax.Array
    spacing: jax.Array  # in units of the frame that it was turned from
    shift: jax.Array  # a further uniform number

    @property
    def frame(self) -> Frame:
        return Frame(self.origin, self.matrix)

    def point(self, y: jax.Array) -> jax.Array:
        """From the lattice's coordinates to the members'."""
        return (self.origin + apply(self.matrix, y).T).T

    def coordinates(self, x: jax.Array) -> jax.Array:
        """The inverse of `point`."""
        return apply(self.inverse, (x.T - self.origin).T)


class Crossings(NamedTuple):
    """Where lines enter and leave one member. The last axis of each array runs over them."""

    axis: jax.Array
    place: jax.Array
    jump: jax.Array  # of the member's count along the line; 0 for an entry that is not used
    # The index of a face, or of a body in a stack. A level set has the way along the line, 1 or -1,
    # to the side on which it has a slope.
    owner: jax.Array
    flags: jax.Array  # statuses that matter if this crossing is on the boundary of the whole

    def take(self, indices: jax.Array) -> "Crossings":
        return jax.tree.map(lambda x: x[..., indices], self)

    @property
    def line(self) -> jax.Array:
        """A number that is the same for the crossings of one line."""
        across = self.place[:-1].astype(np.int32)
        return self.axis + 4 * (across[0] + (_ROWS * across[1] if len(across) > 1 else 0))

    @property
    def points(self) -> jax.Array:
        """In the lattice's coordinates."""
        return unrolled(self.axis, self.place)

    @property
    def headings(self) -> jax.Array:
        """The unit vectors of their lines."""
        return self.axis == np.arange(len(self.place))[:, None]


def axis_orders(n: int) -> np.ndarray:
    """For each axis, the coordinates that make up a place."""
    return (np.arange(n)[:, None] + np.arange(1, n + 1)) % n


def rolled(axis: jax.Array, point: jax.Array) -> list[jax.Array]:
    """The place of one point on the lines of each `axis`."""
    return [_choose(axis, [point[j] for j in order]) for order in axis_orders(len(point)).T]


def unrolled(axis: jax.Array, place: jax.Array) -> jax.Array:
    """The coordinates of places."""
    n = len(place)
    return jnp.stack([_choose(axis, [place[(j - k - 1) % n] for k in range(n)]) for j in range(n)])


def _choose(axis: jax.Array, cases: list[jax.Array]) -> jax.Array:
    return jax.lax.select_n(axis, *jnp.broadcast_arrays(axis, *cases)[1:])


class Outline(NamedTuple):
    """Ellipsoids as they look along each axis. The last axis runs over axes, then ellipsoids."""

    centre: jax.Array  # a place
    half_rows: jax.Array
    slant: jax.Array  # how the middle column moves from row to row
    half_columns: jax.Array  # in the middle row

    @classmethod
    def of(cls, centres: jax.Array, matrices: jax.Array) -> "Outline":
        """In a lattice's coordinates. The last axis of both runs over the ellipsoids."""
        orders = axis_orders(len(centres)).T
        centre = jnp.stack([jnp.concatenate([centres[j] for j in order]) for order in orders])
        rows, columns = (jnp.hstack([matrices[j] for j in order]) for order in orders[:2])
        squares = jnp.sum(rows**2, axis=0)
        slant = jnp.sum(rows * columns, axis=0) / jnp.where(squares > 0, squares, 1)
        across = jnp.linalg.norm(columns - slant * rows, axis=0)
        return cls(centre, jnp.sqrt(squares), slant, across)

    def rows(self) -> tuple[jax.Array, jax.Array]:
        return self.centre[0] - self.half_rows, self.centre[0] + self.half_rows

    def columns(self, index: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The range that the ellipse of each `index` covers in a `row`, in three dimensions."""
        centre, half_rows, slant, half_columns = jax.tree.map(lambda x: x[..., index], self)
        offset = row - centre[0]
        half = half_columns * jnp.sqrt(jnp.maximum(1 - (offset / half_rows) ** 2, 0))
        return centre[1] + slant * offset - half, centre[1] + slant * offset + half

    def spacing_for(self, lines: float) -> jax.Array:
        """The factor on the spacing at which they hold about so many lines, and no more rows."""
        for_rows = 2 * self.half_rows.sum() / lines
        if len(self.centre) == 2:
            return for_rows
        return jnp.maximum(
            for_rows, jnp.sqrt(np.pi * jnp.sum(self.half_rows * self.half_columns) / lines)
        )

    def lines(self, room: int) -> tuple[jax.Array, ...]:
        """Those within each: its index, a place near its centre, which are used, and the fill."""
        index, row, count = integers_between(*self.rows(), room)
        across, most = [row], count
        if len(self.centre) == 3:
            lo, hi = self.columns(index, row)
            at, column, count = integers_between(
                lo, jnp.where(jnp.arange(room) < count, hi, lo), room
            )
            index, across, most = index[at], [row[at], column], jnp.maximum(most, count)
        used = jnp.arange(room) < count
        return (
            index,
            jnp.where(used, jnp.stack([*across, self.centre[-1, index]]), 0),
            used,
            most / room,
        )
