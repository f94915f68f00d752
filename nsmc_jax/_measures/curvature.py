"""The shape derivative of an integral over a boundary, which may have edges.

Where a smooth boundary advances by v, its area grows by v times the sum of its curvatures. At an
edge where the normal turns by θ, it grows by v · tan(θ / 2) for each unit of length. Both are
estimated from short steps along the boundary, in random directions. A step meets an edge with a
probability proportional to its length, so edges get their share. Bisection finds a sharp edge,
which is counted where it lies. Blunt ones, as between voxels, count as curvature over the step.

Everything is in the coordinates of a frame.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import PyTree, library_settings, real
from nsmc_jax._measures.steps import Level, Plane, Side, Step, random_tangents, take_steps

# Shares of a step, and their weights. Richardson's extrapolation from the two lengths cancels the
# bias of first order, which comes from how the velocity varies near a blunt edge.
_SHARES, _WEIGHTS = np.array([0.5, 1]), np.array([2, -1])
_MOST_TANGENTS = 4  # at one point, whatever the dimension
_SMOOTH_SINE = 0.02  # below this sine of a turn, an edge and a smooth bend differ by rounding
_REVERSED = -0.999998  # below this cosine two faces coincide, which hides their edge

# A function of a point and a normal, which is homogeneous of degree 1 in the normal.
_Integrand = Callable[[jax.Array, jax.Array], jax.Array]


@jax.custom_jvp
def shape_derivative(
    level: Level, integrand: _Integrand, point: jax.Array, used: jax.Array, step: Step
) -> jax.Array:
    """Zeros, whose derivative is what the motion of `level` adds to the integrand at a point.

    Both functions are pytrees, and only the first is differentiated.
    """
    # The zeros depend on the point, since JAX needs them batched wherever their derivative is.
    return jnp.where(point[0] > 0, 0, jnp.zeros(jax.eval_shape(integrand, point, point).shape))


@shape_derivative.defjvp
@library_settings()
def _shape_derivative_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    level, integrand, point, used, step = primals
    level, motion = jax.jvp(lambda level: level.near(point), (level,), (tangents[0],))
    normal, norm, _ = plane = Plane.at(level, point)
    # The first term is the integrand's derivative along the normal. The steps then add the surface
    # divergence of its gradient with respect to the normal.
    rate = jax.jvp(lambda x: integrand(x, normal), (point,), (normal,))[1]
    places, rates = point[None], rate[None] / norm
    if count := min(len(point) - 1, _MOST_TANGENTS):
        directions, weight = random_tangents(point, normal, count), (len(point) - 1) / count / 2
        walk = partial(_walk, level, integrand, point, plane, step)
        bends, ends, edges = (jnp.concatenate(x) for x in jax.lax.map(walk, directions))
        places = jnp.concatenate([places, ends])
        rates = jnp.concatenate([rates + weight * bends.sum(axis=0)[None] / norm, weight * edges])
    changes = jax.jvp(lambda level: jax.vmap(level)(places), (level,), (motion,))[1]
    change = jnp.sum(changes[:, None] * jnp.where(used, -rates, 0), axis=0)
    return shape_derivative(*primals), change


def _walk(
    level: Level,
    integrand: _Integrand,
    point: jax.Array,
    plane: Plane,
    step: Step,
    tangent: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Step both ways along a tangent.

    For each way, returns the integral's change for a unit advance at the point, the position of a
    sharp edge, and the change for a unit decrease of the level there.
    """
    arc, sides, length = take_steps(level, point, plane, tangent, step)

    def tilt(x: jax.Array) -> jax.Array:
        return jax.jvp(lambda normal: integrand(x, normal), (plane.normal,), (tangent,))[1]

    def bend(t: jax.Array) -> jax.Array:
        normal = Plane.at(level, arc.at(t)[0]).normal
        turning = _turning(partial(integrand, point), plane.normal, normal, tangent)
        return jnp.where(t != 0, turning / arc.around(t), 0)

    def one_way(side: Side) -> tuple[jax.Array, jax.Array, jax.Array]:
        lengths = side.sign * jnp.minimum(side.reach, length) * _SHARES.astype(real())
        smooth = jnp.sum(_WEIGHTS.astype(real())[:, None] * jax.lax.map(bend, lengths), axis=0)
        (place, _), (heading, _) = jax.jvp(arc.at, (side.sign * side.reach,), (side.sign,))
        heading -= jnp.sum(heading * side.own.normal) * side.own.normal
        edge = _turning(partial(integrand, place), side.own.normal, side.beyond, heading)
        met = side.edge <= length
        edge /= length * side.own.gradient_norm
        return smooth, jnp.where(met, place, point), jnp.where(met, edge, 0)

    smooth, places, edges = jax.lax.map(one_way, sides)
    return smooth + jax.jvp(tilt, (point,), (tangent,))[1][None], places, edges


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
    edge = jnp.where(square > _SMOOTH_SINE**2, excess * jnp.sum(turn * tangent) / square, 0)
    return jnp.where(cosine > _REVERSED, d_there(tangent) - d_here(tangent) + edge, jnp.nan)
