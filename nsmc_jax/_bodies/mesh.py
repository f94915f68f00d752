"""Bodies bounded by a closed surface of triangles."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import BuiltIn
from nsmc_jax._bodies.mesh_topology import (
    TOLERANCES,
    first_copies,
    open_edges,
    shells_cross,
    welded,
)
from nsmc_jax._bodies.polyhedron import polyhedron
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import (
    Array,
    as_count,
    as_real,
    epsilon,
    is_traced,
    library_settings,
    real,
)
from nsmc_jax._status import warn_at_caller

# A mesh keeps its float64 vertices if rounding would move them by more epsilons of its size.
_FAR_ROUNDINGS = 16
_SHELLS_CROSS = (
    "shells of this mesh pass through each other, and what lies in two of them counts as outside. "
    "For their union, make a TriangleMesh of each shell and combine those with Union"
)


class TriangleMesh(BuiltIn):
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

    static = ("max_segments",)
    dim = property(lambda self: 3)
    geometry = property(lambda self: "general")
    _ranks = (("vertices", 2),)
    _exact: "_Fixed | None" = None  # the vertices in float64, if they lie too far out for float32

    def __init__(self, vertices: ArrayLike, faces: ArrayLike, *, max_segments: int = 16) -> None:
        self.vertices = as_real("vertices", vertices, None, 3)
        self.max_segments = as_count("max_segments", max_segments, 1, 2**10)
        indices = _as_faces(faces, len(self.vertices))
        self._faces = indices if is_traced(indices) else _Fixed(indices.tobytes())
        self._pieces = None  # unused, but pickled meshes have this child
        # Under `grad` alone the values are still known.
        known = jax.lax.stop_gradient(self.vertices) if is_traced(vertices) else vertices
        if not is_traced(known):
            known = np.asarray(known, float)
            if _needs_more_digits(known):
                self._exact, known = _Fixed(known.tobytes()), known - known[0]
            if not is_traced(indices):
                _check(known, np.asarray(indices))

    def __setstate__(self, state: dict[str, object]) -> None:
        """Discard the label for each face that pickles of format 2 hold in `_pieces`."""
        vars(self).update(state, _pieces=None)

    @property
    def faces(self) -> Array:
        """The faces as they were given. They are not a leaf of the pytree, unless traced."""
        return self._faces.array.reshape(-1, 3) if isinstance(self._faces, _Fixed) else self._faces

    def _shape(self) -> Shape:
        vertices, faces, closed = self.vertices, self.faces, np.True_
        offset: Array = np.zeros(3, real())
        if self._exact is not None and vertices.size * 8 == len(self._exact.data):
            exact = np.frombuffer(self._exact.data).reshape(-1, 3)
            rounded = exact.astype(np.float32).astype(real())
            # The extra digits belong to the original vertices, and not to any that replaced them.
            digits = jnp.where(vertices == rounded, (exact - rounded).astype(real()), 0)
            offset = jax.lax.stop_gradient(vertices[faces[0, 0]])
            vertices = jax.lax.optimization_barrier(vertices - offset[None]) + digits
        if is_traced(faces) or open_edges(faces)[1].any():
            vertices, faces, closed = welded(vertices, faces)
        max_segments = min(self.max_segments, (len(faces) + 1) // 2)
        return polyhedron(vertices, offset, faces, closed, max_segments)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    """An array that is part of a pytree's structure, so `grad` and optimisers leave it alone."""

    data: bytes = dataclasses.field(repr=False)

    @property
    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, np.int32)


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
def _needs_more_digits(vertices: np.ndarray) -> bool:
    """Whether the working precision would distort a mesh that lies far from the origin."""
    lost = np.abs(vertices - vertices.astype(real())).max()
    return bool(_FAR_ROUNDINGS * epsilon() * np.ptp(vertices, axis=0).max() < lost < np.inf)


@library_settings()
def _check(exact: np.ndarray, faces: np.ndarray) -> None:
    """Refuse an open mesh, and warn if two of its shells (connected components) intersect."""
    vertices = np.asarray(exact, real())
    if not np.isfinite(vertices[faces]).all():
        return  # The estimate will have the status INVALID.
    for tolerance in TOLERANCES:
        joined = np.asarray(first_copies(vertices, tolerance))[faces]
        edges, unmatched = open_edges(joined)
        if not unmatched.any():
            if shells_cross(exact, joined):
                warn_at_caller(_SHELLS_CROSS, UserWarning)
            return
    a, b = edges[unmatched.argmax()]
    raise ValueError(
        f"the mesh is open: the edge between vertices {a} and {b} borders an odd number of faces. "
        "A solid needs a closed (watertight) surface, so fill its holes and weld its vertices"
    )
