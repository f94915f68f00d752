"""The log weights of uniform points, and their derivatives."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import matmul, real, select
from nsmc_jax._methods.conditioning.normal import Interval, draw, end_derivatives
from nsmc_jax._methods.conditioning.slabs import Slabs

_Arguments = tuple[Slabs, jax.Array, jax.Array, jax.Array, jax.Array]


class _Bounds(NamedTuple):
    """The interval of a coordinate at each point, and the slabs that set its ends, or -1."""

    interval: Interval
    low_slab: jax.Array
    high_slab: jax.Array


class _Conditioned(NamedTuple):
    """The log weight of each point, and what its derivative needs of each coordinate."""

    log_weight: jax.Array
    y: jax.Array
    mass: jax.Array
    bounds: _Bounds


@jax.custom_jvp
def log_weights(
    slabs: Slabs, stage: jax.Array, tilt: jax.Array, base: jax.Array, u: jax.Array
) -> jax.Array:
    """The log weight of each column of `u`. A `base` of -inf or NaN, not 0, replaces them all."""
    return jnp.where(base == 0, _condition(slabs, stage, tilt, u).log_weight, base)


def _side(slabs: Slabs, stage: jax.Array) -> jax.Array:
    """A column of 1 where a slab's edge bounds its coordinate from above, and -1 from below."""
    return jnp.sign(jnp.take_along_axis(slabs.rows, stage[:, None], axis=1, mode="clip"))


def _condition(slabs: Slabs, stage: jax.Array, tilt: jax.Array, u: jax.Array) -> _Conditioned:
    """Draws each coordinate within the bounds that its slabs set, given those before it."""
    (m, n), zeros = slabs.rows.shape, jnp.zeros_like(u + tilt[:, None])
    side, (low, high, width) = _side(slabs, stage), slabs.interval()
    earlier = jnp.where(jnp.arange(n)[None] < stage[:, None], side * slabs.rows, 0)
    low, high = select(side[:, 0] > 0, (low, high), (-high, -low))
    stages, index, lows, highs, widths = jax.lax.sort((stage, jnp.arange(m), low, high, width))
    none = jnp.full_like(zeros, -1, index.dtype)
    unbounded = _Bounds(Interval(zeros - jnp.inf, zeros + jnp.inf, zeros + jnp.inf), none, none)

    def until(end: int | jax.Array) -> Callable[[tuple[jax.Array, object]], jax.Array]:
        """Whether the slab that a loop has come to bounds a coordinate before `end`."""
        return lambda state: (state[0] < m) & (stages[state[0]] < end)

    def draw_coordinate(state: tuple[jax.Array, _Conditioned]) -> tuple[jax.Array, _Conditioned]:
        first, draws = state
        k = stages[first]

        def intersect(state: tuple[jax.Array, _Bounds]) -> tuple[jax.Array, _Bounds]:
            i, (old, low_slab, high_slab) = state
            shift = matmul(earlier[index[i]], draws.y)
            new = Interval(lows[i] - shift, highs[i] - shift, widths[i])
            low_slab = jnp.where(new.low >= old.low, index[i], low_slab)
            high_slab = jnp.where(new.high <= old.high, index[i], high_slab)
            return i + 1, _Bounds(old.intersect(new), low_slab, high_slab)

        whole_line = jax.tree.map(lambda x: x[0], unbounded)
        after, bounds = jax.lax.while_loop(until(k + 1), intersect, (first, whole_line))
        y, log_weight, mass = draw(bounds.interval, tilt[k], u[k])
        rows = jax.tree.map(lambda x, row: x.at[k].set(row), draws[1:], (y, mass, bounds))
        return after, _Conditioned(draws.log_weight + log_weight, *rows)

    start = _Conditioned(zeros[0], zeros, zeros, unbounded)
    return jax.lax.while_loop(until(n), draw_coordinate, (jnp.zeros_like(stage[0]), start))[1]


@log_weights.defjvp
def _log_weights_jvp(primals: _Arguments, tangents: _Arguments) -> tuple[jax.Array, jax.Array]:
    """The derivative at fixed u. By hand, it keeps n numbers a point, where a scan would keep n².

    A change can make a slab involve coordinates that come after its own, as when one of two
    parallel rows turns. Then y = F(u, y) is no longer triangular, and the weight gains the factor
    1 / det(I - ∂F/∂y). Its derivative is a trace, which random signs estimate without bias
    (Hutchinson, "A stochastic estimator of the trace of the influence matrix for Laplacian
    smoothing splines"). That term is zero whenever dependent rows stay dependent.
    """
    (slabs, stage, tilt, base, u), change = primals, tangents[0]
    slabs = _first_order_only(slabs)
    logs, y, mass, bounds = _condition(slabs, stage, tilt, u)
    logs = jnp.where(base == 0, logs, base)
    (m, n), centre, side = slabs.rows.shape, tilt[:, None], _side(slabs, stage)
    moves, gains = end_derivatives(bounds.interval, centre, u, y, mass)

    # The derivatives of each draw and of the log weight, as a slab shifts and as it widens.
    index, counted = jnp.arange(m)[:, None], (logs > -jnp.inf)[None]
    low, high = ((x[stage] == index) & counted for x in (bounds.low_slab, bounds.high_slab))

    def by_slab(derivative: jax.Array) -> tuple[jax.Array, jax.Array]:
        at_low, at_high, at_both = derivative[:, stage]
        at_low, at_high = jnp.where(low, at_low, 0), jnp.where(high, at_high, 0)
        whole = jnp.where(low & high, at_both, at_low + at_high)
        return side * whole, jnp.where(side > 0, -at_low, at_high)

    (follow, spread), (gain, widen) = by_slab(moves), by_slab(gains - centre[None] * moves)
    own = jnp.arange(n)[None] == stage[:, None]
    before = jnp.arange(n)[None] < stage[:, None]
    earlier = jnp.where(before, slabs.rows, 0)

    def propagate(pushes: jax.Array) -> jax.Array:
        """How y moves when each coordinate is pushed, and the later ones follow."""

        def step(dy: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
            return dy.at[stage[i]].add(-follow[i] * matmul(earlier[i], dy), mode="drop"), None

        # The checkpoint spares the derivative a loop that would only copy the step's operands.
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), pushes, jnp.argsort(stage))[0]

    shift = change.edge[:, None] - matmul(change.rows, y)
    widening = change.width[:, None] - matmul(change.skew, y)
    dy = propagate(matmul(own.T.astype(real()), follow * shift + spread * widening))
    terms = gain * (shift - matmul(earlier, dy)) + widen * widening

    # Multiplying by the golden ratio makes a sign that no smooth function of u can follow.
    hashed = (u * 2**22).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    signs = jnp.where(hashed >> 31 == 0, 1, -jnp.ones_like(u))
    probe = propagate(jnp.where(own.any(axis=0)[:, None], signs, 0))
    turned = follow * matmul(jnp.where(before | own, 0, change.rows), probe)
    turned += spread * matmul(jnp.where(before, 0, change.skew), probe)
    total = jnp.sum(terms - signs[stage] * turned, axis=0)
    return logs, total * jnp.where(jnp.isnan(logs), jnp.nan, 1)


@jax.custom_jvp
def _first_order_only(slabs: Slabs) -> Slabs:
    return slabs


@_first_order_only.defjvp
def _refuse(primals: tuple[Slabs], tangents: tuple[Slabs]) -> NoReturn:
    raise NotImplementedError("Gaussian probabilities by conditioning have only first derivatives")
