"""Means over particles, some of which do not count."""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import real
from nsmc_jax._core.kernels import reduce_together


def weighted_mean(values: jax.Array, weights: jax.Array | float = 1.0) -> jax.Array:
    """Along the last axis. `weights` may be a mask, and a value without weight may be NaN."""
    terms = jnp.where(weights > 0, values * weights, 0).astype(real())
    weights = jnp.broadcast_to(weights, terms.shape).astype(real())
    total, weight = reduce_together(sums=(terms, weights), axis=terms.ndim - 1)
    return total / weight


def relative_weights(logs: jax.Array) -> jax.Array:
    """exp(logs), scaled so that the largest is 1."""
    # `argmax` compiles to one kernel, and `max` to as many as four.
    return jnp.exp(logs - logs[jnp.argmax(logs)])
