"""Unions, intersections and differences of bodies.

Rays from one origin can miss a far member altogether, and nothing would show it. So a set
operation is measured as a sum of disjoint pieces, each from a frame inside its own members.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import Affine
from nsmc_jax._bodies.base import Body, Located, as_body
from nsmc_jax._bodies.csg.members import (
    VOID,
    as_polytope,
    core_of,
    faults,
    in_all,
    is_void,
    joined,
    less,
    line_width,
    on_line,
)
from nsmc_jax._bodies.csg.overlap import overlap
from nsmc_jax._bodies.csg.piece import Piece
from nsmc_jax._bodies.polytope import Polytope
from nsmc_jax._frame import Frame
from nsmc_jax._lines.intervals import unite
from nsmc_jax._lines.segments import Segments
from nsmc_jax._status import Status


class _Term(NamedTuple):
    """The points in all of `kept` and in none of the rest; see `Piece`."""

    kept: tuple[Body, ...]
    holes: tuple[Body, ...] = ()
    counted: tuple[Body, ...] = ()


class _SetOperation(Body):
    def __init__(self, members: dict[str, Body]) -> None:
        if not members:
            raise ValueError(f"{type(self).__name__} needs at least one body")
        self.members = tuple(as_body(name, body) for name, body in members.items())
        for name, body in members.items():
            if body.dim != body.ambient_dim:
                raise ValueError(
                    f"`{name}` lies in a subspace, with {body.dim} of {body.ambient_dim} "
                    "dimensions. Combine the bodies in that subspace, then map them with Affine"
                )
            if body.dim != self.dim:
                raise ValueError(f"`{name}` has dimension {body.dim}, but the first has {self.dim}")

    @property
    def dim(self) -> int:
        return self.members[0].dim

    @property
    def geometry(self) -> str:
        return "general"

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return self._within(origin, direction, jnp.array(-jnp.inf), jnp.array(jnp.inf))

    def anchor(self) -> jax.Array:
        return self._pieces()[0].anchor()

    def _prepare(self) -> Body:
        return self.replace(members=tuple(member._prepare() for member in self.members))

    def _terms(self) -> list[_Term]:
        """Disjoint terms that make up the body."""
        raise NotImplementedError

    def _pieces(self) -> list[Body]:
        return [
            Piece(overlap(kept), holes, counted) if holes or counted else overlap(kept)
            for kept, holes, counted in self._terms()
        ]

    def _locate(self, key: jax.Array, start: Frame | None) -> Located:
        first, *others = self._pieces()
        frame, flags, _ = first._locate(key, start)
        return Located(frame, flags & ~VOID if others else flags)

    @property
    def _width(self) -> int:
        return sum(map(line_width, self.members))

    @property
    def _smooth(self) -> bool:
        return all(member._smooth for member in self.members)


class Union(_SetOperation):
    """The points in any of `bodies`, which may overlap or lie far apart."""

    def __init__(self, *bodies: Body) -> None:
        super().__init__({f"bodies[{index}]": body for index, body in enumerate(bodies)})

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.stack([member.inside(x) for member in self.members]).any()

    def _within(
        self, origin: jax.Array, direction: jax.Array, lo: jax.Array, hi: jax.Array
    ) -> Segments:
        return unite(*(on_line(member, origin, direction, lo, hi) for member in self.members))

    def _check(self) -> jax.Array:
        flags = [member._check() for member in self.members]
        return faults(self.members) | jnp.where(
            is_void(jnp.stack(flags)).all(), joined(flags) & VOID, 0
        )

    def _terms(self) -> list[_Term]:
        return [
            term._replace(counted=term.counted + self.members[:index])
            for index, member in enumerate(self.members)
            for term in _terms(member)
        ]


class Intersection(_SetOperation):
    """The points in all of `bodies`, which may themselves be unbounded."""

    def __init__(self, *bodies: Body) -> None:
        super().__init__({f"bodies[{index}]": body for index, body in enumerate(bodies)})

    @property
    def geometry(self) -> str:
        convex = all(member.geometry == "convex" for member in self.members)
        return "convex" if convex else "general"

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.stack([member.inside(x) for member in self.members]).all()

    def _within(
        self, origin: jax.Array, direction: jax.Array, lo: jax.Array, hi: jax.Array
    ) -> Segments:
        return in_all(self.members, origin, direction, lo, hi)

    def _check(self) -> jax.Array:
        return faults(self.members) | joined(member._check() for member in self.members) & VOID

    def _terms(self) -> list[_Term]:
        return functools.reduce(_common, map(_terms, self.members))


class Difference(_SetOperation):
    """The points in `a` that are not in `b`."""

    def __init__(self, a: Body, b: Body) -> None:
        super().__init__({"a": a, "b": b})

    def inside(self, x: jax.Array) -> jax.Array:
        a, b = self.members
        return a.inside(x) & ~b.inside(x)

    def _within(
        self, origin: jax.Array, direction: jax.Array, lo: jax.Array, hi: jax.Array
    ) -> Segments:
        a, b = self.members
        return less(on_line(a, origin, direction, lo, hi), [b], origin, direction, lo, hi)

    def _check(self) -> jax.Array:
        return faults(self.members) | self.members[0]._check() & VOID

    def _terms(self) -> list[_Term]:
        a, b = self.members
        return _without(_terms(a), b)


def _exposed(body: Body) -> Body:
    """The same set, with affine maps of a set operation moved onto its members."""
    if isinstance(body, Affine) and isinstance(inner := _exposed(body.body), _SetOperation):
        return inner.replace(members=tuple(body.replace(body=member) for member in inner.members))
    return body


def _terms(body: Body) -> list[_Term]:
    body = _exposed(body)
    return body._terms() if isinstance(body, _SetOperation) else [_Term((body,))]


def _common(first: list[_Term], second: list[_Term]) -> list[_Term]:
    return [
        _Term(a.kept + b.kept, a.holes + b.holes, a.counted + b.counted)
        for a in first
        for b in second
    ]


def _without(terms: list[_Term], hole: Body) -> list[_Term]:
    hole = _exposed(hole)
    if isinstance(hole, Union):
        return functools.reduce(_without, hole.members, terms)
    if isinstance(hole, Difference):
        # What was taken out of the hole is an island in it, and needs a frame of its own.
        outer, island = hole.members
        return _without(terms, outer) + _common(terms, _common(_terms(outer), _terms(island)))
    core = core_of(hole)
    if isinstance(core, Polytope) and len(core.A) == 1 and core.defect == Status.OK:
        # The other side of a half-space is one too, which keeps a convex body convex.
        side = as_polytope(hole)
        everything = ~side.A.any() & (side.b >= 0)
        other = side.replace(A=-side.A, b=jnp.where(everything, -1, -side.b))
        return _common(terms, [_Term((other,))])
    return [term._replace(holes=(*term.holes, hole)) for term in terms]
