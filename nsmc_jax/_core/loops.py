"""Control flow for an accelerator, where each branch or traced trip count waits for the host.

There these functions do spare work instead of waiting, so that work must be harmless.
"""

from collections.abc import Callable

import jax
import numpy as np

from nsmc_jax._core.arrays import Array, T
from nsmc_jax._core.devices import by_device


def in_strides(
    start: Array, stop: Array, body: Callable[[jax.Array, T], T], state: T, size: int
) -> T:
    """`fori_loop`, except that an accelerator runs on to a whole multiple of `size` iterations."""
    if by_device(True, False):
        return jax.lax.fori_loop(start, stop, body, state)

    def stride(number: jax.Array, state: T) -> T:
        indices = start + number * size + np.arange(size, dtype=np.int32)
        return jax.lax.scan(lambda state, index: (body(index, state), None), state, indices)[0]

    return jax.lax.fori_loop(np.int32(0), -((start - stop) // size), stride, state)


def if_needed(needed: Array, work: Callable[[], T], otherwise: T) -> T:
    """`cond`, except that an accelerator always does the work."""
    return jax.lax.cond(needed, work, lambda: otherwise) if by_device(True, False) else work()
