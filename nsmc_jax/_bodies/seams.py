"""How the faces of a mesh join: repeated vertices, open edges, and shells that cross."""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, epsilon, library_settings, namespace

# Vertices are one if they have the same index; failing that, the same place; failing that, places
# within this many roundings of each other.
TOLERANCES = (-1, 0, 8)
# Lines that look for shells that pass through each other: the pairs of a line and a face to try,
# within these limits on the lines, and the share of the size by which shells must overlap.
_MOST_PAIRS, _PROBES, _DEPTH = 2**24, (64, 1024), 1e-5
_VIEWS = 16  # directions among which those lines are shared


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
@library_settings()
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


def shells_cross(vertices: np.ndarray, faces: np.ndarray) -> bool:
    """Whether two closed shells pass through each other, as far as some lines show.

    Along a line, the chords of shells that do not are apart or nested.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    links = np.ones(faces.size), (faces.ravel(), np.roll(faces, 1, axis=1).ravel())
    shells = connected_components(coo_array(links, (len(vertices),) * 2), directed=False)[1][
        faces[:, 0]
    ]
    if (shells == shells[0]).all():
        return False
    rng, count = np.random.default_rng(0), np.clip(_MOST_PAIRS // len(faces), *_PROBES) // _VIEWS
    views = np.linalg.qr(rng.normal(size=(_VIEWS, 3, 3)))[0]
    return any(_staggered((vertices @ view)[faces], shells, rng, count) for view in views)


def _staggered(
    corners: np.ndarray, shells: np.ndarray, rng: np.random.Generator, count: int
) -> bool:
    """Whether two shells' chords overlap in part, on `count` lines along the last coordinate."""
    lo, hi = corners.min(axis=1).T, corners.max(axis=1).T
    depth, chosen = (
        _DEPTH * (hi.max(axis=1) - lo.min(axis=1)).max(),
        rng.integers(len(corners), size=count),
    )
    on_faces = rng.dirichlet(np.ones(3), count)[..., None] * corners[chosen]
    for x, y, _ in on_faces.sum(axis=1):
        near = np.flatnonzero((lo[0] < x) & (x < hi[0]) & (lo[1] < y) & (y < hi[1]))
        u, v, z = np.moveaxis(corners[near] - [x, y, 0], -1, 0)
        shares = np.roll(u, 1, 1) * np.roll(v, 2, 1) - np.roll(u, 2, 1) * np.roll(v, 1, 1)
        met = (shares > 0).all(axis=1) | (shares < 0).all(axis=1)
        t, owners = np.sum(shares * z, axis=1)[met] / shares[met].sum(axis=1), shells[near[met]]
        if (np.bincount(owners) % 2).any():
            continue
        starts, stops = t[np.lexsort((t, owners))].reshape(-1, 2).T
        staggered = np.minimum(starts - starts[:, None], stops - stops[:, None])
        if (np.minimum(staggered, stops[:, None] - starts) > depth).any():
            return True
    return False
