"""The spread of annealed log weights, by which a schedule is judged."""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import quantiles
from nsmc_jax._core.kernels import reduce_together

# The variance of standard normal values with their lowest eighth raised to the rest.
_BULK, _BULK_VARIANCE = 1 / 8, 0.8
# Two thirds of that of their top quarter, which errs on the side of more stages.
_TOP, _TOP_VARIANCE = 3 / 4, 0.16


def variance_near(values: jax.Array, near: jax.Array) -> jax.Array:
    """Of the finite values, in one pass about one that is `near` them; -inf is a lost particle."""
    finite = jnp.isfinite(values)
    offsets = jnp.where(finite, values - jnp.where(jnp.isfinite(near), near, 0), 0)
    count, total, squares = reduce_together(sums=(1.0 * finite, offsets, offsets**2))
    count = jnp.maximum(count, 1)
    return jnp.maximum(squares / count - (total / count) ** 2, 0)


def bulk_variance(values: jax.Array) -> jax.Array:
    """Without the lowest: particles stuck where the body is thin lose their weight harmlessly."""
    (floor,) = quantiles(values, _BULK)
    raised = jnp.where(values > -jnp.inf, jnp.maximum(values, floor), values)
    return variance_near(raised, floor) / _BULK_VARIANCE


def peak_variance(values: jax.Array) -> jax.Array:
    """Particles that end on a peak with little mass keep low weights, however well they mix.

    So the top quarter may speak for all, as long as the weights' effective share agrees.
    """
    (floor,) = quantiles(values, _TOP)
    top = variance_near(jnp.where(values >= floor, values, -jnp.inf), floor) / _TOP_VARIANCE
    weights = jnp.exp(values - values.max())
    count, total, squares = reduce_together(sums=(1.0 * jnp.isfinite(values), weights, weights**2))
    of_share = jnp.nan_to_num(jnp.log(count * squares / total**2))
    return jnp.maximum(jnp.minimum(bulk_variance(values), top), of_share)
