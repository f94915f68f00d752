"""The spread of annealed log weights, by which a schedule is judged."""

from typing import Any

import jax
import jax.numpy as jnp

AIM, TOO_SPREAD = 0.5, 2.0  # variances of the log weights


def mean_and_variance(values: jax.Array, near: Any = None) -> tuple[jax.Array, jax.Array]:
    """Of the finite values, in one pass about one that is `near` them; -inf is a lost particle."""
    near = values.max() if near is None else near
    near, finite = jnp.where(jnp.isfinite(near), near, 0), jnp.isfinite(values)
    offsets = jnp.where(finite, values - near, 0)
    count, total, squares = jnp.stack([finite, offsets, offsets**2]).sum(axis=1)
    mean = total / jnp.maximum(count, 1)
    return near + mean, jnp.maximum(squares / jnp.maximum(count, 1) - mean**2, 0)


def bulk_variance(values: jax.Array) -> jax.Array:
    """With the lowest eighth raised to the rest, and scaled so that it is right for normal values.

    A few particles stuck where the body is thin lose their weight, which harms nothing.
    """
    finite = jnp.isfinite(values)
    floor = jnp.sort(jnp.where(finite, values, jnp.inf), stable=False)[finite.sum() // 8]
    return mean_and_variance(jnp.where(finite, jnp.maximum(values, floor), values), floor)[1] / 0.8
