"""What the plots show, as NumPy arrays: rays, slices, and an orthographic view of a 3-D body."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import core_of, unwrap
from nsmc_jax._bodies.base import Body, as_body, shape_of
from nsmc_jax._bodies.csg.members import line_width
from nsmc_jax._bodies.oracles import Oracle
from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import as_count, as_real, library_settings, real
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.callbacks import serve_callbacks
from nsmc_jax._core.random import draw_directions, subkey
from nsmc_jax._core.workarounds import guarded
from nsmc_jax._estimators.common import prepare
from nsmc_jax._estimators.volume import fit_frame
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, bits, flag, has, status_of, union, warn_unless_ok

Plane = ArrayLike | Sequence[ArrayLike]  # two coordinate numbers, or two vectors

_OFF_SUBSPACE = 1e-3  # A relative distance that is well above rounding, and too small to see.
_LINES_AT_ONCE = 1024  # so that one program serves every resolution
_MARGIN = 1.06  # the width of a picture, over that of the points found in the body
# A picture whose edge cuts the body grows by this factor. A body that is still found to be this
# many times larger after so many rounds is unbounded.
_GROWTH, _MOST_ROUNDS = 1.5, 6
_MOST_RETRIES = 32  # of a line with too many pieces; each leaves only those nearer than the last
_UNBOUNDED = "`body` is unbounded; intersect it with a Box to draw it"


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
        start = _anchor_of(shape) if origin is None else as_real("origin", origin, body.ambient_dim)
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
def _anchor_of(shape: Shape) -> jax.Array:
    return shape.anchor()


@jax.jit
@guarded
@library_settings()
def _contains(shape: Shape, frame: Frame, grid: jax.Array) -> jax.Array:
    return jax.lax.map(lambda row: jax.vmap(shape.inside)(frame.point(row)), grid)


class View(NamedTuple):
    """Pixels are indexed by row, from the bottom, and column. Those that miss the body hold NaN."""

    extent: tuple[float, float, float, float]  # left, right, bottom and top
    points: np.ndarray
    normals: np.ndarray  # unit vectors, along the picture's right, its up and the line of sight

    @classmethod
    def of(cls, shape: Shape, elevation: float, azimuth: float, resolution: int) -> Self:
        axes = _camera(*np.radians([elevation, azimuth]))
        anchor = np.asarray(serve_callbacks(_anchor_of, shape), float)
        offsets = _outermost(shape, anchor, max(resolution**2 // 8, _LINES_AT_ONCE))
        if isinstance(shape, Oracle) and shape.bound is None:  # Each line would guess one.
            bound = np.array(_GROWTH * np.linalg.norm(offsets, axis=1).max(), real())
            shape = shape.replace(geometry="general", bound=bound)
        low, high = np.quantile((anchor + offsets) @ axes.T, [0, 1], axis=0)
        centre, half = (low + high) / 2, _MARGIN * (high - low)[:2].max() / 2
        for _ in range(_MOST_ROUNDS):
            ticks = half * ((2 * np.arange(resolution) + 1) / resolution - 1)
            origins = (centre + np.dstack(np.meshgrid(ticks, ticks, [0]))) @ axes
            depths, flags = _first_hits(shape, origins.reshape(-1, 3), axes[2])
            depths = depths.reshape(resolution, resolution)
            if np.isnan(depths[[0, -1]]).all() and np.isnan(depths[:, [0, -1]]).all():
                break
            half *= _GROWTH
        else:
            raise ValueError(_UNBOUNDED)
        warn_unless_ok(status_of(flags), "the picture may be wrong")
        (x, y, _), normals = centre, _normals(depths, 2 * half / resolution)
        points = origins + depths[..., None] * axes[2]
        return cls((x - half, x + half, y - half, y + half), points, normals)


def _camera(elevation: float, azimuth: float) -> np.ndarray:
    """As rows: the picture's right, its up, and the line of sight."""
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    eye = np.r_[np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation)]
    return np.array([right, np.cross(eye, right), -eye])


def _outermost(shape: Shape, anchor: np.ndarray, lines: int) -> np.ndarray:
    """Boundary points relative to the anchor. Each round aims its lines by the points so far."""
    rng, spread, found = np.random.default_rng(0), np.eye(3), np.zeros((0, 3))
    for _ in range(_MOST_ROUNDS):
        directions = rng.normal(size=(lines, 3)) @ spread
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        depths, flags = _first_hits(shape, anchor, directions)
        reach = np.abs(found).max(initial=0)
        found = np.r_[found, (depths[:, None] * directions)[~np.isnan(depths)]]
        if len(found) < 3:
            why = Status(int(status_of(flags))).message if flags else "It may be empty or flat."
            raise ValueError(f"no line meets `body`. {why}")
        if np.abs(found).max() < _GROWTH * reach:
            return found
        # The farthest point counts as much as all the others, to lead lines along a needle.
        farthest = found[np.linalg.norm(found, axis=1).argmax()]
        spread = np.asarray(np.linalg.qr(np.vstack([found / len(found) ** 0.5, farthest]), "r"))
    raise ValueError(_UNBOUNDED)


def _first_hits(
    shape: Shape, origins: np.ndarray, directions: np.ndarray
) -> tuple[np.ndarray, jax.Array]:
    """The least t at which each line is in the body, or NaN; and the statuses met.

    A single origin is passed unbatched, since a star-shaped body then needs no scan.
    """
    shared = origins.astype(real()) if origins.ndim == 1 else None
    origins, directions = np.broadcast_arrays(origins, directions)
    depths, flags = np.full(len(origins), np.inf), np.zeros(len(origins), np.int32)
    pending = np.arange(len(origins))
    for _ in range(_MOST_RETRIES):
        before = depths.copy()
        for start in range(0, len(pending), _LINES_AT_ONCE):
            some = np.resize(pending[start : start + _LINES_AT_ONCE], _LINES_AT_ONCE)
            lines = tuple(x[some].astype(real()) for x in (origins, directions, before))
            depths[some], flags[some] = serve_callbacks(_nearest, shape, shared, lines)
        pending = np.flatnonzero(has(flags, Status.TOO_MANY_CROSSINGS) & (depths < before))
    if (depths == -np.inf).any():
        raise ValueError(_UNBOUNDED)
    return np.where(depths < np.inf, depths, np.nan), union(flags)


@jax.jit
@guarded
@library_settings()
def _nearest(
    shape: Shape, shared: jax.Array | None, lines: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    """Each line's first entry before a limit, or else the limit; and its statuses."""

    def along(line: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        origin, direction, limit = line
        found = shape.segments(origin if shared is None else shared, direction, (-jnp.inf, limit))
        flags = found.flags | shape.check_parameters() | flag(found.broken(), Status.INVALID)
        if core_of(shape).traits.keeps_first_segments:
            flags &= ~bits(Status.TOO_MANY_CROSSINGS)
        return jnp.min(found.lo, where=found.lo < found.hi, initial=limit), flags

    return map_lines(along, line_width(shape), lines)


def _normals(depths: np.ndarray, pixel: float) -> np.ndarray:
    """Unit normals from finite differences of the depths, so that a body needs no derivative.

    Each difference is taken on the side where the depth bends less, so it crosses no outline.
    """

    def derivative(depths: np.ndarray) -> np.ndarray:
        steps = np.diff(np.pad(depths, ((2, 2), (0, 0)), constant_values=np.nan), axis=0) / pixel
        bends = np.nan_to_num(np.abs(np.diff(steps, axis=0)), nan=np.inf)
        behind, ahead = steps[1:-2], steps[2:-1]
        return np.nan_to_num(np.where((bends[:-2] < bends[2:]) | np.isnan(ahead), behind, ahead))

    normals = np.dstack([derivative(depths.T).T, derivative(depths), 0 * depths - 1])
    return normals / np.linalg.norm(normals, axis=2, keepdims=True)
