"""Compiled programs for a run that the host drives.

A program is compiled on a thread of its own, so that the next can be traced meanwhile. Once
compiled it depends on none of JAX's settings, which are local to a thread, so any may call it.
"""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from nsmc_jax._core.cpu import fenced

# Set by the command line, to get `(fn, static, options, args)` compiled from a cache on disk.
store: Callable[..., Callable[..., Any]] | None = None

_epochs = itertools.count()


@jax.jit
def epoch() -> Any:
    """A number that changes with JAX's settings and when its caches are cleared.

    Under the caller's `jit` it is a tracer, even where all of their arguments are constants.
    """
    return np.int32(next(_epochs))


@functools.cache
def _jitted(fn: Callable[..., Any]) -> Any:
    return jax.jit(fenced(fn), static_argnums=0)


def shapes(fn: Callable[..., Any], static: Any, *args: Any) -> Any:
    """The shapes of `fn(static, *args)`. The trace is kept for `start_compiling`."""
    return _jitted(fn).eval_shape(static, *_abstract(*_types(args)))


def start_compiling(fn: Callable[..., Any], options: Any, static: Any, *args: Any) -> Future:
    """The future of `fn(static, ·)`, for arguments like `args`, with the compiler's `options`."""
    return _compile(fn, tuple(options.items()), static, *_types(args), int(epoch()), store)


@jax.jit
def on_device(tree: Any) -> Any:
    """Far quicker than `jax.device_put`, for many small arrays."""
    return jax.tree.map(jax.numpy.copy, tree)


def on_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


# Every program holds memory maps, and Linux caps their number.
@functools.lru_cache(maxsize=96)
def _compile(
    fn: Any, settings: Any, static: Any, structure: Any, types: Any, _: int, store: Any
) -> Future:
    args, options = _abstract(structure, types), dict(settings)
    future: Future = Future()
    if store is not None:
        zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), args)
        future.set_result(store(fenced(fn), (0,), options, (static, *zeros)))
        return future
    worker = ThreadPoolExecutor(1)
    future = worker.submit(_jitted(fn).lower(static, *args).compile, options)
    worker.shutdown(wait=False)
    return future


def _types(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _abstract(structure: Any, types: Any) -> Any:
    return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in types])
