"""Rounding a polytope from its facets.

Primal-dual Newton steps, which need no feasible start, go to the weighted analytic centre. The
weights then move towards the rows' Lewis weights, which share a facet's weight among its copies
and give little to redundant rows. The frame is the weighted Dikin ellipsoid. The rows are
whitened anew at each step, so that no matrix is ever badly conditioned, even in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, matmul, select
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, flag

_MAX_STEPS = 150  # a step can cut a slack tenfold, so this leaves room to cross `_RANGE` often
_RANGE = 1e30  # a body that outgrows its nearest facet by this factor counts as unbounded
_TO_BOUNDARY = 0.9  # the most of a slack or a multiplier that a step uses up, to keep it positive
# Relative changes of slacks and multipliers below which to reweight, and to stop.
_CENTRED, _CONVERGED = 0.2, 0.02
_LEAST_PIVOT = 0.3  # a smaller Cholesky pivot means that the frame is still growing along an axis

# A row's weight tends to its leverage per unit weight, raised to this power: 0 gives the plain
# analytic centre, and infinity John's ellipsoid. The damping keeps the iteration from oscillating.
_POWER, _DAMPING = 2, 0.2
# Reweighting ends after this many times, or once the weights' log changes have less variance.
_MAX_REWEIGHTS, _SETTLED = 7, 1e-4
_LEAST_RATIO = 1e-35  # keeps the log finite for a row of zeros
_LEAST_WEIGHT = 1e-6  # so that the barrier still enforces every row

# In rounding errors: the least slack that counts as positive, the least that proves a point to be
# inside, and the margin by which a polytope must be empty, rather than flat.
_POSITIVE, _FEASIBLE, _EMPTY = 4, 16, 8
_DIVERGED = 30  # the growth of a multiplier which shows that the constraints leave no interior
_NOISY_FRAME = 0.03  # the relative error of extents at which rounding may be all that bounds them


class _Iterate(NamedTuple):
    """The point, and for each row its slack, its Lagrange multiplier and its barrier's weight."""

    x: jax.Array
    slack: jax.Array  # a variable of its own, which is positive even while `x` is infeasible
    dual: jax.Array
    weights: jax.Array


class _BarrierState(NamedTuple):
    iterate: _Iterate
    matrix: jax.Array  # of the frame
    whitened: jax.Array  # the rows times that matrix
    steps: jax.Array
    reweights: jax.Array
    was_feasible: jax.Array
    converged: jax.Array
    broke_down: jax.Array


def round_by_facets(A: jax.Array, b: jax.Array) -> tuple[Frame, jax.Array, jax.Array]:
    """A frame for A x <= b, its statuses, and the weight of each row."""
    m, n = A.shape
    rows, rhs, columns, constrains, contradicts = _equilibrate(A, b)
    # No slack starts below the nearest facet's distance, or twice the worst violation.
    nearest = jnp.min(rhs, where=constrains & (rhs > 0), initial=jnp.inf)
    scale = jnp.maximum(-2 * rhs.min(), jnp.where(nearest < jnp.inf, nearest, 1))
    slack = jnp.where(constrains, jnp.maximum(rhs, scale), 1)

    first = _Iterate(jnp.zeros(n), slack, 1 / slack, jnp.ones(m))
    zero, no = jnp.int32(0), jnp.bool_(False)
    end = jax.lax.while_loop(
        lambda state: ~state.converged & ~state.broke_down & (state.steps < _MAX_STEPS),
        lambda state: _step(rows, rhs, scale, state),
        _BarrierState(first, scale * jnp.eye(n), scale * rows, zero, zero, no, no, no),
    )
    x, _, dual, weights = end.iterate
    frame = Frame(x / columns, end.matrix / columns[:, None])

    slack, noise = _slack_and_noise(rows, rhs, x)
    found = end.converged & ~end.broke_down & (slack > 0).all()
    # Multipliers diverge only where the constraints leave no interior. They are then a Farkas
    # certificate, whose sign says whether anything at all is left between those constraints.
    no_interior = ~found & ~end.was_feasible & (dual * first.slack > _DIVERGED).any()
    empty = contradicts.any() | (no_interior & (dual @ (slack + _EMPTY * noise) < -m))
    # Rounding errors alone can close off a line; the frame is then as long as noise allows.
    unbounded = ~(relative_errors(A, b, frame)[1] < _NOISY_FRAME)
    flags = flag(empty, Status.EMPTY) | flag(no_interior, Status.FLAT)
    flags |= flag(~found | unbounded, Status.UNBOUNDED)
    return frame, flags, jnp.where(constrains, weights, 0)


def _step(rows: jax.Array, rhs: jax.Array, scale: jax.Array, state: _BarrierState) -> _BarrierState:
    """Whiten the rows, take a Newton step, and reweight if that step was short."""
    x, slack, dual, weights = state.iterate
    row_scales = (jnp.sqrt(dual * slack) / slack)[:, None]  # dual / slack itself may overflow
    factor = _cholesky_of_gram(state.whitened * row_scales)
    matrix, whitened = (
        jax.scipy.linalg.solve_triangular(factor, old.T, lower=True).T
        for old in (state.matrix, state.whitened)
    )

    # In the new frame the Hessian is the identity. The changes are relative ones.
    true_slack, noise = _slack_and_noise(rows, rhs, x)
    residual = true_slack - slack
    newton = ((dual * residual - weights) / slack) @ whitened
    slack_change = (residual - whitened @ newton) / slack
    dual_change = weights / (slack * dual) - 1 - slack_change
    change = jnp.maximum(jnp.abs(slack_change), jnp.abs(dual_change))
    distance = jnp.max(change - _POSITIVE * noise / slack)

    lewis, settled = _towards_lewis(weights, jnp.sum((whitened * row_scales) ** 2, axis=1))
    settled |= state.reweights >= _MAX_REWEIGHTS
    centred = (distance < _CENTRED) & (jnp.diag(factor) > _LEAST_PIVOT).all()
    reweight = centred & ~settled

    primal_step = _TO_BOUNDARY / jnp.maximum(_TO_BOUNDARY, -slack_change.min())
    dual_step = _TO_BOUNDARY / jnp.maximum(_TO_BOUNDARY, -dual_change.min())
    following = _Iterate(
        x=x + primal_step * (matrix @ newton),
        slack=slack * (1 + primal_step * slack_change),
        dual=dual * (1 + dual_step * dual_change),
        weights=jnp.where(reweight, lewis, weights),
    )
    positive = slack > _POSITIVE * noise + jnp.minimum(scale, 1) / _RANGE
    sound = (positive & jnp.isfinite(dual * (1 + change))).all()
    sound &= jnp.abs(jnp.vstack([whitened, matrix])).max() / _RANGE < jnp.maximum(scale, 1)
    return _BarrierState(
        # The last sound iterate is what tells an empty body from a flat or unbounded one.
        iterate=select(sound, following, state.iterate),
        matrix=matrix,
        whitened=whitened,
        steps=state.steps + 1,
        reweights=state.reweights + reweight,
        was_feasible=state.was_feasible | (true_slack > _FEASIBLE * noise).all(),
        converged=centred & settled & (distance < _CONVERGED),
        broke_down=~sound,
    )


def _cholesky_of_gram(rows: jax.Array) -> jax.Array:
    """The lower factor of rowsᵀ rows, with a ridge that outweighs that product's rounding."""
    gram = rows.T @ rows
    diagonal = jnp.diag(gram)
    ridge = epsilon() * (4 * len(gram) ** 0.5 * diagonal + (diagonal == 0))
    return jnp.linalg.cholesky(gram + jnp.diag(ridge), symmetrize_input=False)


def _towards_lewis(weights: jax.Array, leverage: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One damped step of the fixed-point iteration for Lewis weights, and whether it is tiny."""
    ratio = (leverage / weights) ** _POWER / weights
    log_change = _DAMPING * jnp.log(jnp.maximum(ratio, _LEAST_RATIO))
    log_change -= jnp.average(log_change, weights=leverage)
    settled = jnp.average(log_change**2, weights=leverage) < _SETTLED
    return jnp.maximum(weights * jnp.exp(log_change), _LEAST_WEIGHT), settled


def _slack_and_noise(rows: jax.Array, rhs: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row's slack at `x`, and its rounding error."""
    return rhs - rows @ x, epsilon() * (jnp.abs(rhs) + jnp.abs(rows) @ jnp.abs(x))


def _equilibrate(A: jax.Array, b: jax.Array) -> tuple[jax.Array, ...]:
    """Scale rows and columns to unit size. A row that constrains nothing becomes 0 <= 1.

    Returns the system, the columns' sizes, which rows constrain, and which no point can satisfy.
    """
    size = jnp.abs(A).max(axis=1)
    contradicts = (b == -jnp.inf) | ((size == 0) & (b < 0))
    rhs = b / size
    constrains = (size > 0) & (jnp.abs(rhs) < jnp.finfo(b.dtype).max / 16)  # sums must not overflow
    rows = jnp.where(constrains[:, None], A / size[:, None], 0)
    columns = jnp.abs(rows).max(axis=0)
    columns = jnp.where(columns > 0, columns, 1)
    return rows / columns, jnp.where(constrains, rhs, 1), columns, constrains, contradicts


def relative_errors(A: jax.Array, b: jax.Array, frame: Frame) -> tuple[jax.Array, jax.Array]:
    """The typical relative error of an extent: from the slacks, and from the frame's matrix."""
    A, b, origin, matrix = jax.lax.stop_gradient((A, b, frame.origin, frame.dense()))
    slack = b - matmul(A, origin)
    usable = jnp.isfinite(slack) & (slack != 0)
    rows = jnp.where(usable[:, None], A / jnp.abs(slack)[:, None], 0)
    lengths = jax.lax.reduce(matrix, np.zeros((), matrix.dtype), jnp.hypot, (1,))  # no overflow
    # Each facet is weighted by the inverse square of its distance in the frame.
    weights = jnp.sum(matmul(rows, matrix) ** 2, axis=1)
    from_slacks = jnp.average(jnp.abs(rows * origin).sum(axis=1), weights=weights)
    from_matrix = jnp.average(jnp.linalg.norm(rows * lengths, axis=1), weights=weights)
    return epsilon() * from_slacks, epsilon() * from_matrix / jnp.sqrt(weights.max())
