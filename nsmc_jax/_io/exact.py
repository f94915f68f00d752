"""Whitening points as they are written, where float64 would lose their shape."""

import decimal
from fractions import Fraction

import numpy as np

_FIRST_DIGITS = 64  # They double until they suffice.
_SPARE_DIGITS = 24  # What cancellation must leave: the 16 of float64, and a margin.
_SHORT_DIGITS = 256  # The work of a product is counted as linear up to here, and then quadratic.
_MOST_WORK = 2**30  # in digits of all products: a few seconds


def whiten_exactly(words: np.ndarray, rank: int) -> tuple[np.ndarray, ...] | None:
    """Points as `center + whitened @ stretch.T`, or None if that is too much work.

    A row of `words` is a weight and the weighted point. The columns of `whitened` are orthonormal.
    """
    digits = _FIRST_DIGITS
    while words.size * rank * digits * max(1, digits // _SHORT_DIGITS) <= _MOST_WORK:
        with decimal.localcontext(decimal.Context(digits)):
            rows = np.vectorize(_as_decimal, otypes=[object])(words)
            found = _gram_schmidt(rows[:, 1:] / rows[:, :1], rank, digits)
        if found is not None:
            return tuple(np.array(part, float) for part in found)
        digits *= 2
    return None


def _as_decimal(word: str) -> decimal.Decimal:
    top, bottom = Fraction(word).as_integer_ratio()
    return decimal.Decimal(top) / bottom


def _gram_schmidt(points: np.ndarray, rank: int, digits: int) -> tuple[np.ndarray, ...] | None:
    """None if too few digits are left of some column.

    The longest goes first, so `stretch` is well conditioned but for the sizes of its columns, and
    keeps its determinant when it is rounded.
    """
    center = points.sum(axis=0) / len(points)
    left, sizes, whitened, stretch = points - center, np.abs(points).max(axis=0), [], []
    for _ in range(rank):
        squares = (left * left).sum(axis=0)
        length = squares[longest := squares.argmax()].sqrt()
        if not length > sizes[longest].scaleb(_SPARE_DIGITS - digits):
            return None
        whitened.append(left[:, longest] / length)
        stretch.append(whitened[-1] @ left)
        left = left - np.outer(whitened[-1], stretch[-1])
        left[:, longest] = decimal.Decimal(0)
    return center, np.transpose(whitened), np.transpose(stretch)
