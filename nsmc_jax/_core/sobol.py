"""Sobol sets, as 32-bit fractions and as directions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.kernels import materialised
from nsmc_jax._core.random import to_directions, to_normal, to_uniform

# Joe and Kuo's polynomials, as bits, and first direction numbers, for dimensions 2 to 6.
_JOE_KUO = [
    (0b11, [1]),
    (0b111, [1, 3]),
    (0b1011, [1, 3, 1]),
    (0b1101, [1, 1, 1]),
    (0b10011, [1, 1, 3, 3]),
]


def sobol_directions(shifts: jax.Array, count: int) -> jax.Array:
    """Unit vectors by points and sets, from random 32-bit `shifts` of shape (dim, 1, sets).

    A circle and a sphere have maps from fewer coordinates, which keep a set far more even than
    normal quantiles do. Half a turn of the circle holds every line.
    """
    dim, _, sets = shifts.shape
    if dim not in (2, 3):
        normals = to_normal(to_uniform(sobol(dim, count)[..., None] + shifts))
        return to_directions(materialised(normals).reshape(dim, -1)).reshape(count, sets, dim)
    points = sobol(dim - 1, count)[..., None] // np.uint32(2 if dim == 2 else 1)
    turns, *heights = to_uniform(points + shifts[: dim - 1])
    circle = [jnp.cos(2 * np.pi * turns), jnp.sin(2 * np.pi * turns)]
    if dim == 2:
        return jnp.stack(circle, axis=-1)
    radii = 2 * jnp.sqrt(heights[0] * (1 - heights[0]))
    return jnp.stack([radii * circle[0], radii * circle[1], 2 * heights[0] - 1], axis=-1)


@functools.cache
def sobol(dim: int, count: int) -> np.ndarray:
    """Dimensions by points, for a `count` that is a power of two."""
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
