"""Elimination of equalities, both those that are stated and those that inequalities force."""

from typing import NamedTuple

import numpy as np
import scipy

from nsmc_jax._constraints.classify import Shape, classify
from nsmc_jax._constraints.linalg import EPS, MARGIN, Rows, null_part, pivots, row_exponents
from nsmc_jax._status import Status


class Hull(NamedTuple):
    """The points `origin + basis @ u`, and the inequalities in terms of u."""

    rows: Rows
    basis: np.ndarray
    origin: np.ndarray
    status: Status


def restrict(
    A: np.ndarray, b: np.ndarray, E: np.ndarray, f: np.ndarray, implied: bool
) -> tuple[Hull, Shape]:
    """`A x <= b` inside `E x = f`, and if `implied` inside the equalities that it forces too."""
    hull = eliminate(A, b, E, f)
    if hull.status != Status.OK:
        return hull, Shape(hull.status)
    # Rows are forced if a positive combination of them cancels and all can be tight at once.
    # HiGHS proposes one for them all, and any that it misses turn up in proofs of flatness.
    shape, multipliers = None, _propose(A, b, E, f) if implied else np.zeros(len(b))
    while True:
        forced = _cancelling(hull.rows, multipliers)
        more = np.vstack([E, A[forced]]), np.append(f, b[forced])
        if forced.any() and (smaller := eliminate(A, b, *more)).status == Status.OK:
            hull, (E, f) = smaller, more
        elif shape is not None:
            return hull, Shape(Status.PRECISION)
        shape = classify(hull.rows)
        if not implied or shape.status != Status.FLAT or shape.proof is None:
            return hull, shape
        multipliers = shape.proof


def _propose(A: np.ndarray, b: np.ndarray, E: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Drop the rows that can be given some slack. The duals then show why the rest cannot."""
    (m, n), sparse, powers = A.shape, scipy.sparse, row_exponents(E)
    E, f = np.ldexp(E, -powers[:, None]), np.ldexp(f, -powers)
    A_ub = sparse.hstack([sparse.csr_array(A), sparse.eye_array(m)])
    A_eq = sparse.hstack([sparse.csr_array(E), sparse.csr_array((len(E), m))])
    # A low cap on each slack spreads the reward over many rows at once.
    bounds, tight = [(None, None)] * n + [(0, 1e-3)] * m, np.ones(m, bool)
    while True:
        found = scipy.optimize.linprog(np.append(np.zeros(n), -1 * tight), A_ub, b, A_eq, f, bounds)
        if not found.success:
            return np.zeros(m)
        loose = tight & (found.x[n:] + found.slack > 1e-9)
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


def eliminate(A: np.ndarray, b: np.ndarray, E: np.ndarray, f: np.ndarray) -> Hull:
    """Restrict `A x <= b` to `E x = f`, by solving for some variables in terms of the rest."""
    powers = row_exponents(E)
    E, f = np.ldexp(E, -powers[:, None]), np.ldexp(f, -powers)
    solved, free = pivots(E)
    independent, _ = pivots(E[:, solved].T)
    B = E[np.ix_(independent, solved)]
    inverse = np.linalg.inv(B)

    # The last column is the origin and the others are the basis.
    target = np.column_stack([-E[:, free], f])
    X = inverse @ target[independent]
    for _ in range(2):
        X += inverse @ (target[independent] - B @ X)
    X_error = EPS * np.abs(inverse) @ (np.abs(B) @ np.abs(X) + np.abs(target[independent]))
    X_error += EPS**2 * np.abs(X).max(axis=0, initial=0) * (X != 0)
    X[np.abs(X) <= MARGIN * X_error] = 0

    def substitute(matrix: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.abs(matrix[:, solved])
        error = EPS * (np.abs(start) + size @ np.abs(X)) + size @ X_error
        return start - matrix[:, solved] @ X, error

    residual, error = substitute(E, target)
    unmet = np.abs(residual) > 16 * MARGIN * error
    condition = np.prod([np.abs(M).sum(axis=0).max(initial=0) for M in (B, inverse)])
    if unmet[:, :-1].any() or condition > 1e11:
        status = Status.PRECISION
    else:
        status = Status.EMPTY if unmet.any() else Status.OK

    table, error = substitute(A, np.column_stack([-A[:, free], b]))
    reduced = np.where(np.abs(table) > MARGIN * error, -table, 0)[:, :-1]
    points = np.zeros((A.shape[1], len(free) + 1))
    points[solved], points[free, np.arange(len(free))] = X, 1
    rows = Rows(reduced, table[:, -1], error[:, :-1], error[:, -1])
    finite = all(np.isfinite(part).all() for part in (*rows, points))
    return Hull(rows, points[:, :-1], points[:, -1], status if finite else Status.PRECISION)
