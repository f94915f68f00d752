"""Short walks along the geodesics of a boundary, which may have edges.

A walk follows the polygon of its tangents. Each step goes along the last tangent plane, reads the
next plane from the level's gradient, and bends where the two meet. A step is cut short until the
normal turns little over it, or until it has shrunk to a sharp edge. So faces, fillets and edges are
all turns of the normal, whatever their size.

Everything is in the coordinates of a frame.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Node, epsilon, real, select
from nsmc_jax._core.batching import checkpointed
from nsmc_jax._core.random import hashed, to_normal
from nsmc_jax._frame import Frame, amplified, is_dense, scales
from nsmc_jax._status import Status, flag

# In units of the body's size: the longest walk, the longest step, and the shortest. A groove that
# is narrower than a step may be stepped over, and a fillet within the shortest is a sharp edge.
_LONGEST_WALK, _LONGEST_STEP, _SHORTEST_STEP = 2.0**-3, 2.0**-8, 2.0**-16
_CONVEX_WALK = 1 / 2  # and step, since a convex body has no grooves
_SHORTEST_ROUNDINGS = 32  # the shortest step is also at least this many rounding errors
_COARSEST_STEP = 2.0**-5  # a shortest step beyond this blurs edges enough to bias a box by 1%
# Radians in one step. At the most, the polygon is 0.2% longer than its arc.
_AIMED_TURN, _MOST_TURN = 0.12, 0.15
_MOST_GROWTH = 16  # from one step to the next
_MOST_STEPS = 2048  # a walk that needs more has lost the boundary

_PROBES = 32  # normals along the longest walk, by whose turns a shorter one is chosen
_MOST_FULL_STEPS = 64  # in a walk, where thin walls have shortened them
_LEAST_ESS = 0.4  # of the turns of whole walks, as a fraction: squared mean over mean square
_THINNER = 2.0 ** -np.arange(1, 5)  # shares of the longest step that walls and gaps may call for
_MOST_THIN = 0.02  # the share of the boundary on walls and gaps that are thinner than a step


class Level(Node):
    """In a frame, a function that is 0 on a shape's boundary and negative inside."""

    def __init__(self, shape: Shape, frame: Frame) -> None:
        self.shape, self.frame = shape, frame

    def __call__(self, z: jax.Array) -> jax.Array:
        return self.shape.constraints(self.frame.point(z)).max()

    def near(self, z: jax.Array) -> "Level":
        """A function that is the same around `z`, and may be cheaper."""
        return Level(self.shape.near(self.frame.point(z)), self.frame)


class Plane(NamedTuple):
    """The boundary near a point, to first order."""

    point: jax.Array
    normal: jax.Array
    gradient_norm: jax.Array  # of the level
    height: jax.Array  # of the point above the plane

    @classmethod
    def at(cls, level: Level, point: jax.Array) -> Self:
        value, gradient = jax.value_and_grad(level)(point)
        scale = jnp.abs(gradient).sum()  # which keeps the squares within range
        norm = scale * jnp.linalg.norm(gradient / scale)
        return cls(point, gradient / norm, norm, value / norm)


class Lengths(NamedTuple):
    walk: jax.Array
    longest_step: jax.Array
    shortest_step: jax.Array
    flags: jax.Array

    @classmethod
    def default(cls, level: Level, size: jax.Array) -> Self:
        """For a body of this size that may have edges."""
        frame = level.frame
        spans = jnp.linalg.norm(frame.dense(), axis=1) if is_dense(frame) else scales(frame)
        largest = jnp.abs(frame.origin) + size * jnp.abs(spans)  # of each coordinate
        rounding = epsilon() * jnp.linalg.norm(amplified(frame, largest))
        shortest = jnp.maximum(_SHORTEST_STEP * size, _SHORTEST_ROUNDINGS * rounding)
        flags = flag(shortest > _COARSEST_STEP * size, Status.PRECISION)
        if level.shape.geometry == "convex":
            return cls(_CONVEX_WALK * size, _CONVEX_WALK * size, shortest, flags)
        step = jnp.maximum(_LONGEST_STEP * size, shortest)
        return cls(_LONGEST_WALK * size, step, shortest, flags)

    @classmethod
    def fit(cls, level: Level, points: jax.Array, used: jax.Array, size: jax.Array) -> Self:
        """From rows of boundary points: short walks, and steps that span no wall or gap.

        One step suffices on a smooth body. Edges make the turns uneven, and the variance that they
        add falls in proportion to the length of the walk.
        """
        level, points, size = jax.lax.stop_gradient((level, points, size))
        walk, step, shortest, flags = default = cls.default(level, size)
        if points.shape[1] == 1:  # There is nowhere to walk.
            return default
        spacing, steps = walk / _PROBES, step * jnp.asarray(_THINNER, real())

        def probe(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            normal = Plane.at(level, point).normal
            ahead = spacing * jnp.arange(_PROBES + 1)[:, None] * random_tangents(point, normal, 1)
            normals = jax.vmap(lambda x: Plane.at(level, point + x).normal)(ahead)
            depths = 2 * jnp.stack([steps, -steps])
            levels = jax.vmap(jax.vmap(lambda depth: level(point + depth * normal)))(depths)
            return jnp.linalg.norm(jnp.diff(normals, axis=0), axis=1), (levels * depths < 0).any(0)

        turns, thin = jax.vmap(probe)(points)
        turns, count = jnp.where(used[:, None], jnp.nan_to_num(turns), 0), used.sum()
        needed = _LEAST_ESS * count * _PROBES * jnp.sum(turns**2) / turns.sum() ** 2
        walk = spacing * jnp.clip(jnp.nan_to_num(needed, nan=_PROBES), 1, _PROBES)
        if level.shape.geometry == "convex":
            return cls(walk, step, shortest, flags)
        too_long = jnp.sum(thin & used[:, None], axis=0) > _MOST_THIN * count
        step = jnp.maximum(jnp.where(too_long, steps, step).min(), shortest)
        return cls(jnp.minimum(walk, _MOST_FULL_STEPS * step), step, shortest, flags)


class Side(NamedTuple):
    """A tangent plane on a walk."""

    place: jax.Array  # a point at which the level gives this plane
    normal: jax.Array
    tangent: jax.Array  # the walk's direction


class _Walker(NamedTuple):
    point: jax.Array
    side: Side
    curvature: jax.Array  # over the last step
    left: jax.Array  # the length still to walk
    step: jax.Array  # the next to try
    steps: jax.Array
    drawn: tuple[Side, Side]  # one turn, drawn in proportion to its size
    size: jax.Array  # of that turn
    total: jax.Array  # of the sizes of all turns so far


def draw_turn(
    level: Level,
    start: Plane,
    tangent: jax.Array,
    lengths: Lengths,
    outer_normal: Callable[[jax.Array], jax.Array],
) -> tuple[Side, Side, jax.Array]:
    """Walk along a geodesic. Returns the two sides of a random turn, and 1 over its probability.

    Turns are kept small for the normals that `outer_normal` gives as well. The weight is NaN if
    the walk fails.
    """
    shortest = lengths.shortest_step

    def advance(now: _Walker) -> _Walker:
        (_, normal, tangent), step = now.side, jnp.minimum(now.step, now.left)
        # The level is read on the boundary. Off it, the term of one face may hide the next.
        ahead, drop = now.point + step * tangent, now.curvature * step**2 / 2
        plane = Plane.at(level, ahead - drop * normal)
        cosine, slope = _dot(plane.normal, normal), _dot(plane.normal, tangent)
        height, chord = plane.height + drop * cosine, jnp.linalg.norm(plane.normal - normal)
        outer = _unit(outer_normal(plane.normal)) - _unit(outer_normal(normal))
        angle = jnp.maximum(chord, jnp.linalg.norm(outer))

        # On a smooth face the two planes meet half way. Elsewhere the step has passed an edge.
        smooth = (angle < _MOST_TURN) & (jnp.abs(height - slope * step / 2) < shortest)
        on_face, curvature = smooth & (jnp.abs(plane.height) < shortest), slope / step
        past = height / slope  # how far the step has gone beyond where they meet
        past = jnp.where(~smooth & (past > 0) & (past < lengths.longest_step), past, step / 2)
        shorter = jnp.where(past < step, step - past, step / 2) - shortest / 2
        refused = now._replace(
            step=jnp.maximum(shorter, shortest),
            curvature=jnp.where(smooth, curvature, now.curvature),
        )

        bisector = normal + plane.normal
        secant = 2 / _dot(bisector, bisector)  # 1 / (1 + cosine), without its cancellation
        bend, size = -slope * secant * bisector, chord * secant
        side = Side(plane.point, plane.normal, tangent + bend)
        # Reservoir sampling. The seed is the start, for walks into one edge reach the same points.
        uniform = hashed(jnp.append(start.point, now.steps.astype(real())), ())
        replaces = uniform * (now.total + size) <= size
        growth = jnp.clip(_AIMED_TURN / angle, 1, _MOST_GROWTH)
        taken = _Walker(
            point=ahead + past * bend - (height - past * slope) * plane.normal,
            side=side,
            curvature=jnp.where(smooth, curvature, 0),
            left=now.left - step,
            step=jnp.minimum(jnp.where(smooth, growth * step, np.inf), lengths.longest_step),
            steps=now.steps,
            drawn=select(replaces, (now.side, side), now.drawn),
            size=jnp.where(replaces, size, now.size),
            total=now.total + size,
        )
        # A step that runs almost along an edge may be long, and still stay within reach of it.
        at_edge = jnp.maximum(jnp.abs(height), step * jnp.abs(slope)) < shortest * chord
        return select(on_face | at_edge | (step <= shortest), taken, refused)._replace(
            steps=now.steps + 1
        )

    zero, side = jnp.zeros(()), Side(start.point, start.normal, tangent)
    first = start.point - start.height * start.normal, side, zero, *lengths[:2], jnp.int32(0)
    end = jax.lax.while_loop(
        lambda now: (now.left > 0) & (now.steps < _MOST_STEPS),
        advance,
        _Walker(*first, (side, side), zero, zero),
    )
    weight = jnp.where(end.total == 0, 0, end.total / end.size)
    sides = _clear_of_their_edge(*end.drawn, shortest)
    return checkpointed((*sides, jnp.where(end.left > 0, np.nan, weight)))


def _clear_of_their_edge(one: Side, other: Side, distance: jax.Array) -> tuple[Side, Side]:
    """Move each place to where its own face's term of the level wins by more than rounding.

    The level is read there again for its derivative, and may then be rounded differently. At a
    convex edge the greater term wins, and at a concave one the lesser.
    """
    apart = jnp.sign(_dot(other.normal, one.tangent)) * (one.normal - other.normal)
    step = distance * jnp.nan_to_num(_unit(apart))
    return one._replace(place=one.place + step), other._replace(place=other.place - step)


def _dot(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum(a * b)


def _unit(vector: jax.Array) -> jax.Array:
    return vector / jnp.linalg.norm(vector)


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
