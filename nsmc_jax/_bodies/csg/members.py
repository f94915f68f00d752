"""Shapes as members of a set operation, where they may well be empty, flat or unbounded."""

from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import core_of
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Flags, Part, Shape, Traits, check_chart
from nsmc_jax._core.arrays import matmul
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Segments, Window, span, subtract
from nsmc_jax._status import NO_VOLUME, UNBOUNDED, Status, flag, has_no_volume, union


class Composite(Shape):
    """A shape made of others."""

    geometry = "general"

    def __init__(self, members: Iterable[Shape]) -> None:
        self.members = tuple(members)

    dim = property(lambda self: self.members[0].dim)
    width = property(lambda self: sum(map(line_width, self.members)))
    differentiable = property(lambda self: all(member.differentiable for member in self.members))

    @property
    def traits(self) -> Traits:
        return Traits(
            has_constraints=all(x.traits.has_constraints for x in self.members),
            has_level=any(x.traits.has_level for x in self.members),
            is_set_operation=True,
        )

    def near(self, x: jax.Array) -> Shape:
        return self.replace(members=tuple(member.near(x) for member in self.members))


def fatal_statuses(members: Iterable[Shape]) -> Flags:
    """The statuses of the members' parameters, such as a NaN, that spoil any set operation."""
    return union([member.check_parameters() for member in members]) & ~(NO_VOLUME | UNBOUNDED)


def union_statuses(flags: Flags) -> Flags:
    """The statuses of a union, from those of its members."""
    return union(flags) & ~UNBOUNDED & jnp.where(has_no_volume(flags).all(), -1, ~NO_VOLUME)


def on_line(member: Shape, origin: jax.Array, direction: jax.Array, window: Window) -> Segments:
    """`member.segments`, but empty for a member without volume, whose own may be NaN."""
    found = member.segments(origin, direction, window)
    no_volume = has_no_volume(jax.lax.stop_gradient(member).check_parameters())
    # A NaN loses every comparison, so it would vanish from a result unless it is flagged here.
    found = found._replace(flags=found.flags | flag(found.broken(), Status.INVALID))
    return jax.tree.map(lambda leaf: jnp.where(no_volume, 0, leaf), found)


def without_cuts(
    found: Segments, cuts: Sequence[Shape], origin: jax.Array, direction: jax.Array, window: Window
) -> Segments:
    """The segments `found` on a line, with the shapes `cuts` removed from them."""
    window = span(found, window)
    for cut in cuts:
        found = subtract(found, on_line(cut, origin, direction, window))
    return found


def constraints_outside(cuts: Sequence[Shape], x: jax.Array) -> jax.Array:
    """Constraints that hold where `x` is outside all of `cuts`."""
    return -jnp.stack([cut.constraints(x).max() for cut in cuts])


def line_width(member: Shape) -> int:
    """`width` for lines from an arbitrary origin, which an implicit shape has to scan."""
    core = core_of(member)
    return max(core.width, core.dim * core.resolution if isinstance(core, Implicit) else 0)


def is_polytope(member: Shape) -> bool:
    return core_of(member).traits.is_polytope


def as_facets(member: Part) -> Facets:
    """A polytope under an affine map, as inequalities in the coordinates of the image."""
    core, chart = member
    assert isinstance(core, Facets)
    if chart is None:
        return core
    flat = has_no_volume(check_chart(jax.lax.stop_gradient(chart)))
    invertible = Frame(chart.origin, jnp.where(flat, jnp.eye(core.dim), chart.dense()))
    A = matmul(core.A, invertible.inverse())
    b = core.b + matmul(A, chart.origin) - jnp.where(flat, jnp.inf, 0)
    return core.replace(A=A, b=b, boxed=False)


def intersect_polytopes(polytopes: Sequence[Facets]) -> Facets:
    defects = {polytope.defect for polytope in polytopes} - {Status.OK, Status.UNBOUNDED}
    A, b = jnp.vstack([p.A for p in polytopes]), jnp.concatenate([p.b for p in polytopes])
    defect = Status.INVALID if Status.INVALID in defects else min(defects, default=Status.OK)
    return polytopes[0].replace(A=A, b=b, defect=defect, boxed=all(x.boxed for x in polytopes))
