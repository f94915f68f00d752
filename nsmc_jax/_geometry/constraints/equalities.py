"""Elimination of equalities, both those that are stated and those that inequalities force."""

from typing import NamedTuple

import numpy as np
import scipy

from nsmc_jax._geometry.constraints.classify import HIGHS_ZERO, Classification, classify
from nsmc_jax._geometry.constraints.linalg import (
    EPS,
    MARGIN,
    Rows,
    null_part,
    pivots,
    row_exponents,
    scale_rows,
)
from nsmc_jax._status import Status

_MAX_SLACK = 1e-3  # A low cap on each slack spreads a programme's reward over many rows at once.
_REFINEMENTS = 2  # Iterative refinement repairs what an explicit inverse loses.
# A redundant equality is met only as well as the others were solved, so it gets a wider margin.
_RESIDUAL_MARGIN = 16 * MARGIN
_MAX_CONDITION = 1e11  # Beyond this, fewer than five digits of the solved variables are sure.


class Subspace(NamedTuple):
    """The points `origin + basis @ u`, and the inequalities in terms of u."""

    rows: Rows
    basis: np.ndarray
    origin: np.ndarray
    status: Status


def restrict(
    A: np.ndarray, b: np.ndarray, E: np.ndarray, f: np.ndarray, implied: bool
) -> tuple[Subspace, Classification]:
    """`A x <= b` inside `E x = f`, and if `implied` inside the equalities that it forces too."""
    subspace = eliminate(A, b, E, f)
    if subspace.status != Status.OK:
        return subspace, Classification(subspace.status)
    # Rows are forced if a positive combination of them cancels and all can be tight at once.
    # HiGHS proposes one for them all, and any that it misses turn up in certificates of flatness.
    found, multipliers = None, _propose(A, b, E, f) if implied else np.zeros(len(b))
    while True:
        forced = _cancelling(subspace.rows, multipliers)
        more = np.vstack([E, A[forced]]), np.append(f, b[forced])
        if forced.any() and (smaller := eliminate(A, b, *more)).status == Status.OK:
            subspace, (E, f) = smaller, more
        elif found is not None:
            return subspace, Classification(Status.PRECISION)
        found = classify(subspace.rows)
        if not implied or found.status != Status.FLAT or found.certificate is None:
            return subspace, found
        multipliers = found.certificate


def _propose(A: np.ndarray, b: np.ndarray, E: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Drop the rows that can be given some slack. The duals then show why the rest cannot."""
    (m, n), sparse = A.shape, scipy.sparse
    E, f = scale_rows(E, f, -row_exponents(E))
    A_ub = sparse.hstack([sparse.csr_array(A), sparse.eye_array(m)])
    A_eq = sparse.hstack([sparse.csr_array(E), sparse.csr_array((len(E), m))])
    bounds, tight = [(None, None)] * n + [(0, _MAX_SLACK)] * m, np.ones(m, bool)
    while True:
        found = scipy.optimize.linprog(np.append(np.zeros(n), -1 * tight), A_ub, b, A_eq, f, bounds)
        if not found.success:
            return np.zeros(m)
        loose = tight & (found.x[n:] + found.slack > HIGHS_ZERO)
        if not loose.any():
            return -found.ineqlin.marginals * tight
        tight &= ~loose


def _cancelling(rows: Rows, multipliers: np.ndarray) -> np.ndarray:
    """The rows that keep their weight in the nearest combination that cancels."""
    used = (multipliers > 0) & rows.A.any(axis=1)
    rows, powers = rows.take(used).normalised()
    y = np.ldexp(multipliers[used], powers)
    exact = null_part(rows.A.T, rows.A_error.T, y)
    used[used] = exact is not None and exact.min(initial=0) >= 0 and exact > y / 2
    return used


def eliminate(A: np.ndarray, b: np.ndarray, E: np.ndarray, f: np.ndarray) -> Subspace:
    """Restrict `A x <= b` to `E x = f`, by solving for some variables in terms of the rest."""
    E, f = scale_rows(E, f, -row_exponents(E))
    solved, free = pivots(E)
    independent, _ = pivots(E[:, solved].T)
    B = E[np.ix_(independent, solved)]
    inverse = np.linalg.inv(B)

    # The last column is the origin and the others are the basis.
    target = np.column_stack([-E[:, free], f])
    X = inverse @ target[independent]
    for _ in range(_REFINEMENTS):
        X += inverse @ (target[independent] - B @ X)
    X_error = EPS * np.abs(inverse) @ (np.abs(B) @ np.abs(X) + np.abs(target[independent]))
    X_error += EPS**2 * np.abs(X).max(axis=0, initial=0) * (X != 0)
    X[np.abs(X) <= MARGIN * X_error] = 0

    def substitute(matrix: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.abs(matrix[:, solved])
        error = EPS * (np.abs(start) + size @ np.abs(X)) + size @ X_error
        return start - matrix[:, solved] @ X, error

    residual, error = substitute(E, target)
    unmet = np.abs(residual) > _RESIDUAL_MARGIN * error
    condition = np.prod([np.abs(M).sum(axis=0).max(initial=0) for M in (B, inverse)])
    if unmet[:, :-1].any() or condition > _MAX_CONDITION:
        status = Status.PRECISION
    else:
        status = Status.EMPTY if unmet.any() else Status.OK

    table, error = substitute(A, np.column_stack([-A[:, free], b]))
    reduced = np.where(np.abs(table) > MARGIN * error, -table, 0)[:, :-1]
    points = np.zeros((A.shape[1], len(free) + 1))
    points[solved], points[free, np.arange(len(free))] = X, 1
    rows = Rows(reduced, table[:, -1], error[:, :-1], error[:, -1])
    finite = all(np.isfinite(part).all() for part in (*rows, points))
    return Subspace(rows, points[:, :-1], points[:, -1], status if finite else Status.PRECISION)
