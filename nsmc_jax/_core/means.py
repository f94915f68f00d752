"""Weighted means over particles, in which a particle without weight is ignored."""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import real


def weighted_mean(values: jax.Array, weights: jax.Array | float = 1.0) -> jax.Array:
    """Along the last axis. `weights` may be a mask, and a value without weight may be NaN."""
    terms = jnp.where(weights > 0, values * weights, 0).astype(real())
    return terms.sum(axis=-1) / jnp.broadcast_to(weights, terms.shape).sum(axis=-1, dtype=real())


def weighted_moments(rows: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The rows' means, and their covariance matrix."""
    means = weighted_mean(rows, weights)
    centred = rows - means[:, None]
    return means, weighted_mean(centred[:, None] * centred, weights)
