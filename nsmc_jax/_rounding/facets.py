"""Rounding a polytope from its facets.

Primal-dual Newton steps, which need no feasible start, go to the weighted analytic centre. The
weights then move towards the rows' Lewis weights, which share a facet's weight among its copies
and give little to redundant rows. The frame is the weighted Dikin ellipsoid. The rows are
whitened anew at each step, so that no matrix is ever badly conditioned, even in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, matmul
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, flag

_MAX_STEPS = 150
_MAX_REWEIGHTS = 7
_RANGE = 1e30  # a body that outgrows its nearest facet by this factor counts as unbounded
# A row's weight tends to its nearness to this power: 0 gives the plain analytic centre, and
# infinity John's ellipsoid. The damping keeps weights and centre from chasing each other.
_POWER, _DAMPING = 2.0, 0.2


class _State(NamedTuple):
    x: jax.Array
    basis: jax.Array  # the rows times the frame's matrix, stacked on that matrix
    slack: jax.Array
    dual: jax.Array
    weights: jax.Array
    steps: jax.Array
    reweights: jax.Array
    was_feasible: jax.Array
    converged: jax.Array
    broke: jax.Array


def round_by_facets(A: jax.Array, b: jax.Array) -> tuple[Frame, jax.Array, jax.Array]:
    """A frame for A x <= b, its statuses, and the weight of each row."""
    m, n = A.shape
    eps = epsilon()
    rows, rhs, columns, live, impossible = _equilibrate(A, b)

    def step(state: _State) -> _State:
        x, basis, slack, dual, weights = state[:5]
        scale = jnp.sqrt(dual) / jnp.sqrt(slack)
        scaled = basis[:m] * scale[:, None]
        gram = matmul(scaled.T, scaled)
        ridge = 4 * eps * n**0.5 * jnp.diag(gram) + eps * (jnp.diag(gram) == 0)
        factor = jax.lax.linalg.cholesky(gram + jnp.diag(ridge), symmetrize_input=False)
        basis = jax.lax.linalg.triangular_solve(factor, basis, lower=True, transpose_a=True)
        white = basis[:m]

        true_slack = rhs - matmul(rows, x)
        noise = eps * (jnp.abs(rhs) + matmul(jnp.abs(rows), jnp.abs(x)))
        residual = true_slack - slack
        move = matmul(dual * (residual / slack) - weights / slack, white)
        slack_change = (residual - matmul(white, move)) / slack
        dual_change = weights / (slack * dual) - 1 - slack_change
        primal_step = 0.9 / jnp.maximum(0.9, jnp.max(-slack_change))
        dual_step = 0.9 / jnp.maximum(0.9, jnp.max(-dual_change))
        change = jnp.maximum(jnp.abs(slack_change), jnp.abs(dual_change))
        distance = jnp.max(change - 4 * noise / slack)
        centred = (distance < 0.2) & (jnp.diag(factor).min() > 0.3)

        leverage = jnp.sum((white * scale[:, None]) ** 2, axis=1)
        nearness = leverage / weights
        lewis = weights ** (1 - _DAMPING) * (nearness / nearness.max()) ** (_POWER * _DAMPING)
        lewis /= jnp.exp(jnp.sum(leverage * jnp.log(jnp.maximum(lewis / weights, 1e-9))) / n)
        lewis = jnp.maximum(lewis, 1e-6)
        drift = jnp.sum(leverage * jnp.log(lewis / weights) ** 2) / n
        settled = (drift < 1e-4) | (state.reweights >= _MAX_REWEIGHTS)
        reweight = centred & ~settled
        return _State(
            x=x + primal_step * matmul(basis[m:], move),
            basis=basis,
            slack=slack * (1 + primal_step * slack_change),
            dual=dual * (1 + dual_step * dual_change),
            weights=jnp.where(reweight, lewis, weights),
            steps=state.steps + 1,
            reweights=state.reweights + reweight,
            was_feasible=state.was_feasible | jnp.all(true_slack > 16 * noise),
            converged=centred & settled & (distance < 0.02),
            broke=~jnp.all(slack > 4 * noise + jnp.minimum(floor, 1) / _RANGE)
            | ~(jnp.abs(basis).max() / jnp.maximum(floor, 1) < _RANGE),
        )

    def guarded(state: _State) -> _State:
        # The last sound state is what tells an empty body from a flat or unbounded one.
        new = step(state)
        broke = new.broke | ~jnp.isfinite(new.dual.sum() + new.x.sum())
        return new._replace(
            broke=broke,
            x=jnp.where(broke, state.x, new.x),
            dual=jnp.where(broke, state.dual, new.dual),
        )

    least = jnp.min(jnp.where(live & (rhs > 0), rhs, jnp.inf))
    floor = jnp.maximum(-2 * rhs.min(), jnp.where(least < jnp.inf, least, 1))
    slack = jnp.where(live, jnp.maximum(rhs, floor), 1)
    zero, no = jnp.int32(0), jnp.bool_(False)
    basis = jnp.vstack([rows, jnp.eye(n)]) * floor
    end = jax.lax.while_loop(
        lambda state: ~state.converged & ~state.broke & (state.steps < _MAX_STEPS),
        guarded,
        _State(jnp.zeros(n), basis, slack, 1 / slack, jnp.ones(m), zero, zero, no, no, no),
    )

    frame = Frame(end.x / columns, end.basis[m:] / columns[:, None])
    true_slack = rhs - matmul(rows, end.x)
    found = end.converged & ~end.broke & jnp.all(true_slack > 0)
    # Multipliers grow without limit only where constraints squeeze each other; they are then a
    # Farkas certificate, whose sign says whether anything is left between those constraints.
    squeezed = ~found & ~end.was_feasible & (jnp.max(end.dual * slack) > 30)
    noise = eps * (jnp.abs(rhs) + matmul(jnp.abs(rows), jnp.abs(end.x)))
    empty = squeezed & (jnp.sum(end.dual * (true_slack + 8 * noise)) < -m)
    # Rounding errors alone can close off a line; the frame is then as long as noise allows.
    endless = ~(relative_errors(A, b, frame)[1] < 0.03)
    flags = (
        flag(impossible | empty, Status.EMPTY)
        | flag(squeezed, Status.FLAT)
        | flag(~found | endless, Status.UNBOUNDED)
    )
    return frame, flags, jnp.where(live, end.weights, 0)


def _equilibrate(A: jax.Array, b: jax.Array) -> tuple[jax.Array, ...]:
    """Rows and columns of unit size. A row that says nothing becomes 0 <= 1."""
    size = jnp.abs(A).max(axis=1)
    impossible = jnp.any((b == -jnp.inf) | ((size == 0) & (b < 0)))
    rhs = b / size
    live = (size > 0) & (jnp.abs(rhs) < jnp.finfo(b.dtype).max / 16)
    rows = jnp.where(live[:, None], A / size[:, None], 0)
    columns = jnp.abs(rows).max(axis=0)
    columns = jnp.where(columns > 0, columns, 1)
    return rows / columns, jnp.where(live, rhs, 1), columns, live, impossible


def relative_errors(A: jax.Array, b: jax.Array, frame: Frame) -> tuple[jax.Array, jax.Array]:
    """The typical relative error of an extent: from the slacks, and from the frame's matrix."""
    slack = b - matmul(A, frame.origin)
    live = jnp.isfinite(slack) & (slack != 0)
    rows = jnp.where(live[:, None], A / jnp.abs(slack)[:, None], 0)
    matrix = frame.dense()
    nearness = jnp.sum(matmul(rows, matrix) ** 2, axis=1)
    share = nearness / nearness.sum()
    offset = matmul(jnp.abs(rows), jnp.abs(frame.origin))
    lengths = jnp.abs(matrix).max(axis=1)
    lengths = lengths * jnp.linalg.norm(matrix / lengths[:, None], axis=1)
    stretch = jnp.linalg.norm(rows * lengths, axis=1) / jnp.sqrt(nearness.max())
    return epsilon() * jnp.sum(share * offset), epsilon() * jnp.sum(share * stretch)
