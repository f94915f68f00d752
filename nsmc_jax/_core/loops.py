"""Control flow for an accelerator, which waits for the host at each branch and unforeseen turn.

It does spare work instead, so these are only for work that does no harm.
"""

from collections.abc import Callable

import jax
import numpy as np

from nsmc_jax._core.arrays import Array, T
from nsmc_jax._core.devices import by_device


def in_strides(
    start: Array, stop: Array, body: Callable[[jax.Array, T], T], state: T, size: int
) -> T:
    """`fori_loop`, which an accelerator runs on to a whole multiple of `size` turns."""
    if by_device(True, False):
        return jax.lax.fori_loop(start, stop, body, state)

    def stride(number: jax.Array, state: T) -> T:
        indices = start + number * size + np.arange(size, dtype=np.int32)
        return jax.lax.scan(lambda state, index: (body(index, state), None), state, indices)[0]

    return jax.lax.fori_loop(np.int32(0), -((start - stop) // size), stride, state)


def if_needed(needed: Array, work: Callable[[], T], otherwise: T) -> T:
    """`cond`, whose work an accelerator always does."""
    return jax.lax.cond(needed, work, lambda: otherwise) if by_device(True, False) else work()
