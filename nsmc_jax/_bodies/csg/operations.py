"""The shapes of set operations, and how they fall into disjoint parts.

Rays from one origin can miss a far member altogether, and nothing would show it. So a set
operation is measured as a sum of disjoint pieces, each from a frame inside its own members.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import Mapped, unwrap
from nsmc_jax._bodies.csg.members import Group, as_facets, lasting_faults, less, on_line, outside_of
from nsmc_jax._bodies.csg.overlap import Overlap, overlap
from nsmc_jax._bodies.csg.piece import Piece
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._lines.intervals import unite
from nsmc_jax._lines.segments import Segments, Window
from nsmc_jax._status import VOID, Status, is_void, union


class _Operation(Group):
    def parts(self) -> list[Part]:
        parts = []
        for kept, holes, counted in _terms(self):
            base, chart = unwrap(overlap(kept))
            parts.append(
                Part(Piece(base, chart, holes, counted) if holes + counted else base, chart)
            )
        return parts

    def anchor(self) -> jax.Array:
        shape, chart = self.parts()[0]
        return shape.anchor() if chart is None else chart.point(shape.anchor())


class Common(_Operation, Overlap):
    pass


class Together(_Operation):
    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.stack([member.inside(x) for member in self.members]).any()

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        return unite(*(on_line(member, origin, direction, window) for member in self.members))

    def walls(self, x: jax.Array) -> jax.Array:
        return -outside_of(self.members, x).max(keepdims=True)

    def faults(self) -> Any:
        flags = jnp.stack([member.faults() for member in self.members])
        return lasting_faults(self.members) | jnp.where(
            is_void(flags).all(), union(flags) & VOID, 0
        )


class Without(_Operation):
    def inside(self, x: jax.Array) -> jax.Array:
        return self.members[0].inside(x) & ~self.members[1].inside(x)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        a, b = self.members
        return less(on_line(a, origin, direction, window), [b], origin, direction, window)

    def walls(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([self.members[0].walls(x), outside_of(self.members[1:], x)])

    def faults(self) -> Any:
        return lasting_faults(self.members) | self.members[0].faults() & VOID


class _Term(NamedTuple):
    """The points in all of `kept` and in none of the rest; see `Piece`."""

    kept: tuple[Shape, ...]
    holes: tuple[Shape, ...] = ()
    counted: tuple[Shape, ...] = ()


def _exposed(shape: Shape) -> Shape:
    """The same set, with affine maps of a set operation moved onto its members."""
    if isinstance(shape, Mapped) and isinstance(inner := _exposed(shape.base), _Operation):
        return inner.replace(members=tuple(shape.replace(base=member) for member in inner.members))
    return shape


def _terms(shape: Shape) -> list[_Term]:
    """Disjoint terms that make up a shape."""
    match _exposed(shape):
        case Together(members=members):
            return [
                term._replace(counted=term.counted + members[:index])
                for index, member in enumerate(members)
                for term in _terms(member)
            ]
        case Common(members=members):
            return functools.reduce(_common, map(_terms, members))
        case Without(members=members):
            return _without(_terms(members[0]), members[1])
    return [_Term((shape,))]


def _common(first: list[_Term], second: list[_Term]) -> list[_Term]:
    return [
        _Term(a.kept + b.kept, a.holes + b.holes, a.counted + b.counted)
        for a in first
        for b in second
    ]


def _without(terms: list[_Term], hole: Shape) -> list[_Term]:
    hole = _exposed(hole)
    if isinstance(hole, Together):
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
        return _common(terms, [_Term((other,))])
    return [term._replace(holes=(*term.holes, hole)) for term in terms]
