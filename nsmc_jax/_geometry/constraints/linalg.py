"""Scaling and factorisation for matrices whose entries span many orders of magnitude."""

from typing import NamedTuple

import numpy as np
import scipy  # Its subpackages load on first use.

EPS = float(np.finfo(np.float64).eps)
MARGIN = 4.0  # A quantity counts as zero within this many times its rounding error.

# Entries of a row within this ratio cost at most three digits, so the columns are left unscaled.
_WELL_SCALED = 1024
# Means undo any scaling of rows and columns; medians then discount stray tiny entries.
_MEAN_SWEEPS, _MEDIAN_SWEEPS = 16, 4
_MAX_SCALE_EXPONENT = 500  # The square of a scale must stay within float64.
# A computed null vector is less exact than the data: its small entries may be mere noise, and a
# row may miss zero by many times its own rounding error.
_NULL_NOISE, _NULL_MARGIN = 1e-12, 1e5
_MAX_SVD_CONDITION = 1e6  # Up to this, a plain SVD keeps ten digits of every singular value.


class Rows(NamedTuple):
    """`A x <= b`, with a bound on the rounding error of every entry."""

    A: np.ndarray
    b: np.ndarray
    A_error: np.ndarray
    b_error: np.ndarray

    def slack(self, x: np.ndarray) -> np.ndarray:
        return self.b - self.A @ x

    def slack_error(self, x: np.ndarray) -> np.ndarray:
        return self.b_error + self.A_error @ np.abs(x)

    def contradictions(self) -> np.ndarray:
        """Which rows say that zero is less than a negative number."""
        return ~self.A.any(axis=1) & (self.b < -MARGIN * self.b_error)

    def take(self, rows: np.ndarray | np.bool_) -> "Rows":
        return Rows(*(part[rows] for part in self))

    def normalised(self) -> tuple["Rows", np.ndarray]:
        """The rows at about unit size, and the powers of two that they were divided by."""
        powers = row_exponents(self.A)
        return Rows(*(np.ldexp(part.T, -powers).T for part in self)), powers


def exponent(x: np.ndarray) -> np.ndarray:
    """The e with 2^e <= |x| < 2^(e+1), and 0 for 0. Scaling by a power of two is exact."""
    return np.where(x == 0, 0, np.frexp(x)[1] - 1)


def row_exponents(A: np.ndarray) -> np.ndarray:
    return exponent(np.abs(A).max(axis=1, initial=0))


def scale_rows(A: np.ndarray, b: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both sides of each row, times 2 to its power."""
    return np.ldexp(A, powers[:, None]), np.ldexp(b, powers)


def column_scales(A: np.ndarray) -> np.ndarray:
    """Powers of two for the columns that even out the entries within each row."""
    A = A[np.count_nonzero(A, axis=1) > 1]
    (row, column), shift = A.nonzero(), np.zeros(A.shape[1])
    sizes = np.abs(A)
    if np.all(sizes.max(axis=1) < _WELL_SCALED * sizes.min(axis=1, where=A != 0, initial=np.inf)):
        return 2**shift
    logs, used = np.log2(sizes[row, column]), np.unique(column)
    for middle in [scipy.ndimage.mean] * _MEAN_SWEEPS + [scipy.ndimage.median] * _MEDIAN_SWEEPS:
        scaled = logs + shift[column]
        shift[used] -= middle(scaled - middle(scaled, row, np.arange(len(A)))[row], column, used)
    return 2 ** np.clip(np.round(shift), -_MAX_SCALE_EXPONENT, _MAX_SCALE_EXPONENT)


def _rank(A: np.ndarray, values: np.ndarray, error: float) -> int:
    """From A's singular values or pivots, largest first, and its entries' absolute error."""
    return int(np.sum(values > MARGIN * np.sqrt(max(A.shape)) * max(error, EPS * values[0])))


def pivots(A: np.ndarray, error: float = EPS) -> tuple[np.ndarray, np.ndarray]:
    """A largest set of independent columns, and the rest, given the entries' absolute error."""
    if not A.any():
        return np.arange(0), np.arange(A.shape[1])
    R, order = scipy.linalg.qr(A, mode="r", pivoting=True)
    rank = _rank(A, np.abs(np.diag(R)), error)
    return np.sort(order[:rank]), np.sort(order[rank:])


def null_part(A: np.ndarray, error: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """The projection of x on the null space of A, or None if it has none beyond rounding."""
    if not A.any():
        return x
    _, values, basis = np.linalg.svd(A, full_matrices=len(A) < len(x))
    basis = basis[_rank(A, values, error.max()) :]
    part = basis.T @ (basis @ x)
    if np.linalg.norm(part) < np.linalg.norm(x) / 2:
        return None
    # Bad scaling can make a row look like zero, so each must also cancel against its own terms.
    for candidate in (part, np.where(np.abs(part) > _NULL_NOISE * np.abs(part).max(), part, 0)):
        if np.all(np.abs(A @ candidate) <= _NULL_MARGIN * error @ np.abs(candidate)):
            return candidate
    return None


def whitening(A: np.ndarray) -> np.ndarray:
    """A triangular T for which A T has orthonormal columns."""
    R = np.linalg.qr(A, mode="r")
    return scipy.linalg.solve_triangular(R, np.eye(A.shape[1]), check_finite=False)


def orthogonalise(M: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """M V with orthogonal columns, and the rotation V. A column is zero if it is out of range."""
    if np.all(np.count_nonzero(M, axis=1) <= 1):
        return M, np.eye(M.shape[1])
    U, values, Vt = np.linalg.svd(M, full_matrices=False)
    if values[0] < _MAX_SVD_CONDITION * values[-1]:
        return U * values, Vt.T
    # The volume is the product of the singular values, and only Jacobi's method keeps the small
    # ones of a matrix with graded rows and columns.
    jacobi = scipy.linalg.lapack.dgejsv
    values, U, V, work, _, info = jacobi(M, joba=2, jobu=0, jobv=0, jobr=0, jobt=0, jobp=1)
    return U * (values * (0 if info else work[0] / work[1])), V


def lengths(M: np.ndarray, axis: int) -> np.ndarray:
    """Euclidean norms that neither overflow nor underflow."""
    return np.hypot.reduce(M, axis=axis, initial=0.0)
