"""Short steps along a boundary: how long they are, and the edges that they meet.

Beyond an edge, the gradient of a level is the normal of the next face.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import real, select
from nsmc_jax._core.kernels import total
from nsmc_jax._measures.normals import Level, Plane, across

# The longest step, in units of the body's size, is short beside a face. Halved so many times, it is
# still long beside the rounding of a normal.
_LONGEST, _HALVINGS = 0.32, 7
# A step is long enough if the squared mean of the turns over it is this share of their mean square.
_EVENNESS = 0.4
_EDGE_HALVINGS = 8  # of a step, which measure a face of a thirtieth of its length to a tenth
# Cosines. A normal that is so far from an arc's is another face's. Part of that may be the arc's
# own error, so a smaller jump will do for a sharp edge.
_SAME_FACE, _NO_JUMP = 0.97, 0.995
_MOST_BEND = 0.5  # a step over the radius of curvature, up to which an arc follows its face
# Sines of half the angle between two faces. Below the first they are parallel but for rounding, and
# below the second they may be the sides of a wall.
_PARALLEL, _NARROW = 0.02, 0.3
_LEAST_DEPTH = 1e-4  # of a wall's middle, in steps; any less may be rounding at an edge
_SIGNS = np.array([1, -1], np.int8)


class Step(NamedTuple):
    length: jax.Array
    meets_edges: jax.Array  # sharp ones, or the middles of thin walls; if not, none are looked for


class Arc(NamedTuple):
    """The circle that osculates a face at a point. Unlike the tangent, it keeps out of walls."""

    point: jax.Array
    normal: jax.Array
    tangent: jax.Array
    curvature: jax.Array

    def around(self, t: jax.Array) -> jax.Array:
        """The length of the two tangents that enclose an arc of length `t`, by its series."""
        return t * (1 + (self.curvature * t) ** 2 / 12)

    def at(self, t: jax.Array) -> jax.Array:
        t = self.around(t)
        half = self.curvature * t / 2
        return self.point + t / (1 + half**2) * (self.tangent - half * self.normal)

    def normal_at(self, t: jax.Array) -> jax.Array:
        half = self.curvature * self.around(t) / 2
        return ((1 - half**2) * self.normal + 2 * half * self.tangent) / (1 + half**2)


class Side(NamedTuple):
    """What a step meets on one side of a point."""

    sign: jax.Array
    reach: jax.Array  # a distance that is still on the point's face, whatever the rounding
    own: Plane  # there
    beyond: jax.Array  # the normal just past it
    edge: jax.Array  # the distance to the first sharp one, or infinity
    wall: jax.Array  # and that to the middle of a wall or gap


def default_step(size: jax.Array) -> Step:
    """For a body of this size that is known to have edges."""
    return Step(_LONGEST / 2 * size, jnp.bool_(True))


def fit_step(level: Level, points: jax.Array, used: jax.Array, size: jax.Array) -> Step:
    """The shortest step at which edges are still met often, by these rows of boundary points.

    Edges add to the variance of a turn in proportion to the step. A short step would seldom meet
    one, so they are looked for within the longest, by bisection towards the greater turn.
    """
    level, longest, n = jax.lax.stop_gradient(level), _LONGEST * size, points.shape[1]

    def turns(point: jax.Array) -> jax.Array:
        """Over the longest step: the whole turn, the sum of the squares of its least parts, and
        whether the normal jumps."""
        normal = Plane.at(level, point).normal
        stride = longest * across(normal, jnp.full((1, n - 1), (n - 1) ** -0.5))[0]

        def halve(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            """The two ends are rows of a place and its normal. One half stands for both."""
            ends, weight, _ = state
            plane = Plane.at(level, place := ends[:, 0].mean(axis=0))
            squares = jnp.sum((ends[:, 1] - plane.normal[None]) ** 2, axis=1)
            dropped = (np.arange(2) == jnp.argmin(squares))[:, None, None]
            ends = jnp.where(dropped, jnp.stack([place, plane.normal])[None], ends)
            return ends, weight * squares.sum() / squares.max(), plane.distance

        far = Plane.at(level, point + stride).normal
        start = jnp.array([[point, normal], [point + stride, far]]), jnp.ones(()), jnp.zeros(())
        ends, weight, depth = jax.lax.fori_loop(0, _HALVINGS, halve, start)
        wall = _is_wall(ends[0, 1], ends[1, 1], depth / longest)
        turn = jnp.linalg.norm(jnp.where(wall, -far, far) - normal)
        squares = weight * total((ends[0, 1] - ends[1, 1]) ** 2)
        squares = jnp.where(wall, turn**2 / 2**_HALVINGS, squares)
        return jnp.stack([turn, squares, total(ends[0, 1] * ends[1, 1]) < _SAME_FACE])

    found = jnp.where(used[:, None], jnp.nan_to_num(jax.vmap(turns)(points)), 0)
    turn, squares, edges = found.sum(axis=0)
    share = jnp.nan_to_num(_EVENNESS * used.sum() * squares / turn**2, nan=1)
    return Step(longest * jnp.clip(share, 0.5**_HALVINGS, 1), edges > 0)


def take_steps(
    level: Level, point: jax.Array, plane: Plane, tangent: jax.Array, step: Step
) -> tuple[Arc, Side, jax.Array]:
    """Both ways from a point. Last comes the distance within which an edge counts.

    That is no more than the face is wide, and the same all across it. Otherwise too few points, or
    too many, would count an edge.
    """
    finest = step.length * 0.5**_EDGE_HALVINGS

    def turn(t: jax.Array) -> jax.Array:
        return total((Plane.at(level, point + t * tangent).normal - plane.normal) * tangent) / t

    # The lesser of two differences, since one may span an edge.
    one, other = jax.lax.map(turn, finest * _SIGNS.astype(real()))
    arc = Arc(point, plane.normal, tangent, jnp.where(jnp.abs(one) < jnp.abs(other), one, other))
    sides = jax.lax.map(partial(_side, level, arc, plane, step), _SIGNS.astype(real()))
    bend = _MOST_BEND / jnp.abs(arc.curvature)
    return arc, sides, jnp.stack([step.length - finest, bend, total(sides.edge), *sides.wall]).min()


def _side(level: Level, arc: Arc, plane: Plane, step: Step, sign: jax.Array) -> Side:
    State = tuple[jax.Array, Plane, jax.Array]

    def halve(number: jax.Array, state: State) -> State:
        reach, own, beyond = state
        trial = reach + step.length * 0.5 ** (number + 1).astype(real())
        found = Plane.at(level, arc.at(sign * trial))
        on_face = total(found.normal * arc.normal_at(sign * trial)) > _SAME_FACE
        return select(on_face, (trial, found, beyond), (reach, own, found.normal))

    start = jnp.where(step.meets_edges, 0 * plane.slope, step.length), plane, plane.normal
    reach, own, beyond = jax.lax.fori_loop(0, _EDGE_HALVINGS * step.meets_edges, halve, start)
    doubt = step.length * 0.5 ** (_EDGE_HALVINGS + 1)
    leaves = reach < step.length - 3 * doubt  # Otherwise every trial was on the face.
    jumps = leaves & (total(own.normal * beyond) < _NO_JUMP)
    wall = _is_wall(own.normal, beyond, own.distance / step.length)
    edge, middle = (jnp.where(jumps & kind, reach + doubt, jnp.inf) for kind in (~wall, wall))
    return Side(sign, jnp.maximum(reach - doubt, 0), own, beyond, edge, middle)


def _is_wall(one: jax.Array, other: jax.Array, depth: jax.Array) -> jax.Array:
    """Whether two faces do not meet within a step of where the normal jumps, `depth` steps off."""
    opening = jnp.sqrt(total((one + other) ** 2)) / 2
    return (depth > _LEAST_DEPTH) & (opening < jnp.clip(depth, _PARALLEL, _NARROW))
