"""The shape of a union, in which the members of a common kind are one stack."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import core_of
from nsmc_jax._bodies.base import Body, shape_of
from nsmc_jax._bodies.csg.kinds import batch_size, by_kind, kind_of, map_kind
from nsmc_jax._bodies.csg.operations import AnyOf, exposed
from nsmc_jax._bodies.csg.stack import Stack, holds_stack
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import library_settings

_FEWEST_STACKED = 4  # members of one kind; fewer are compiled one by one


def union_of(bodies: Sequence[Body], batched: bool, max_segments: int | None) -> Shape:
    """Bodies are stacked first, to be prepared all at once, and then shapes that prove alike."""
    shapes = [_of_batch(body) for body in bodies] if batched else _of_bodies(bodies)
    with library_settings():
        members = [x for shape in shapes for x in _opened(shape)]

    singles, stacks = [], []
    for places in by_kind(members, _kind):
        group = [members[i] for i in places]
        piles = [x for x in group if isinstance(x, Stack)]
        loose = [x for x in group if not isinstance(x, Stack)]
        if not piles and (len(loose) < _FEWEST_STACKED or holds_stack(loose[0])):
            singles += places
            continue
        if loose:
            piles.append(Stack(map_kind(lambda x: x, loose), len(loose)))
        slots = max_segments or max(x.max_segments or 0 for x in piles) or None
        joined = jax.tree.map(lambda *x: jnp.concatenate(x), *(x.members for x in piles))
        stacks.append(Stack(joined, sum(x.count for x in piles), slots))
    # A member's lines are cut by all that come before it, so the cheap ones come first.
    stacks.sort(key=lambda stack: stack.count)
    return AnyOf([*(members[i] for i in sorted(singles)), *stacks])


def _of_batch(body: Body) -> Shape:
    stack = Stack(jax.vmap(shape_of)(body), batch_size("bodies", body))
    return stack if stack.count >= _FEWEST_STACKED else AnyOf(stack.apart())


def _of_bodies(bodies: Sequence[Body]) -> list[Shape]:
    shapes: dict[int, Shape] = {}
    for places in by_kind(bodies):
        if len(places) < _FEWEST_STACKED:
            shapes |= {i: shape_of(bodies[i]) for i in places}
        else:
            shapes[places[0]] = Stack(map_kind(shape_of, [bodies[i] for i in places]), len(places))
    return [shapes[i] for i in sorted(shapes)]


def _kind(shape: Shape) -> Hashable:
    return kind_of(shape.members, 1) if isinstance(shape, Stack) else kind_of(shape)


def _is_union(shape: Shape) -> bool:
    return isinstance(core_of(shape), AnyOf | Stack)


def _opened(shape: Shape) -> list[Shape]:
    """Shapes and stacks whose union this is. None is of unions, and no stack holds a stack."""
    shape = exposed(shape) if _is_union(shape) else shape
    if isinstance(shape, AnyOf):
        return [x for member in shape.members for x in _opened(member)]
    if not isinstance(shape, Stack):
        return [shape]
    if _is_union(shape.members):
        return [y for x in shape.each(_opened) for y in _opened(_flat(x, shape.count))]
    return shape.apart() if holds_stack(shape.members) else [shape]


def _flat(members: Shape, count: int) -> Stack:
    """One stack of `count` shapes, or of the members of as many stacks."""
    if not isinstance(members, Stack):
        return Stack(members, count)
    rows = jax.tree.map(lambda x: x.reshape(count * members.count, *x.shape[2:]), members.members)
    return members.replace(members=rows, count=count * members.count)
