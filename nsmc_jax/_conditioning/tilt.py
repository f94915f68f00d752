"""The minimax tilt: the centres of the proposals that make the largest weight least."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._conditioning.normal import Interval, moments
from nsmc_jax._conditioning.slabs import Slabs, opens
from nsmc_jax._core.arrays import epsilon, matmul, select

_STEPS = 60
_STEEPEST_FOLD = 30.0
_SOLVED, _USABLE = 1e-4, 0.25  # squared Newton decrements, which are in units of log weight


class Saddle(NamedTuple):
    tilt: jax.Array  # for each coordinate, the centre of its proposal
    point: jax.Array  # about the mean of y over the body
    pull: jax.Array  # for each slab, about how fast the log probability falls as it moves
    solved: jax.Array  # otherwise the tilt is zero, which keeps every weight below 1
    distance: jax.Array  # no point of the body is nearer to the mean


def solve(slabs: Slabs, stage: jax.Array) -> Saddle:
    """Newton's method on Botev's equations, with one unknown, a pull, for each slab.

    Let point = pull @ rows. At the saddle, a unit normal about rows @ point - pull, truncated to
    the slabs, has the mean rows @ point.
    Folded slabs pull like the others. That is no longer minimax, but the weights stay bounded.
    """
    n, first = slabs.rows.shape[1], opens(stage)
    # The Jacobian holds the rows' squares, so the steepest are softened until rounding spares it.
    # Folded rows can make it singular, and are softened further.
    limit = jnp.where(first, 0.25 / epsilon() ** 0.5, _STEEPEST_FOLD)
    soften = jnp.minimum(1, limit / jnp.linalg.norm(slabs.rows, axis=1))
    rows = slabs.rows * soften[:, None]
    span = Interval(*(x * soften for x in slabs.interval()))
    span = select(stage < n, span, Interval(*jnp.array([-jnp.inf, jnp.inf, jnp.inf])))
    gram = matmul(rows, rows.T)

    def unfinished(state: tuple) -> jax.Array:
        count, pull, _, (gap, _) = state
        return (count < _STEPS) & (gap > _SOLVED) & jnp.isfinite(pull).all()

    def step(state: tuple) -> tuple:
        count, pull, distance, best = state
        point = matmul(pull, rows)
        _, excess, variance = moments(span, matmul(rows, point) - pull)
        jacobian = (1 - variance)[:, None] * gram + jnp.diag(variance)
        move = jnp.linalg.solve(jacobian, excess - pull)
        gap = jnp.sum(jnp.abs(move * (excess - pull))) + jnp.sum(matmul(move, rows) ** 2)
        # Any multipliers give a half-space that holds the body. If it is empty the pulls run away,
        # and their moves prove it.
        ends = jnp.where(move > 0, span.low, span.high)
        holding = jnp.where(jnp.isfinite(ends), move, 0)
        normal = jnp.abs(matmul(holding, rows)) + epsilon() * matmul(abs(holding), abs(rows))
        height = jnp.sum(holding * jnp.where(holding == 0, 0, ends))
        distance = jnp.fmax(distance, height / jnp.linalg.norm(normal))
        return count + 1, pull + move, distance, select(gap < best[0], (gap, pull), best)

    zeros = jnp.zeros_like(slabs.edge)
    start = (0, zeros, zeros[0], (zeros[0] + jnp.inf, zeros))
    _, _, distance, (gap, pull) = jax.lax.while_loop(unfinished, step, start)
    solved = gap < _USABLE
    pull = jnp.where(solved, pull, 0)
    tilt = matmul(pull, jnp.where(jnp.arange(n)[None] < stage[:, None], rows, 0))
    return Saddle(tilt, matmul(pull, rows), pull * soften, solved, distance)
