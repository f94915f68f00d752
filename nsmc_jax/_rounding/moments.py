"""Changes of frame estimated from samples, shrunk by how well two halves of the sample agree."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import matmul, namespace


def shrunk(halves: jax.Array) -> jax.Array:
    """The mean of two independent estimates, scaled down by the share of it that is noise."""
    mean = halves.mean(axis=0)
    signal = (halves[0] * halves[1]).sum() / ((mean**2).sum() + 1e-30)
    return mean * signal.clip(0, 1)


def outer_means(vectors: jax.Array, weights: jax.Array | float = 1.0) -> jax.Array:
    """The mean of weight * v vᵀ over the second last axis."""
    weighted = vectors * jnp.asarray(weights)[..., None]
    return matmul(jnp.swapaxes(weighted, -1, -2), vectors) / vectors.shape[-2]


def of_eigenvalues(fn: Callable[[jax.Array], jax.Array], symmetric: jax.Array) -> jax.Array:
    values, vectors = namespace(symmetric).linalg.eigh(symmetric)
    return matmul(vectors * fn(values), vectors.T)
