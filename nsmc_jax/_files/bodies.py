"""From the table in a file to a body."""

import os
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from nsmc_jax._constraints import Reduced, reduce_constraints
from nsmc_jax._constraints.classify import MAX_LOG_ERROR
from nsmc_jax._constraints.linalg import EPS, lengths, orthogonalise, whitening
from nsmc_jax._constraints.reduce import MAX_CONDITION, safe_range
from nsmc_jax._files.cdd import Table, parse
from nsmc_jax._files.text import PolytopeFileError
from nsmc_jax._status import Status


class Points(NamedTuple):
    """The hull of `shift + matrix @ point`, or of the points themselves if those are None."""

    points: np.ndarray
    matrix: np.ndarray | None
    shift: np.ndarray | None


def read_polytope(path: str | os.PathLike[str]) -> Any:
    """The body in a cdd or lrs file: inequalities (.ine) or vertices (.ext).

    Inequalities give a `Polytope`, prepared as by `Polytope.from_constraints`. Vertices give a
    `ConvexHull`, inside an `Affine` where the working precision needs them centred and rounded.
    An empty, flat or unbounded set is a `Polytope` whose estimates have that status.

    Raises `OSError` if the file cannot be opened, and `PolytopeFileError`, a `ValueError` that
    names the line, if it is malformed or over the limits.
    """
    return build(parse(os.fsdecode(path)))


def build(table: Table) -> Any:
    """The body in the working precision."""
    from nsmc_jax._bodies.polytope import Polytope

    prepared = prepare(table, jax.dtypes.canonicalize_dtype(float))
    if isinstance(prepared, Reduced):
        return Polytope._from_reduced(prepared)

    from nsmc_jax._bodies.affine import Affine
    from nsmc_jax._bodies.hull import ConvexHull

    hull = ConvexHull(prepared.points)
    if prepared.matrix is None or prepared.shift is None:
        return hull
    return Affine(hull, prepared.matrix, prepared.shift)


def prepare(table: Table, dtype: DTypeLike) -> Reduced | Points:
    """The body as float64 arrays that `dtype` can hold."""
    infinite = np.isinf(table.mantissas)
    if not table.vertices:
        infinite[~table.linearity, 0] = False
    _refuse(table, infinite.any(axis=1), "only the first number of an inequality may be infinite")
    with np.errstate(all="ignore"):
        return _vertices(table, dtype) if table.vertices else _inequalities(table, dtype)


def _refuse(table: Table, rows: np.ndarray, reason: str) -> None:
    if rows.any():
        raise PolytopeFileError(table.path, table.lines[np.argmax(rows)], reason)


def _defective(table: Table, status: Status) -> Reduced:
    """A stand-in of the right dimension for a set that has no inequalities to give."""
    dim = table.mantissas.shape[1] - 1
    return Reduced(np.zeros((1, dim)), -np.ones(1), None, None, status)


def _inequalities(table: Table, dtype: DTypeLike) -> Reduced:
    nonzero = table.mantissas != 0
    top = np.where(nonzero, table.exponents, -(2**20)).max(axis=1, keepdims=True)
    bottom = np.where(nonzero, table.exponents, 2**20).min(axis=1, keepdims=True)
    powers = table.exponents - np.where((top > 900) | (bottom < -900), (top + bottom) // 2, 0)
    if np.any(np.abs(powers[nonzero]) > 1000):
        return _defective(table, Status.PRECISION)
    rows = np.ldexp(table.mantissas, powers)
    A, b, equal = 0.0 - rows[:, 1:], rows[:, 0], table.linearity
    bounds = (0, None) if table.nonnegative else None
    reduced = reduce_constraints(A[~equal], b[~equal], A[equal], b[equal], bounds, dtype=dtype)
    if reduced.status == Status.FLAT and _merges_numbers(table):
        return reduced._replace(status=Status.PRECISION)
    return reduced


def _merges_numbers(table: Table) -> bool:
    """Whether float64 rounds two different numbers of the file to one, as 1e20 and 1e20 + 1."""
    seen: dict[tuple[float, int], str] = {}
    sizes = zip(np.abs(table.mantissas).flat, table.exponents.flat, strict=True)
    for word, size in zip(table.words, sizes, strict=True):
        other = seen.setdefault(size, word)
        if other != word and size[0] < np.inf and abs(Fraction(other)) != abs(Fraction(word)):
            return True
    return False


def _vertices(table: Table, dtype: DTypeLike) -> Reduced | Points:
    rows = np.ldexp(table.mantissas, table.exponents)
    point, ray = rows[:, 0] == 1, table.mantissas[:, 0] == 0
    _refuse(table, ~point & ~ray, "a row must start with 1 for a point or 0 for a ray")
    _refuse(table, point & table.linearity, "linearity names this row, but it is not a ray")
    if table.mantissas[ray].any():
        return _defective(table, Status.UNBOUNDED)
    if not point.any():
        return _defective(table, Status.FLAT if len(rows) else Status.EMPTY)

    points = rows[point, 1:]
    count, dim = points.shape
    center = points.mean(axis=0)
    spread = np.abs(points - center).max(axis=0)
    scaled = (points - center) / spread
    if count <= dim:
        return _defective(table, Status.FLAT)
    error = offset = condition = np.inf
    if np.isfinite(scaled).all():
        values = np.linalg.svd(scaled, compute_uv=False)
        offset = np.max(np.abs(points).max(axis=0) / spread)
        condition = values[0] / values[-1]
        error = dim * offset * condition
    if not error * EPS <= MAX_LOG_ERROR:
        return _defective(table, Status.PRECISION if _spans(table, point) else Status.FLAT)

    limit = safe_range(dtype)
    sized = max(spread.max(), 1 / spread.min()) <= limit**0.25
    precise = error * np.finfo(dtype).eps <= 5e-5
    if sized and precise and condition <= MAX_CONDITION and offset <= 1e4:
        return Points(points, None, None)
    T = whitening(scaled / np.sqrt(count))
    try:
        matrix, rotation = orthogonalise(spread[:, None] * np.linalg.inv(T).T)
    except np.linalg.LinAlgError:
        return _defective(table, Status.PRECISION)
    sizes = lengths(matrix, 0)
    if not max(sizes.max(), 1 / sizes.min(), np.abs(center).max()) <= limit:
        return _defective(table, Status.PRECISION)
    return Points(scaled @ T @ rotation, matrix, center)


def _spans(table: Table, point: np.ndarray) -> bool:
    """Whether the points as written span the space, by exact elimination modulo a prime."""
    prime = 2**31 - 19
    ratios = (Fraction(word).as_integer_ratio() for word in table.words)
    residues = [top * pow(bottom, prime - 2, prime) % prime for top, bottom in ratios]
    rows = np.array(residues, np.int64).reshape(table.mantissas.shape)[point]
    while rows.shape[1]:
        if not rows[:, 0].any():
            return False
        pivot = rows[np.argmax(rows[:, 0])]
        rows = (rows[:, 1:] * pivot[0] - rows[:, :1] * pivot[1:]) % prime
    return True
