"""How the faces of a mesh join up: repeated vertices, open edges, and intersecting shells."""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, epsilon, library_settings, namespace

# Tried in turn until the mesh is closed. Vertices are identified if they have the same index, then
# if they have the same position, and then if they lie within 8 roundings of each other.
TOLERANCES = (-1, 0, 8)

# The search for intersecting shells by random lines.
_MAX_PAIRS = 2**24  # of a line and a face, which bounds its cost
_MIN_LINES, _MAX_LINES = 64, 1024
_DIRECTIONS = 16  # among which the lines are shared
_MIN_OVERLAP = 1e-5  # relative to the size of the mesh; shells that overlap by less only touch


def open_edges(faces: Array) -> tuple[Array, Array]:
    """Some edges, and a mask that is all False exactly if every edge has an even number of faces.

    The edges are sorted and compared in pairs, so only the first that the mask marks is sure to be
    open.
    """
    xp = namespace(faces)
    edges = xp.sort(xp.stack([faces, xp.roll(faces, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    # An edge from a vertex to itself needs no partner.
    edges = xp.pad(edges * (edges[:, :1] != edges[:, 1:]), ((0, len(edges) % 2), (0, 0)))
    edges = edges[xp.lexsort(edges.T)][::-1]
    return edges[0::2], (edges[0::2] != edges[1::2]).any(axis=1)


def first_copies(vertices: Array, tolerance: int | Array) -> Array:
    """For each vertex, the index of its first copy. See `TOLERANCES` for what a copy is."""
    xp, count = namespace(vertices), len(vertices)
    allowed = xp.where(tolerance < 0, -1, tolerance * epsilon() * xp.abs(vertices).max(axis=1))
    # Each coordinate is clustered at its gaps. A fixed grid could split two copies, however close.
    order = xp.argsort(vertices, axis=0)
    values = xp.take_along_axis(vertices, order, axis=0)
    steps = ~(xp.diff(values, axis=0, prepend=values[:1]) <= allowed[order])
    ranks = xp.take_along_axis(xp.cumsum(steps, axis=0), xp.argsort(order, axis=0), axis=0)
    size = {"size": count} if xp is jnp else {}
    _, first, labels = xp.unique(ranks, axis=0, return_index=True, return_inverse=True, **size)
    first = first[labels.reshape(-1)]
    # Many small gaps in a row can put distant vertices in one cluster.
    close = xp.abs(vertices[first] - vertices).max(axis=1) <= 2 * allowed
    return xp.where(close, first, xp.arange(count))


@jax.jit
@library_settings()
def welded(vertices: jax.Array, faces: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The vertices, faces that use only the first copy of each, and whether those are closed.

    Copies share their derivative equally, so that a step along the gradient keeps them together.
    """
    fixed = jax.lax.stop_gradient(vertices)

    def attempt(state: PyTree) -> PyTree:
        tries, _, _ = state
        first = first_copies(fixed, jnp.array(TOLERANCES)[tries]).astype(jnp.int32)
        return tries + 1, first, ~open_edges(first[faces])[1].any()

    _, first, closed = jax.lax.while_loop(
        lambda state: ~state[2] & (state[0] < len(TOLERANCES)),
        attempt,
        (jnp.int32(0), jnp.zeros(len(fixed), jnp.int32), jnp.bool_(False)),
    )
    copies = jnp.bincount(first, length=len(first))[first, None]
    closed &= (faces.min() >= 0) & (faces.max() < len(fixed))
    return fixed.at[first].add((vertices - fixed) / copies), first[faces], closed


def shells_cross(vertices: np.ndarray, faces: np.ndarray) -> bool:
    """Whether two closed shells pass through each other, as far as some random lines show.

    If they do not, their chords along any line are either disjoint or nested.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = np.ones(faces.size), (faces.ravel(), np.roll(faces, 1, axis=1).ravel())
    _, labels = connected_components(coo_array(links, (len(vertices),) * 2), directed=False)
    shells = labels[faces[:, 0]]
    if (shells == shells[0]).all():
        return False
    rng = np.random.default_rng(0)
    count = np.clip(_MAX_PAIRS // len(faces), _MIN_LINES, _MAX_LINES) // _DIRECTIONS
    rotations = np.linalg.qr(rng.normal(size=(_DIRECTIONS, 3, 3)))[0]
    return any(_chords_interleave((vertices @ q)[faces], shells, rng, count) for q in rotations)


def _chords_interleave(
    corners: np.ndarray, shells: np.ndarray, rng: np.random.Generator, count: int
) -> bool:
    """Whether two shells' chords overlap in part, on `count` lines along the last coordinate."""
    lo, hi = corners.min(axis=1).T, corners.max(axis=1).T
    depth = _MIN_OVERLAP * (hi.max(axis=1) - lo.min(axis=1)).max()
    chosen = rng.integers(len(corners), size=count)
    on_faces = rng.dirichlet(np.ones(3), count)[..., None] * corners[chosen]
    for x, y, _ in on_faces.sum(axis=1):
        near = np.flatnonzero((lo[0] < x) & (x < hi[0]) & (lo[1] < y) & (y < hi[1]))
        u, v, z = np.moveaxis(corners[near] - [x, y, 0], -1, 0)
        # Unnormalised barycentric coordinates of the line in each face.
        weights = np.roll(u, 1, 1) * np.roll(v, 2, 1) - np.roll(u, 2, 1) * np.roll(v, 1, 1)
        hit = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        t, owners = np.sum(weights * z, axis=1)[hit] / weights[hit].sum(axis=1), shells[near[hit]]
        if (np.bincount(owners) % 2).any():
            continue
        starts, stops = t[np.lexsort((t, owners))].reshape(-1, 2).T
        staggered = np.minimum(starts - starts[:, None], stops - stops[:, None])
        if (np.minimum(staggered, stops[:, None] - starts) > depth).any():
            return True
    return False
