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

from nsmc_jax._bodies.base import Custom
from nsmc_jax._bodies.oracles import Oracle
from nsmc_jax._bodies.shape import Part, Shape, View
from nsmc_jax._core.arrays import epsilon, log_ball_volume, matmul, real
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.random import subkey
from nsmc_jax._frame import Frame, amplified, is_dense, scales
from nsmc_jax._lines.intervals import clip
from nsmc_jax._lines.segments import WHOLE_LINE
from nsmc_jax._measures.base import Line, Mass, Request, Survey
from nsmc_jax._measures.curvature import moving, without_edges
from nsmc_jax._measures.powers import rescale
from nsmc_jax._measures.volume import Volume
from nsmc_jax._rounding.planes import off_the_planes
from nsmc_jax._status import Status, flag

_MOST_CROSSINGS = 4  # of one line; more are sampled
_LEAST_SIZE = 1e-17  # of an integrand, whose square float32 still holds
_BLUR_ROUNDINGS = 16  # of the origin, within which a point may fall on either side of a face


class _Crossings(NamedTuple):
    t: jax.Array
    normals: jax.Array  # outward rows in the frame's coordinates, of length 1 / |cos| to the line
    weights: jax.Array  # how many crossings each stands for
    flags: jax.Array


class Surface(Volume):
    def __init__(self, fn: Function | None, whole: Shape | None) -> None:
        """`fn` takes a point and its normal, end to end. `whole` is a set operation."""
        self.fn, self.whole = fn, whole

    @property
    def if_unbounded(self) -> float:  # type: ignore[override]
        return jnp.inf if self.fn is None else jnp.nan

    @property
    def shape(self) -> tuple[int, ...]:
        return () if self.fn is None else self.fn.output.shape

    @property
    def width(self) -> int:
        return _MOST_CROSSINGS * (math.prod(self.shape) + (self.whole.width if self.whole else 0))

    def split(self, shape: Shape) -> tuple[Part, ...]:
        return tuple(x._replace(shape=without_edges(x.shape)) for x in super().split(shape))

    def survey(self, key: jax.Array, part: Part, given: Frame | None, asked: Request) -> Survey:
        found, shape = super().survey(key, part, given, asked), part.shape
        if given is None and shape.geometry == "general" and isinstance(shape, Oracle | Custom):
            # Such a shape is seen from its anchor, which may well lie in the plane of a face.
            frame = off_the_planes(subkey(key, -1), shape.view, shape.segments, found.frame)
            found = found._replace(frame=frame)
        margin = 0 if self.whole is None else shape.dim * _margin()
        return found._replace(rounding=found.rounding + margin)

    def bind(self, part: Part, frame: Frame, derivative: bool = False) -> Callable[[Line], Mass]:
        n, fixed = part.shape.dim, jax.lax.stop_gradient(part)
        view, exposed = fixed.shape.view(frame), self._exposed(fixed, frame)
        chart = part.chart or Frame(jnp.zeros(n))
        from_frame, from_chart = _normal_map(frame), _normal_map(chart)
        log_unit = math.log(n / 2) + log_ball_volume(n) + part.log_det(frame)

        def along(line: Line) -> Mass:
            t, normals, weights, flags = found = _cross(view, line)
            weights *= exposed(found, line.direction)
            normals, lengths = _normalised(from_frame(normals))
            points = frame.point(t[:, None] * line.direction)
            points, normals, growth = moving(part.shape, points, normals)
            normals, stretch = _normalised(from_chart(normals))

            logs = log_unit + (n - 1) * jnp.log(jnp.abs(t)) + lengths + stretch
            scale = jax.lax.stop_gradient(jnp.where(weights > 0, logs, -jnp.inf).max())
            shares = weights * growth * jnp.exp(jnp.where(weights > 0, logs - scale, 0))
            size, values = self._values(chart.point(points), normals, weights > 0)
            gross = matmul(shares, jnp.abs(values))
            return Mass(scale + size, matmul(shares, values), gross, gross, 0 * gross, flags)

        return along

    def _values(
        self, points: jax.Array, normals: jax.Array, used: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """For each component a log scale, and the integrand on it."""
        if self.fn is None:
            return jnp.zeros(1), jnp.ones((len(points), 1))
        found = jax.vmap(self.fn)(jnp.hstack([points, normals]))
        found = jnp.where(used[:, None], found.astype(real()).reshape(len(points), -1), 0)
        # An integrand that is 0 here may still have a derivative, which needs a finite scale.
        size = jnp.maximum(jax.lax.stop_gradient(jnp.abs(found).max(axis=0)), _LEAST_SIZE)
        return jnp.log(size), found / size

    def _exposed(
        self, part: Part, frame: Frame
    ) -> Callable[[_Crossings, jax.Array], jax.Array | int]:
        """Whether crossings have the part behind them and nothing ahead.

        That leaves out the cuts between parts, and the slivers between faces that coincide.
        """
        if (whole := self.whole) is None:
            return lambda found, direction: 1
        outer = part.outer(frame)
        blur = _BLUR_ROUNDINGS * epsilon() * jnp.linalg.norm(amplified(outer, outer.origin))

        def exposed(found: _Crossings, direction: jax.Array) -> jax.Array:
            z, depths = found.t[:, None] * direction, _margin() * jnp.abs(found.t) + blur
            steps = depths[:, None] * _normalised(found.normals)[0]
            behind = jax.vmap(part.shape.inside)(frame.point(z - steps))
            return behind & ~jax.vmap(whole.inside)(outer.point(z + steps))

        return exposed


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


def _normal_map(frame: Frame) -> Callable[[jax.Array], jax.Array]:
    """Takes normals, as rows, out of a frame's coordinates."""
    if not is_dense(frame):
        return lambda normals: normals / scales(frame)
    inverse = frame.inverse()
    return lambda normals: matmul(normals, inverse)


def _normalised(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Unit rows, and the logs of their lengths."""
    top = jax.lax.stop_gradient(jnp.abs(rows).max(axis=1))
    lengths = jnp.linalg.norm(rows / top[:, None], axis=1)
    return rows / (top * lengths)[:, None], jnp.log(top) + jnp.log(lengths)
