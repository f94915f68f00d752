"""The minimax tilt: the centres of the proposals that make the largest weight least."""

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
    pull: jax.Array  # for each slab, about how fast the log probability falls as it moves
    solved: jax.Array  # otherwise the tilt is zero, which keeps every weight below 1
    distance: jax.Array  # no point of the body is nearer to the mean
    radius: jax.Array  # about how far from the mean the mass of the body reaches


class _Search(NamedTuple):
    iterate: jax.Array  # the pulls, and then the point
    best: jax.Array  # the iterate with the least decrement, or zero while none is usable
    progress: jax.Array  # the steps, that decrement and the distance, which one kernel updates


def find_saddle(slabs: Slabs, stage: jax.Array) -> Saddle:
    """Newton's method on Botev's equations, for a point and a pull on each slab.

    At the saddle, point = pull @ rows, and a unit normal about rows @ point - pull, truncated to
    the slabs, has the mean rows @ point. Eliminating the point would square the condition number.
    Dependent slabs pull like the others. That is no longer minimax, but the weights stay bounded.
    """
    m, n = slabs.rows.shape
    bounds, length = slabs.interval(), jnp.linalg.norm(slabs.rows, axis=1)
    steepness = length.max()

    def step(now: _Search) -> _Search:
        steps, least, distance = now.progress
        # Newton's method bounces between the faces of steep slabs, so they start soft and harden.
        limit = jnp.exp2(steps)
        soften = jnp.minimum(1, limit / length)
        rows, pull, point = slabs.rows * soften[:, None], now.iterate[:m] / soften, now.iterate[m:]
        height = matmul(slabs.rows, point)
        span = Interval(bounds.low - height, bounds.high - height, bounds.width)
        _, miss, variance = moments(Interval(*(x * soften for x in span)), -pull)
        jacobian = jnp.block(
            [[jnp.diag(variance), (1 - variance)[:, None] * rows], [-rows.T, jnp.eye(n)]]
        )
        residual = jnp.append(miss, matmul(now.iterate[:m], slabs.rows) - point)
        # Elimination on the augmented matrix: `linalg.solve` compiles a loop to permute the vector.
        upper = jax.lax.linalg.lu(jnp.column_stack([jacobian, residual]))[0]
        newton = jax.lax.linalg.triangular_solve(upper[:, :-1], upper[:, -1], left_side=True)
        move, shift = newton[:m], newton[m:]
        decrement = jnp.abs(newton * jnp.append(miss, shift)).sum()
        improved = (limit >= steepness) & (decrement < least)
        # For the same reason, a step ends where a strong pull would change its sign.
        overshoot = jnp.where(jnp.abs(pull) > 1, -move / pull, 0).max(initial=1)
        progress = [
            jnp.where(jnp.isnan(decrement), _MAX_STEPS, steps + 1),
            jnp.where(improved, decrement, least),
            jnp.fmax(distance, _distance(slabs.rows, bounds, move * soften)),
        ]
        iterate = now.iterate + jnp.append(move * soften, shift) / overshoot
        return _Search(iterate, jnp.where(improved, now.iterate, now.best), jnp.stack(progress))

    def unfinished(now: _Search) -> jax.Array:
        steps, least, _ = now.progress
        return (steps < _MAX_STEPS) & (least > _CONVERGED)

    origin = jnp.zeros_like(length, shape=m + n)
    progress = jnp.zeros_like(steepness) + jnp.array([0, _USABLE, 0])
    end = jax.lax.while_loop(unfinished, step, _Search(origin, origin, progress))
    _, least, distance = end.progress
    # Pulls that run away can pass for a solution, whose point is then far short of the body.
    radius = 1 + jnp.linalg.norm(end.best[m:])
    solved = (least < _USABLE) & (distance < 2 * radius)
    pull = jnp.where(solved, end.best[:m], 0)
    tilt = matmul(pull, jnp.where(jnp.arange(n)[None] < stage[:, None], slabs.rows, 0))
    return Saddle(tilt, pull, solved, distance, jnp.maximum(radius, 1 + distance))


def _distance(rows: jax.Array, span: Interval, weights: jax.Array) -> jax.Array:
    """To the half-space that is a weighted sum of faces, and so holds the body.

    If the body is empty the pulls run away, and with their moves as weights this is huge (Farkas).
    """
    ends = jnp.where(weights > 0, span.low, span.high)
    weights, ends = select(jnp.isfinite(ends), (weights, ends), (jnp.zeros_like(ends),) * 2)
    terms = weights[:, None] * rows
    net, absolute = jnp.stack([terms, jnp.abs(terms)]).sum(axis=1)
    # The floor is where the squares in a norm underflow.
    floor = jnp.finfo(rows.dtype).tiny ** 0.5 / epsilon()
    return jnp.sum(weights * ends) / (jnp.linalg.norm(jnp.abs(net) + epsilon() * absolute) + floor)
