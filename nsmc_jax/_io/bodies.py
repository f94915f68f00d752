"""From the table in a file to a body."""

import decimal
import os
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nsmc_jax._bodies.affine import Affine
from nsmc_jax._bodies.base import Body
from nsmc_jax._bodies.hull import ConvexHull
from nsmc_jax._bodies.polytope import Polytope
from nsmc_jax._core.arrays import real
from nsmc_jax._geometry.constraints import (
    MAX_CAST_ERROR,
    MAX_CONDITION,
    MAX_OFFSET,
    Reduced,
    castable,
    reduce_constraints,
    safe_range,
)
from nsmc_jax._geometry.constraints.classify import MAX_LOG_ERROR
from nsmc_jax._geometry.constraints.linalg import EPS, orthogonalise
from nsmc_jax._io.cdd import PolytopeFile, parse
from nsmc_jax._io.text import PolytopeFileError, split_number
from nsmc_jax._status import Status

# An error in the log volume that float32 could not show, and so not worth exact arithmetic.
_NEGLIGIBLE = 1e-7
# In powers of two, of which float64 has 1023. A row with an entry beyond the first is rescaled,
# and one that then has an entry beyond the second cannot be held.
_RESCALE_EXPONENT, _MAX_EXPONENT = 900, 1000
_PRIME = 2**31 - 19  # Large, so that it seldom divides a minor, but products still fit int64.
# Where float64 would lose the points' shape, they are whitened as written, in decimal arithmetic.
_FIRST_DIGITS = 64  # The digits double until they suffice.
_SPARE_DIGITS = 24  # What cancellation must leave: the 16 of float64, and a margin.
_SHORT_DIGITS = 256  # The work of a product is counted as linear up to here, and then quadratic.
_MOST_WORK = 2**30  # in digits of all products: a few seconds


class PointCloud(NamedTuple):
    """The hull of `shift + matrix @ point`, or of the points themselves if those two are None."""

    points: np.ndarray
    matrix: np.ndarray | None = None
    shift: np.ndarray | None = None


def read_polytope(path: str | os.PathLike[str], *, implied_equalities: bool = False) -> Body:
    """The body in a cdd or lrs file: inequalities (.ine) or vertices (.ext).

    Args:
        path: The name of the file.
        implied_equalities: Measure the set inside its affine hull, where it would be flat.

    Returns:
        For inequalities a `Polytope`, prepared as by `Polytope.from_constraints`. For vertices a
        `ConvexHull`, inside an `Affine` where they need centring and rounding. An empty, flat or
        unbounded set is a `Polytope` whose estimates have that status.

    Raises:
        OSError: If the file cannot be opened.
        PolytopeFileError: If it is malformed or over the limits. The message names the line.

    Example:
        >>> nsmc.read_polytope("examples/birkhoff5.ine").dim
        16
    """
    return build(parse(os.fsdecode(path)), implied_equalities)


def build(table: PolytopeFile, implied: bool) -> Body:
    """The body in the working precision."""
    prepared = prepare(table, real(), implied)
    if isinstance(prepared, Reduced):
        return Polytope._from_reduced(prepared)
    points, matrix, shift = prepared
    return ConvexHull(points) if matrix is None else Affine(ConvexHull(points), matrix, shift)


def prepare(table: PolytopeFile, dtype: DTypeLike, implied: bool = False) -> Reduced | PointCloud:
    """The body as float64 arrays that `dtype` can hold."""
    infinite = np.isinf(table.mantissas)
    if not table.vertices:
        infinite[~table.linearity, 0] = False
    _refuse(table, infinite.any(axis=1), "only the first number of an inequality may be infinite")
    with np.errstate(all="ignore"):
        return (_vertices if table.vertices else _inequalities)(table, dtype, implied)


def _refuse(table: PolytopeFile, rows: np.ndarray, reason: str) -> None:
    if rows.any():
        raise PolytopeFileError(table.path, int(table.lines[np.argmax(rows)]), reason)


def _defective(table: PolytopeFile, status: Status) -> Reduced:
    """A placeholder of the right dimension for a set that has no inequalities to give."""
    dim = table.mantissas.shape[1] - 1
    return Reduced(np.zeros((1, dim)), -np.ones(1), None, None, status)


def _inequalities(table: PolytopeFile, dtype: DTypeLike, implied: bool) -> Reduced:
    nonzero = table.mantissas != 0
    # A zero has the exponent 0, which must not count as its row's largest or smallest.
    exponents = np.ma.masked_array(table.exponents, ~nonzero)
    top, bottom = (x.filled(0)[:, None] for x in (exponents.max(axis=1), exponents.min(axis=1)))
    extreme = np.maximum(top, -bottom) > _RESCALE_EXPONENT
    powers = table.exponents - np.where(extreme, (top + bottom) // 2, 0)
    if np.any(np.abs(powers[nonzero]) > _MAX_EXPONENT):
        return _defective(table, Status.PRECISION)
    rows = np.ldexp(table.mantissas, powers)
    A, b, equal = 0.0 - rows[:, 1:], rows[:, 0], table.linearity
    bounds = (0, None) if table.nonnegative else None
    system = A[~equal], b[~equal], A[equal], b[equal], bounds
    implied = implied and not _loses_differences(table)
    reduced = reduce_constraints(*system, dtype=dtype, implied=implied)
    if reduced.status == Status.FLAT and _loses_differences(table):
        return reduced._replace(status=Status.PRECISION)
    return reduced


def _loses_differences(table: PolytopeFile) -> bool:
    """Whether float64 rounds two different numbers of the file to one, as 1e20 and 1e20 + 1."""
    sizes = {word.lstrip("+-") for word in set(table.words) if "inf" not in word}
    return len(set(map(split_number, sizes))) < len(set(map(Fraction, sizes)))


def _vertices(table: PolytopeFile, dtype: DTypeLike, implied: bool) -> Reduced | PointCloud:
    weights, powers, is_point = table.mantissas[:, :1], table.exponents, table.mantissas[:, 0] > 0
    _refuse(table, weights < 0, "a row starts with 1 for a point (or its weight), or 0 for a ray")
    points = np.ldexp(table.mantissas / weights, powers - powers[:, :1])[is_point, 1:]
    # A point that `linearity` names may take a negative weight, which makes a cone of the rest.
    cone = table.linearity[is_point].any() and np.ptp(points, 0).any()
    if cone or table.mantissas[~is_point].any():
        return _defective(table, Status.UNBOUNDED)
    if not is_point.any():
        return _defective(table, Status.FLAT if len(is_point) else Status.EMPTY)
    words = np.array(table.words, object).reshape(powers.shape)[is_point]
    found = _round_points(points, words, dtype, implied)
    return _defective(table, found) if isinstance(found, Status) else found


def _round_points(
    points: np.ndarray, words: np.ndarray, dtype: DTypeLike, implied: bool
) -> PointCloud | Status:
    """Centre and whiten the points if `dtype` needs that. `words` are their rows as written."""
    count, dim = points.shape
    center = points.mean(axis=0)
    rank = _rank(words) if implied else dim
    varies = np.ptp(points, axis=0) > 0
    spread = np.where(varies | (rank == dim), np.abs(points - center).max(axis=0), np.inf)
    scaled = (points - center) / spread
    if not 0 < rank < count:
        return Status.FLAT
    error = offset = condition = np.inf
    if np.isfinite(scaled).all():
        whitened, values, axes = np.linalg.svd(scaled, full_matrices=False)
        offset = np.max(np.abs(points).max(axis=0) / spread)
        condition = values[0] / values[rank - 1]
        error = rank * offset * condition
    exact = None
    if not error * EPS <= _NEGLIGIBLE:
        if _rank(words) != rank:
            return Status.FLAT
        exact = _whiten_exactly(words, rank)
        if exact is None and not error * EPS <= MAX_LOG_ERROR:
            return Status.PRECISION

    in_range = max(spread.max(), 1 / spread.min()) <= safe_range(dtype) ** 0.25
    precise = error * np.finfo(dtype).eps <= MAX_CAST_ERROR
    if rank == dim and in_range and precise and condition <= MAX_CONDITION and offset <= MAX_OFFSET:
        return PointCloud(points)
    if exact is None:
        stretch = np.where(varies, spread, 0)[:, None] * axes[:rank].T * values[:rank]
    else:
        center, whitened, stretch = exact
    if not castable(stretch, center, np.float64):
        return Status.PRECISION
    matrix, rotation = orthogonalise(stretch / np.sqrt(count))
    if not castable(matrix, center, dtype):
        return Status.PRECISION
    return PointCloud(np.sqrt(count) * whitened[:, :rank] @ rotation, matrix, center)


def _rank(words: np.ndarray) -> int:
    """The dimension that the points span as written, by exact elimination modulo a prime."""
    ratios = (Fraction(word).as_integer_ratio() for word in words.flat)
    residues = [top * pow(bottom, _PRIME - 2, _PRIME) % _PRIME for top, bottom in ratios]
    rows, rank = np.array(residues, np.int64).reshape(words.shape), -1
    while rows.any():
        row, column = np.unravel_index(rows.argmax(), rows.shape)
        rows = (rows * rows[row, column] - rows[:, column, None] * rows[row]) % _PRIME
        rank += 1
    return rank


def _whiten_exactly(words: np.ndarray, rank: int) -> tuple[np.ndarray, ...] | None:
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
