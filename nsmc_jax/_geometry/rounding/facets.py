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

from nsmc_jax._core.arrays import epsilon, matmul
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.linalg import cholesky, diagonal, identity
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, flag

_MAX_STEPS = 150  # a step can cut a slack tenfold, so this leaves room to cross `_RANGE` often
_RANGE = 1e30  # a body that outgrows its nearest facet by this factor counts as unbounded
_TO_BOUNDARY = 0.9  # the most of a slack or a multiplier that a step uses up, to keep it positive
# Relative changes of slacks and multipliers below which to reweight, and to stop.
_CENTRED, _CONVERGED = 0.2, 0.02
_WHITE = 0.3  # a smaller pivot means that the frame is still growing along some axis

# A row's weight tends to its nearness to this power: 0 gives the plain analytic centre, and
# infinity John's ellipsoid. The damping keeps weights and centre from chasing each other.
_POWER, _DAMPING = 2, 0.2
_MAX_REWEIGHTS, _SETTLED = 7, 1e-4  # or until the variance of the weights' log changes is below
_LEAST_TILT = 1e-35  # keeps the log finite for a row of zeros
_LEAST_WEIGHT = 1e-6  # so that the barrier still holds every row

# In rounding errors: the least slack that counts as positive, the least that proves a point to be
# inside, and the margin by which a polytope must be empty, rather than flat.
_POSITIVE, _FEASIBLE, _EMPTY = 4, 16, 8
_SQUEEZED = 30  # the growth of a multiplier that shows constraints to press on each other
_NOISY_FRAME = 0.03  # the relative error of extents at which rounding may be all that bounds them


class _Progress(NamedTuple):
    steps: jax.Array
    reweights: jax.Array
    was_feasible: jax.Array
    converged: jax.Array
    broke: jax.Array


class _State(NamedTuple):
    """What is stacked takes one kernel to update."""

    x: jax.Array
    basis: jax.Array  # the rows times the frame's matrix, stacked on that matrix
    by_row: jax.Array  # slacks, multipliers and weights
    progress: jax.Array  # a `_Progress`


def round_by_facets(A: jax.Array, b: jax.Array) -> tuple[Frame, jax.Array, jax.Array]:
    """A frame for A x <= b, its statuses, and the weight of each row."""
    m, n = A.shape
    rows, rhs, columns, live, impossible = _equilibrate(A, b)
    # No slack starts below the nearest facet's distance, or twice the worst violation.
    nearest = jnp.where(live & (rhs > 0), rhs, jnp.inf)
    violation, least, impossible = reduce_together(maxima=(-rhs, -nearest), unions=(impossible,))
    floor = jnp.maximum(2 * violation, jnp.where(least > -jnp.inf, -least, 1))
    first_slack = jnp.where(live, jnp.maximum(rhs, floor), 1)

    def unfinished(state: _State) -> jax.Array:
        progress = _Progress(*state.progress)
        return (progress.converged + progress.broke == 0) & (progress.steps < _MAX_STEPS)

    by_row = jnp.stack([first_slack, 1 / first_slack, jnp.ones(m)])
    progress = jnp.zeros(len(_Progress._fields), np.int32)
    start = _State(jnp.zeros(n), jnp.vstack([rows, identity(n)]) * floor, by_row, progress)
    end = jax.lax.while_loop(unfinished, lambda state: _step(rows, rhs, floor, state), start)

    frame = Frame(end.x / columns, end.basis[m:] / columns[:, None])
    (_, dual, weights), ending = end.by_row, _Progress(*(end.progress > 0))
    slack, noise = _slack_and_noise(rows, rhs, end.x)
    certificate, growth, outside = reduce_together(
        sums=(dual * (slack + _EMPTY * noise),),
        maxima=(dual * first_slack,),
        unions=(~(slack > 0),),
    )
    found = ending.converged & ~ending.broke & ~outside
    # Multipliers grow without limit only where constraints squeeze each other; they are then a
    # Farkas certificate, whose sign says whether anything is left between those constraints.
    squeezed = ~found & ~ending.was_feasible & (growth > _SQUEEZED)
    # Rounding errors alone can close off a line; the frame is then as long as noise allows.
    endless = ~(relative_errors(A, b, frame)[1] < _NOISY_FRAME)
    flags = (
        flag(impossible | (squeezed & (certificate < -m)), Status.EMPTY)
        | flag(squeezed, Status.FLAT)
        | flag(~found | endless, Status.UNBOUNDED)
    )
    return frame, flags, jnp.where(live, weights, 0)


def _step(rows: jax.Array, rhs: jax.Array, floor: jax.Array, state: _State) -> _State:
    """Whiten the rows, take a Newton step, and reweight if that step was short."""
    (slack, dual, weights), progress = state.by_row, _Progress(*state.progress)
    m, n = rows.shape
    scale = jnp.sqrt(dual * slack) / slack  # dual / slack itself may overflow
    scaled = state.basis[:m] * scale[:, None]
    gram = matmul(scaled.T, scaled)
    # The ridge outweighs the product's rounding errors.
    ridge = jnp.where(identity(n), epsilon() * (4 * n**0.5 * gram + (gram == 0)), 0)
    factor, basis = cholesky(gram + ridge, state.basis)

    true_slack, noise = _slack_and_noise(rows, rhs, state.x)
    residual = true_slack - slack
    move = jnp.sum(((dual * residual - weights) / slack)[:, None] * basis[:m], axis=0)
    moved, leverage, sizes = reduce_together(
        sums=(basis * move, (basis * jnp.pad(scale, (0, n))[:, None]) ** 2),
        maxima=(jnp.abs(basis),),
        axis=1,
    )
    slack_change, leverage = (residual - moved[:m]) / slack, leverage[:m]
    dual_change = weights / (slack * dual) - 1 - slack_change
    change = jnp.maximum(jnp.abs(slack_change), jnp.abs(dual_change))

    # The log of the factor that takes each weight towards its Lewis weight.
    nearness = leverage / weights
    tilt = _DAMPING * jnp.log(jnp.maximum(nearness**_POWER / weights, _LEAST_TILT))
    lost = ~(slack > _POSITIVE * noise + jnp.minimum(floor, 1) * (1 / _RANGE))
    lost |= ~jnp.isfinite(dual * (1 + change))
    total, first, second, slack_fall, dual_fall, distance, outside, broke = reduce_together(
        sums=(leverage, leverage * tilt, leverage * tilt**2),
        maxima=(-slack_change, -dual_change, change - _POSITIVE * noise / slack),
        unions=(~(true_slack > _FEASIBLE * noise), lost),
    )
    broke |= ~(sizes.max() * (1 / _RANGE) < jnp.maximum(floor, 1))
    centred = (distance < _CENTRED) & (diagonal(factor.T).min() > _WHITE)
    settled = second * total - first**2 < _SETTLED * total**2
    settled |= progress.reweights >= _MAX_REWEIGHTS
    reweight = centred & ~settled

    primal_step, dual_step = _TO_BOUNDARY / jnp.maximum(
        _TO_BOUNDARY, jnp.stack([slack_fall, dual_fall])
    )
    lewis = jnp.maximum(weights * jnp.exp(tilt - first / total), _LEAST_WEIGHT)
    updated = [
        slack * (1 + primal_step * slack_change),
        dual * (1 + dual_step * dual_change),
        jnp.where(reweight, lewis, weights),
    ]
    progress = _Progress(
        steps=progress.steps + 1,
        reweights=progress.reweights + reweight,
        was_feasible=progress.was_feasible | ~outside,
        converged=centred & settled & (distance < _CONVERGED),
        broke=broke,
    )
    # The last sound state is what tells an empty body from a flat or unbounded one.
    x = jnp.where(broke, state.x, state.x + primal_step * moved[m:])
    by_row = jnp.where(broke, state.by_row, jnp.stack(updated))
    return _State(x, basis, by_row, jnp.stack(progress))


def _slack_and_noise(rows: jax.Array, rhs: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each row's slack at `x`, and its rounding error."""
    heights, sizes = reduce_together(sums=(rows * x, jnp.abs(rows * x)), axis=1)
    return rhs - heights, epsilon() * (jnp.abs(rhs) + sizes)


def _equilibrate(A: jax.Array, b: jax.Array) -> tuple[jax.Array, ...]:
    """Rows and columns of unit size. A row that says nothing becomes 0 <= 1."""
    size = jnp.abs(A).max(axis=1)
    impossible = (b == -jnp.inf) | ((size == 0) & (b < 0))
    rhs = b / size
    live = (size > 0) & (jnp.abs(rhs) < jnp.finfo(b.dtype).max / 16)  # with room for a few sums
    rows = jnp.where(live[:, None], A / size[:, None], 0)
    columns = jnp.abs(rows).max(axis=0)
    columns = jnp.where(columns > 0, columns, 1)
    return rows / columns, jnp.where(live, rhs, 1), columns, live, impossible


def relative_errors(A: jax.Array, b: jax.Array, frame: Frame) -> tuple[jax.Array, jax.Array]:
    """The typical relative error of an extent: from the slacks, and from the frame's matrix."""
    A, b, origin, matrix = jax.lax.stop_gradient((A, b, frame.origin, frame.dense()))
    slack = b - jnp.sum(A * origin, axis=1)
    live = jnp.isfinite(slack) & (slack != 0)
    rows = jnp.where(live[:, None], A / jnp.abs(slack)[:, None], 0)
    lengths = jax.lax.reduce(matrix, np.zeros((), matrix.dtype), jnp.hypot, (1,))  # no overflow
    nearness, offset, stretch = reduce_together(
        sums=(matmul(rows, matrix) ** 2, jnp.abs(rows * origin), (rows * lengths) ** 2), axis=1
    )
    total, offset, stretch, nearest = reduce_together(
        sums=(nearness, nearness * offset, nearness * jnp.sqrt(stretch)), maxima=(nearness,)
    )
    return epsilon() * offset / total, epsilon() * stretch / (total * jnp.sqrt(nearest))
