"""The union of many shapes of one kind, whose arrays are stacked so that they compile as one.

A line meets only a few of them. Those are found without derivatives, and their segments are merged
in a loop with one step for each. Only the ends that remain are then computed again with
derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import with_inverse
from nsmc_jax._bodies.csg.kinds import like_one, take
from nsmc_jax._bodies.csg.members import Composite, line_width, union_statuses
from nsmc_jax._bodies.shape import Flags, Shape, Traits
from nsmc_jax._core.arrays import Array, PyTree, T, tangent_only
from nsmc_jax._core.batching import checkpointed
from nsmc_jax._geometry.segments import WHOLE_LINE, Segments, Window, complement
from nsmc_jax._geometry.triangles import pack_bits
from nsmc_jax._status import Status, bits, crowded, flag, has, has_no_volume, union

_AT_ONCE = 32  # members that a point is tested against in one step
_NEIGHBOURS = 8  # members near a boundary point; a face in a cluster of balls has about six edges
_SPARE_SEGMENTS = 16  # of capacity, beyond those of a line through members on a regular grid


class Stack(Shape):
    """The union of `members`, which is one shape whose arrays have a first axis of `count`."""

    static = ("count", "max_segments")
    geometry = "general"

    def __init__(self, members: Shape, count: int, max_segments: int | None = None) -> None:
        self.members, self.count, self.max_segments = members, count, max_segments

    @staticmethod
    def of(shape: Shape) -> "Stack":
        """`shape` if it is a stack, and otherwise a stack of it alone."""
        if isinstance(shape, Stack):
            return shape
        return Stack(jax.tree.map(lambda x: jnp.asarray(x)[None], shape), 1)

    one = property(lambda self: like_one(self.members))
    dim = property(lambda self: self.one.dim)
    width = property(lambda self: self.count * line_width(self.one))
    differentiable = property(lambda self: self.one.differentiable)

    @property
    def traits(self) -> Traits:
        one = self.one.traits
        return Traits(has_constraints=one.has_constraints, has_level=one.has_level)

    def each(self, fn: Callable[[Shape], T]) -> T:
        """`fn` of every member, by `vmap`. A scalar array is shared by all of them."""
        leaves, structure = jax.tree.flatten(self.members)
        axes = [0 if np.ndim(leaf) else None for leaf in leaves]

        def of_one(leaves: list[Array]) -> T:
            return fn(jax.tree.unflatten(structure, leaves))

        return jax.vmap(of_one, (axes,), axis_size=self.count)(leaves)

    def apart(self) -> list[Shape]:
        return [take(self.members, i) for i in range(self.count)]

    @jax.jit
    def inside(self, x: jax.Array) -> jax.Array:
        """A few members at a time, since the caller may be testing millions of points."""
        size = min(self.count, _AT_ONCE)

        def test(block: jax.Array, found: jax.Array) -> jax.Array:
            some = take(self.members, (block * size + jnp.arange(size)) % self.count)
            return found | Stack(some, size).each(lambda member: member.inside(x)).any()

        return jax.lax.fori_loop(0, -(-self.count // size), test, False)

    def constraints(self, x: jax.Array) -> jax.Array:
        """That of the nearest member, which alone is differentiated."""
        return take(self.members, jnp.argmin(self._levels(x))).constraints(x).max(keepdims=True)

    def near(self, x: jax.Array) -> "Stack":
        """A stack of the members that are nearest to `x`."""
        if self.count <= _NEIGHBOURS:
            return self
        nearest = jax.lax.top_k(-self._levels(x), _NEIGHBOURS)[1]
        return Stack(take(self.members, nearest), _NEIGHBOURS)

    def _levels(self, x: jax.Array) -> jax.Array:
        fixed, point = jax.lax.stop_gradient((self, x))
        levels = fixed.each(lambda member: member.constraints(point).max())
        return jnp.where(jnp.isnan(levels), jnp.inf, levels)

    def check_parameters(self) -> Flags:
        return union_statuses(self.each(lambda member: member.check_parameters()))

    def prepared(self) -> tuple["Stack", jax.Array]:
        """The stack with its maps inverted in advance, and which of its members have volume.

        The segments of a member without volume may be NaN, so a copy of another takes its place.
        """
        flags = jax.lax.stop_gradient(self).each(lambda x: x.check_parameters())
        has_volume = ~has_no_volume(flags)
        indices = jnp.where(has_volume, jnp.arange(self.count), jnp.argmax(has_volume))
        filled = self.replace(members=take(self.members, indices))
        return self.replace(members=filled.each(with_inverse)), has_volume

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        moving, has_volume = self.prepared()
        fixed, line = jax.lax.stop_gradient((moving, (origin, direction, window)))
        start, stop = line[2] or WHOLE_LINE

        def add(index: jax.Array, cover: Cover) -> Cover:
            return cover.add(take(fixed.members, index).segments(*line), index, (start, stop))

        every = fixed.each(lambda member: member.segments(*line))
        in_window = (every.lo < every.hi) & (every.lo < stop) & (every.hi > start)
        hit = in_window.any(axis=1) & has_volume
        flags = every.flags | flag(jax.vmap(Segments.broken)(every), Status.INVALID)
        # A line through a grid crosses up to `dim` times as many cells as lie along a side.
        usual = _SPARE_SEGMENTS + int(self.dim * self.count ** (1 / self.dim))
        per_member = every.lo.shape[1]
        capacity = min(self.count * per_member, self.max_segments or usual * per_member)
        cover = visit(pack_bits(hit), add, Cover.empty(capacity))

        def with_derivative(t: jax.Array, owner: jax.Array) -> jax.Array:
            found = take(moving.members, owner).segments(origin, direction, window)
            ends = jnp.concatenate([found.lo, found.hi])
            ends = jnp.where(jnp.isfinite(ends) & jnp.isfinite(t), ends, 0)
            gaps = jnp.abs(jax.lax.stop_gradient(ends) - t)
            return t + jnp.where(np.arange(len(ends)) == gaps.argmin(), tangent_only(ends), 0).sum()

        lo, hi = jax.vmap(jax.vmap(with_derivative))(cover.ends, cover.owners)
        # The status says how much capacity is needed, which is at most the number of members hit.
        full = has(cover.flags, Status.TOO_MANY_CROSSINGS) * crowded(hit.sum(), capacity)
        return Segments.of(lo, hi, cover.flags | full | union(jnp.where(has_volume, flags, 0)))


def holds_stack(tree: PyTree) -> bool:
    nodes = jax.tree.leaves(tree, lambda x: isinstance(x, Stack))
    return any(isinstance(node, Stack) for node in nodes)


class Outside(Composite):
    """The complement of its one member, a stack. Removing it is intersecting with the stack."""

    def inside(self, x: jax.Array) -> jax.Array:
        return ~self.members[0].inside(x)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        return complement(self.members[0].segments(origin, direction, window))

    def check_parameters(self) -> Flags:
        return self.members[0].check_parameters() & bits(Status.INVALID)


class Cover(NamedTuple):
    """A union of intervals, kept disjoint, which records the member that each end belongs to."""

    ends: jax.Array  # the lower ones and the upper ones; an unused entry runs from +inf to -inf
    owners: jax.Array
    flags: jax.Array

    @classmethod
    def empty(cls, capacity: int) -> "Cover":
        ends = jnp.full((2, capacity), jnp.inf) * np.array([[1], [-1]], np.int8)
        return cls(ends, jnp.zeros((2, capacity), jnp.int32), jnp.int32(0))

    def add(
        self, found: Segments, owner: jax.Array, window: tuple[ArrayLike, ArrayLike]
    ) -> "Cover":
        """Merge in those segments of the member `owner` that meet `window`."""

        def merge(cover: Cover, new: tuple[jax.Array, jax.Array]) -> tuple[Cover, None]:
            (lo, hi), (start, stop), indices = cover.ends, new, np.arange(cover.ends.shape[1])
            wanted = (start < stop) & (start < window[1]) & (stop > window[0])
            joins = wanted & (lo <= stop) & (hi >= start)
            free = joins | (lo > hi)
            index = jnp.where(free, indices, len(indices)).min()
            # The intervals are disjoint, so at most one reaches beyond each end of the new one.
            outer = joins & jnp.stack([lo <= start, hi >= stop])

            def put(old: jax.Array, own: ArrayLike, blank: ArrayLike) -> jax.Array:
                existing = jnp.where(outer, old, 0).sum(axis=1, keepdims=True, dtype=old.dtype)
                merged = jnp.where(outer.any(axis=1, keepdims=True), existing, own)
                return jnp.where(wanted & (indices == index), merged, jnp.where(joins, blank, old))

            ends = put(cover.ends, jnp.stack(new)[:, None], Cover.empty(1).ends)
            full = flag(wanted & (index == len(indices)), Status.TOO_MANY_CROSSINGS)
            return Cover(ends, put(cover.owners, owner, 0), cover.flags | full), None

        cover = self._replace(flags=self.flags | found.flags | flag(found.broken(), Status.INVALID))
        if len(found.lo) == 1:
            return merge(cover, (found.lo[0], found.hi[0]))[0]
        return jax.lax.scan(merge, cover, (found.lo, found.hi))[0]


def visit(chosen: jax.Array, step: Callable[[jax.Array, T], T], state: T) -> T:
    """`state = step(index, state)` for each member of a `pack_bits` set. It has no derivative."""
    starts = 32 * np.arange(len(chosen), dtype=np.int32)

    def last(left: jax.Array) -> jax.Array:
        return jnp.where(left != 0, starts + 31 - jax.lax.clz(left).astype(jnp.int32), -1).max()

    def advance(carry: tuple[jax.Array, jax.Array, T]) -> tuple[jax.Array, jax.Array, T]:
        index, left, state = carry
        bit = np.uint32(1) << (index & 31).astype(jnp.uint32)
        left = jnp.where(starts == index & -32, left ^ bit, left)
        return last(left), left, step(index, state)

    _, _, state = jax.lax.while_loop(lambda x: x[0] >= 0, advance, (last(chosen), chosen, state))
    return checkpointed(state)
