"""Short steps along a boundary: their directions, their length, and the edges that they meet.

Normals come from the gradient of a level function. Beyond an edge, that gradient is the normal of
the next face.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Node, is_float, real, select
from nsmc_jax._core.random import hashed, to_normal
from nsmc_jax._frame import Frame

# The longest step, in units of the body's size, is short compared with a face. Halved this many
# times, it is still long compared with the rounding error of a normal.
_LONGEST, _HALVINGS = 0.32, 7
# A step is long enough once the normal's turns over it have this effective sample size, as a
# fraction: their squared mean over their mean square.
_LEAST_ESS = 0.4
_EDGE_HALVINGS = 8  # these measure a face that is a thirtieth of a step wide to within a tenth
# Cosines. A normal that is further than the first from an arc's belongs to another face. Part of
# that angle may be the arc's own error, so the jump at a sharp edge need only exceed the second.
_SAME_FACE, _NO_JUMP = 0.97, 0.995
_MOST_BEND = 0.5  # an arc follows its face for up to this many radii of curvature
# Sines of half the angle between two faces. Below the first they are parallel but for rounding, and
# below the second they may be the sides of a wall.
_PARALLEL, _NARROW = 0.02, 0.3
_LEAST_DEPTH = 1e-4  # of a wall's middle, in steps; any less may be rounding at an edge


class Level(Node):
    """In a frame, 0 on a shape's boundary and negative inside. Without constraints it is NaN."""

    def __init__(self, shape: Shape, frame: Frame) -> None:
        self.shape, self.frame = shape, frame

    def __call__(self, z: jax.Array) -> jax.Array:
        if self.shape.traits.has_constraints:
            return self.shape.constraints(self.frame.point(z)).max()
        leaves = jax.tree.leaves((self.shape, z))
        return jnp.nan * jnp.ones(()) * sum(leaf.sum() for leaf in leaves if is_float(leaf))

    def near(self, z: jax.Array) -> "Level":
        """A function that is the same around `z`, and may be cheaper."""
        if not self.shape.traits.has_constraints:
            return self
        return Level(self.shape.near(self.frame.point(z)), self.frame)


class Plane(NamedTuple):
    """The boundary near a point, to first order."""

    normal: jax.Array
    gradient_norm: jax.Array  # of the level
    distance: jax.Array  # from the point

    @classmethod
    def at(cls, level: Level, point: jax.Array) -> "Plane":
        value, gradient = jax.value_and_grad(level)(point)
        scale = jnp.abs(gradient).sum()  # which keeps the squares within range
        norm = scale * jnp.linalg.norm(gradient / scale)
        return cls(gradient / norm, norm, jnp.abs(value) / norm)


class Step(NamedTuple):
    length: jax.Array
    meets_edges: jax.Array  # sharp ones, or the middles of thin walls; if not, none are looked for


class OsculatingArc(NamedTuple):
    """The circle that osculates a face at a point. Unlike the tangent, it keeps out of walls."""

    point: jax.Array
    normal: jax.Array
    tangent: jax.Array
    curvature: jax.Array

    def around(self, t: jax.Array) -> jax.Array:
        """The length of the two tangents that enclose an arc of length `t`, by its series."""
        return t * (1 + (self.curvature * t) ** 2 / 12)

    def at(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The point at an arc length of `t`, and the normal there."""
        t = self.around(t)
        half = self.curvature * t / 2  # the tangent of half the angle
        chord = t / (1 + half**2) * (self.tangent - half * self.normal)
        return self.point + chord, self.normal + self.curvature * chord


class Side(NamedTuple):
    """What a step meets on one side of a point."""

    sign: jax.Array
    reach: jax.Array  # a distance that is still on the point's face, whatever the rounding
    own: Plane  # the face at that distance
    beyond: jax.Array  # the normal just past it
    edge: jax.Array  # the distance to the first sharp edge, or inf
    wall: jax.Array  # the distance to the middle of a thin wall or gap, or inf


def default_step(size: jax.Array) -> Step:
    """For a body of this size that is known to have edges."""
    return Step(_LONGEST / 2 * size, jnp.bool_(True))


def fit_step(level: Level, points: jax.Array, used: jax.Array, size: jax.Array) -> Step:
    """The shortest step that still meets edges often, judged from rows of boundary points.

    What edges add to the variance of the normal's turn is proportional to the step. A short step
    would seldom meet one, so they are sought within the longest, by bisection towards the greater
    turn.
    """
    level, longest, n = jax.lax.stop_gradient(level), _LONGEST * size, points.shape[1]

    def turns(point: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The turn over the longest step, the sum of its parts' squares, and whether it jumps."""
        normal = Plane.at(level, point).normal
        stride = longest * _across(normal, jnp.full((1, n - 1), (n - 1) ** -0.5))[0]

        def halve(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            """Keep the half with the greater turn, weighted to stand for both."""
            ends, normals, weight, _ = state
            plane = Plane.at(level, middle := ends.mean(axis=0))
            squares = jnp.sum((normals - plane.normal[None]) ** 2, axis=1)
            dropped = (np.arange(2) == jnp.argmin(squares))[:, None]
            ends = jnp.where(dropped, middle[None], ends)
            normals = jnp.where(dropped, plane.normal[None], normals)
            return ends, normals, weight * squares.sum() / squares.max(), plane.distance

        far = Plane.at(level, point + stride).normal
        ends = jnp.stack([point, point + stride])
        start = ends, jnp.stack([normal, far]), jnp.ones(()), jnp.zeros(())
        _, (one, other), weight, depth = jax.lax.fori_loop(0, _HALVINGS, halve, start)
        wall = _is_wall(one, other, depth / longest)
        turn = jnp.linalg.norm(jnp.where(wall, -far, far) - normal)
        squares = jnp.where(wall, turn**2 / 2**_HALVINGS, weight * jnp.sum((one - other) ** 2))
        return turn, squares, jnp.sum(one * other) < _SAME_FACE

    turn, squares, jumps = jax.vmap(turns)(points)
    turn, squares = (jnp.where(used, jnp.nan_to_num(x), 0).sum() for x in (turn, squares))
    share = jnp.nan_to_num(_LEAST_ESS * used.sum() * squares / turn**2, nan=1)
    return Step(longest * jnp.clip(share, 0.5**_HALVINGS, 1), (jumps & used).any())


def take_steps(
    level: Level, point: jax.Array, plane: Plane, tangent: jax.Array, step: Step
) -> tuple[OsculatingArc, Side, jax.Array]:
    """Step both ways from a point. Also returns the distance within which an edge counts.

    That distance is at most the face's width, and is the same all across it. Otherwise too few
    points, or too many, would count an edge.
    """
    finest, signs = step.length * 0.5**_EDGE_HALVINGS, jnp.array([1, -1], real())

    def turn(t: jax.Array) -> jax.Array:
        return jnp.sum((Plane.at(level, point + t * tangent).normal - plane.normal) * tangent) / t

    # The curvature is the lesser of two one-sided differences, since one may span an edge.
    one, other = jax.lax.map(turn, finest * signs)
    curvature = jnp.where(jnp.abs(one) < jnp.abs(other), one, other)
    arc = OsculatingArc(point, plane.normal, tangent, curvature)
    sides = jax.lax.map(partial(_side, level, arc, plane, step), signs)
    bend = _MOST_BEND / jnp.abs(arc.curvature)
    limits = jnp.stack([step.length - finest, bend, jnp.sum(sides.edge), *sides.wall])
    return arc, sides, limits.min()


def _side(level: Level, arc: OsculatingArc, plane: Plane, step: Step, sign: jax.Array) -> Side:
    """Bisect for the end of the point's face, in the direction of `sign`."""
    State = tuple[jax.Array, Plane, jax.Array]

    def halve(number: jax.Array, state: State) -> State:
        reach, own, beyond = state
        trial = reach + step.length * 0.5 ** (number + 1).astype(real())
        point, normal = arc.at(sign * trial)
        found = Plane.at(level, point)
        on_face = jnp.sum(found.normal * normal) > _SAME_FACE
        return select(on_face, (trial, found, beyond), (reach, own, found.normal))

    start = jnp.where(step.meets_edges, 0 * plane.gradient_norm, step.length), plane, plane.normal
    reach, own, beyond = jax.lax.fori_loop(0, _EDGE_HALVINGS * step.meets_edges, halve, start)
    error = step.length * 0.5 ** (_EDGE_HALVINGS + 1)
    leaves = reach < step.length - 3 * error  # Otherwise every trial was on the face.
    jumps = leaves & (jnp.sum(own.normal * beyond) < _NO_JUMP)
    wall = _is_wall(own.normal, beyond, own.distance / step.length)
    edge, middle = (jnp.where(jumps & kind, reach + error, jnp.inf) for kind in (~wall, wall))
    return Side(sign, jnp.maximum(reach - error, 0), own, beyond, edge, middle)


def _is_wall(one: jax.Array, other: jax.Array, depth: jax.Array) -> jax.Array:
    """Whether two normals are those of a thin wall or gap, and not of an edge.

    They are if their faces do not meet within a step of where the normal jumps, which is `depth`
    steps from the boundary.
    """
    opening = jnp.linalg.norm(one + other) / 2
    return (depth > _LEAST_DEPTH) & (opening < jnp.clip(depth, _PARALLEL, _NARROW))


def random_tangents(point: jax.Array, normal: jax.Array, count: int) -> jax.Array:
    """Uniformly random orthonormal tangents, as rows. They are seeded by the bits of `point`."""
    draws = to_normal(hashed(point, (count, len(point) - 1)))
    rows = jnp.zeros((0, len(point) - 1 - count))
    for draw in reversed(draws):
        axis = draw[: rows.shape[1] + 1]
        axis /= jnp.linalg.norm(axis)
        rows = jnp.concatenate([axis[None], _across(axis, rows)])
    return _across(normal, rows)


def _across(axis: jax.Array, rows: jax.Array) -> jax.Array:
    """Embed rows of n - 1 dimensions at right angles to `axis`, by a Householder reflection."""
    mirror = axis + jnp.where(axis[-1] < 0, -1, 1) * (np.arange(len(axis)) == len(axis) - 1)
    rows, mirror = jnp.pad(rows, ((0, 0), (0, 1))), mirror[None]
    return rows - jnp.sum(rows * mirror, axis=1, keepdims=True) * mirror / jnp.abs(mirror[0, -1])
