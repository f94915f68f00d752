"""Members of one kind: pytrees that differ only in their numbers, and so can share a program."""

from collections.abc import Callable, Hashable, Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import PyTree, T, is_traced, real

# Arrays in one `jnp.stack`. Outside `jit`, the time to compile that grows with their number.
_AT_ONCE = 32


def _is_number(leaf: PyTree) -> bool:
    """Python's integers and strings do not count, since they may change a function's program."""
    return isinstance(leaf, float) or hasattr(leaf, "dtype")


def kind_of(tree: PyTree, axes: int = 0) -> Hashable:
    """A key that is equal for trees of one kind. The first `axes` of each array are ignored."""

    def describe(leaf: PyTree) -> Hashable:
        if _is_number(leaf):
            return np.shape(leaf)[axes:], getattr(leaf, "dtype", real())
        return leaf if isinstance(leaf, Hashable) else id(leaf)

    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(describe, leaves)


def by_kind(trees: Iterable[T], kind: Callable[[T], Hashable] = kind_of) -> list[list[int]]:
    """The indices of the trees, grouped by kind."""
    indices: dict[Hashable, list[int]] = {}
    for index, tree in enumerate(trees):
        indices.setdefault(kind(tree), []).append(index)
    return list(indices.values())


def map_kind(fn: Callable[[T], PyTree], trees: Sequence[T], loop: bool = False) -> PyTree:
    """`fn` of all trees of one kind, traced once, with the results along a new first axis.

    It uses `vmap`, or with `loop`, `lax.map`.
    """
    columns = list(zip(*map(jax.tree.leaves, trees), strict=True))
    stacks = [_stack(column) if _is_number(column[0]) else None for column in columns]

    def one(numbers: list[PyTree]) -> PyTree:
        leaves = (old[0] if x is None else x for x, old in zip(numbers, columns, strict=True))
        return fn(jax.tree.unflatten(jax.tree.structure(trees[0]), leaves))

    return jax.lax.map(one, stacks) if loop else jax.vmap(one, axis_size=len(trees))(stacks)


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
    """Index the first axis of every array in a tree."""
    return jax.tree.map(lambda x: jnp.asarray(x)[index] if np.ndim(x) else x, stacked)


def like_one(stacked: T) -> T:
    """One of the stacked trees with zeros for its arrays, to read static properties from."""
    return jax.tree.map(lambda x: np.broadcast_to(np.float32(0), np.shape(x)[1:]), stacked)
