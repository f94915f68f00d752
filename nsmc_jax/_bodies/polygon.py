"""Polygons, which are the meshes of two dimensions."""

import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.mesh import Faceted
from nsmc_jax._bodies.polyhedron import polyhedron
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import as_count, as_real, library_settings
from nsmc_jax._status import warn_at_caller

_CROSSES_ITSELF = (
    "this polygon crosses itself, and what it encloses twice counts as outside. Give its vertices "
    "in their order around the boundary"
)
_MAX_PAIRS = 2**20  # of edges that are tested for a crossing, which bounds the cost
_MIN_OVERLAP = 1e-5  # relative to the size of the polygon; edges that cross by less only touch


class Polygon(Faceted):
    """The region inside a closed chain of edges in 2-D, convex or not.

    A point is inside if a ray from it crosses an odd number of edges. Estimates can be
    differentiated with respect to the vertices.

    Args:
        vertices: A matrix with one point in each row, in either order around the boundary. The
            first may be repeated at the end. If given in float64, they keep their precision however
            far from the origin they lie.
        max_segments: The most separate pieces of the body that one ray may meet. It does not apply
            to parallel lines, which are the default method for a polygon.

    Example:
        >>> ell = nsmc.Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
        >>> print(f"{nsmc.volume(key, ell).value:.5f}")
        3.00000
    """

    dim = property(lambda self: 2)

    def __init__(self, vertices: ArrayLike, *, max_segments: int = 16) -> None:
        self.vertices = as_real("vertices", vertices, None, 2)
        if len(self.vertices) < 3:
            raise ValueError(f"`vertices` must have at least 3 rows, not {len(self.vertices)}")
        self.max_segments = as_count("max_segments", max_segments, 1, 2**10)
        if (known := self._keep_digits(vertices)) is not None and _crosses_itself(known):
            warn_at_caller(_CROSSES_ITSELF, UserWarning)

    def _shape(self) -> Shape:
        first = np.arange(len(self.vertices), dtype=np.int32)
        edges, max_segments = np.c_[first, np.roll(first, -1)], len(first) // 2
        vertices, offset = self._from_offset(0)
        return polyhedron(vertices, offset, edges, np.True_, min(self.max_segments, max_segments))


@library_settings()
def _crosses_itself(vertices: np.ndarray) -> bool:
    """Whether the ends of each of two edges lie on both sides of the other."""
    starts = (vertices - vertices[0]) @ np.array([1, 1j])
    ends, margin = np.roll(starts, -1), _MIN_OVERLAP * np.abs(starts).max()
    some = slice(None, None, -(-(len(starts) ** 2) // _MAX_PAIRS))

    def straddles(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
        heights = [((x - a) * np.conj(b - a)).imag / np.abs(b - a) for x in (c, d)]
        return (np.minimum(*heights) < -margin) & (np.maximum(*heights) > margin)

    tested = starts[some, None], ends[some, None]
    return bool(np.any(straddles(*tested, starts, ends) & straddles(starts, ends, *tested)))
