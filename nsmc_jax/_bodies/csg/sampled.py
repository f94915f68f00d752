"""A stack as one part, in which each line samples one member.

The union is split into one piece for each member: what is left of it once the larger members are
removed. The boundaries between pieces lie inside the union, so they are held fixed, and derivatives
come only from where a member's boundary is also the union's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import InvertedFrame, Mapped
from nsmc_jax._bodies.csg.kinds import like_one, take
from nsmc_jax._bodies.csg.members import line_width
from nsmc_jax._bodies.csg.piece import Term
from nsmc_jax._bodies.csg.stack import Cover, Stack, visit
from nsmc_jax._bodies.shape import Part, Shape, Traits
from nsmc_jax._core.arrays import matmul, tangent_only
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Segments, Window, span, subtract
from nsmc_jax._status import Status, flag

_MAX_SEGMENTS = 8  # by default, of a member's line that larger members cover
# For sizing blocks: how many neighbours a line visits, and the `width` of merging one of them.
_USUAL_NEIGHBOURS, _MERGING = 16, 256


class Placement(NamedTuple):
    """Where a member is among the others."""

    frame: Frame  # in its own coordinates
    rank: jax.Array  # 0 for the largest
    neighbours: jax.Array  # the `pack_bits` set of the others that it may touch
    half_widths: jax.Array  # of the box about the frame's origin that it is assumed to lie in
    tolerance: jax.Array  # the fraction of an extent within which two boundaries coincide


class SampledUnion(Shape):
    """The union of a stack, within the term `outer`. It has no lines, but gives pieces that do.

    Each member is split into disjoint terms, and `terms` holds one of those for every member.
    `whole` says that it is the only one.
    """

    static = ("whole",)
    geometry = "general"

    def __init__(self, stack: Stack, terms: Term, outer: Term, whole: bool) -> None:
        self.stack, self.terms, self.outer = jax.lax.stop_gradient(stack), terms, outer
        self.whole = whole

    dim = property(lambda self: self.stack.dim)
    count = property(lambda self: self.stack.count)
    _outer_shapes = property(lambda self: sum(self.outer, ()))
    differentiable = property(
        lambda self: all(x.differentiable for x in (self.stack, *self._outer_shapes))
    )

    @property
    def width(self) -> int:
        visits = min(self.count, _USUAL_NEIGHBOURS) * (line_width(self.stack.one) + _MERGING)
        arrays = sum(leaf.size for leaf in jax.tree.leaves(like_one(self.terms)))
        return visits + arrays + self.count // 32 + sum(map(line_width, self._outer_shapes))

    @property
    def traits(self) -> Traits:
        return Traits(is_sampled_union=True, line_cost=self.stack.one.traits.line_cost)

    def anchor(self) -> jax.Array:
        return self.member(0).anchor()

    def member(self, index: ArrayLike) -> Part:
        """One member within the outer term, with no regard to the others."""
        return take(self.terms, index).intersect(self.outer).part()

    def piece(self, index: ArrayLike, place: Placement, others: Stack, ranks: jax.Array) -> Part:
        """One member's piece of the union."""
        own, chart = take(self.terms, index).intersect(Term(self.outer.within)).part()
        if chart is not None:
            # A moving chart would move the boundaries between pieces too. So the chart is held
            # fixed, and its derivative goes into a map of this member alone, equal to the identity.
            moved, chart = chart, jax.lax.stop_gradient(chart)
            inverse, eye = chart.inverse(), jnp.eye(self.dim)
            shift = matmul(inverse, tangent_only(moved.origin))
            strain = matmul(inverse, tangent_only(moved.dense()))
            own = Mapped(own, InvertedFrame(shift, eye + strain, eye - strain))
        within = jax.lax.stop_gradient(self.outer.within)
        return self.outer.cut(Part(MemberPiece(own, chart, place, others, ranks, within), chart))


class MemberPiece(Shape):
    """`own` without the members of `others` that rank before it.

    `chart` maps to the coordinates of `others`, which count only inside all the shapes `within`.
    """

    geometry = "general"

    def __init__(
        self,
        own: Shape,
        chart: Frame | None,
        place: Placement,
        others: Stack,
        ranks: jax.Array,
        within: tuple[Shape, ...],
    ) -> None:
        self.own, self.chart, self.place = own, chart, place
        self.others, self.ranks, self.within = others, ranks, within

    dim = property(lambda self: self.own.dim)
    differentiable = property(lambda self: self.own.differentiable)

    def inside(self, x: jax.Array) -> jax.Array:
        outer = jax.lax.stop_gradient(x if self.chart is None else self.chart.point(x))

        def step(index: jax.Array, left: jax.Array) -> jax.Array:
            before = self.ranks[index] < self.place.rank
            return left & ~(before & take(self.others.members, index).inside(outer))

        return visit(self.place.neighbours, step, self.own.inside(x))

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        """An end that is not on the boundary of the union has no derivative, even in `origin`."""
        moving, place = self.own.segments(origin, direction, window), self.place
        found, origin, direction = jax.lax.stop_gradient((moving, origin, direction))
        offset = origin - place.frame.origin
        if self.chart is not None:
            origin, direction = self.chart.point(origin), self.chart.vector(direction)
            offset = self.chart.vector(offset)
        ends, (start, stop) = jnp.stack([found.lo, found.hi]), span(found, window)
        finite = jnp.where(jnp.isfinite(ends), ends, 0)
        margin = place.tolerance * jnp.abs(finite).max()
        # An end is hidden if a point just outside it lies in any other member, or if a point just
        # inside it lies in one that ranks earlier. So of two that coincide, only one is exposed.
        outwards = margin * np.array([[-1], [1]], np.int8)
        probes = jnp.stack([ends + outwards, ends - outwards])

        def step(index: jax.Array, state: tuple[Cover, jax.Array]) -> tuple[Cover, jax.Array]:
            widened = start - 2 * margin, stop + 2 * margin
            other = take(self.others.members, index).segments(origin, direction, widened)
            before = self.ranks[index] < place.rank
            holds = ((other.lo < probes[..., None]) & (probes[..., None] < other.hi)).any(axis=-1)
            cover = state[0].add(other, index, (start, jnp.where(before, stop, -jnp.inf)))
            return cover, state[1] | (holds & jnp.stack([True, before])[:, None, None])

        capacity = self.others.max_segments or _MAX_SEGMENTS + len(found.lo) - 1
        empty = Cover.empty(min(capacity, self.others.count * len(found.lo)))
        first = empty, jnp.zeros_like(probes, bool)
        cover, (beyond, behind) = visit(place.neighbours, step, first)
        for shape in self.within:
            points = origin + probes[0][..., None] * direction
            beyond &= jax.vmap(jax.vmap(shape.inside))(points)
        changes = tangent_only(jnp.where(finite != 0, jnp.stack([moving.lo, moving.hi]), 0))
        changes = jnp.where(beyond | behind, 0, changes)

        left = subtract(found, Segments.of(cover.ends[0], cover.ends[1], cover.flags))
        fixed = jnp.stack([left.lo, left.hi])
        lo, hi = fixed + jnp.where(fixed[..., None] == ends[:, None], changes[:, None], 0).sum(-1)
        # A member that reaches beyond its bounding box may have neighbours that are not listed.
        far = (jnp.abs(offset + finite[..., None] * direction) > place.half_widths).any(axis=-1)
        flags = left.flags | flag((far & (found.lo < found.hi)).any(), Status.REACHES_BOUND)
        return Segments.of(lo, jnp.where(found.broken(), jnp.nan, hi), flags)
