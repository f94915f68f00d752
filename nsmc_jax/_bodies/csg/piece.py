"""A part of a set operation: one shape, seen from its own frame, with others removed from it."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import unwrap
from nsmc_jax._bodies.csg.members import (
    as_facets,
    constraints_outside,
    fatal_statuses,
    intersect_polytopes,
    is_polytope,
    line_width,
    without_cuts,
)
from nsmc_jax._bodies.csg.overlap import overlap
from nsmc_jax._bodies.csg.stack import Stack, holds_stack
from nsmc_jax._bodies.implicit import STAR_LINES
from nsmc_jax._bodies.oracles import Oracle
from nsmc_jax._bodies.polytope import Facets, box_facets
from nsmc_jax._bodies.shape import Chords, FittedFrame, Flags, Part, Shape, Traits, View
from nsmc_jax._core.arrays import matmul, select
from nsmc_jax._core.random import draw_directions, fixed_key, subkey
from nsmc_jax._frame import Frame, written_out
from nsmc_jax._geometry.rounding.planes import move_off_facet_planes, short_step
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import NO_VOLUME, UNBOUNDED, union


class Term(NamedTuple):
    """The points in all of `within` and `stacks`, and in none of `holes` and `earlier`."""

    within: tuple[Shape, ...] = ()
    holes: tuple[Shape, ...] = ()  # the user removed these
    earlier: tuple[Shape, ...] = ()  # members of a union that other terms account for
    stacks: tuple[Stack, ...] = ()

    def intersect(self, other: "Term") -> "Term":
        return Term._make(map(operator.add, self, other))

    def part(self) -> Part:
        """The term as a part. It must have no `stacks`."""
        return self.cut(unwrap(overlap(self.within)))

    def cut(self, part: Part) -> Part:
        """`part` with the shapes in `holes` and `earlier` removed."""
        if not self.holes + self.earlier:
            return part
        return part._replace(shape=Piece(*part, self.holes, self.earlier))


class Piece(Shape):
    """`base` without the shapes in `holes` and `earlier`, which together are called its cuts.

    It is stated in the coordinates of `base`, and `chart` maps those to the coordinates of the
    cuts.
    """

    geometry = "general"

    def __init__(
        self, base: Shape, chart: Frame | None, holes: Sequence[Shape], earlier: Sequence[Shape]
    ) -> None:
        self.base, self.chart, self.holes, self.earlier = base, chart, tuple(holes), tuple(earlier)

    dim = property(lambda self: self.base.dim)
    width = property(lambda self: self.base.width + sum(map(line_width, self._cuts)))
    differentiable = property(
        lambda self: all(shape.differentiable for shape in (self.base, *self._cuts))
    )
    _cuts = property(lambda self: self.holes + self.earlier)

    @property
    def traits(self) -> Traits:
        usable = all(x.traits.has_constraints for x in (self.base, *self._cuts))
        return Traits(has_constraints=usable, has_level=self.base.traits.has_level)

    def inside(self, x: jax.Array) -> jax.Array:
        outer = x if self.chart is None else self.chart.point(x)
        return self.base.inside(x) & ~jnp.stack([cut.inside(outer) for cut in self._cuts]).any()

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        return self._cut(self.base.segments(origin, direction, window), origin, direction, window)

    def view(self, frame: Frame) -> View:
        line = self.base.view(frame)
        return lambda z, window=None: self._cut(
            line(z, window), frame.origin, frame.vector(z), window
        )

    def _cut(
        self, found: Segments, origin: jax.Array, direction: jax.Array, window: Window
    ) -> Segments:
        if self.chart is not None:
            origin, direction = self.chart.point(origin), self.chart.vector(direction)
        left = without_cuts(found, self._cuts, origin, direction, window)
        return left._replace(hi=jnp.where(found.broken(), jnp.nan, left.hi))

    def coordinate_bounds(self) -> tuple[jax.Array, jax.Array]:
        return self.base.coordinate_bounds()

    def constraints(self, x: jax.Array) -> jax.Array:
        outer = x if self.chart is None else self.chart.point(x)
        return jnp.concatenate([self.base.constraints(x), constraints_outside(self._cuts, outer)])

    def anchor(self) -> jax.Array:
        return self.base.anchor()

    def check_parameters(self) -> Flags:
        ignored = UNBOUNDED if self._polytope_holes() else 0
        return self.base.check_parameters() & ~ignored | fatal_statuses(self._cuts)

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> FittedFrame:
        frame, flags, _ = self.base.locate(key, hint, keep)
        frame = written_out(frame)
        if holes := self._polytope_holes():
            # An unbounded hole may remove all that is unbounded of the base, which only rays can
            # tell. They start from a frame in the base clipped to a box that reaches every facet.
            assert isinstance(self.base, Facets)
            planes = intersect_polytopes([self.base, *holes])
            distances = jnp.abs(planes.b) / jnp.linalg.norm(planes.A, axis=1)
            size = jnp.full(self.dim, 2 * jnp.where(jnp.isfinite(distances), distances, 0).max())
            clipped = intersect_polytopes([self.base, box_facets(-size, size)]).locate(key)
            unbounded_holes = union([_only_unbounded(hole.locate(key).flags) for hole in holes])
            undecided = (_only_unbounded(flags) & unbounded_holes != 0) & (clipped.flags == 0)
            frame, flags = select(undecided, (clipped.frame, clipped.flags), (frame, flags))
            flags |= self.base.check_parameters() & UNBOUNDED * ~undecided
        # A piece without volume adds nothing, but a NaN in its rays would reach the gradient.
        plain = written_out(Frame(jnp.zeros(self.dim)))
        frame = select(flags & NO_VOLUME != 0, plain, frame)
        if self.base.geometry != "star" and self.differentiable and not keep:
            key = subkey(key, -1)
            if holds_stack(self._cuts):
                # A stack has too many facets to search, so the origin moves at random.
                direction = draw_directions(key, self.dim, 1)[0]
                extent = self.base.view(frame)(direction).hi.max()
                step = short_step(jnp.where((extent > 0) & (extent < jnp.inf), extent, 1), self.dim)
                frame = frame.replace(origin=frame.point(step * direction))
            else:
                frame = move_off_facet_planes(key, self.base.view, self.segments, frame)
        return FittedFrame(frame, flags)

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        key = subkey(fixed_key(), 0)
        uncut = Chords.of(key, self.base, chords.frame, STAR_LINES)
        flags, rounding = self.base.check_chords(found, uncut)
        for hole in (unwrap(hole).shape for hole in self.holes):
            if isinstance(hole, Oracle) and hole.geometry != "general":
                through_hole = Chords.of(key, hole, Frame(hole.anchor()), STAR_LINES)
                flags |= hole.check_star_shaped(through_hole)
        return flags, rounding

    def _polytope_holes(self) -> list[Facets]:
        """The holes that could make an unbounded base bounded, in the base's coordinates."""
        if not self.base.traits.is_polytope:
            return []
        holes = [as_facets(unwrap(hole)) for hole in self.holes if is_polytope(hole)]
        if (chart := self.chart) is None:
            return holes
        matrix, shift = chart.dense(), chart.origin
        return [Facets(matmul(x.A, matrix), x.b - matmul(x.A, shift), x.defect) for x in holes]


def _only_unbounded(flags: Flags) -> jax.Array:
    return jnp.where(flags & NO_VOLUME, 0, flags & UNBOUNDED)
