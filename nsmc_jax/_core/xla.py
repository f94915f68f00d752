"""Compiled programs for a run that the host drives.

A program is compiled on a thread of its own, so that the next can be traced meanwhile. Once
compiled it depends on none of JAX's settings, which are local to a thread, so any may call it.
"""

import functools
import itertools
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import TypeAlias

import jax
import numpy as np

from nsmc_jax._core.arrays import PyTree, T
from nsmc_jax._core.devices import CompilerOptions
from nsmc_jax._core.threads import in_background
from nsmc_jax._core.workarounds import guarded

Program: TypeAlias = Callable[..., PyTree]
_Types: TypeAlias = tuple[jax.tree_util.PyTreeDef, tuple[tuple[tuple[int, ...], np.dtype], ...]]

# Set by the command line, to get `(fn, options, static, args)` compiled from a cache on disk.
store: Callable[[Program, CompilerOptions, Hashable, PyTree], Program] | None = None

_KEPT_PROGRAMS = 96  # every program holds memory maps, and Linux caps their number
_epochs = itertools.count()


@jax.jit
def epoch() -> np.int32:
    """A number that changes with JAX's settings and when its caches are cleared.

    Under the caller's `jit` it is a tracer, even where all of their arguments are constants.
    """
    return np.int32(next(_epochs))


@functools.cache
def _jitted(fn: Program) -> jax.stages.Wrapped:
    return jax.jit(guarded(fn), static_argnums=0)


def shapes(fn: Callable[..., T], static: Hashable, *args: PyTree) -> T:
    """The shapes of `fn(static, *args)`. The trace is kept for `start_compiling`."""
    return _jitted(fn).trace(static, *_abstract(_types(args))).out_info


def start_compiling(
    fn: Program, options: CompilerOptions, static: Hashable, *args: PyTree
) -> Future[Program]:
    """The future of `fn(static, ·)`, for arguments like `args`."""
    return _compile(fn, tuple(options.items()), static, _types(args), (int(epoch()), store))


@jax.jit
def on_device(tree: T) -> T:
    """Far quicker than `jax.device_put`, for many small arrays."""
    return jax.tree.map(jax.numpy.copy, tree)


def on_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _compile(
    fn: Program,
    options: tuple[tuple[str, PyTree], ...],
    static: Hashable,
    types: _Types,
    setting: Hashable,
) -> Future[Program]:
    """`setting` is only part of what the result is remembered by."""
    if store is None:
        lowered = _jitted(fn).lower(static, *_abstract(types))
        return in_background(lambda: lowered.compile(dict(options)))
    future: Future[Program] = Future()
    future.set_result(store(guarded(fn), dict(options), static, _abstract(types)))
    return future


def _types(tree: PyTree) -> _Types:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((kind.shape, kind.dtype) for kind in map(jax.typeof, leaves))


def _abstract(types: _Types) -> PyTree:
    return jax.tree.unflatten(types[0], [jax.ShapeDtypeStruct(*kind) for kind in types[1]])
