"""The minimax tilt: the centres of the proposals that make the largest weight least."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._conditioning.normal import Interval, moments
from nsmc_jax._conditioning.slabs import Slabs
from nsmc_jax._core.arrays import epsilon, matmul, select

_STEPS = 80
_SOLVED, _USABLE = 1e-4, 0.25  # squared Newton decrements, which are in units of log weight


class Saddle(NamedTuple):
    tilt: jax.Array  # for each coordinate, the centre of its proposal
    point: jax.Array  # about the mean of y over the body
    pull: jax.Array  # for each slab, about how fast the log probability falls as it moves
    solved: jax.Array  # otherwise the tilt is zero, which keeps every weight below 1
    distance: jax.Array  # no point of the body is nearer to the mean


class _Search(NamedTuple):
    steps: jax.Array
    pull: jax.Array
    point: jax.Array
    gap: jax.Array
    distance: jax.Array


def solve(slabs: Slabs, stage: jax.Array) -> Saddle:
    """Newton's method on Botev's equations, for a point and a pull on each slab.

    At the saddle, point = pull @ rows, and a unit normal about rows @ point - pull, truncated to
    the slabs, has the mean rows @ point. Eliminating the point would square the condition number.
    Folded slabs pull like the others. That is no longer minimax, but the weights stay bounded.
    """
    m, n = slabs.rows.shape
    bounds = select(stage < n, slabs.interval(), Interval(*jnp.array([-jnp.inf, jnp.inf, jnp.inf])))
    length = jnp.linalg.norm(slabs.rows, axis=1)

    def step(state: tuple[_Search, _Search]) -> tuple[_Search, _Search]:
        now, best = state
        # Newton's method bounces between the faces of steep slabs, so they start soft and harden.
        soften = jnp.minimum(1, jnp.exp2(now.steps) / length)
        rows, pull = slabs.rows * soften[:, None], now.pull / soften
        span, height = Interval(*(x * soften for x in bounds)), matmul(rows, now.point)
        _, miss, variance = moments(
            Interval(span.low - height, span.high - height, span.width), -pull
        )
        jacobian = jnp.block(
            [[jnp.diag(variance), (1 - variance)[:, None] * rows], [-rows.T, jnp.eye(n)]]
        )
        residual = jnp.append(miss, matmul(pull, rows) - now.point)
        move, shift = jnp.split(jnp.linalg.solve(jacobian, residual), [m])
        gap = jnp.sum(jnp.abs(move * miss)) + jnp.sum(shift**2)
        now = now._replace(gap=jnp.where(jnp.all(soften == 1), gap, jnp.inf))
        # For the same reason, a step ends where a strong pull would change its sign.
        share = 1 / jnp.where(jnp.abs(pull) > 1, -move / pull, 0).max(initial=1)
        pull, point = (pull + share * move) * soften, now.point + share * shift
        distance = jnp.fmax(now.distance, _distance(rows, span, move))
        best = select(now.gap < best.gap, now, best)
        return _Search(now.steps + 1, pull, point, now.gap, distance), best

    def unfinished(state: tuple[_Search, _Search]) -> jax.Array:
        now, best = state
        return (now.steps < _STEPS) & (best.gap > _SOLVED) & jnp.isfinite(now.pull).all()

    zero = jnp.zeros_like(length[0])
    start = _Search(
        zero, jnp.zeros_like(length), jnp.zeros_like(slabs.rows[0]), zero + jnp.inf, zero
    )
    end, best = jax.lax.while_loop(unfinished, step, (start, start))
    solved = best.gap < _USABLE
    best = select(solved, best, start)
    tilt = matmul(best.pull, jnp.where(jnp.arange(n)[None] < stage[:, None], slabs.rows, 0))
    return Saddle(tilt, best.point, best.pull, solved, end.distance)


def _distance(rows: jax.Array, span: Interval, weights: jax.Array) -> jax.Array:
    """To the half-space that is a weighted sum of faces, and so holds the body.

    If the body is empty the pulls run away, and with their moves as weights this is huge (Farkas).
    """
    ends = jnp.where(weights > 0, span.low, span.high)
    weights, ends = select(jnp.isfinite(ends), (weights, ends), (jnp.zeros_like(ends),) * 2)
    weights /= jnp.abs(weights).max()  # or the norm could underflow
    normal = jnp.abs(matmul(weights, rows)) + epsilon() * matmul(jnp.abs(weights), jnp.abs(rows))
    return jnp.sum(weights * ends) / jnp.linalg.norm(normal)
