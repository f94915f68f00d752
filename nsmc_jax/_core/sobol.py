"""Sobol sets and Korobov lattices, as 32-bit fractions, as points and as directions."""

import functools

import jax
import numpy as np

from nsmc_jax._core.random import draw_bits, to_directions, to_normal, to_uniform

_MOST_DIMENSIONS = 21_201  # for which SciPy has direction numbers
_MULTIPLIERS = 128  # that are tried for a lattice


def sobol_sets(key: jax.Array, dim: int, count: int, sets: int) -> jax.Array:
    """Randomised sets in the unit cube. Column `i * sets + j` is point i of set j."""
    # A digital shift keeps a set's structure, and a jitter within its cells averages out what the
    # shift's last bits would add to all points alike.
    bits = draw_bits(key, (dim, sets + count))
    shifts, jitter = bits[:, None, :sets], bits[:, sets:] // count
    return to_uniform((sobol(dim, count) ^ jitter)[..., None] ^ shifts).reshape(dim, -1)


@functools.cache
def korobov(dim: int, count: int) -> np.ndarray:
    """As `sobol`: the multiples of (1, a, a², ...), for the a with the least worst-case error."""

    def lattice(a: int, dim: int) -> np.ndarray:
        return np.outer([pow(a, k, count) for k in range(dim)], np.arange(count)) % count / count

    def error(a: int) -> float:
        u = lattice(a, min(dim, 32))
        return np.prod(1 + 2 * np.pi**2 / len(u) * (u * (u - 1) + 1 / 6), axis=0).mean()

    tried = np.unique(np.linspace(0, count / 2, _MULTIPLIERS).astype(int) | 1).tolist()
    return (lattice(min(tried, key=error), dim) * 2.0**32).astype(np.uint32)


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
