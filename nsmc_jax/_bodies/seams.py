"""How the faces of a mesh join: repeated vertices, open edges, and pieces that lie far apart."""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, epsilon, namespace, own_settings

# Vertices are one if they have the same index; failing that, the same place; failing that, places
# within this many roundings of each other.
TOLERANCES = (-1, 0, 8)
_FAR = 5  # times its own size, that a piece must be from all others to be measured by itself
_MOST_PIECES = 8  # since each is compiled by itself
_MOST_COMPARED = 1024  # shells, of which every pair is compared


def open_edges(faces: Array) -> tuple[Array, Array]:
    """Sorted edges, and a mask that has none of them just if each has an even number of faces.

    The first that it has is open.
    """
    xp = namespace(faces)
    edges = xp.sort(xp.stack([faces, xp.roll(faces, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    # An edge from a vertex to itself needs no partner.
    edges = xp.pad(edges * (edges[:, :1] != edges[:, 1:]), ((0, len(edges) % 2), (0, 0)))
    edges = edges[xp.lexsort(edges.T)][::-1]
    return edges[0::2], (edges[0::2] != edges[1::2]).any(axis=1)


def originals(vertices: Array, tolerance: int | Array) -> Array:
    """For each vertex, the index of the first copy of it."""
    xp, count = namespace(vertices), len(vertices)
    allowed = xp.where(tolerance < 0, -1, tolerance * epsilon() * xp.abs(vertices).max(axis=1))
    # Each coordinate is ranked by the gaps in it: a grid could part two copies, however close.
    order = xp.argsort(vertices, axis=0)
    values = xp.take_along_axis(vertices, order, axis=0)
    steps = ~(xp.diff(values, axis=0, prepend=values[:1]) <= allowed[order])
    ranks = xp.take_along_axis(xp.cumsum(steps, axis=0), xp.argsort(order, axis=0), axis=0)
    size = {"size": count} if xp is jnp else {}
    _, first, kinds = xp.unique(ranks, axis=0, return_index=True, return_inverse=True, **size)
    first = first[kinds.reshape(-1)]
    # A chain of small gaps may be long.
    close = xp.abs(vertices[first] - vertices).max(axis=1) <= 2 * allowed
    return xp.where(close, first, xp.arange(count))


@jax.jit
@own_settings()
def welded(vertices: jax.Array, faces: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Vertices and faces without repeats, and whether they are closed.

    Copies share their derivative equally, so that a step along the gradient keeps them together.
    """
    fixed = jax.lax.stop_gradient(vertices)

    def attempt(state: PyTree) -> PyTree:
        first = originals(fixed, jnp.array(TOLERANCES)[state[0]]).astype(jnp.int32)
        return state[0] + 1, first, ~open_edges(first[faces])[1].any()

    _, first, closed = jax.lax.while_loop(
        lambda state: ~state[2] & (state[0] < len(TOLERANCES)),
        attempt,
        (jnp.int32(0), jnp.zeros(len(fixed), jnp.int32), jnp.bool_(False)),
    )
    copies = jnp.bincount(first, length=len(first))[first, None]
    closed &= (faces.min() >= 0) & (faces.max() < len(fixed))
    return fixed.at[first].add((vertices - fixed) / copies), first[faces], closed


def far_pieces(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each face the number of its piece: shells whose boxes meet, or nearly, make one."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = np.ones(faces.size), (faces.ravel(), np.roll(faces, 1, axis=1).ravel())
    labels = connected_components(coo_array(links, (len(vertices),) * 2), directed=False)[1]
    names, shells = np.unique(labels[faces[:, 0]], return_inverse=True)
    if not 1 < len(names) <= _MOST_COMPARED:
        return 0 * shells
    lo, hi = np.full((len(names), 3), np.inf), np.full((len(names), 3), -np.inf)
    np.minimum.at(lo, shells, vertices[faces].min(axis=1))
    np.maximum.at(hi, shells, vertices[faces].max(axis=1))
    gaps, sizes = (lo[:, None] - hi).max(axis=2), (hi - lo).max(axis=1)
    far = np.maximum(gaps, gaps.T) > _FAR * np.minimum.outer(sizes, sizes)
    count, pieces = connected_components(~far, directed=False)
    return pieces[shells] * (count <= _MOST_PIECES)
