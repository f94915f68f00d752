"""The log weights of uniform points, and their derivatives."""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp

from nsmc_jax._conditioning.normal import Interval, draw, slopes
from nsmc_jax._conditioning.ordering import Triangular
from nsmc_jax._core.arrays import matmul, real

_Arguments = tuple[Triangular, jax.Array, jax.Array, jax.Array, jax.Array]


class _Bounds(NamedTuple):
    """What the slabs leave of a coordinate at each point, and which slab sets either end."""

    low: jax.Array
    high: jax.Array
    width: jax.Array
    low_slab: jax.Array
    high_slab: jax.Array

    def span(self) -> Interval:
        return Interval(self.low, self.high, self.width)


@jax.custom_jvp
def log_weights(
    slabs: Triangular, stage: jax.Array, tilt: jax.Array, base: jax.Array, u: jax.Array
) -> jax.Array:
    """Of each column of `u`. A `base` other than 0, which is -inf or NaN, replaces them all."""
    return jnp.where(base == 0, _condition(slabs, stage, tilt, u)[0], base)


def _condition(
    slabs: Triangular, stage: jax.Array, tilt: jax.Array, u: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, _Bounds]:
    """The log weights; and for each coordinate, its draw, its mass and its bounds.

    A further slab on the same coordinate narrows the interval, and the draw is made again.
    """
    n, bounds, sequence = len(u), slabs.interval(), jnp.argsort(stage)
    earlier = jnp.where(jnp.arange(n)[None] < stage[:, None], slabs.rows, 0)
    put = jax.lax.dynamic_update_index_in_dim

    def step(position: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        logs, y, masses, record = state
        i = sequence[position]
        k, shift = stage[i], matmul(earlier[i], y)
        low, high, old = bounds.low[i] - shift, bounds.high[i] - shift, _Bounds(*record[k])
        width = jnp.minimum(old.width, bounds.width[i])
        new = _Bounds(
            jnp.maximum(low, old.low),
            jnp.minimum(high, old.high),
            jnp.minimum(width, jnp.minimum(high - old.low, old.high - low)),
            jnp.where(low >= old.low, i.astype(real()), old.low_slab),
            jnp.where(high <= old.high, i.astype(real()), old.high_slab),
        )
        record = put(record, jnp.stack(new), k, 0)
        value, log, mass = draw(_Bounds(*record[k]).span(), tilt[k], u[k])
        return put(logs, log, k, 0), put(y, value, k, 0), put(masses, mass, k, 0), record

    # The bounds share one array, since each array of a loop's carry costs kernels of its own.
    zeros, line = jnp.zeros_like(u), jnp.array(_Bounds(-jnp.inf, jnp.inf, jnp.inf, -1, -1))
    start = (zeros, zeros, zeros, zeros[:, None] + line[None, :, None])
    logs, y, masses, record = jax.lax.fori_loop(0, jnp.sum(stage < n), step, start)
    return logs.sum(axis=0), y, masses, _Bounds(*record.swapaxes(0, 1))


@log_weights.defjvp
def _differentiate(primals: _Arguments, tangents: _Arguments) -> tuple[jax.Array, jax.Array]:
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
    (m, n), centre = slabs.rows.shape, tilt[:, None]
    moves, gains = slopes(bounds.span(), centre, u, y, mass)

    # How each draw and the log weight answer to a slab's moving whole, and to its widening.
    index, counts = jnp.arange(m, dtype=real())[:, None], (logs > -jnp.inf)[None]
    low, high = ((end[stage] == index) & counts for end in (bounds.low_slab, bounds.high_slab))

    def by_slab(slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        at_low, at_high, at_both = slope[:, stage]
        at_low, at_high = jnp.where(low, at_low, 0), jnp.where(high, at_high, 0)
        whole = jnp.where(low & high, at_both, at_low + at_high)
        return whole, jnp.where(slabs.side[:, None] > 0, -at_low, at_high)

    (follow, spread), (gain, widen) = by_slab(moves), by_slab(gains - centre[None] * moves)
    own = jnp.arange(n)[None] == stage[:, None]
    before = jnp.arange(n)[None] < stage[:, None]
    earlier = jnp.where(before, slabs.rows, 0)

    def propagate(pushes: jax.Array) -> jax.Array:
        """How y moves when each coordinate is pushed, and the later ones follow."""

        def step(dy: jax.Array, i: jax.Array) -> tuple[jax.Array, None]:
            return dy.at[stage[i]].add(-follow[i] * matmul(earlier[i], dy), mode="drop"), None

        # The checkpoint spares the transpose a loop that would only copy those rows.
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), pushes, jnp.argsort(stage))[0]

    shift = change.edge[:, None] - matmul(change.rows, y)
    growth = change.width[:, None] - matmul(change.skew, y)
    dy = propagate(matmul(own.T.astype(real()), follow * shift + spread * growth))
    terms = gain * (shift - matmul(earlier, dy)) + widen * growth

    # Multiplying by the golden ratio makes a sign that no smooth function of u can follow.
    hashed = (u * 2**22).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    signs = jnp.where(hashed >> 31 == 0, 1, -jnp.ones_like(u))
    probe = propagate(jnp.where(own.any(axis=0)[:, None], signs, 0))
    turned = follow * matmul(jnp.where(before | own, 0, change.rows), probe)
    turned += spread * matmul(jnp.where(before, 0, change.skew), probe)
    total = jnp.sum(terms - signs[stage] * turned, axis=0)
    return logs, total * jnp.where(jnp.isnan(logs), jnp.nan, 1)


@jax.custom_jvp
def _first_order_only(slabs: Triangular) -> Triangular:
    return slabs


@_first_order_only.defjvp
def _refuse(primals: tuple[Triangular], tangents: tuple[Triangular]) -> NoReturn:
    raise NotImplementedError("Gaussian probabilities by conditioning have only first derivatives")
