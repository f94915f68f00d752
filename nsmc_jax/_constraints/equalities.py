"""Elimination of equalities, by solving for some variables in terms of the rest."""

from typing import NamedTuple

import numpy as np

from nsmc_jax._constraints.linalg import EPS, MARGIN, Rows, pivots, row_exponents
from nsmc_jax._status import Status


class Hull(NamedTuple):
    """The points `origin + basis @ u`, and the inequalities in terms of u."""

    rows: Rows
    basis: np.ndarray
    origin: np.ndarray
    status: Status


def eliminate(A: np.ndarray, b: np.ndarray, E: np.ndarray, f: np.ndarray) -> Hull:
    """Restrict `A x <= b` to `E x = f`."""
    n = A.shape[1]
    if not E.any():
        rows = Rows(A, b, EPS * np.abs(A), EPS * np.abs(b))
        return Hull(rows, np.eye(n), np.zeros(n), Status.EMPTY if f.any() else Status.OK)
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
    X_error += EPS**2 * np.abs(X).max(axis=0) * (X != 0)
    X[np.abs(X) <= MARGIN * X_error] = 0

    def substitute(matrix: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = np.abs(matrix[:, solved])
        error = EPS * (np.abs(start) + size @ np.abs(X)) + size @ X_error
        return start - matrix[:, solved] @ X, error

    residual, error = substitute(E, target)
    unmet = np.abs(residual) > 16 * MARGIN * error
    if unmet[:, :-1].any() or np.linalg.cond(B, 1) > 1e11:
        status = Status.PRECISION
    else:
        status = Status.EMPTY if unmet.any() else Status.OK

    table, error = substitute(A, np.column_stack([-A[:, free], b]))
    reduced = np.where(np.abs(table) > MARGIN * error, -table, 0)[:, :-1]
    points = np.zeros((n, len(free) + 1))
    points[solved], points[free, np.arange(len(free))] = X, 1
    rows = Rows(reduced, table[:, -1], error[:, :-1], error[:, -1])
    return Hull(rows, points[:, :-1], points[:, -1], status)
