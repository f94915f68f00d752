"""Compiled programs for a run that the host drives.

Once compiled, a program depends on none of JAX's settings, which are local to a thread. So any
thread may call it.
"""

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import TypeAlias

import jax
import numpy as np
from jax.typing import DTypeLike

from nsmc_jax._core.arrays import PyTree, T
from nsmc_jax._core.devices import CompilerOptions
from nsmc_jax._core.workarounds import guarded

_Types: TypeAlias = tuple[jax.tree_util.PyTreeDef, tuple[tuple[tuple[int, ...], DTypeLike], ...]]
_KEPT_PROGRAMS = 96  # every program holds memory maps, and Linux caps their number

_epochs = itertools.count()


@jax.jit
def epoch() -> np.int32:
    """A number that changes with JAX's settings and when its caches are cleared.

    Under the caller's `jit` it is a tracer, even where all of their arguments are constants.
    """
    return np.int32(next(_epochs))


def compiled(
    fn: Callable[..., T], options: CompilerOptions, static: Hashable, *args: PyTree
) -> Callable[..., T]:
    """`fn(static, ·)`, for arguments like `args`."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple((x.shape, jax.dtypes.canonicalize_dtype(x.dtype, True)) for x in leaves)
    return _compile(fn, tuple(options.items()), static, (structure, types), int(epoch()))


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _compile(
    fn: Callable[..., T],
    options: tuple[tuple[str, PyTree], ...],
    static: Hashable,
    types: _Types,
    epoch: int,
) -> Callable[..., T]:
    """`epoch` is only part of the key in the cache."""
    program = jax.jit(guarded(fn), static_argnums=0)
    args = jax.tree.unflatten(types[0], itertools.starmap(jax.ShapeDtypeStruct, types[1]))
    return program.lower(static, *args).compile(dict(options))


@jax.jit
def on_device(tree: T) -> T:
    """Far quicker than `jax.device_put`, for many small arrays."""
    return jax.tree.map(jax.numpy.copy, tree)


def on_host(tree: T) -> T:
    """All the copies start at once, for an accelerator takes long to answer each."""
    return jax.tree.map(np.asarray, jax.device_get(tree))
