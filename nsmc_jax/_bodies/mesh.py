"""Bodies bounded by a closed surface of triangles, and the checks on how those join up."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import BuiltIn
from nsmc_jax._bodies.polyhedron import polyhedron
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import (
    Array,
    PyTree,
    as_count,
    as_real,
    epsilon,
    is_traced,
    library_settings,
    namespace,
    real,
)
from nsmc_jax._status import warn_at_caller

_FAR = 32  # times its size: the distance from the origin at which a mesh keeps its float64 digits
_SHELLS_CROSS = (
    "shells of this mesh pass through each other, and what lies in two of them counts as outside. "
    "For their union, make a TriangleMesh of each shell and combine those with Union"
)
# Tried in turn until the mesh is closed. Vertices are identified if they have the same index, then
# if they have the same position, and then if they lie within 8 roundings of each other.
_TOLERANCES = (-1, 0, 8)

# The search for intersecting shells by random lines.
_MAX_PAIRS = 2**24  # of a line and a face, which bounds its cost
_MIN_LINES, _MAX_LINES = 64, 1024
_DIRECTIONS = 16  # among which the lines are shared
_MIN_OVERLAP = 1e-5  # relative to the size of the mesh; shells that overlap by less only touch


class Faceted(BuiltIn):
    """What meshes and polygons share: `vertices`, which may need more digits than they can hold."""

    static = ("max_segments",)
    geometry = property(lambda self: "general")
    _ranks = (("vertices", 2),)
    _exact: "_Fixed | None" = None  # the vertices in float64, if they lie too far out for float32
    vertices: jax.Array

    def _keep_digits(self, given: ArrayLike) -> np.ndarray | None:
        """Returns the vertices in float64, near the origin, or None if they are not known."""
        # Under `grad` alone the values are still known.
        known = jax.lax.stop_gradient(self.vertices) if is_traced(given) else given
        if is_traced(known):
            return None
        is_rounded = np.asarray(known).dtype == np.float32 or real() == np.float64
        exact = np.asarray(known, float)
        if is_rounded or not _is_far(exact):
            return exact
        self._exact = _Fixed(exact.tobytes())
        return exact - exact[0]

    def _from_offset(self, used: Array | int) -> tuple[jax.Array, Array]:
        """The vertices less an offset, and that offset, which is 0 or else a `used` vertex."""
        vertices = self.vertices
        if self._exact is None or vertices.size * 8 != len(self._exact.data):
            return vertices, np.zeros(self.dim, real())
        exact = np.frombuffer(self._exact.data).reshape(-1, self.dim)
        rounded = exact.astype(np.float32).astype(real())
        # The extra digits belong to the original vertices, and not to any that replaced them.
        digits = jnp.where(vertices == rounded, (exact - rounded).astype(real()), 0)
        offset = jax.lax.stop_gradient(vertices[used])
        return jax.lax.optimization_barrier(vertices - offset[None]) + digits, offset


class TriangleMesh(Faceted):
    """The region inside a closed (watertight) surface of triangles in 3-D, convex or not.

    A point is inside if a ray from it crosses an odd number of faces, so the orientation of the
    faces does not matter. Estimates can be differentiated with respect to the vertices. An open
    surface raises a `ValueError`, or gives the status `INVALID` if the arrays are traced.

    Args:
        vertices: A matrix with one point in each row. Points may be repeated, as in an STL file. If
            given in float64, they keep their precision however far from the origin they lie.
        faces: A matrix of integers, with the indices of one triangle's vertices in each row.
        max_segments: The most separate pieces of the body that one ray may meet. It does not apply
            to parallel lines, which are the default method for a mesh.

    Example:
        >>> faces = [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]
        >>> body = nsmc.TriangleMesh(jnp.eye(4, 3), faces)
        >>> body.contains([[0.2, 0.3, 0.1], [1, 1, 1]]).tolist()
        [True, False]
    """

    dim = property(lambda self: 3)

    def __init__(self, vertices: ArrayLike, faces: ArrayLike, *, max_segments: int = 16) -> None:
        self.vertices = as_real("vertices", vertices, None, 3)
        self.max_segments = as_count("max_segments", max_segments, 1, 2**10)
        indices = _as_faces(faces, len(self.vertices))
        self._faces = indices if is_traced(indices) else _Fixed(indices.tobytes())
        self._pieces = None  # unused, but pickled meshes have this child
        if (known := self._keep_digits(vertices)) is not None and not is_traced(indices):
            _check(known, np.asarray(indices))

    def __setstate__(self, state: dict[str, object]) -> None:
        """Discard the label for each face that pickles of format 2 hold in `_pieces`."""
        vars(self).update(state, _pieces=None)

    @property
    def faces(self) -> Array:
        """The faces as they were given. They are not a leaf of the pytree, unless traced."""
        if isinstance(self._faces, _Fixed):
            return np.frombuffer(self._faces.data, np.int32).reshape(-1, 3)
        return self._faces

    def _shape(self) -> Shape:
        faces, closed = self.faces, np.True_
        vertices, offset = self._from_offset(faces[0, 0])
        if is_traced(faces) or _open_edges(faces)[1].any():
            vertices, faces, closed = _welded(vertices, faces)
        max_segments = min(self.max_segments, (len(faces) + 1) // 2)
        return polyhedron(vertices, offset, faces, closed, max_segments)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    """An array that is part of a pytree's structure, so `grad` and optimisers leave it alone."""

    data: bytes = dataclasses.field(repr=False)


def _as_faces(faces: ArrayLike, count: int) -> Array:
    try:
        array = (jnp if is_traced(faces) else np).asarray(faces)
    except ValueError as error:
        raise ValueError(f"`faces` must have three indices in every row: {error}") from None
    if array.ndim != 2 or array.shape[1] != 3 or not len(array):
        raise ValueError(f"`faces` must have shape (any, 3), a triangle a row, not {array.shape}")
    if array.dtype.kind not in "iu":
        raise TypeError(f"`faces` must hold integers, not {array.dtype}")
    if not is_traced(array) and not 0 <= array.min() <= array.max() < count:
        raise ValueError(
            f"`faces` has indices from {array.min()} to {array.max()}, but those of `vertices` "
            f"run from 0 to {count - 1}"
        )
    return array.astype(np.int32)


@library_settings()
def _is_far(vertices: np.ndarray) -> bool:
    return bool(_FAR * np.ptp(vertices, axis=0).max() < np.abs(vertices).max() < np.inf)


@library_settings()
def _check(exact: np.ndarray, faces: np.ndarray) -> None:
    """Refuse an open mesh, and warn if two of its shells (connected components) intersect."""
    vertices = np.asarray(exact, real())
    if not np.isfinite(vertices[faces]).all():
        return  # The estimate will have the status INVALID.
    for tolerance in _TOLERANCES:
        joined = np.asarray(_first_copies(vertices, tolerance))[faces]
        edges, unmatched = _open_edges(joined)
        if not unmatched.any():
            if _shells_cross(exact, joined):
                warn_at_caller(_SHELLS_CROSS, UserWarning)
            return
    a, b = edges[unmatched.argmax()]
    raise ValueError(
        f"the mesh is open: the edge between vertices {a} and {b} borders an odd number of faces. "
        "A solid needs a closed (watertight) surface, so fill its holes and weld its vertices"
    )


def _open_edges(faces: Array) -> tuple[Array, Array]:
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


def _first_copies(vertices: Array, tolerance: int | Array) -> Array:
    """For each vertex, the index of its first copy. See `_TOLERANCES` for what a copy is."""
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
def _welded(vertices: jax.Array, faces: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The vertices, faces that use only the first copy of each, and whether those are closed.

    Copies share their derivative equally, so that a step along the gradient keeps them together.
    """
    fixed = jax.lax.stop_gradient(vertices)

    def attempt(state: PyTree) -> PyTree:
        tries, _, _ = state
        first = _first_copies(fixed, jnp.array(_TOLERANCES)[tries]).astype(jnp.int32)
        return tries + 1, first, ~_open_edges(first[faces])[1].any()

    _, first, closed = jax.lax.while_loop(
        lambda state: ~state[2] & (state[0] < len(_TOLERANCES)),
        attempt,
        (jnp.int32(0), jnp.zeros(len(fixed), jnp.int32), jnp.bool_(False)),
    )
    copies = jnp.bincount(first, length=len(first))[first, None]
    closed &= (faces.min() >= 0) & (faces.max() < len(fixed))
    return fixed.at[first].add((vertices - fixed) / copies), first[faces], closed


def _shells_cross(vertices: np.ndarray, faces: np.ndarray) -> bool:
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
