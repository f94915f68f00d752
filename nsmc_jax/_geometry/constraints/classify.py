"""Whether inequalities leave a bounded set with an interior, and where its centre is.

HiGHS works to about 1e-7, so it only proposes: an interior point, a ray, or multipliers that prove
the set flat or empty. Each proposal is checked against the rounding error of the data.
"""

from typing import NamedTuple

import numpy as np
import scipy

from nsmc_jax._geometry.constraints.linalg import (
    MARGIN,
    Rows,
    lengths,
    null_part,
    pivots,
    whitening,
)
from nsmc_jax._status import Status

# The most that the worst-case rounding of the data may change the log volume by.
MAX_LOG_ERROR = 1e-3
HIGHS_ZERO = 1e-9  # Smaller multipliers and slacks are well inside HiGHS's tolerance.

# Below this estimate of its condition number, HiGHS gets a matrix as it is, and so sparse.
_WELL_CONDITIONED = 1e2
# The search for an interior point gives up, with PRECISION, after this many linear programmes.
_MAX_PROGRAMMES = 13
# A programme's unit of length is at least this many rounding errors, so it does not fit to noise.
_LEAST_UNIT = 1e3
_FAR = 1e12  # Faces this many units away would only spoil the programme's scaling.
_STRETCH = 1e3  # A thin direction grows by this much at a time, which HiGHS can still resolve.
# Newton's method never ends on an unbounded set, so it gets few steps until rays are ruled out.
_FEW_STEPS, _MANY_STEPS = 25, 500
_CENTRED = 0.2  # Any Newton decrement below 1 proves the set bounded; this one is near the centre.
_BISECTIONS = 30  # The line search resolves a billionth of the way to the nearest face.


class Classification(NamedTuple):
    """A status, an interior point if there is one, and if OK the Dikin ellipsoid about it."""

    status: Status
    center: np.ndarray | None = None
    axes: np.ndarray | None = None
    certificate: np.ndarray | None = None  # If flat, multipliers of the rows that force that.


def classify(rows: Rows) -> Classification:
    n = rows.A.shape[1]
    nonzero, certificate = rows.A.any(axis=1), np.zeros(len(rows.A))
    if rows.contradictions().any():
        return Classification(Status.EMPTY)
    if not nonzero.any():
        return Classification(Status.UNBOUNDED if n else Status.FLAT, np.zeros(n))
    rows, powers = rows.take(nonzero).normalised()

    # Along a line inside the set nothing changes, so the search leaves such directions out.
    kept, lines = pivots(rows.A, rows.A_error.max())
    section = Rows(rows.A[:, kept], rows.b, rows.A_error[:, kept], rows.b_error)
    start = np.zeros(n)
    status, start[kept], y = _interior_point(section)
    if status != Status.OK:
        certificate[nonzero] = np.ldexp(y, -powers)
        return Classification(status, certificate=certificate)
    if len(lines):
        line = np.zeros(n)
        line[lines[0]] = 1
        line[kept] = -np.linalg.lstsq(section.A, rows.A[:, lines[0]], rcond=0)[0]
        if null_part(rows.A, rows.A_error, line) is not None:
            return Classification(Status.UNBOUNDED, start)
        if len(rows.A) <= n:
            return Classification(Status.PRECISION)

    found = _analytic_center(rows, start, _FEW_STEPS)
    if found.status == Status.OK:
        return found
    if not len(lines) and _has_ray(rows):
        return Classification(Status.UNBOUNDED, start)
    return _analytic_center(rows, start, _MANY_STEPS)


def _solve(
    cost: np.ndarray, A: np.ndarray, b: np.ndarray, upper: list[float | None]
) -> "scipy.optimize.OptimizeResult":
    """Minimise `cost @ x` subject to `A x <= b` and `x <= upper`."""
    bounds = [(None, limit) for limit in upper]
    # Presolve moves free variables to the farthest bounds, and the point should stay near.
    for method, presolve in (("highs-ds", False), ("highs-ipm", True)):
        options = {"presolve": presolve}
        result = scipy.optimize.linprog(cost, A, b, bounds=bounds, method=method, options=options)
        if result.status == 0:
            return result
    raise np.linalg.LinAlgError(result.message)


def _conditioned(A: np.ndarray) -> np.ndarray:
    """A change of variables for HiGHS, or the identity if it can do without."""
    T = whitening(A)
    easy = np.abs(T).max() * np.abs(A).max() < _WELL_CONDITIONED
    return np.eye(len(T)) if easy else T


def _interior_point(rows: Rows) -> tuple[Status, np.ndarray, np.ndarray]:
    """Find the largest ball near x, move to it and magnify, until x is inside or cannot be."""
    m, n = rows.A.shape
    x, weights, certificate, certified_at = np.zeros(n), np.ones(m), np.zeros(m), np.inf
    for _ in range(_MAX_PROGRAMMES):
        slack, noise = rows.slack(x), MARGIN * rows.slack_error(x)
        tight = slack <= noise
        if not tight.any():
            return Status.OK, x, certificate
        if certificate.any() and np.all(slack >= -noise):
            break
        T = _conditioned(weights[:, None] * rows.A)
        G = rows.A @ T
        norms = lengths(G, 1)
        # Each face is moved in by its own noise, which may exceed the radius of the ball.
        distance = (slack - 2 * noise) / norms
        unit = np.max((np.maximum(-slack, _LEAST_UNIT * noise) / norms)[tight])
        if unit == 0:
            unit = 1.0 if tight.all() else (slack / norms)[~tight].min()
        near = np.flatnonzero(distance < _FAR * unit)
        result = _solve(
            np.append(np.zeros(n), -1),
            np.column_stack([G[near] / norms[near, None], np.ones(len(near))]),
            distance[near] / unit,
            [None] * n + [1],
        )
        x = x + unit * (T @ result.x[:-1])
        multipliers = -result.ineqlin.marginals
        binding = multipliers > HIGHS_ZERO
        if not binding.any() or np.all(rows.slack(x) > MARGIN * rows.slack_error(x)):
            continue
        support, y = near[binding], multipliers[binding] / norms[near[binding]]
        status = _check_certificate(rows.take(support), y, x)
        if status == Status.EMPTY:
            return status, x, certificate
        if status is None:
            # These rows nearly cancel but not quite: stretch the set's thin directions.
            weights[support] *= _STRETCH
        elif status == Status.FLAT:
            if unit > certified_at / 2:
                break  # Flat again, and there is nothing left to magnify.
            certificate[:], certificate[support], certified_at = 0, y, unit
    return Status.FLAT if certificate.any() else Status.PRECISION, x, certificate


def _check_certificate(rows: Rows, multipliers: np.ndarray, x: np.ndarray) -> Status | None:
    """What a positive combination of rows that cancels says, or None if it does not cancel."""
    if len(rows.A) == 2 and np.array_equal(rows.A[0], -rows.A[1]):
        # A slab whose width is known exactly is flat only if that width is zero.
        exact = np.all(rows.b_error <= np.spacing(np.abs(rows.b)) * 2)
        if exact and rows.b.sum() > 0:
            return Status.OK
    y = null_part(rows.A.T, rows.A_error.T, multipliers / multipliers.max())
    if y is None or np.any(y < 0):
        return None
    gap = y @ rows.slack(x)
    noise = MARGIN * y @ rows.slack_error(x) + np.abs(y @ rows.A) @ np.abs(x)
    return Status.EMPTY if gap < -noise else Status.FLAT if gap <= noise else Status.OK


def _has_ray(rows: Rows) -> bool:
    """Whether some direction moves away from one face and towards none."""
    T = _conditioned(rows.A)
    G = rows.A @ T
    G /= lengths(G, 1)[:, None]
    total = G.sum(axis=0)
    result = _solve(total, np.vstack([G, -total]), np.append(np.zeros(len(G)), 1), [None])
    if result.fun > -0.5:  # The optimum is -1 if there is such a direction, and otherwise 0.
        return False
    along = G @ result.x > -HIGHS_ZERO
    ray = null_part(rows.A[along], rows.A_error[along], T @ result.x)
    return ray is not None and bool(np.all(rows.A[~along] @ ray < 0))


def _analytic_center(rows: Rows, x: np.ndarray, steps: int) -> Classification:
    """Newton's method for the analytic centre."""
    m, n = rows.A.shape
    for _ in range(steps if m > n else 0):
        slack = rows.slack(x)
        if not np.all((slack > 0) & np.isfinite(slack)):
            break
        G = rows.A / slack[:, None]
        factor = np.asarray(np.linalg.qr(np.column_stack([G, np.ones(m)]), mode="r"))
        R, gradient = factor[:n, :n], factor[:n, n]
        if not np.diag(R).all():
            break
        if np.linalg.norm(gradient) < _CENTRED:
            axes = whitening(R)
            error = rows.slack_error(np.abs(x) + lengths(axes, 1)) / slack
            if not min(error.sum(), 2 * n * error.max()) <= MAX_LOG_ERROR:
                break
            return Classification(Status.OK, x, axes)
        step = -scipy.linalg.solve_triangular(R, gradient, check_finite=False)
        rates = G @ step
        if not rates.max() > 0:
            break
        # The barrier's derivative along the step rises from below 0 to inf at the nearest face.
        low, high = 0.0, 1 / rates.max()
        for _ in range(_BISECTIONS):
            t = (low + high) / 2
            low, high = (t, high) if np.sum(rates / (1 - t * rates)) < 0 else (low, t)
        x = x + t * step
    return Classification(Status.PRECISION)
