"""Compiling the engine's programs with no more effort than each repays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nsmc_jax._core.arrays import is_traced, on_cpu

# Set by the command line, to get `(fn, static, options, args)` compiled from a cache on disk.
store: Callable[..., Callable[..., Any]] | None = None


def _options(level: int | None) -> dict[str, Any]:
    """Those of the wanted CPU options that this version of XLA knows."""
    # Splitting one small operation among threads costs more than it gives.
    wanted: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    if level is not None:
        wanted |= {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    return {name: value for name, value in wanted.items() if on_cpu() and _known(name, value)}


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.int32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@jax.jit
def _probe() -> jax.Array:
    return jax.numpy.zeros((), bool)


def tuned_jit(
    fn: Callable[..., Any], level: int | None, static: tuple[int, ...]
) -> Callable[..., Any]:
    """`jax.jit` with options that suit a CPU. The arguments at `static` are static.

    `level` lowers LLVM's effort, for code that costs more to compile than to run. Options can be
    given only to an outermost program, so inside the caller's `jit` this is plain `jax.jit`.
    """
    plain = jax.jit(fn, static_argnums=static)

    @functools.cache
    def tuned() -> Callable[..., Any]:
        return jax.jit(fn, static_argnums=static, compiler_options=_options(level))

    def call(*args: Any) -> Any:
        if is_traced((args, _probe())):
            return plain(*args)
        if store is not None:
            program = store(fn, static, _options(level), args)
            return program(*(x for i, x in enumerate(args) if i not in static))
        return tuned()(*args)

    return call
