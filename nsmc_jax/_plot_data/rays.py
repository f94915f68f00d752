"""The rays and slices that the plots show, as NumPy arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import unwrap
from nsmc_jax._bodies.base import Body, as_body, shape_of
from nsmc_jax._bodies.csg.members import line_width
from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import as_count, as_real, library_settings
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.random import draw_directions, subkey
from nsmc_jax._core.workarounds import guarded
from nsmc_jax._estimators.common import prepare
from nsmc_jax._estimators.volume import fit_frame
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, status_of, union, warn_unless_ok

Plane = ArrayLike | Sequence[ArrayLike]  # two coordinate numbers, or two vectors

_OFF_SUBSPACE = 1e-3  # A relative distance that is well above rounding, and too small to see.


class Slice(NamedTuple):
    """A plane through a body."""

    part: Part
    frame: Frame  # the plane, in the part's own coordinates
    centre: np.ndarray  # where the frame's origin falls in the picture
    labels: list[str]

    @classmethod
    def of(cls, body: Body, origin: ArrayLike | None, plane: Plane | None) -> "Slice":
        shape = shape_of(as_body("body", body))
        part = unwrap(shape)
        basis, labels = _plane(body, part.chart, plane)
        start = anchor_of(shape) if origin is None else as_real("origin", origin, body.ambient_dim)
        frame = part.inner(Frame(start, basis))
        if part.chart is not None and body.dim < body.ambient_dim:
            # `inner` projects on the subspace, which would silently draw some other slice.
            back, size = part.outer(frame), np.abs(start).max() + np.abs(part.chart.dense()).max()
            gaps = np.abs(back.dense() - basis).max(), np.abs(back.origin - start).max() / size
            if max(gaps) > _OFF_SUBSPACE:
                raise ValueError("`origin` and `plane` must lie in the subspace that holds `body`")
        return cls(part, frame, np.asarray(start, float) @ basis, labels)

    def coverage(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Membership on a grid, softened by about a cell so that its contour is no staircase."""
        from scipy.ndimage import gaussian_filter

        grid = np.stack(np.meshgrid(x, y), axis=-1) - self.centre
        return gaussian_filter(np.asarray(_contains(self.part.shape, self.frame, grid), float), 1.0)


def _plane(body: Body, chart: Frame | None, plane: Plane | None) -> tuple[np.ndarray, list[str]]:
    """Two orthonormal columns that span the slice, and names for them."""
    n = body.ambient_dim
    if body.dim < 2:
        raise ValueError("`body` must have at least two dimensions")
    if plane is None:
        plane = (0, 1) if chart is None or body.dim == n else chart.dense().T[:2]
    plane = np.asarray(plane)
    if plane.shape == (2,) and plane.dtype.kind in "iu" and np.all((plane >= 0) & (plane < n)):
        vectors, labels = np.eye(n)[plane], [f"x[{i}]" for i in plane]
    else:
        vectors, labels = plane, ["u", "v"]
    if vectors.shape != (2, n) or np.linalg.matrix_rank(vectors) < 2:
        raise ValueError(
            f"`plane` must be two different coordinates below {n}, or two independent vectors "
            "of that length"
        )
    q, r = np.linalg.qr(vectors.T.astype(float))
    return q * np.sign(np.diag(r)), labels


def trace_uniform(
    key: jax.Array, body: Body, frame: Frame | None, num_samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """The extents of uniform directions, and their weights over the mean weight."""
    count = as_count("num_samples", num_samples, 2)
    key, shape, frame = prepare(key, body, frame)
    with library_settings():
        part, units = unwrap(shape), draw_directions(subkey(key, 0), body.dim, count)
    near, far = trace(part, part.inner(frame or fit_frame(key, body)), np.asarray(units))
    weights = np.sum((far / far.max()) ** body.dim - (near / far.max()) ** body.dim, axis=1)
    return far.max(axis=1), weights / weights.mean()


def trace(part: Part, frame: Frame, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each ray enters and leaves the body, in arrays of shape (rays, segments)."""
    *ends, status = _rays(part, frame, directions)
    near, far = (np.asarray(end, float) for end in ends)
    if np.isinf(far).any():
        raise ValueError("`body` is unbounded along some rays; intersect it with a Box to draw it")
    if np.isnan(far).any() or not np.any(far > near):
        why = Status(int(status)).message if status else "Check the body, and where the rays start."
        raise ValueError(f"the rays do not meet `body`. {why}")
    warn_unless_ok(status, "the picture may be wrong")
    return near, far


@jax.jit
@guarded
@library_settings()
def _rays(part: Part, frame: Frame, directions: jax.Array) -> tuple[jax.Array, ...]:
    def along(direction: jax.Array) -> tuple[jax.Array, ...]:
        found = part.shape.segments(frame.origin, frame.vector(direction))
        return *found.rays(1), found.flags

    near, far, flags = map_lines(along, line_width(part.shape), directions)
    return near, far, status_of(union(flags) | part.check_parameters())


@jax.jit
@library_settings()
def anchor_of(shape: Shape) -> jax.Array:
    return shape.anchor()


@jax.jit
@guarded
@library_settings()
def _contains(shape: Shape, frame: Frame, grid: jax.Array) -> jax.Array:
    return jax.lax.map(lambda row: jax.vmap(shape.inside)(frame.point(row)), grid)
