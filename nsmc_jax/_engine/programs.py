"""Compiling the engine's programs with no more effort than each repays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nsmc_jax._arrays import is_traced, on_cpu


@functools.cache
def _quick_options(level: int) -> dict[str, Any]:
    """Those of XLA's CPU options for faster compilation that this version knows."""
    wanted = {"xla_backend_optimization_level": level, "xla_cpu_use_fusion_emitters": False}
    known = {}
    for name, value in wanted.items() if on_cpu() else ():
        try:
            jax.jit(lambda x: x).lower(np.int32(0)).compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@jax.jit
def _probe() -> jax.Array:
    return jax.numpy.zeros((), bool)


def quick_jit(
    fn: Callable[..., Any], level: int, static: int | tuple[int, ...]
) -> Callable[..., Any]:
    """`jax.jit` for code that runs once an estimate, and so costs more to compile than to run.

    `level` is LLVM's optimisation level, and the arguments at `static` are static. Options can be
    given only to an outermost program, so inside the caller's `jit` this is plain `jax.jit`.
    """
    plain = jax.jit(fn, static_argnums=static)

    @functools.cache
    def quick() -> Callable[..., Any]:
        return jax.jit(fn, static_argnums=static, compiler_options=_quick_options(level))

    return lambda *args: (plain if is_traced((args, _probe())) else quick())(*args)
