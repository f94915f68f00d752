"""Whether inequalities leave a bounded set with an interior, and where its centre is.

HiGHS works to about 1e-7, so it only proposes: an interior point, a ray, or multipliers that prove
the set flat or empty. Each proposal is checked against the rounding error of the data.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from nsmc_jax._constraints.linalg import MARGIN, Rows, lengths, null_part, pivots, whitening
from nsmc_jax._status import Status

# The most that the worst-case rounding of the data may change the log volume by.
MAX_LOG_ERROR = 1e-3


class Shape(NamedTuple):
    """A verdict, an interior point if there is one, and if OK the Dikin ellipsoid about it."""

    status: Status
    center: np.ndarray | None = None
    axes: np.ndarray | None = None
    proof: np.ndarray | None = None  # If flat, the multipliers of rows that force an equality.


def classify(rows: Rows) -> Shape:
    n = rows.A.shape[1]
    live, proof = rows.A.any(axis=1), np.zeros(len(rows.A))
    if np.any(~live & (rows.b < -MARGIN * rows.b_error)):
        return Shape(Status.EMPTY)
    if not live.any():
        return Shape(Status.UNBOUNDED if n else Status.FLAT, np.zeros(n))
    rows, powers = rows.take(live).normalised()

    # Along a line inside the set nothing changes, so the search leaves such directions out.
    kept, lines = pivots(rows.A, rows.A_error.max())
    section = Rows(rows.A[:, kept], rows.b, rows.A_error[:, kept], rows.b_error)
    start = np.zeros(n)
    status, start[kept], y = _interior(section)
    if status != Status.OK:
        proof[live] = np.ldexp(y, -powers)
        return Shape(status, proof=proof)
    if len(lines):
        line = np.zeros(n)
        line[lines[0]] = 1
        line[kept] = -np.linalg.lstsq(section.A, rows.A[:, lines[0]], rcond=0)[0]
        if null_part(rows.A, rows.A_error, line) is not None:
            return Shape(Status.UNBOUNDED, start)
        if len(rows.A) <= n:
            return Shape(Status.PRECISION)

    shape = _center(rows, start, steps=25)
    if shape.status == Status.OK:
        return shape
    if not len(lines) and _has_ray(rows):
        return Shape(Status.UNBOUNDED, start)
    return _center(rows, start, steps=500)


def _solve(cost: np.ndarray, A: np.ndarray, b: np.ndarray, bounds: Any) -> Any:
    # Presolve moves free variables to the farthest bounds, and the point should stay near.
    for method, presolve in (("highs-ds", False), ("highs-ipm", True)):
        options = {"presolve": presolve}
        result = scipy.optimize.linprog(cost, A, b, bounds=bounds, method=method, options=options)
        if result.status == 0:
            return result
    raise np.linalg.LinAlgError(result.message)


def _conditioned(A: np.ndarray) -> np.ndarray:
    """A change of variables for HiGHS: none if it can do without, which keeps A sparse."""
    T = whitening(A)
    easy = np.abs(T).max() * np.abs(A).max() < 1e2
    return np.eye(len(T)) if easy else T


def _interior(rows: Rows) -> tuple[Status, np.ndarray, np.ndarray]:
    """Find the largest ball near x, move to it and magnify, until x is inside or cannot be."""
    m, n = rows.A.shape
    x, weights, proof, proved_at = np.zeros(n), np.ones(m), np.zeros(m), np.inf
    for _ in range(13):
        slack, noise = rows.slack(x), MARGIN * rows.noise(x)
        tight = slack <= noise
        if not tight.any():
            return Status.OK, x, proof
        if proof.any() and np.all(slack >= -noise):
            break
        T = _conditioned(weights[:, None] * rows.A)
        G = rows.A @ T
        norms = lengths(G, 1)
        # Each face is moved in by its own noise, which may exceed the radius of the ball.
        distance = (slack - 2 * noise) / norms
        unit = np.max((np.maximum(-slack, 1e3 * noise) / norms)[tight])
        if unit == 0:
            unit = 1.0 if tight.all() else (slack / norms)[~tight].min()
        near = np.flatnonzero(distance < 1e12 * unit)
        result = _solve(
            np.append(np.zeros(n), -1),
            np.column_stack([G[near] / norms[near, None], np.ones(len(near))]),
            distance[near] / unit,
            [(None, None)] * n + [(None, 1)],
        )
        x = x + unit * (T @ result.x[:-1])
        multipliers = -result.ineqlin.marginals
        binding = multipliers > 1e-9
        if not binding.any() or np.all(rows.slack(x) > MARGIN * rows.noise(x)):
            continue
        support, y = near[binding], multipliers[binding] / norms[near[binding]]
        verdict = _judge(rows.take(support), y, x)
        if verdict == Status.EMPTY:
            return verdict, x, proof
        if verdict is None:
            # These rows nearly cancel but not quite: stretch the directions that they pinch.
            weights[support] *= 1e3
        elif verdict == Status.FLAT:
            if unit > proved_at / 2:
                break  # Flat again, and there is nothing left to magnify.
            proof[:], proof[support], proved_at = 0, y, unit
    return Status.FLAT if proof.any() else Status.PRECISION, x, proof


def _judge(rows: Rows, multipliers: np.ndarray, x: np.ndarray) -> Status | None:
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
    noise = MARGIN * y @ rows.noise(x) + np.abs(y @ rows.A) @ np.abs(x)
    return Status.EMPTY if gap < -noise else Status.FLAT if gap <= noise else Status.OK


def _has_ray(rows: Rows) -> bool:
    """Whether some direction moves away from one face and towards none."""
    T = _conditioned(rows.A)
    G = rows.A @ T
    G /= lengths(G, 1)[:, None]
    total = G.sum(axis=0)
    result = _solve(total, np.vstack([G, -total]), np.append(np.zeros(len(G)), 1), (None, None))
    if result.fun > -0.5:
        return False
    along = G @ result.x > -1e-9
    ray = null_part(rows.A[along], rows.A_error[along], T @ result.x)
    return ray is not None and bool(np.all(rows.A[~along] @ ray < 0))


def _center(rows: Rows, x: np.ndarray, steps: int) -> Shape:
    """Newton's method for the analytic centre. A decrement below 1 proves the set bounded."""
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
        if np.linalg.norm(gradient) < 0.2:
            axes = whitening(R)
            error = rows.noise(np.abs(x) + lengths(axes, 1)) / slack
            if not min(error.sum(), 2 * n * error.max()) <= MAX_LOG_ERROR:
                break
            return Shape(Status.OK, x, axes)
        step = -scipy.linalg.solve_triangular(R, gradient, check_finite=False)
        rates = G @ step
        if not rates.max() > 0:
            break
        # The barrier's slope along the step rises from negative to infinite at the nearest face.
        low, high = 0.0, 1 / rates.max()
        for _ in range(30):
            t = (low + high) / 2
            low, high = (t, high) if np.sum(rates / (1 - t * rates)) < 0 else (low, t)
        x = x + t * step
    return Shape(Status.PRECISION)
