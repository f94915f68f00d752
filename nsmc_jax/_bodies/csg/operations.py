"""The shapes of set operations, and how they fall into disjoint parts.

Rays from one origin can miss a far member altogether, and nothing would show it. So a set
operation is measured as a sum of disjoint pieces, each from a frame inside its own members.
"""

import functools

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import Mapped, core_of, unwrap
from nsmc_jax._bodies.balls import BallShape
from nsmc_jax._bodies.csg.members import (
    Group,
    as_facets,
    lasting_faults,
    less,
    on_line,
    outside_of,
    union_faults,
)
from nsmc_jax._bodies.csg.overlap import Overlap
from nsmc_jax._bodies.csg.piece import Term
from nsmc_jax._bodies.csg.sampled import SampledUnion
from nsmc_jax._bodies.csg.stack import Outside, Stack, holds_stack
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Flags, Part, Shape
from nsmc_jax._core.arrays import map_nodes
from nsmc_jax._geometry.intervals import unite
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import NO_VOLUME, Status

_FEW_MEMBERS = 8  # can be compiled one by one in reasonable time
MAX_UNIFORM_DIM = 6  # up to which uniform lines suit every body


def parts_of(shape: Shape, *, peaked: bool = False) -> tuple[Part, ...]:
    """Disjoint parts that make up a shape, each to be located and viewed by itself.

    A stack is one part, which only uniform lines can measure, since annealing tunes a walk to each
    member. So small stacks that may need annealing are taken apart: in many dimensions, or for an
    integrand that may be `peaked`.
    """
    if peaked:
        shape = unstacked(shape, _FEW_MEMBERS)
    parts = _split(shape)
    if shape.dim <= MAX_UNIFORM_DIM or not holds_stack(shape) or all(map(_is_round, parts)):
        return parts
    return _split(unstacked(shape, max(_FEW_MEMBERS, shape.dim)))


class _Operation(Group):
    """A set operation as the user wrote it. It answers for points and lines, but has no frame."""

    def anchor(self) -> jax.Array:
        return _split(self)[0].anchor()


class AllOf(_Operation, Overlap):
    pass


class AnyOf(_Operation):
    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.stack([member.inside(x) for member in self.members]).any()

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        found = [on_line(member, origin, direction, window) for member in self.members]
        return found[0] if len(found) == 1 else unite(*found)

    def constraints(self, x: jax.Array) -> jax.Array:
        return -outside_of(self.members, x).max(keepdims=True)

    def faults(self) -> Flags:
        return union_faults(jnp.stack([member.faults() for member in self.members]))


class Without(_Operation):
    def inside(self, x: jax.Array) -> jax.Array:
        return self.members[0].inside(x) & ~self.members[1].inside(x)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        a, b = self.members
        return less(on_line(a, origin, direction, window), [b], origin, direction, window)

    def constraints(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([self.members[0].constraints(x), outside_of(self.members[1:], x)])

    def faults(self) -> Flags:
        return lasting_faults(self.members) | self.members[0].faults() & NO_VOLUME


def unstacked(shape: Shape, most: float) -> Shape:
    """The same set, with the members of stacks of up to `most` taken one by one."""

    def spread(stack: Stack) -> Shape:
        return stack if stack.count > most else AnyOf(stack.apart())

    return map_nodes(Stack, spread, shape)


def _split(shape: Shape) -> tuple[Part, ...]:
    core, chart = unwrap(shape)
    if not isinstance(core, _Operation):
        return (Part(core, chart),)
    return tuple(part.mapped(chart) for term in _terms(core) for part in _parts(term))


def _is_round(part: Part) -> bool:
    """Whether it is a stack of balls or ellipsoids, which look alike in every direction."""
    union = part.shape
    return (
        isinstance(union, SampledUnion)
        and isinstance(core_of(union.stack.members), BallShape)
        and not any(union.outer)
    )


def _parts(term: Term) -> list[Part]:
    if not term.stacks:
        return [term.part()]
    # Lines start in the members of one stack, and any other only limits them.
    stack, *rest = sorted(term.stacks, key=lambda stack: -stack.count)
    outer = term._replace(holes=(*term.holes, *(Outside([x]) for x in rest)), stacks=())
    terms = stack.each(_terms)
    return [Part(SampledUnion(stack, own, outer, len(terms) == 1), None) for own in terms]


def exposed(shape: Shape) -> Shape:
    """The same set, with affine maps of a set operation moved onto its members."""
    inner = exposed(shape.base) if isinstance(shape, Mapped) else None
    if isinstance(inner, Stack):
        return inner.replace(members=inner.each(lambda member: shape.replace(base=member)))
    if isinstance(inner, _Operation):
        return inner.replace(members=tuple(shape.replace(base=member) for member in inner.members))
    return shape


def _terms(shape: Shape) -> list[Term]:
    """Disjoint terms that make up a shape."""
    match exposed(shape):
        case AnyOf(members=members):
            return [
                term._replace(counted=term.counted + members[:index])
                for index, member in enumerate(members)
                for term in _terms(member)
            ]
        case AllOf(members=members):
            return functools.reduce(_common, map(_terms, members))
        case Without(members=members):
            return _without(_terms(members[0]), members[1])
        case Stack() as stack:
            return [Term(stacks=(stack,))]
    return [Term((shape,))]


def _common(first: list[Term], second: list[Term]) -> list[Term]:
    return [a.meet(b) for a in first for b in second]


def _without(terms: list[Term], hole: Shape) -> list[Term]:
    hole = exposed(hole)
    if isinstance(hole, Stack):
        # Taken one by one, holes can bound an unbounded polytope.
        hole = unstacked(hole, _FEW_MEMBERS)
    if isinstance(hole, AnyOf):
        return functools.reduce(_without, hole.members, terms)
    if isinstance(hole, Without):
        # What was taken out of the hole is an island in it, and needs a frame of its own.
        outer, island = hole.members
        return _without(terms, outer) + _common(terms, _common(_terms(outer), _terms(island)))
    core = unwrap(hole).shape
    if isinstance(core, Facets) and len(core.A) == 1 and core.defect == Status.OK:
        # The other side of a half-space is one too, which keeps a convex body convex.
        side = as_facets(unwrap(hole))
        everything = ~side.A.any() & (side.b >= 0)
        other = side.replace(A=-side.A, b=jnp.where(everything, -1, -side.b))
        return _common(terms, [Term((other,))])
    return [term._replace(holes=(*term.holes, hole)) for term in terms]
