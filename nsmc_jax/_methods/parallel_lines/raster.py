"""Where a lattice's lines cross a closed surface of triangles, by scan conversion.

That costs the faces plus the crossings, however many lines there are. A face holds the rows from
its lowest corner up to, but without, its highest, and likewise the columns between two edges. Both
faces of an edge compute its column from the same numbers, so no line slips between them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._methods.parallel_lines.lattice import Crossings, Outline, axis_orders
from nsmc_jax._methods.parallel_lines.lists import integers_between

_ROWS = 3  # of faces that there is room for, for each crossing


def cross_faces(
    vertices: jax.Array, faces: jax.Array, within: Outline, room: int
) -> tuple[Crossings, jax.Array]:
    """The crossings of lines `within` one ellipsoid, and the share of the room that they take.

    The vertices are columns, in the lattice's coordinates.
    """
    count, orders = len(faces), axis_orders(3)
    each = [vertices[:, faces[:, corner]] for corner in range(3)]
    least, most = (functools.reduce(f, each) for f in (jnp.minimum, jnp.maximum))
    first, last = (x[:, None] for x in within.rows())
    lo, hi = jnp.maximum(least[orders[:, 0]], first), jnp.minimum(most[orders[:, 0]], last)
    # Most of the faces of a fine mesh lie between two columns.
    spans = jnp.ceil(least[orders[:, 1]]) < most[orders[:, 1]]
    index, row, rows = integers_between(lo.ravel(), jnp.where(spans, hi, lo).ravel(), _ROWS * room)
    axis, face = jnp.divmod(index, count)

    # By corners, the coordinates of a place, and rows.
    corners = vertices[jnp.asarray(orders.T)[:, axis], faces.T[:, face][:, None]]
    others = jnp.roll(corners, 1, axis=0)
    rising = corners[:, :1] < others[:, :1]
    below, above = jnp.where(rising, corners, others), jnp.where(rising, others, corners)
    cut = (below[:, 0] <= row) & (row < above[:, 0])
    share = (row - below[:, 0]) / (above[:, 0] - below[:, 0])
    on_edges = below[:, 1:] + share[:, None] * (above[:, 1:] - below[:, 1:])
    # Just two edges are cut.
    one, other = (
        jnp.where(cut[0], on_edges[0], on_edges[1]),
        jnp.where(cut[2], on_edges[2], on_edges[1]),
    )

    first, last = within.columns(axis, row)
    lo = jnp.maximum(jnp.minimum(one[0], other[0]), first)
    hi = jnp.minimum(jnp.maximum(one[0], other[0]), last)
    at, column, hits = integers_between(lo, jnp.where(jnp.arange(len(lo)) < rows, hi, lo), room)
    one, other = one[:, at], other[:, at]
    t = one[1] + (column - one[0]) / (other[0] - one[0]) * (other[1] - one[1])
    used = jnp.arange(room) < hits
    place = jnp.where(used, jnp.stack([row[at], column, t]), 0)
    found = Crossings(axis[at], place, 1.0 * used, face[at], jnp.zeros(room, np.int32))
    return found, jnp.maximum(rows / _ROWS, hits) / room
