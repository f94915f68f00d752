"""Sobol sets and Korobov lattices, as 32-bit fractions, as points and as directions."""

import functools

import jax
import numpy as np

from nsmc_jax._core.random import draw_bits, to_directions, to_normal, to_uniform

# Joe and Kuo's polynomials, as bits, and first direction numbers, for dimensions 2 to 6.
_JOE_KUO = [
    (0b11, [1]),
    (0b111, [1, 3]),
    (0b1011, [1, 3, 1]),
    (0b1101, [1, 1, 1]),
    (0b10011, [1, 1, 3, 3]),
]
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
    if dim > 1 + len(_JOE_KUO):
        # This import takes a second, which the small bodies that use Sobol sets are spared.
        from scipy.stats import qmc

        return (qmc.Sobol(dim, scramble=False).random(count).T * 2.0**32).astype(np.uint32)
    numbers = [[1] * 32, *(_direction_numbers(*row) for row in _JOE_KUO)][:dim]
    points = np.zeros((dim, 1), np.uint32)
    for bit in range(count.bit_length() - 1):
        step = np.array([[m[bit] << (31 - bit)] for m in numbers], np.uint32)
        points = np.hstack([points, points[:, ::-1] ^ step])
    return points


def _direction_numbers(polynomial: int, first: list[int]) -> list[int]:
    numbers, degree = list(first), len(first)
    while len(numbers) < 32:
        taps = [numbers[-k] << k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1]
        numbers.append(int(np.bitwise_xor.reduce([numbers[-degree], *taps])))
    return numbers
