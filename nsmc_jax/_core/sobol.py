"""Sobol sets and rank-1 lattices, as 32-bit fractions, as points and as directions."""

import functools

import jax
import numpy as np

from nsmc_jax._core.random import draw_bits, to_directions, to_normal, to_uniform

_MOST_DIMENSIONS = 21_201  # for which SciPy has direction numbers
_MULTIPLIERS = 512  # that are tried for each coordinate of a lattice
_COUPLING = 0.1  # the most weight of a coordinate in the error that a lattice is built to minimise


def sobol_sets(key: jax.Array, dim: int, count: int, sets: int) -> jax.Array:
    """Randomised sets in the unit cube. Column `i * sets + j` is point i of set j."""
    # A digital shift keeps a set's structure, and a jitter within its cells averages out what the
    # shift's last bits would add to all points alike.
    bits = draw_bits(key, (dim, sets + count))
    shifts, jitter = bits[:, None, :sets], bits[:, sets:] // count
    return to_uniform((sobol(dim, count) ^ jitter)[..., None] ^ shifts).reshape(dim, -1)


@functools.cache
def rank_one_lattice(dim: int, count: int) -> np.ndarray:
    """As `sobol`: the multiples of one vector, modulo 1.

    Each component in turn is the one with the least worst-case error for periodic integrands. See
    Sloan, Kuo and Joe, "Constructing randomly shifted lattice rules in weighted Sobolev spaces".
    """
    steps, weight = np.arange(count), min(_COUPLING, 1 / dim)
    odd = np.random.default_rng(0).permutation(np.arange(1, max(count // 2, 2), 2))
    tried = np.sort(odd[:_MULTIPLIERS])
    kernel = (2 * np.pi**2 * ((steps / count - 1) * steps / count + 1 / 6)).astype(np.float32)
    kernels = kernel[np.outer(tried, steps) % count]
    vector, products = [1], 1 + weight * kernel
    for _ in range(1, dim):
        best = np.argmin(kernels @ products)
        vector.append(tried[best])
        products *= 1 + weight * kernels[best]
    return (np.outer(vector, steps) % count / count * 2.0**32).astype(np.uint32)


def sobol_directions(shifts: jax.Array, count: int) -> jax.Array:
    """Unit vectors by points and sets, from random 32-bit `shifts` of shape (dim, 1, sets)."""
    dim, _, sets = shifts.shape
    normals = to_normal(to_uniform(sobol(dim, count)[..., None] + shifts))
    return to_directions(normals.reshape(dim, -1)).reshape(count, sets, dim)


@functools.cache
def sobol(dim: int, count: int) -> np.ndarray:
    """An array of shape (dim, count), for a `count` that is a power of two."""
    if dim > _MOST_DIMENSIONS:
        raise ValueError(
            f"Sobol sets are limited to {_MOST_DIMENSIONS} dimensions, and `body` has {dim}; "
            "leave out sobol=True"
        )
    from scipy.stats import qmc  # This import is slow, and most problems do without it.

    return (qmc.Sobol(dim, scramble=False).random(count).T * 2.0**32).astype(np.uint32)
