"""Changes of frame estimated from samples, shrunk by how well two halves of the sample agree."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, matmul, namespace

_TINY = 1e-30  # keeps 0 / 0 from being NaN


def shrunk(halves: Array) -> jax.Array:
    """The mean of two independent estimates, scaled down by the share of it that is noise."""
    mean = (halves[0] + halves[1]) / 2
    signal, total = (halves[0] * halves[1]).sum(), (mean**2).sum()
    return mean * (signal / (total + _TINY)).clip(0, 1)


def outer_means(vectors: jax.Array, weights: jax.Array | float = 1.0) -> jax.Array:
    """The mean of weight * v vᵀ over the second last axis."""
    weighted = vectors * jnp.asarray(weights)[..., None]
    return matmul(jnp.swapaxes(weighted, -1, -2), vectors) / vectors.shape[-2]


def of_eigenvalues(fn: Callable[[jax.Array], jax.Array], symmetric: Array) -> jax.Array:
    """A function of a symmetric matrix. `fn` gets the eigenvalues in rising order."""
    values, vectors = namespace(symmetric).linalg.eigh(symmetric)
    return matmul(vectors * fn(values), vectors.T)
