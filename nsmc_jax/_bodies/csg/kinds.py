"""Members of one kind: pytrees that differ only in their numbers, and so can share a program."""

from collections.abc import Callable, Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import PyTree, T, is_traced, real

# Outside `jit`, stacking is a program whose compile time grows with its operands.
_AT_ONCE = 32


def _is_number(leaf: PyTree) -> bool:
    """Python's integers and strings may shape a user's function, so they belong to the kind."""
    return isinstance(leaf, float) or hasattr(leaf, "dtype")


def kind_of(tree: PyTree, axes: int = 0) -> Hashable:
    """What trees of one kind have in common, apart from their first `axes`."""

    def describe(leaf: PyTree) -> Hashable:
        if _is_number(leaf):
            return np.shape(leaf)[axes:], getattr(leaf, "dtype", real())
        return leaf if isinstance(leaf, Hashable) else id(leaf)

    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(describe, leaves)


def by_kind(trees: Iterable[T], kind: Callable[[T], Hashable] = kind_of) -> list[list[int]]:
    """The places of each kind."""
    places: dict[Hashable, list[int]] = {}
    for place, tree in enumerate(trees):
        places.setdefault(kind(tree), []).append(place)
    return list(places.values())


def map_kind(fn: Callable[[T], PyTree], trees: Sequence[T], in_turn: bool = False) -> PyTree:
    """`fn` of all trees of one kind, traced once, with the results along a new first axis.

    They are taken at once, by `vmap`, or else `in_turn`, by a loop.
    """
    columns = list(zip(*map(jax.tree.leaves, trees), strict=True))
    stacks = [_stack(column) if _is_number(column[0]) else None for column in columns]

    def one(numbers: list[PyTree]) -> PyTree:
        leaves = (old[0] if x is None else x for x, old in zip(numbers, columns, strict=True))
        return fn(jax.tree.unflatten(jax.tree.structure(trees[0]), leaves))

    return jax.lax.map(one, stacks) if in_turn else jax.vmap(one, axis_size=len(trees))(stacks)


def _stack(leaves: Sequence[PyTree]) -> jax.Array:
    keys = jax.dtypes.issubdtype(getattr(leaves[0], "dtype", float), jax.dtypes.extended)
    if not (keys or is_traced(leaves) or any(getattr(x, "committed", False) for x in leaves)):
        return jax.device_put(np.stack([np.asarray(leaf) for leaf in leaves]))
    starts = range(0, len(leaves), _AT_ONCE)
    return jnp.concatenate([jnp.stack(leaves[i : i + _AT_ONCE]) for i in starts])


def batch_size(name: str, tree: PyTree) -> int:
    """The length of the first axis that all arrays of a batch share."""
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        raise ValueError(
            f"with batched=True, every array of `{name}` needs a first axis of one positive "
            "length, as in jax.vmap(Ball)(centers, radii)"
        )
    return sizes.pop()[0]


def take(stacked: T, index: ArrayLike) -> T:
    """One of the trees that lie along the first axis, or several."""
    return jax.tree.map(lambda x: jnp.asarray(x)[index] if np.ndim(x) else x, stacked)


def like_one(stacked: T) -> T:
    """A tree of zeros with the shapes of one, to ask for static properties at no cost."""
    return jax.tree.map(lambda x: np.broadcast_to(np.float32(0), np.shape(x)[1:]), stacked)
