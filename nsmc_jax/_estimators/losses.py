"""Checks on a user's scalar function of a key and parameters."""

import inspect

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import PyTree, is_float, is_traced


def check_loss(
    caller: str, name: str, key: object, loss: object, params: PyTree, *more: str
) -> None:
    """`more` names the arguments of `loss` that follow the parameters."""
    if not hasattr(key, "dtype"):
        raise TypeError(f"`key` must be a key, such as jax.random.key(0), not {type(key).__name__}")
    if not callable(loss):
        raise TypeError(f"`{name}` must be a function, not {type(loss).__name__}")
    if is_traced((key, params)):
        raise TypeError(f"`{caller}` runs a Python loop, so it cannot go under jit, vmap or grad")
    if not jax.tree.leaves(params):
        raise ValueError("`params` holds no arrays")
    for path, leaf in jax.tree.leaves_with_path(params):
        if not isinstance(leaf, float) and not is_float(leaf):
            raise TypeError(
                f"`params{jax.tree_util.keystr(path)}` must be floating-point, not {leaf!r}. "
                "Close over whatever is not to be optimised."
            )
    try:
        signature = inspect.signature(loss, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    names = ("key", "params", *more)
    call = f"`{name}` is called as {name}({', '.join(names)})"
    try:
        bound = signature.bind(*names).arguments
    except TypeError as error:
        raise TypeError(f"{call}: {error}") from None
    if bound.get("key") == "params":
        raise TypeError(f"{call}, with the key first, but its signature is {signature}")


def as_scalar(name: str, value: jax.Array) -> jax.Array:
    if not is_float(value) or value.shape:
        found = describe(value) if hasattr(value, "dtype") else type(value).__name__
        raise TypeError(
            f"`{name}` must return a real scalar, such as an estimate's `log_value`, not {found}"
        )
    return value


def strongly_typed(tree: PyTree) -> PyTree:
    """Arrays with no weak types, which would change after a step and compile the loop again."""
    arrays = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, arrays)


def describe(array: jax.Array) -> str:
    return f"{array.dtype}{list(array.shape)}"
