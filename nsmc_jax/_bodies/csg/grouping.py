"""The shape of a union, in which the members of each common kind become one stack."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import core_of
from nsmc_jax._bodies.base import Body, shape_of
from nsmc_jax._bodies.csg.kinds import batch_size, by_kind, kind_of, map_kind
from nsmc_jax._bodies.csg.operations import AnyOf, with_maps_on_members
from nsmc_jax._bodies.csg.stack import Stack, holds_stack
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import library_settings

_MIN_STACKED = 4  # members of one kind; fewer are compiled one by one


def union_of(bodies: Sequence[Body], batched: bool, max_segments: int | None) -> Shape:
    """The shape of a `Union`.

    Stacking has two passes. Bodies of one kind are stacked first, so that their shapes are prepared
    all at once. Then nested unions are flattened, and the shapes that prove to be of one kind are
    merged.
    """
    shapes = [_of_batch(body) for body in bodies] if batched else _of_bodies(bodies)
    with library_settings():
        members = [x for shape in shapes for x in _union_members(shape)]

    singles, stacks = [], []
    for indices in by_kind(members, _kind):
        group = [members[i] for i in indices]
        stacked = [x for x in group if isinstance(x, Stack)]
        loose = [x for x in group if not isinstance(x, Stack)]
        if not stacked and (len(loose) < _MIN_STACKED or holds_stack(loose[0])):
            singles += indices
            continue
        if loose:
            stacked.append(Stack(map_kind(lambda x: x, loose), len(loose)))
        capacity = max_segments or max(x.max_segments or 0 for x in stacked) or None
        joined = jax.tree.map(lambda *x: jnp.concatenate(x), *(x.members for x in stacked))
        stacks.append(Stack(joined, sum(x.count for x in stacked), capacity))
    # A member's lines are cut by all that come before it, so the cheap ones come first.
    stacks.sort(key=lambda stack: stack.count)
    return AnyOf([*(members[i] for i in sorted(singles)), *stacks])


def _of_batch(body: Body) -> Shape:
    stack = Stack(jax.vmap(shape_of)(body), batch_size("bodies", body))
    return stack if stack.count >= _MIN_STACKED else AnyOf(stack.apart())


def _of_bodies(bodies: Sequence[Body]) -> list[Shape]:
    shapes: dict[int, Shape] = {}
    for indices in by_kind(bodies):
        if len(indices) < _MIN_STACKED:
            shapes |= {i: shape_of(bodies[i]) for i in indices}
        else:
            alike = [bodies[i] for i in indices]
            shapes[indices[0]] = Stack(map_kind(shape_of, alike), len(alike))
    return [shapes[i] for i in sorted(shapes)]


def _kind(shape: Shape) -> Hashable:
    return kind_of(shape.members, 1) if isinstance(shape, Stack) else kind_of(shape)


def _is_union(shape: Shape) -> bool:
    return isinstance(core_of(shape), AnyOf | Stack)


def _union_members(shape: Shape) -> list[Shape]:
    """Shapes and stacks whose union is `shape`, with no union or stack nested in a stack."""
    shape = with_maps_on_members(shape) if _is_union(shape) else shape
    if isinstance(shape, AnyOf):
        return [x for member in shape.members for x in _union_members(member)]
    if not isinstance(shape, Stack):
        return [shape]
    if _is_union(shape.members):
        stacks = [_as_one_stack(x, shape.count) for x in shape.each(_union_members)]
        return [x for stack in stacks for x in _union_members(stack)]
    return shape.apart() if holds_stack(shape.members) else [shape]


def _as_one_stack(members: Shape, count: int) -> Stack:
    """A stack of `count` shapes or, if those are stacks themselves, of all their members."""
    if not isinstance(members, Stack):
        return Stack(members, count)
    rows = jax.tree.map(lambda x: x.reshape(count * members.count, *x.shape[2:]), members.members)
    return members.replace(members=rows, count=count * members.count)
