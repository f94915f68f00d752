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
from nsmc_jax._core.arrays import epsilon, log_ball_volume, matmul
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.random import fixed_key, subkey
from nsmc_jax._frame import Frame, amplified
from nsmc_jax._geometry.rounding.planes import move_off_facet_planes
from nsmc_jax._geometry.segments import WHOLE_LINE, clip
from nsmc_jax._measures.base import Line, Mass, PartPilot, PilotOptions
from nsmc_jax._measures.curvature import AreaDensity, shape_derivative
from nsmc_jax._measures.geodesics import Lengths, Level
from nsmc_jax._measures.volume import CHECK_LINES, Volume, rescale
from nsmc_jax._status import Status, flag

_MOST_CROSSINGS = 4  # on one line; if it has more, this many are drawn from them
_WALKS_AT_ONCE = 256  # on a CPU, where all wait for the slowest
_LEAST_SIZE = 1e-17  # of an integrand, whose square float32 still holds
_BLUR_ROUNDINGS = 16  # within this many rounding errors, a point may be on either side of a face


class _LineCrossings(NamedTuple):
    t: jax.Array
    normals: jax.Array  # outward rows in the frame's coordinates, of length 1 / |cos| to the line
    weights: jax.Array  # how many crossings each stands for
    flags: jax.Array


def weighted_mass(log_unit: jax.Array, areas: jax.Array, values: jax.Array) -> Mass:
    """The sum of the rows of `values`, weighted by `areas` in units of exp(log_unit)."""
    values = jnp.where(areas[:, None] != 0, values, 0)
    # An integrand that is 0 here may still have a derivative, which needs a finite scale.
    size = jnp.maximum(jax.lax.stop_gradient(jnp.abs(values).max(axis=0)), _LEAST_SIZE)
    value, absolute = matmul(areas, values / size), matmul(jnp.abs(areas), jnp.abs(values / size))
    return Mass(log_unit + jnp.log(size), value, absolute, absolute, 0 * absolute, jnp.int32(0))


class Surface(Volume):
    """The area, or the integral of `fn` over the boundary.

    The parts only supply boundary points. Shape derivatives come from the whole shape, `core`.
    """

    def __init__(self, fn: Function | None, shape: Shape) -> None:
        """`fn` takes a point and its normal, concatenated."""
        self.fn, (self.core, self.chart) = fn, unwrap(shape)

    @property
    def if_unbounded(self) -> float:  # type: ignore[override]
        return jnp.inf if self.fn is None else jnp.nan

    @property
    def description(self) -> str:
        return "an area" if self.fn is None else f"a surface integral of shape {self.shape}"

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.fn is None else self.fn.output.shape

    @property
    def width(self) -> int:
        return _MOST_CROSSINGS * (math.prod(self.shape) + self.core.width * self._is_cut)

    @property
    def _is_cut(self) -> bool:
        """Whether the shape is split into parts, whose boundaries include the cuts between them."""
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
            frame = move_off_facet_planes(subkey(key, -1), shape.view, shape.segments, found.frame)
            found = found._replace(frame=frame)
        return found._replace(rounding=found.rounding + self._is_cut * shape.dim * _margin())

    def bind(self, part: Part, frame: Frame, derivative: bool = False) -> Callable[[Line], Mass]:
        n, outer = part.shape.dim, part.outer(frame)
        view, exposed = part.shape.view(frame), self._exposed(part, frame)
        density = AreaDensity(self.fn, outer, self.chart)
        log_unit = math.log(n / 2) + log_ball_volume(n) + density.log_unit
        fitted = self._fit_walks(part, frame, density) if derivative and not self._is_cut else None

        def along(line: Line) -> Mass:
            t, normals, weights, flags = found = _cross(view, line)
            weights *= exposed(found, line.direction)
            points, (normals, lengths) = t[:, None] * line.direction, _normalised(normals)
            values = jax.vmap(density)(points, normals)
            if derivative:  # One part's boundary does not show where it meets the others.
                walks = fitted or Lengths.default(Level(self.core, outer), jnp.abs(t).max())
                values += self.shape_derivative(density, points, weights > 0, walks)
                flags |= walks.flags
            logs = jnp.where(weights > 0, (n - 1) * jnp.log(jnp.abs(t)) + lengths, -jnp.inf)
            areas = jnp.where(weights > 0, weights * jnp.exp(logs - logs.max()), 0)
            return weighted_mass(log_unit + logs.max(), areas, values)._replace(flags=flags)

        return along

    def shape_derivative(
        self, density: AreaDensity, points: jax.Array, used: jax.Array, lengths: Lengths
    ) -> jax.Array:
        """Rows of zeros to add to the integrand, with the derivative in the shape's parameters."""
        level, fixed = Level(self.core, density.frame), jax.lax.stop_gradient(density)
        # A point that is not used may lie anywhere, and give a NaN that no mask keeps out.
        points = jnp.where(used[:, None], points, points[jnp.argmax(used)])
        return jax.lax.map(
            lambda x: shape_derivative(level, fixed, x[0], x[1], lengths),
            (points, used),
            batch_size=math.gcd(len(points), by_device(_WALKS_AT_ONCE, len(points))),
        )

    def _fit_walks(self, part: Part, frame: Frame, density: AreaDensity) -> Lengths:
        _, directions, segments = Chords.of(fixed_key(), part.shape, frame, CHECK_LINES)
        entries, exits = (x.max(axis=1) for x in jax.vmap(lambda line: line.rays(1))(segments))
        # Every other ray gives the end where it enters, if it has one.
        ends = jnp.where((entries > 0) & (np.arange(len(entries)) % 2 == 1), entries, exits)
        hit = (ends > 0) & (ends < jnp.inf)
        ends = jnp.where(hit, ends, 0)
        points = ends[:, None] * directions
        return Lengths.fit(Level(self.core, density.frame), points, hit, ends.sum() / hit.sum())

    def _exposed(
        self, part: Part, frame: Frame
    ) -> Callable[[_LineCrossings, jax.Array], jax.Array | int]:
        """Whether crossings have the part behind them and nothing ahead.

        That leaves out the cuts between parts, and the slivers between faces that coincide.
        """
        if not self._is_cut:
            return lambda found, direction: 1
        outer, whole = part.outer(frame), jax.lax.stop_gradient(self.core)
        blur = _BLUR_ROUNDINGS * epsilon() * jnp.linalg.norm(amplified(outer, outer.origin))

        def exposed(found: _LineCrossings, direction: jax.Array) -> jax.Array:
            z, depths = found.t[:, None] * direction, _margin() * jnp.abs(found.t) + blur
            steps = depths[:, None] * _normalised(found.normals)[0]
            behind = jax.vmap(part.shape.inside)(frame.point(z - steps))
            return behind & ~jax.vmap(whole.inside)(outer.point(z + steps))

        return exposed


def _margin() -> float:
    """A share of an extent that no rounding error reaches."""
    return epsilon() ** 0.6


def _cross(view: View, line: Line) -> _LineCrossings:
    """Up to `_MOST_CROSSINGS` of a line's crossings. Unused entries repeat the first."""
    lowest, highest = line.window or WHOLE_LINE

    def some_ends(direction: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        found = view(direction, line.window)
        ends, used = jnp.concatenate([found.lo, found.hi]), jnp.tile(found.lo < found.hi, 2)
        used &= (ends > lowest) & (ends < highest) & (ends != 0)
        count, slots = used.sum(), min(len(ends), _MOST_CROSSINGS)
        each = jnp.maximum(count / slots, 1)
        ranks = jnp.arange(slots) * each + jnp.where(count > slots, line.shift * each, 0)
        ranks = jnp.minimum(ranks.astype(int), jnp.maximum(count, slots) - 1)
        ranked = jnp.cumsum(used) > jnp.where(ranks < count, ranks, 0)[:, None]
        chosen = jnp.argmax(ranked, axis=1)
        flags = rescale(*clip(found, line.window))[3] | flag(found.broken(), Status.INVALID)
        t = jnp.where(count > 0, ends[chosen], 1)
        return t, (t, jnp.where(chosen < len(found.lo), 1, -1), each * (ranks < count), flags)

    gradients, (t, signs, weights, flags) = jax.jacrev(some_ends, has_aux=True)(line.direction)
    # An end of a stacked member's piece has no derivative where it is hidden.
    seen = (weights[0] > 0) & gradients.any(axis=1)
    normals = jnp.where(seen[:, None], gradients * (signs / t)[:, None], line.direction)
    return _LineCrossings(t, normals, weights * seen, flags)


def _normalised(vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Unit vectors along the last axis, and the logs of their lengths."""
    top = jax.lax.stop_gradient(jnp.abs(vectors).max(axis=-1))
    lengths = jnp.linalg.norm(vectors / top[..., None], axis=-1)
    return vectors / (top * lengths)[..., None], jnp.log(top) + jnp.log(lengths)
