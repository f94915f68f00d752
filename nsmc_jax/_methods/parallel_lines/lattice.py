"""The lines of a lattice, and crossings on them. Points are columns.

In a lattice's coordinates, all coordinates but one are integers along a line. A point on a line of
axis k is stored as its `place`: its coordinates, permuted cyclically so that the k-th, t, is last.
The first is called the line's row and, in three dimensions, the second its column.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.lists import integers_between

_ROWS = 2**15  # lines this many rows apart share an identifier, but float32 is too coarse by then


def transform(matrix: jax.Array, points: jax.Array) -> jax.Array:
    """`matrix @ points`, by its two or three columns.

    So short a product is faster that way, and under `vmap` XLA's GPU compiler fails on some.
    """
    columns = jnp.expand_dims(matrix.T, range(2, points.ndim + 1))
    return functools.reduce(jnp.add, map(jnp.multiply, columns, points))


class LineLattice(NamedTuple):
    """The points origin + matrix @ y for integer y, and the lines through them along each axis."""

    origin: jax.Array
    matrix: jax.Array
    inverse: jax.Array
    spacing: jax.Array  # in units of the pilot's frame
    shift: jax.Array  # a uniform number, which shifts a level set's grid along the lines

    @property
    def frame(self) -> Frame:
        return Frame(self.origin, self.matrix)

    def point(self, y: jax.Array) -> jax.Array:
        """From the lattice's coordinates to the members'."""
        return (self.origin + transform(self.matrix, y).T).T

    def coordinates(self, x: jax.Array) -> jax.Array:
        """The inverse of `point`."""
        return transform(self.inverse, (x.T - self.origin).T)


class Crossings(NamedTuple):
    """Where lines enter and leave one member. The last axis of each array runs over them."""

    axis: jax.Array
    place: jax.Array
    jump: jax.Array  # the change in the member's count along the line; 0 for an unused entry
    # The index of a face, or of a body in a stack. For a level set it is the direction along the
    # line, 1 or -1, in which the level has a usable gradient.
    owner: jax.Array
    flags: jax.Array  # statuses that matter if this crossing is on the boundary of the whole

    def take(self, indices: jax.Array) -> "Crossings":
        return jax.tree.map(lambda x: x[..., indices], self)

    @property
    def line(self) -> jax.Array:
        """An identifier that the crossings of one line share."""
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


def place_axes(n: int) -> np.ndarray:
    """For each axis, the coordinates that make up a place."""
    return (np.arange(n)[:, None] + np.arange(1, n + 1)) % n


def rolled(axis: jax.Array, point: jax.Array) -> list[jax.Array]:
    """The place that one point has on a line of each given `axis`."""
    return [_choose(axis, [point[j] for j in order]) for order in place_axes(len(point)).T]


def unrolled(axis: jax.Array, place: jax.Array) -> jax.Array:
    """The lattice's coordinates of each place."""
    n = len(place)
    return jnp.stack([_choose(axis, [place[(j - k - 1) % n] for k in range(n)]) for j in range(n)])


def _choose(axis: jax.Array, cases: list[jax.Array]) -> jax.Array:
    return jax.lax.select_n(axis, *jnp.broadcast_arrays(axis, *cases)[1:])


class Projections(NamedTuple):
    """The projections of ellipsoids along each axis of a lattice.

    The last axis of each array runs over the lattice's axes, and within each over the ellipsoids.
    """

    centre: jax.Array  # a place
    half_rows: jax.Array  # half the extent in rows
    slant: jax.Array  # how the middle column moves from row to row
    half_columns: jax.Array  # half the extent in columns, in the middle row

    @classmethod
    def of(cls, centres: jax.Array, matrices: jax.Array) -> "Projections":
        """From ellipsoids in a lattice's coordinates, which run along the last axis."""
        orders = place_axes(len(centres)).T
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
        """The factor on the spacing at which they cover about this many lines, or rows."""
        for_rows = 2 * self.half_rows.sum() / lines
        if len(self.centre) == 2:
            return for_rows
        area = np.pi * jnp.sum(self.half_rows * self.half_columns)
        return jnp.maximum(for_rows, jnp.sqrt(area / lines))

    def lines(self, capacity: int) -> tuple[jax.Array, ...]:
        """List the lines within each projection.

        Returns each line's projection, a place on it near that centre, whether the entry is used,
        and the load factor.
        """
        index, row, count = integers_between(*self.rows(), capacity)
        across, most = [row], count
        if len(self.centre) == 3:
            lo, hi = self.columns(index, row)
            hi = jnp.where(jnp.arange(capacity) < count, hi, lo)
            at, column, count = integers_between(lo, hi, capacity)
            index, across, most = index[at], [row[at], column], jnp.maximum(most, count)
        used = jnp.arange(capacity) < count
        place = jnp.where(used, jnp.stack([*across, self.centre[-1, index]]), 0)
        return index, place, used, most / capacity
