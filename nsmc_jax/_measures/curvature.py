"""How an integral over a boundary changes as the boundary moves, edges and all.

A smooth boundary that advances by v grows by v times the sum of its curvatures. At an edge where
the normal turns by θ, it grows by v · tan(θ / 2) for each unit of length. Both are read from how
the normal turns over short steps along the tangents. A step crosses an edge with a chance in
proportion to its length, so edges get their share.

Normals are the gradients of a level, which beyond an edge are those of the next face. Everything
is in the coordinates of a frame.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import PyTree, own_settings, real
from nsmc_jax._core.kernels import total

# The longest step, in units of the body's size, is short beside a face. Halved so many times, it is
# still long beside the rounding of a normal.
_LONGEST, _HALVINGS = 0.32, 7
# A step is long enough if the squared mean of the turns over it is this share of their mean square.
_EVENNESS = 0.4
# Shares of a step, and their weights. Richardson's extrapolation from the two lengths cancels the
# bias of first order, which comes from corners and from how the velocity varies near an edge.
_LENGTHS, _WEIGHTS = np.array([0.5, -0.5, 1, -1]), np.array([1, 1, -0.5, -0.5])
_MOST_TANGENTS = 4  # of a point; in more dimensions they are drawn at random
_SHIFT_TURNS = 997  # so that this draw is unrelated to others that are made with the same number
_SMOOTH_SINE = 0.02  # of a turn below which an edge differs from a bend by less than rounding
_REVERSED = -0.9999  # the cosine between faces that coincide, which hide the edge between them
_SHARP_SINE = 0.3  # of half the angle between two faces, below which they may be a wall's sides
_LEAST_DEPTH = 1e-4  # of a wall's middle, in longest steps; any less may be rounding at an edge
_MORE_WALLS = 2  # than sharp edges, by this factor, for all that look so to be taken for walls
_OPPOSITE = -0.5  # the cosine between normals a step apart, below which they then do

Level = Callable[[jax.Array], jax.Array]
# From a point and a normal to an array, which is in proportion to the normal's length.
Density = Callable[[jax.Array, jax.Array], jax.Array]


class Step(NamedTuple):
    length: jax.Array
    # Whether the body has curved walls or gaps so thin that a step reaches their other side.
    crosses_walls: jax.Array


def default_length(size: jax.Array) -> jax.Array:
    """Of a step, for a body of this size that is known to have edges."""
    return _LONGEST / 2 * size


def fit_step(level: Level, points: jax.Array, used: jax.Array, size: jax.Array) -> Step:
    """The shortest step at which edges are still met often, by these rows of boundary points.

    Edges add to the variance of a turn in proportion to the step. A short step would seldom meet
    one, so they are looked for within the longest, by bisection towards the greater turn.
    """
    level, longest = jax.lax.stop_gradient(level), _LONGEST * size

    def turns(point: jax.Array) -> jax.Array:
        """Over the longest step: the whole turn, the sum of the squares of its least parts, and
        whether it passes a sharp edge, or else the middle of a wall."""
        normal = _normal(level, point)[0]
        tangent = _tangents(normal, 0.0).sum(axis=0)
        stride = longest * tangent / jnp.linalg.norm(tangent)

        def halve(_: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            """The two ends are rows of a place and its normal. One half stands for both."""
            ends, weight = state
            place = ends[:, 0].mean(axis=0)
            middle = jnp.stack([place, _normal(level, place)[0]])
            squares = jnp.sum((ends[:, 1] - middle[1]) ** 2, axis=1)
            dropped = (np.arange(2) == jnp.argmin(squares))[:, None, None]
            return jnp.where(dropped, middle, ends), weight * squares.sum() / squares.max()

        far = _normal(level, point + stride)[0]
        ends = jnp.array([[point, normal], [point + stride, far]])
        ends, weight = jax.lax.fori_loop(0, _HALVINGS, halve, (ends, jnp.ones(())))
        # Two faces that look opposite ways are an edge only if they meet nearby.
        opening = jnp.linalg.norm(ends[:, 1].sum(axis=0)) / 2
        depth = jnp.abs(level(ends[0, 0])) / _normal(level, ends[0, 0])[1] / longest
        sharp = opening < _SHARP_SINE
        wall = sharp & (depth > _LEAST_DEPTH) & (opening < jnp.maximum(depth, _SMOOTH_SINE))
        turn = jnp.linalg.norm(jnp.where(wall, -far, far) - normal)
        squares = weight * total((ends[0, 1] - ends[1, 1]) ** 2)
        squares = jnp.where(wall, turn**2 / 2**_HALVINGS, squares)
        return jnp.stack([turn, squares, sharp & ~wall, wall])

    found = jnp.where(used[:, None], jnp.nan_to_num(jax.vmap(turns)(points)), 0)
    turn, squares, edges, walls = found.sum(axis=0)
    share = jnp.nan_to_num(_EVENNESS * used.sum() * squares / turn**2, nan=1)
    return Step(longest * jnp.clip(share, 0.5**_HALVINGS, 1), walls > _MORE_WALLS * (edges + 1))


@jax.custom_jvp
def growth(
    level: Level,
    integrand: Density,
    point: jax.Array,
    used: jax.Array,
    step: Step,
    shift: jax.Array,
) -> jax.Array:
    """Zeros, whose derivative is what the motion of `level` adds to the integrand at a point.

    Both functions are pytrees, and only the first is differentiated. `shift` is a uniform number.
    """
    # They depend on the point, for JAX needs them to be batched wherever their derivative is.
    return jnp.where(point[0] > 0, 0, jnp.zeros(jax.eval_shape(integrand, point, point).shape))


@growth.defjvp
@own_settings()
def _growth_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    level, integrand, point, used, step, shift = primals
    normal, slope = _normal(level, point)
    # The integrand at the new place, and the divergence of its gradient in the normal.
    rate = jax.jvp(lambda x: integrand(x, normal), (point,), (normal,))[1]

    def probe(rate: jax.Array, inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        tangent, length, weight = inputs

        def tilt(x: jax.Array) -> jax.Array:
            return jax.jvp(lambda normal: integrand(x, normal), (normal,), (tangent,))[1]

        other = _normal(level, point + length * tangent)[0]
        # The other side of a thin wall turns as this one does.
        other = jnp.where(step.crosses_walls & (total(other * normal) < _OPPOSITE), -other, other)
        turning = _turning(lambda x: integrand(point, x), normal, other, tangent) / length
        return rate + weight * (turning + jax.jvp(tilt, (point,), (tangent,))[1]), None

    if len(point) > 1:
        ways = _tangents(normal, shift * _SHIFT_TURNS % 1)
        lengths, weights = (np.tile(x, len(ways)).astype(real()) for x in (_LENGTHS, _WEIGHTS))
        probes = (
            jnp.repeat(ways, len(_LENGTHS), axis=0),
            step.length * lengths,
            weights * (len(point) - 1) / len(ways),
        )
        rate = jax.lax.scan(probe, rate, probes)[0]
    rise = jax.jvp(lambda level: level(point), (level,), (tangents[0],))[1]
    return growth(*primals), rise * jnp.where(used, -rate / slope, 0)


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


def _normal(level: Level, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The level's gradient, as a unit vector and a length."""
    gradient = jax.grad(level)(point)
    top = total(jnp.abs(gradient))
    length = jnp.sqrt(total((gradient / top) ** 2))
    return gradient / (top * length), top * length


def _tangents(normal: jax.Array, shift: jax.Array | float) -> jax.Array:
    """Orthonormal rows: the images of some axes under Householder's reflection onto `normal`."""
    n = len(normal)
    mirror = normal.at[-1].add(jnp.where(normal[-1] < 0, -1, 1))
    chosen = np.arange(min(n - 1, _MOST_TANGENTS))
    if n - 1 > _MOST_TANGENTS:
        chosen = (chosen + jnp.floor(shift * (n - 1)).astype(np.int32)) % (n - 1)
    return (chosen[:, None] == np.arange(n)) - mirror[chosen, None] * mirror / jnp.abs(mirror[-1])
