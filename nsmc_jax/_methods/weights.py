"""The spread of annealed log weights, by which a schedule is judged."""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import quantiles

AIM, TOO_SPREAD = 0.5, 2.0  # variances of the log weights


def variance_near(values: jax.Array, near: jax.Array) -> jax.Array:
    """Of the finite values, in one pass about one that is `near` them; -inf is a lost particle."""
    finite = jnp.isfinite(values)
    offsets = jnp.where(finite, values - jnp.where(jnp.isfinite(near), near, 0), 0)
    count, total, squares = jnp.stack([finite, offsets, offsets**2]).sum(axis=1)
    count = jnp.maximum(count, 1)
    return jnp.maximum(squares / count - (total / count) ** 2, 0)


def bulk_variance(values: jax.Array) -> jax.Array:
    """With the lowest eighth raised to the rest, and scaled so that it is right for normal values.

    A few particles stuck where the body is thin lose their weight, which harms nothing.
    """
    (floor,) = quantiles(values, 0.125)
    return (
        variance_near(jnp.where(values > -jnp.inf, jnp.maximum(values, floor), values), floor) / 0.8
    )


def top_variance(values: jax.Array) -> jax.Array:
    """From the top quarter alone, scaled to half as much again as is right for normal values."""
    (floor,) = quantiles(values, 0.75)
    return variance_near(jnp.where(values >= floor, values, -jnp.inf), floor) / 0.16


def effective_variance(values: jax.Array) -> jax.Array:
    """That of normal values whose weights would have the same effective share."""
    weights = jnp.exp(values - values.max())
    return jnp.nan_to_num(
        jnp.log(jnp.isfinite(values).sum() * (weights @ weights) / weights.sum() ** 2)
    )
