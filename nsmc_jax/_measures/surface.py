"""Area, and integrals over the boundary.

A line along z meets the boundary at t(z). The gradient of t is normal to the boundary, and the
crossing's share of the area is |t|ⁿ⁻² times that gradient's length. So any shape whose segments
have derivatives has a surface, with nothing more to provide.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.affine import unwrap
from nsmc_jax._bodies.shape import Chords, Part, Shape, View
from nsmc_jax._core.arrays import Node, epsilon, is_float, log_ball_volume, matmul, real
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.kernels import apply, total
from nsmc_jax._core.random import fixed_key, subkey
from nsmc_jax._frame import Frame, amplified, is_dense, scales
from nsmc_jax._geometry.intervals import clip
from nsmc_jax._geometry.rounding.planes import off_the_planes
from nsmc_jax._geometry.segments import WHOLE_LINE
from nsmc_jax._measures.base import Line, Mass, PartPilot, PilotOptions
from nsmc_jax._measures.curvature import growth
from nsmc_jax._measures.normals import Level
from nsmc_jax._measures.pilot import AUDIT_LINES
from nsmc_jax._measures.powers import rescale
from nsmc_jax._measures.shadows import relative_growth
from nsmc_jax._measures.steps import Step, default_step, fit_step
from nsmc_jax._measures.volume import Volume
from nsmc_jax._status import Status, flag

_MOST_CROSSINGS = 4  # of one line; more are sampled
_LEAST_SIZE = 1e-17  # of an integrand, whose square float32 still holds
_BLUR_ROUNDINGS = 16  # of the origin, within which a point may fall on either side of a face

# As `Surface.growth`, from one line's points and normals, and which of them are used.
_Growth = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


class _Crossings(NamedTuple):
    t: jax.Array
    normals: jax.Array  # outward rows in the frame's coordinates, of length 1 / |cos| to the line
    weights: jax.Array  # how many crossings each stands for
    flags: jax.Array


class AreaDensity(Node):
    """`fn`, or 1, for each unit of area in a frame of a shape, which `chart` maps to the user's."""

    def __init__(self, fn: Function | None, frame: Frame, chart: Frame | None) -> None:
        self.fn, self.frame, self.outer = fn, frame, frame if chart is None else chart.push(frame)
        log_det, n = self.outer.log_det(), len(frame.origin)
        self.log_unit = jax.lax.stop_gradient(log_det) * (1 - 1 / n)  # of the values' area
        # By Nanson's formula, this takes a normal to one whose length is in proportion to the area.
        inverse = self.outer.inverse() if is_dense(self.outer) else 1 / scales(self.outer)
        self.to_outer = inverse * jnp.exp(log_det - self.log_unit)

    def __call__(self, z: jax.Array, normal: jax.Array) -> jax.Array:
        """In proportion to the length of `normal`."""
        normal = (
            normal * self.to_outer if self.to_outer.ndim == 1 else apply(self.to_outer.T, normal)
        )
        area = jnp.sqrt(total(normal**2))
        if self.fn is None:
            return area[None]
        values = self.fn(jnp.concatenate([self.outer.point(z), normal / area]))
        return area * values.astype(real()).reshape(-1)


def weighted_mass(log_unit: jax.Array, areas: jax.Array, values: jax.Array) -> Mass:
    """The sum of rows of values, with weights that are in units of exp(log_unit)."""
    values = jnp.where(areas[:, None] != 0, values, 0)
    # An integrand that is 0 here may still have a derivative, which needs a finite scale.
    size = jnp.maximum(jax.lax.stop_gradient(jnp.abs(values).max(axis=0)), _LEAST_SIZE)
    value, absolute = matmul(areas, values / size), matmul(jnp.abs(areas), jnp.abs(values / size))
    return Mass(log_unit + jnp.log(size), value, absolute, absolute, 0 * absolute, jnp.int32(0))


class Surface(Volume):
    """Its parts only supply boundary points. Derivatives come from the whole shape, `core`."""

    def __init__(self, fn: Function | None, shape: Shape) -> None:
        """`fn` takes a point and its normal, end to end."""
        self.fn, (self.core, self.chart) = fn, unwrap(shape)

    @property
    def if_unbounded(self) -> float:  # type: ignore[override]
        return jnp.inf if self.fn is None else jnp.nan

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.fn is None else self.fn.output.shape

    @property
    def width(self) -> int:
        return _MOST_CROSSINGS * (math.prod(self.shape) + self.core.width * self._is_cut)

    @property
    def _is_cut(self) -> bool:
        return self.core.traits.is_set_operation and self.core.geometry != "convex"

    def split(self, shape: Shape) -> tuple[Part, ...]:
        return super().split(jax.lax.stop_gradient(unwrap(shape).shape))

    def run_pilot(
        self, key: jax.Array, part: Part, given: Frame | None, asked: PilotOptions
    ) -> PartPilot:
        asked, shape = asked._replace(boundary=True), part.shape
        found = super().run_pilot(key, part.mapped(self.chart), given, asked)
        if given is None and shape.geometry == "general" and shape.traits.has_arbitrary_anchor:
            # Such a shape is seen from its anchor, which may well lie in the plane of a face.
            frame = off_the_planes(subkey(key, -1), shape.view, shape.segments, found.frame)
            found = found._replace(frame=frame)
        return found._replace(rounding=found.rounding + self._is_cut * shape.dim * _margin())

    def bind(self, part: Part, frame: Frame, derivative: bool = False) -> Callable[[Line], Mass]:
        n, outer = part.shape.dim, part.outer(frame)
        view, exposed = part.shape.view(frame), self._exposed(part, frame)
        density = AreaDensity(self.fn, outer, self.chart)
        log_unit = math.log(n / 2) + log_ball_volume(n) + density.log_unit
        grown = self._bind_growth(part, frame, density) if derivative else None

        def along(line: Line) -> Mass:
            t, normals, weights, flags = found = _cross(view, line)
            weights *= exposed(found, line.direction)
            points, (normals, lengths) = t[:, None] * line.direction, _normalised(normals)
            values = jax.vmap(density)(points, normals)
            if grown is not None:
                values += grown(points, normals, weights > 0)
            logs = jnp.where(weights > 0, (n - 1) * jnp.log(jnp.abs(t)) + lengths, -jnp.inf)
            areas = jnp.where(weights > 0, weights * jnp.exp(logs - logs.max()), 0)
            return weighted_mass(log_unit + logs.max(), areas, values)._replace(flags=flags)

        return along

    def level(self, frame: Frame) -> Level:
        """In a frame of `core`."""
        return _Level(self.core, frame)

    def growth(
        self,
        density: AreaDensity,
        points: jax.Array,
        used: jax.Array,
        step: Step,
    ) -> jax.Array:
        """Rows of zeros to add to the integrand, with the derivative in the shape's parameters."""
        level, fixed = self.level(density.frame), jax.lax.stop_gradient(density)
        # A point that is not used may lie anywhere, and give a NaN that no mask keeps out.
        points = jnp.where(used[:, None], points, points[jnp.argmax(used)])
        return jax.vmap(growth, (None, None, 0, None, None))(level, fixed, points, used.any(), step)

    def _bind_growth(self, part: Part, frame: Frame, density: AreaDensity) -> _Growth:
        if part.shape.dim == 1:  # There is no tangent to step along.
            none = Step(jnp.ones(()), jnp.bool_(False))
            return lambda points, _, used: self.growth(density, points, used, none)
        _, directions, found = Chords.of(fixed_key(), part.shape, frame, AUDIT_LINES)
        near, far = (x.max(axis=1) for x in jax.vmap(lambda line: line.rays(1))(found))
        # Every other ray gives the end where it enters, if it has one.
        ends = jnp.where((near > 0) & (np.arange(len(near)) % 2 == 1), near, far)
        hit = (ends > 0) & (ends < jnp.inf)
        ends = jnp.where(hit, ends, 0)
        boundary_points = ends[:, None] * directions
        if self.fn is None and self.core.traits.has_edges and not self._is_cut:
            return _by_shadows(self.core, density, boundary_points.sum(axis=0) / hit.sum())
        step = fit_step(self.level(density.frame), boundary_points, hit, ends.sum() / hit.sum())

        def grow(points: jax.Array, _: jax.Array, used: jax.Array) -> jax.Array:
            # One part's rim does not show the edges where it meets the others.
            own = default_step(jnp.linalg.norm(points, axis=1).max()) if self._is_cut else step
            return self.growth(density, points, used, own)

        return grow

    def _exposed(
        self, part: Part, frame: Frame
    ) -> Callable[[_Crossings, jax.Array], jax.Array | int]:
        """Whether crossings have the part behind them and nothing ahead.

        That leaves out the cuts between parts, and the slivers between faces that coincide.
        """
        if not self._is_cut:
            return lambda found, direction: 1
        outer, whole = part.outer(frame), jax.lax.stop_gradient(self.core)
        blur = _BLUR_ROUNDINGS * epsilon() * jnp.linalg.norm(amplified(outer, outer.origin))

        def exposed(found: _Crossings, direction: jax.Array) -> jax.Array:
            z, depths = found.t[:, None] * direction, _margin() * jnp.abs(found.t) + blur
            steps = depths[:, None] * _normalised(found.normals)[0]
            behind = jax.vmap(part.shape.inside)(frame.point(z - steps))
            return behind & ~jax.vmap(whole.inside)(outer.point(z + steps))

        return exposed


def _by_shadows(shape: Shape, density: AreaDensity, centre: jax.Array) -> _Growth:
    """For the area of a convex shape with edges. It holds `centre`, which is in the frame."""
    density = jax.lax.stop_gradient(density)
    frame = density.frame.replace(origin=density.frame.point(centre))
    to_outer = density.to_outer if density.to_outer.ndim == 2 else jnp.diag(density.to_outer)

    def grow(point: jax.Array, normal: jax.Array) -> jax.Array:
        rate = relative_growth(shape, frame, to_outer, point - centre, normal)
        return density(point, normal) * rate

    return lambda points, normals, _: jax.vmap(grow)(points, normals)


class _Level(Node):
    """Of a shape, in a frame. Where the shape has none, every derivative is NaN."""

    def __init__(self, shape: Shape, frame: Frame) -> None:
        self.shape, self.frame = shape, frame

    def __call__(self, z: jax.Array) -> jax.Array:
        if self.shape.traits.has_constraints:
            return self.shape.constraints(self._point(z)).max()
        leaves = jax.tree.leaves((self.shape, z))
        return jnp.nan * jnp.ones(()) * sum(leaf.sum() for leaf in leaves if is_float(leaf))

    def near(self, z: jax.Array) -> "_Level":
        return (
            _Level(self.shape.near(self._point(z)), self.frame)
            if self.shape.traits.has_constraints
            else self
        )

    def _point(self, z: jax.Array) -> jax.Array:
        frame = self.frame
        return frame.origin + apply(frame.dense(), z) if is_dense(frame) else frame.point(z)


def _margin() -> float:
    """A share of an extent that no rounding error reaches."""
    return epsilon() ** 0.6


def _cross(view: View, line: Line) -> _Crossings:
    """A few of a line's crossings. A place that is not needed repeats the first."""
    lowest, highest = line.window or WHOLE_LINE

    def some_ends(direction: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        found = view(direction, line.window)
        ends, used = jnp.concatenate([found.lo, found.hi]), jnp.tile(found.lo < found.hi, 2)
        used &= (ends > lowest) & (ends < highest) & (ends != 0)
        count, places = used.sum(), min(len(ends), _MOST_CROSSINGS)
        each = jnp.maximum(count / places, 1)
        ranks = jnp.arange(places) * each + jnp.where(count > places, line.shift * each, 0)
        ranks = jnp.minimum(ranks.astype(int), jnp.maximum(count, places) - 1)
        ranked = jnp.cumsum(used) > jnp.where(ranks < count, ranks, 0)[:, None]
        chosen = jnp.argmax(ranked, axis=1)
        flags = rescale(*clip(found, line.window))[3] | flag(found.broken(), Status.INVALID)
        t = jnp.where(count > 0, ends[chosen], 1)
        return t, (t, jnp.where(chosen < len(found.lo), 1, -1), each * (ranks < count), flags)

    slopes, (t, signs, weights, flags) = jax.jacrev(some_ends, has_aux=True)(line.direction)
    # An end of a stacked member's piece has no derivative where it is hidden.
    seen = (weights[0] > 0) & slopes.any(axis=1)
    normals = jnp.where(seen[:, None], slopes * (signs / t)[:, None], line.direction)
    return _Crossings(t, normals, weights * seen, flags)


def _normalised(vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Unit vectors along the last axis, and the logs of their lengths."""
    top = jax.lax.stop_gradient(jnp.abs(vectors).max(axis=-1))
    lengths = jnp.linalg.norm(vectors / top[..., None], axis=-1)
    return vectors / (top * lengths)[..., None], jnp.log(top) + jnp.log(lengths)
