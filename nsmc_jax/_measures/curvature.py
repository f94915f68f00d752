"""How an integral over a boundary changes as the boundary moves, edges and all.

A smooth boundary that advances by v grows by v times the sum of its curvatures. At an edge where
the normal turns by θ, it grows by v · tan(θ / 2) for each unit of length. Both are read from short
steps along the boundary, in random directions. A step meets an edge with a chance in proportion to
its length, so edges get their share. Bisection finds a sharp one, which is counted where it lies.
Blunt ones, as between voxels, are part of how the normal turns over the step.

Everything is in the coordinates of a frame.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import PyTree, library_settings, real
from nsmc_jax._core.kernels import total
from nsmc_jax._measures.normals import Level, Plane, random_tangents
from nsmc_jax._measures.steps import Side, Step, take_steps

# Shares of a step, and their weights. Richardson's extrapolation from the two lengths cancels the
# bias of first order, which comes from how the velocity varies near a blunt edge.
_SHARES, _WEIGHTS = np.array([0.5, 1]), np.array([2, -1])
_MOST_TANGENTS = 4  # of a point, whatever the dimension
_SMOOTH_SINE = 0.02  # of a turn below which an edge differs from a bend by less than rounding
_REVERSED = -0.999998  # the cosine between faces that coincide, which hides their edge

# From a point and a normal to an array, which is in proportion to the normal's length.
Density = Callable[[jax.Array, jax.Array], jax.Array]


@jax.custom_jvp
def growth(
    level: Level, integrand: Density, point: jax.Array, used: jax.Array, step: Step
) -> jax.Array:
    """Zeros, whose derivative is what the motion of `level` adds to the integrand at a point.

    Both functions are pytrees, and only the first is differentiated.
    """
    # They depend on the point, for JAX needs them to be batched wherever their derivative is.
    return jnp.where(point[0] > 0, 0, jnp.zeros(jax.eval_shape(integrand, point, point).shape))


@growth.defjvp
@library_settings()
def _growth_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    level, integrand, point, used, step = primals
    level, motion = jax.jvp(lambda level: level.near(point), (level,), (tangents[0],))
    normal, slope, _ = plane = Plane.at(level, point)
    # The integrand at the new place, and then the divergence of its gradient in the normal.
    rate = jax.jvp(lambda x: integrand(x, normal), (point,), (normal,))[1]
    places, rates = point[None], rate[None] / slope
    if count := min(len(point) - 1, _MOST_TANGENTS):
        ways, weight = random_tangents(point, normal, count), (len(point) - 1) / count / 2
        walk = partial(_walk, level, integrand, point, plane, step)
        bends, ends, edges = (jnp.concatenate(x) for x in jax.lax.map(walk, ways))
        places = jnp.concatenate([places, ends])
        rates = jnp.concatenate([rates + weight * bends.sum(axis=0)[None] / slope, weight * edges])
    rises = jax.jvp(lambda level: jax.vmap(level)(places), (level,), (motion,))[1]
    return growth(*primals), total(rises[:, None] * jnp.where(used, -rates, 0))


def _walk(
    level: Level, integrand: Density, point: jax.Array, plane: Plane, step: Step, tangent: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """For each way along a tangent: the growth for a unit advance at the point, the place of a
    sharp edge, and the growth for a unit fall of the level there."""
    arc, sides, length = take_steps(level, point, plane, tangent, step)

    def tilt(x: jax.Array) -> jax.Array:
        return jax.jvp(lambda normal: integrand(x, normal), (plane.normal,), (tangent,))[1]

    def bend(t: jax.Array) -> jax.Array:
        turning = _turning(
            partial(integrand, point), plane.normal, Plane.at(level, arc.at(t)).normal, tangent
        )
        return jnp.where(t != 0, turning / arc.around(t), 0)

    def one_way(side: Side) -> tuple[jax.Array, jax.Array, jax.Array]:
        lengths = side.sign * jnp.minimum(side.reach, length) * _SHARES.astype(real())
        smooth = total(_WEIGHTS.astype(real())[:, None] * jax.lax.map(bend, lengths))
        place, heading = jax.jvp(arc.at, (side.sign * side.reach,), (side.sign,))
        heading -= total(heading * side.own.normal) * side.own.normal
        edge = _turning(partial(integrand, place), side.own.normal, side.beyond, heading)
        met = side.edge <= length
        return (
            smooth,
            jnp.where(met, place, point),
            jnp.where(met, edge / (length * side.own.slope), 0),
        )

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
    (here, slope), (there, other_slope) = (jax.linearize(integrand, x) for x in (normal, other))
    cosine = total(normal * other)
    turn = other - cosine * normal
    square = total(turn**2)
    excess = 2 * (there - cosine * here) - slope(turn) - other_slope(turn)
    edge = jnp.where(square > _SMOOTH_SINE**2, excess * total(turn * tangent) / square, 0)
    return jnp.where(cosine > _REVERSED, other_slope(tangent) - slope(tangent) + edge, jnp.nan)
