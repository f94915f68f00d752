"""Botev's minimax tilt: the means of the proposals that minimise the largest weight."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, matmul, select
from nsmc_jax._methods.conditioning.normal import Interval, moments
from nsmc_jax._methods.conditioning.slabs import Slabs

_MAX_STEPS = 80  # a search that has no solution, as for an empty body, ends here
# Squared Newton decrements, which are in units of log weight: where the search ends, and where a
# tilt is still better than none.
_CONVERGED, _USABLE = 1e-4, 0.25


class Saddle(NamedTuple):
    tilt: jax.Array  # for each coordinate, the centre of its proposal
    multipliers: jax.Array  # Lagrange's: about how fast the log probability falls as a slab moves
    solved: jax.Array  # otherwise the tilt is zero, which keeps every weight below 1
    distance: jax.Array  # no point of the body is nearer to the mean
    radius: jax.Array  # about how far from the mean the mass of the body reaches


class _TiltState(NamedTuple):
    multipliers: jax.Array
    point: jax.Array


class _NewtonState(NamedTuple):
    steps: jax.Array
    current: _TiltState
    best: _TiltState  # the iterate with the least decrement, or zero while none is usable
    decrement: jax.Array  # of that iterate
    distance: jax.Array  # as in `Saddle`


def find_saddle(slabs: Slabs, stage: jax.Array) -> Saddle:
    """Newton's method on Botev's equations, for a point and a multiplier λ for each slab.

    At the saddle, point = λ @ rows, and a unit normal about rows @ point - λ, truncated to the
    slabs, has the mean rows @ point. Eliminating the point would square the condition number.
    Dependent slabs get multipliers like the others. That is no longer minimax, but the weights stay
    bounded.
    """
    m, n = slabs.rows.shape
    bounds, length = slabs.interval(), jnp.linalg.norm(slabs.rows, axis=1)
    steepness = length.max()

    def step(state: _NewtonState) -> _NewtonState:
        multipliers, point = state.current
        # Newton's method bounces between the faces of steep slabs, so they start soft and harden.
        limit = jnp.exp2(state.steps)
        soften = jnp.minimum(1, limit / length)
        rows, softened = slabs.rows * soften[:, None], multipliers / soften
        height = matmul(slabs.rows, point)
        span = Interval(bounds.low - height, bounds.high - height, bounds.width)
        _, miss, variance = moments(Interval(*(x * soften for x in span)), -softened)
        jacobian = jnp.block(
            [[jnp.diag(variance), (1 - variance)[:, None] * rows], [-rows.T, jnp.eye(n)]]
        )
        residual = jnp.append(miss, matmul(multipliers, slabs.rows) - point)
        move, shift = jnp.split(jnp.linalg.solve(jacobian, residual), [m])
        decrement = jnp.abs(move * miss).sum() + jnp.sum(shift**2)
        improved = (limit >= steepness) & (decrement < state.decrement)
        # For the same reason, a step ends where a large multiplier would change its sign.
        overshoot = jnp.where(jnp.abs(softened) > 1, -move / softened, 0).max(initial=1)
        return _NewtonState(
            jnp.where(jnp.isnan(decrement), _MAX_STEPS, state.steps + 1),
            _TiltState(multipliers + move * soften / overshoot, point + shift / overshoot),
            select(improved, state.current, state.best),
            jnp.where(improved, decrement, state.decrement),
            jnp.fmax(state.distance, _distance(slabs.rows, bounds, move * soften)),
        )

    def unfinished(state: _NewtonState) -> jax.Array:
        return (state.steps < _MAX_STEPS) & (state.decrement > _CONVERGED)

    # Under `shard_map` a carry must vary by device from the start, as the slabs do.
    zero = jnp.zeros_like(steepness)
    origin = _TiltState(jnp.zeros_like(length), jnp.zeros_like(length, shape=n))
    start = _NewtonState(zero, origin, origin, zero + _USABLE, zero)
    _, _, best, decrement, distance = jax.lax.while_loop(unfinished, step, start)
    # Diverging multipliers can pass for a solution, whose point is then far short of the body.
    radius = 1 + jnp.linalg.norm(best.point)
    solved = (decrement < _USABLE) & (distance < 2 * radius)
    multipliers = jnp.where(solved, best.multipliers, 0)
    tilt = matmul(multipliers, jnp.where(jnp.arange(n)[None] < stage[:, None], slabs.rows, 0))
    return Saddle(tilt, multipliers, solved, distance, jnp.maximum(radius, 1 + distance))


def _distance(rows: jax.Array, span: Interval, weights: jax.Array) -> jax.Array:
    """The distance to a half-space that is a weighted sum of faces, and so contains the body.

    If the body is empty the multipliers diverge, and with their steps as weights this is huge, by
    Farkas's lemma.
    """
    ends = jnp.where(weights > 0, span.low, span.high)
    weights, ends = select(jnp.isfinite(ends), (weights, ends), (jnp.zeros_like(ends),) * 2)
    terms = weights[:, None] * rows
    net, absolute = terms.sum(axis=0), jnp.abs(terms).sum(axis=0)
    # The floor is where the squares in a norm underflow.
    floor = jnp.finfo(rows.dtype).tiny ** 0.5 / epsilon()
    return jnp.sum(weights * ends) / (jnp.linalg.norm(jnp.abs(net) + epsilon() * absolute) + floor)
