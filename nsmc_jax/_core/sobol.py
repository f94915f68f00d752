"""Sobol sets, as 32-bit fractions."""

import functools

import numpy as np

# Joe and Kuo's polynomials, as bits, and first direction numbers, for dimensions 2 to 6.
_JOE_KUO = [
    (0b11, [1]),
    (0b111, [1, 3]),
    (0b1011, [1, 3, 1]),
    (0b1101, [1, 1, 1]),
    (0b10011, [1, 1, 3, 3]),
]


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
