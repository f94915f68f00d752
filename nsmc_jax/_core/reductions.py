"""Reductions that compile to one kernel.

XLA's CPU back end splits an ordinary small reduction into as many as four kernels, each of which
takes as long to compile as any other. It leaves whole a reduction of several arrays at once.
"""

import jax
import numpy as np


def reduce_together(
    sums: tuple[jax.Array, ...] = (),
    maxima: tuple[jax.Array, ...] = (),
    unions: tuple[jax.Array, ...] = (),
    axis: int = 0,
) -> tuple[jax.Array, ...]:
    """Sums, maxima and bitwise ors, in that order, of arrays of one shape.

    The sums are taken term by term, so their rounding grows with their length.
    """
    joins = [jax.lax.add] * len(sums) + [jax.lax.max] * len(maxima)
    joins += [jax.lax.bitwise_or] * len(unions)
    starts = [np.zeros((), x.dtype) for x in sums]
    starts += [np.array(-np.inf, x.dtype) for x in maxima]
    starts += [np.zeros((), x.dtype) for x in unions]

    def join(left: tuple[jax.Array, ...], right: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return tuple(how(a, b) for how, a, b in zip(joins, left, right, strict=True))

    return jax.lax.reduce((*sums, *maxima, *unions), tuple(starts), join, (axis,))


@jax.custom_batching.custom_vmap
def any_in_batch(condition: jax.Array) -> jax.Array:
    """Whether `condition` holds anywhere, also in any other member of a `vmap`.

    A `while_loop` on it runs all members until the last is done, as it would anyway, but does not
    restore the state of those that are done after each step. Their steps must change nothing.
    """

    def join(left: tuple[jax.Array, ...], right: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # Two results that did not depend on each other would be made into one ordinary reduction.
        return left[0] | right[1], left[1] | right[0]

    return jax.lax.reduce((condition, condition), (False, False), join, range(condition.ndim))[0]


@any_in_batch.def_vmap
def _any_in_batch_vmap(_: int, batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(condition), False
