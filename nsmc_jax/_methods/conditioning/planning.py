"""The choices that are made once and never differentiated, and the integrand that they give.

Among them is Botev's minimax tilt: the means of the proposals that minimise the largest weight.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, matmul, real, select
from nsmc_jax._methods.conditioning.normal import MASS_ERROR, Interval, moments
from nsmc_jax._methods.conditioning.ordering import Order, choose_order, dropped, triangulate
from nsmc_jax._methods.conditioning.slabs import SlabErrors, Slabs, pair, slabs_of, tolerance
from nsmc_jax._methods.conditioning.weights import log_weights

_MAX_STEPS = 80  # a search that has no solution, as for an empty body, ends here
# Squared Newton decrements, which are in units of log weight: where the search ends, and where a
# tilt is still better than none.
_CONVERGED, _USABLE = 1e-4, 0.25

# A body that has no tilt, and is provably more standard deviations away than this, is empty.
_FARTHEST = 1e3
_STALE = 8  # a row that is this many tolerances from its plan differs by more than rounding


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


def _find_saddle(slabs: Slabs, stage: jax.Array) -> Saddle:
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


class Plan(NamedTuple):
    partner: jax.Array | None  # which rows of a polytope face each other; None for a box
    order: Order
    tilt: jax.Array  # for each coordinate, the centre of its proposal
    empty: jax.Array  # no point satisfies the rows, or only a set of probability 0
    steepness: jax.Array  # the weights may change within 1 / this of a standard deviation
    rounding: jax.Array  # a first-order bound on the relative error that floating point causes


def plan(
    A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None, *, boxed: bool = False
) -> Plan:
    """How to estimate P(A x <= b), where x = mean + factor @ z and z is standard normal.

    `boxed` promises that A is [I; -I], or a stack of those. It is then not read.
    """
    A, b, mean, factor = jax.lax.stop_gradient((A, b, mean, factor))
    partner = None if boxed else pair(slabs_of(A, b, mean, factor, jnp.arange(len(b)))[0])
    slabs, errors = slabs_of(A, b, mean, factor, partner)
    order, rank = choose_order(slabs)
    triangular = triangulate(slabs, order)
    lengths = jnp.linalg.norm(triangular.rows, axis=1)
    saddle = _find_saddle(triangular, order.stage)

    # Independent slabs always meet.
    apart = (slabs.active().sum() > rank) & ~saddle.solved & (saddle.distance > _FARTHEST)
    empty = slabs.violated().any() | apart
    rounding = jnp.where(empty, 0, _rounding_error(slabs, errors, order, lengths, saddle))
    # A row that is constant may hold or fail by rounding alone.
    in_doubt = ~slabs.active() & (jnp.abs(slabs.edge) < epsilon() * errors.edge)
    rounding = jnp.where(in_doubt.any(), 1, rounding)
    return Plan(partner, order, saddle.tilt, empty, lengths.max(), rounding)


def bind(
    A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None, plan: Plan
) -> Callable[[jax.Array], jax.Array]:
    """From u in (0, 1), of shape (n, points), to log weights whose exp has mean P(A x <= b).

    The plan must come from these same values. The weights are NaN if an input is.

    Part of a derivative can come from a share of only 1 / plan.steepness of the points. With fewer
    than about 30 · steepness of them, neither its mean nor its spread need show that part.
    """
    slabs = slabs_of(A, b, mean, factor, plan.partner)[0]
    triangular = triangulate(slabs, plan.order)
    stale = dropped(slabs, plan.order) + jnp.linalg.norm(slabs.skew, axis=1) > _STALE * tolerance()
    statuses = jnp.where(slabs.violated(), -jnp.inf, 0)
    statuses = jnp.where(stale | jnp.isnan(slabs.edge), jnp.nan, statuses)
    inputs = jax.tree.leaves((None if plan.partner is None else A, mean, factor))
    base = jnp.where(jnp.isfinite(jnp.vstack(inputs)).all(), statuses.sum(), jnp.nan)
    return lambda u: log_weights(triangular, plan.order.stage, plan.tilt, base, u)


def _rounding_error(
    slabs: Slabs, errors: SlabErrors, order: Order, lengths: jax.Array, saddle: Saddle
) -> jax.Array:
    """Each slab's error times the probability's sensitivity to it, for inputs that are exact."""
    eps, active, radius = epsilon(), slabs.active(), saddle.radius
    moved = dropped(slabs, order) + eps * (jnp.abs(slabs.edge) + errors.edge + errors.rows * radius)
    widened = jnp.linalg.norm(slabs.skew, axis=1) * radius + eps * errors.width
    mass = eps * MASS_ERROR[real().name]
    each = (1 + jnp.abs(saddle.multipliers) * lengths) * moved + widened / slabs.width + mass

    # The log weight is a sum, and exp turns its absolute error into a relative one.
    narrowness = -jnp.log(jnp.minimum(slabs.width * lengths, 1))
    terms = jnp.stack([each, narrowness, jnp.ones_like(each)])
    error, log_size, count = jnp.where(active[None], terms, 0).sum(axis=1)
    return error + eps * (radius**2 / 2 + log_size) * (1 + jnp.sqrt(count) / 2)
