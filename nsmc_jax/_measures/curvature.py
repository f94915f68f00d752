"""The shape derivative of an integral over a boundary, which may have edges.

An area grows by the surface divergence of the boundary's velocity. Along a random geodesic, and
integrated by parts, that is the velocity times the change of the tangent: where the normal turns by
θ, the faces on each side add their normal velocity times tan(θ / 2). This holds for a smooth bend
and for a sharp edge alike. The geodesic flow keeps points and tangents uniformly distributed, so
walks of any length from uniform points meet every turn in its proper share.

Everything is in the coordinates of a frame.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Node, PyTree, library_settings, matmul, real
from nsmc_jax._core.black_box import Function
from nsmc_jax._frame import Frame, is_dense, scales
from nsmc_jax._measures.geodesics import Lengths, Level, Plane, draw_turn, random_tangents

_SMOOTH_SINE = 0.02  # below this sine of a turn, an edge and a smooth bend differ by rounding
_REVERSED = -0.999998  # below this cosine two faces coincide, which hides their edge


class AreaDensity(Node):
    """`fn`, or 1, per unit of area in a shape's frame. `chart` maps that shape to the user's."""

    def __init__(self, fn: Function | None, frame: Frame, chart: Frame | None) -> None:
        self.fn, self.frame, self.outer = fn, frame, frame if chart is None else chart.push(frame)
        log_det, n = self.outer.log_det(), len(frame.origin)
        self.log_unit = jax.lax.stop_gradient(log_det) * (1 - 1 / n)  # of the values' area
        inverse = self.outer.inverse() if is_dense(self.outer) else 1 / scales(self.outer)
        self.to_outer = inverse * jnp.exp(log_det - self.log_unit)

    def outer_normal(self, normal: jax.Array) -> jax.Array:
        """The user's normal. By Nanson's formula, its length is in proportion to the area."""
        return normal * self.to_outer if self.to_outer.ndim == 1 else matmul(normal, self.to_outer)

    def __call__(self, z: jax.Array, normal: jax.Array) -> jax.Array:
        """The flattened value at `z`, which is proportional to the length of `normal`."""
        normal = self.outer_normal(normal)
        area = jnp.linalg.norm(normal)
        if self.fn is None:
            return area[None]
        values = self.fn(jnp.concatenate([self.outer.point(z), normal / area]))
        return area * values.astype(real()).reshape(-1)


@jax.custom_jvp
def shape_derivative(
    level: Level, density: AreaDensity, point: jax.Array, used: jax.Array, lengths: Lengths
) -> jax.Array:
    """Zeros, whose derivative is what the motion of `level` adds to the density at a point."""
    # The zeros depend on the point, since JAX needs them batched wherever their derivative is.
    return jnp.where(point[0] > 0, 0, jnp.zeros(jax.eval_shape(density, point, point).shape))


@shape_derivative.defjvp
@library_settings()
def _shape_derivative_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    level, density, point, used, lengths = primals
    level, motion = jax.jvp(lambda level: level.near(point), (level,), (tangents[0],))
    start = Plane.at(level, point)
    # Each place has a rate: the change of the result for a unit advance of the boundary there. The
    # first is the density's derivative along the normal.
    places = point[None]
    rates = jax.jvp(lambda x: density(x, start.normal), (point,), (start.normal,))[1][None]
    if len(point) > 1:
        count = 2 if len(point) == 3 else 1  # The curvatures of two at right angles add up exactly.
        walk = partial(_walk, level, density, start, lengths._replace(walk=used * lengths.walk))
        twists, ends, turns = jax.lax.map(walk, random_tangents(point, start.normal, count))
        share = (len(point) - 1) / count
        places = jnp.concatenate([places, *ends])
        rates = jnp.concatenate([rates + share * twists.sum(axis=0), *share * turns / lengths.walk])
    norms = jax.vmap(partial(Plane.at, level))(places).gradient_norm
    changes = jax.jvp(lambda level: jax.vmap(level)(places), (level,), (motion,))[1]
    change = jnp.sum(changes[:, None] * jnp.where(used, -rates / norms[:, None], 0), axis=0)
    return shape_derivative(*primals), change


def _walk(
    level: Level, density: AreaDensity, start: Plane, lengths: Lengths, tangent: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The rate at the start, the places on both sides of a turn, and their rates for the walk."""

    def tilt(x: jax.Array) -> jax.Array:
        return jax.jvp(partial(density, x), (start.normal,), (tangent,))[1]

    one, other, weight = draw_turn(level, start, tangent, lengths, density.outer_normal)
    there = partial(density, (one.place + other.place) / 2)
    sides = (one.normal, other.normal, one.tangent), (other.normal, one.normal, -other.tangent)
    rates = weight / 2 * jnp.stack([_turning(there, *side) for side in sides])
    return jax.jvp(tilt, (start.point,), (tangent,))[1], jnp.stack([one.place, other.place]), rates


def _turning(
    integrand: Callable[[jax.Array], jax.Array],
    normal: jax.Array,
    other: jax.Array,
    tangent: jax.Array,
) -> jax.Array:
    """The change along `tangent` in the integrand's gradient, as the normal turns into `other`.

    Across an edge the part along the turn is replaced by what the two faces gain and lose.
    """
    (here, d_here), (there, d_there) = (jax.linearize(integrand, x) for x in (normal, other))
    cosine = jnp.sum(normal * other)
    turn = other - cosine * normal
    square = jnp.sum(turn**2)
    excess = 2 * (there - cosine * here) - d_here(turn) - d_there(turn)
    is_edge = (square > _SMOOTH_SINE**2) | (cosine < 0)
    edge = jnp.where(is_edge, excess * jnp.sum(turn * tangent) / square, 0)
    return jnp.where(cosine > _REVERSED, d_there(tangent) - d_here(tangent) + edge, jnp.nan)
