"""The members of a union as affine images of the unit ball, or of the cube [-1, 1]ⁿ.

Points are columns. The members' matrices are all full, or all held as their diagonals.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.affine import core_of, unwrap
from nsmc_jax._bodies.balls import BallShape
from nsmc_jax._bodies.csg.members import union_statuses
from nsmc_jax._bodies.csg.operations import AnyOf
from nsmc_jax._bodies.csg.stack import Stack, visit
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import ROUNDINGS_PER_EXTENT, Shape, check_chart
from nsmc_jax._core.arrays import Array, epsilon, log_ball_volume, select
from nsmc_jax._core.random import fixed_key
from nsmc_jax._engine.errors import MOST_ROUNDING
from nsmc_jax._engine.interface import Pilot, Problem
from nsmc_jax._engine.summary import NO_SCALE
from nsmc_jax._frame import Frame, scales
from nsmc_jax._geometry.triangles import pack_bits
from nsmc_jax._methods.parallel_lines.lattice import transform
from nsmc_jax._status import UNBOUNDED, Status, flag, has, has_no_volume, union

_MAX_DIM = 16  # the test of a point is written out for each coordinate
_BLUR_ROUNDINGS = 4  # boundaries within this many rounding errors of each other coincide


class Layout(NamedTuple):
    """What the pilot has found out. All but the last have a first axis over the members."""

    centres: jax.Array
    matrices: jax.Array
    inverses: jax.Array
    blurs: jax.Array  # for each coordinate, the distance within which boundaries coincide
    ranks: jax.Array  # 0 for the largest
    neighbours: jax.Array  # the `pack_bits` set of the others that it may touch
    larger: jax.Array  # those of them that rank before it
    degrees: jax.Array  # how many of those there are
    sizes: jax.Array  # its own volume or area, in units of exp(scale); 0 if it does not count
    scale: jax.Array


class UnionProblem(Problem):
    """The volume of a union, or its area. `chart` maps the whole union to the user's space."""

    static = ("perturbed", "is_area", "boxes", "dense")
    dim = property(lambda self: self.stacks[0].dim)
    count = property(lambda self: sum(stack.count for stack in self.stacks))
    has_only_balls = property(lambda self: not self.boxes and not self.dense)
    if_unbounded = math.inf

    def __init__(self, shape: Shape, is_area: bool) -> None:
        core, self.chart = unwrap(shape)
        assert isinstance(core, AnyOf)
        self.is_area, self.perturbed = is_area, ()
        # The boxes come first.
        self.stacks = tuple(sorted(map(Stack.of, core.members), key=lambda x: not _is_box(x)))
        self.boxes = sum(stack.count for stack in self.stacks if _is_box(stack))
        self.dense = any(core_of(x.members) is not x.members for x in self.stacks)

    @staticmethod
    def accepts(shape: Shape, is_area: bool) -> bool:
        """An area must be that of balls, since only there are the edges known."""
        core = core_of(shape)
        if not isinstance(core, AnyOf) or not 1 < shape.dim <= _MAX_DIM:
            return False
        kinds = [x.one if isinstance(x, Stack) else x for x in core.members]
        if len(kinds) == 1 and not isinstance(core.members[0], Stack):
            return False
        if is_area:
            return core is shape and all(isinstance(x, BallShape) for x in kinds)
        return all(isinstance(x, BallShape) or x.traits.is_box for x in map(core_of, kinds))

    def frames(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each member's centre, matrix and statuses."""
        found = [stack.each(functools.partial(_frame_of, self.dense)) for stack in self.stacks]
        return jax.tree.map(lambda *x: jnp.concatenate(x), *found)

    def run_pilot(self, key: jax.Array, frame: Frame | None, diagnose: bool) -> Pilot:
        n, (centres, matrices, statuses) = self.dim, self.frames()
        flags = union_statuses(statuses) | union(statuses * ~has_no_volume(statuses)) & UNBOUNDED
        if self.chart is not None:
            flags = jnp.where(flags, flags, check_chart(self.chart))
        if self.dense:
            inverses, logs = jnp.linalg.inv(matrices), jnp.linalg.slogdet(matrices)[1]
        else:
            inverses, logs = 1 / matrices, jnp.log(matrices).sum(axis=1)
        logs += jnp.where(np.arange(self.count) < self.boxes, n * math.log(2), log_ball_volume(n))
        logs += jnp.log(n * inverses[:, 0]) if self.is_area else 0
        ranks = jnp.argsort(jnp.argsort(-logs))
        reaches = jnp.abs(matrices).sum(axis=2) if self.dense else matrices
        errors = epsilon() * (jnp.abs(centres) + reaches)
        own = jax.vmap(mapped)(jnp.abs(inverses), errors).mean(axis=1)
        blurs, present = _BLUR_ROUNDINGS * errors, statuses == 0
        if self.boxes == self.count and not self.dense:
            centres, halves = _trimmed(centres, matrices, errors, ranks, present)
            present &= (halves > 0).all(axis=1)
            matrices = reaches = jnp.where(present[:, None], halves, 1)
            inverses, logs = 1 / matrices, jnp.log(2 * matrices).sum(axis=1)
        present, neighbours, larger = _find_neighbours(
            centres, reaches, blurs, ranks, present, self.has_only_balls
        )
        scale = jnp.where(present, logs, NO_SCALE).max()
        sizes = jnp.where(present, jnp.exp(logs - scale), 0)
        degrees = jax.lax.population_count(larger).sum(axis=1, dtype=np.int32)
        layout = centres, matrices, inverses, blurs, ranks, neighbours, larger, degrees, sizes

        rounding = n * (ROUNDINGS_PER_EXTENT * epsilon() + jnp.sum(sizes * own) / sizes.sum())
        # However little a member adds to the value, its own derivative may be what is wanted.
        lost = bool(self.perturbed) & jnp.any((own > MOST_ROUNDING) & (degrees > 0))
        pilot = Pilot(flags, jnp.where(flags, 0, rounding), jnp.zeros(()), Layout(*layout, scale))
        return pilot._replace(caveats=flag(lost & (flags == 0), Status.PRECISION))


def mapped(matrix: jax.Array, points: Array) -> jax.Array:
    """The product with a matrix that may be held as its diagonal."""
    return (matrix * points.T).T if matrix.ndim == 1 else transform(matrix, jnp.asarray(points))


def uncovered(others: jax.Array, holds: Callable[[jax.Array], jax.Array], count: int) -> jax.Array:
    """Which of `count` points none of a `pack_bits` set of members `holds`."""
    return visit(others, lambda j, left: left & ~holds(j), jnp.ones(count, bool))


def in_ball(points: jax.Array) -> jax.Array:
    """By rows, here and in `in_cube`, since XLA's CPU code for so short a reduction is slow."""
    return functools.reduce(jnp.add, points**2) <= 1


def in_cube(points: jax.Array) -> jax.Array:
    return functools.reduce(jnp.logical_and, jnp.abs(points) <= 1)


def _is_box(stack: Stack) -> bool:
    return core_of(stack.one).traits.is_box


def _frame_of(dense: bool, member: Shape) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A member with a status gets the identity, which keeps NaN out of the derivatives."""
    n, part = member.dim, unwrap(member)
    core, flags = part.shape, part.check_parameters()
    if isinstance(core, BallShape):
        frame = Frame(core.center, jnp.full(n, core.radius))
    else:
        assert isinstance(core, Facets)
        upper, lower = core.b[:n], -core.b[n:]
        frame = Frame(upper / 2 + lower / 2, upper / 2 - lower / 2)
        flags |= core.locate(fixed_key()).flags * ~has(flags, Status.INVALID)
    unit = Frame(jnp.zeros(n), jnp.ones(n))
    frame = part.outer(select(flags == 0, frame, unit))
    found = ((x.origin, x.dense() if dense else scales(x)) for x in (frame, unit))
    return *select(flags == 0, *found), jnp.asarray(flags)


def _trimmed(
    centres: jax.Array, halves: jax.Array, errors: jax.Array, ranks: jax.Array, present: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The centres and half sides of boxes, without the ends that a larger box covers whole.

    The union stays the same, and so does its derivative, since a face that is cut back is hidden.
    But the boxes of a hypervolume, which all overlap, then have few neighbours and little noise.
    """

    def trim(i: jax.Array) -> tuple[jax.Array, jax.Array]:
        offsets, half = (centres - centres[i]).T, halves[i][:, None]
        below, above = halves.T - offsets, halves.T + offsets  # how far the others reach
        slack = (errors + errors[i]).T
        low, high = below >= half - slack, above >= half - slack
        misses = (~(low & high)).astype(np.int32)
        across = (functools.reduce(jnp.add, misses) == misses) & present & (ranks < ranks[i])
        start = jnp.where(across & low, half + above, 0).max(axis=1, initial=0)
        end = jnp.where(across & high, half + below, 0).max(axis=1, initial=0)
        return centres[i] + (start - end) / 2, halves[i] - (start + end) / 2

    return jax.lax.map(trim, jnp.arange(len(ranks)))


def _find_neighbours(
    centres: jax.Array,
    reaches: jax.Array,
    blurs: jax.Array,
    ranks: jax.Array,
    present: jax.Array,
    are_balls: bool,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Which members count, and as in `Layout`, those that each meets: as balls, or else by boxes.

    A ball does not count if a larger one has its centre. So no two spheres coincide.
    """
    centres, blurs, reaches = centres.T, blurs.T, (reaches + blurs).T

    def relate(i: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        gaps, before = centres - centres[:, i, None], ranks < ranks[i]
        near = (in_ball if are_balls else in_cube)(gaps / (reaches + reaches[:, i, None]))
        counts = present[i]
        if are_balls:
            counts &= ~jnp.any(present & before & in_cube(gaps / blurs[:, i, None]))
        near &= counts & (ranks != ranks[i])
        return counts, pack_bits(near), pack_bits(near & before)

    counts, neighbours, larger = jax.lax.map(relate, jnp.arange(len(ranks)))
    return counts, neighbours & pack_bits(counts), larger & pack_bits(counts)
