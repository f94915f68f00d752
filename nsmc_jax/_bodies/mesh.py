"""Solids given by a closed surface of triangles."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import BuiltIn, shape_of
from nsmc_jax._bodies.csg import Union
from nsmc_jax._bodies.polyhedron import polyhedron
from nsmc_jax._bodies.seams import TOLERANCES, far_pieces, open_edges, originals, welded
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Array, as_count, as_real, is_traced, own_settings, real


class TriangleMesh(BuiltIn):
    """The solid inside a closed surface in 3-D, convex or not.

    `vertices` has a point in each row, and `faces` three indices into it. A point is inside if a
    ray from it crosses an odd number of faces, so their winding does not matter. Vertices may be
    repeated, as in an STL file. A line may meet the solid in up to `max_segments` pieces.
    """

    static = ("max_segments",)
    dim = property(lambda self: 3)
    geometry = property(lambda self: "general")
    _ranks = (("vertices", 2),)

    def __init__(self, vertices: ArrayLike, faces: ArrayLike, *, max_segments: int = 16) -> None:
        self.vertices = as_real("vertices", vertices, None, 3)
        self.max_segments = as_count("max_segments", max_segments, 1, 2**10)
        indices = _as_faces(faces, len(self.vertices))
        self._faces = indices if is_traced(indices) else _Fixed(indices.tobytes())
        self._pieces = None
        # Under `grad` alone the values are still known.
        known = jax.lax.stop_gradient(self.vertices) if is_traced(vertices) else vertices
        if not is_traced((known, indices)):
            pieces = _checked_pieces(known, np.asarray(indices))
            self._pieces = _Fixed(pieces.astype(np.int32).tobytes()) if pieces.any() else None

    @property
    def faces(self) -> Array:
        """As they were given. They are no leaf of the pytree, unless they were traced."""
        return self._faces.array.reshape(-1, 3) if isinstance(self._faces, _Fixed) else self._faces

    def _shape(self) -> Shape:
        vertices, faces, closed = self.vertices, self.faces, np.True_
        if self._pieces is not None:
            # Rays from one origin could miss a far piece, and a union gives each its own.
            pieces = self._pieces.array
            each = (_Fixed(faces[pieces == i].tobytes()) for i in range(pieces.max() + 1))
            return shape_of(Union(*(self.replace(_faces=x, _pieces=None) for x in each)))
        if is_traced(faces) or open_edges(faces)[1].any():
            vertices, faces, closed = welded(vertices, faces)
        return polyhedron(vertices, faces, closed, min(self.max_segments, (len(faces) + 1) // 2))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    """Integers that belong to a pytree's structure, where `grad` and optimisers leave them be."""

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


@own_settings()
def _checked_pieces(vertices: ArrayLike, faces: np.ndarray) -> np.ndarray:
    """Refuse an open mesh, and give the `far_pieces` of a closed one."""
    vertices = np.asarray(vertices, real())
    if not np.isfinite(vertices[faces]).all():
        return np.zeros(len(faces))  # a status will say so
    for tolerance in TOLERANCES:
        joined = np.asarray(originals(vertices, tolerance))[faces]
        edges, unmatched = open_edges(joined)
        if not unmatched.any():
            return far_pieces(vertices, joined)
    a, b = edges[unmatched.argmax()]
    raise ValueError(
        f"the mesh is open: the edge between vertices {a} and {b} borders an odd number of faces. "
        "A solid needs a closed (watertight) surface, so fill its holes and merge its seams"
    )
