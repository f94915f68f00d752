"""The log weights of uniform points, their derivatives, and their rounding error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._conditioning.normal import Interval, draw, slopes
from nsmc_jax._conditioning.planning import Plan
from nsmc_jax._conditioning.slabs import Slabs, arrange, gaps, ratios, sizes, tolerance
from nsmc_jax._core.arrays import epsilon, matmul, real, select


def bind(
    A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None, plan: Plan
) -> Callable[[jax.Array], jax.Array]:
    """From u in (0, 1), of shape (n, points), to log weights whose exp has mean P(A x <= b).

    The plan must come from these values, or ones so near that the same parallel rows are tightest.
    The weights are NaN if rows that it takes for dependent are not, or if an input is NaN.

    Part of a derivative can come from a share of only 1 / plan.steepness of the points. With fewer
    than about 30 · steepness of them, neither its mean nor its spread need show that part.
    """
    slabs, stage = arrange(A, b, mean, factor, plan.order)[0], plan.order.stage
    size, slack = sizes(A, factor)[0], b - matmul(A, mean)
    false = jnp.any(((size == 0) & (slack < 0)) | (b == -jnp.inf))
    stale = sum(_dropped(slabs, stage)) > 8 * tolerance() * jnp.linalg.norm(slabs.rows, axis=1)
    finite = _all_finite((A, mean, factor)) & ~jnp.isnan(b).any()
    base = jnp.where(finite & ~stale.any(), jnp.where(false, -jnp.inf, 0), jnp.nan)
    return lambda u: _log_weights(slabs, stage, plan.saddle.tilt, base, u)


def _all_finite(tree: Any) -> jax.Array:
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def rounding_error(
    A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None, plan: Plan
) -> jax.Array:
    """A first-order bound on the relative error that floating point causes, for exact inputs."""
    A, b, mean, factor = jax.lax.stop_gradient((A, b, mean, factor))
    (row, partner, stage, _), point, eps = plan.order, plan.saddle.point, epsilon()
    slabs, divisor = arrange(A, b, mean, factor, plan.order)
    (size, gross), (later, skew) = sizes(A, factor), _dropped(slabs, stage)
    used, radius = stage < len(mean), 1 + jnp.maximum(jnp.linalg.norm(point), plan.saddle.distance)

    # A row that only picks out a coordinate, as a box's do, multiplies without error.
    exact = ((A != 0).sum(axis=1) == 1) & (jnp.abs(A).max(axis=1) == 1)
    product = jnp.where(exact, 0, matmul(jnp.abs(A), jnp.abs(mean)))
    edge = later + eps * (jnp.abs(slabs.edge) + (product + gross * radius)[row] / divisor)
    pull = jnp.abs(plan.saddle.pull) + 1 / jnp.linalg.norm(slabs.rows, axis=1)

    ratio = ratios(size, row, partner)
    both = gaps(A, b, mean, ratio, row, partner)[0]
    scaled = ratio * (jnp.abs(b) + matmul(jnp.abs(A), jnp.abs(mean)))[partner]
    gap = jnp.where(jnp.frexp(ratio)[0] == 0.5, 0, scaled) + matmul(jnp.abs(both), jnp.abs(mean))
    width = (skew * radius + eps * gap / divisor) / slabs.width
    mills = eps * (4 if real() == jnp.float32 else 16)  # the error of an interval's mass
    error = jnp.where(used, pull * edge + width + mills, 0).sum()

    # The log weight is a running sum, and exp turns its absolute error into a relative one.
    log_size = radius**2 / 2 - jnp.where(used, jnp.log(jnp.minimum(slabs.width, 1)), 0).sum()
    error += eps * log_size * (1 + jnp.sqrt(used.sum().astype(real())) / 2)
    in_doubt = (size == 0) & (jnp.abs(b - matmul(A, mean)) < eps * product)
    return jnp.where(in_doubt.any(), 1, jnp.where(plan.empty, 0, error))


def _dropped(slabs: Slabs, stage: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The lengths of what should be zero: each row after its stage, and each skew."""
    later = jnp.where(jnp.arange(slabs.rows.shape[1])[None] > stage[:, None], slabs.rows, 0)
    return jnp.linalg.norm(later, axis=1), jnp.linalg.norm(slabs.skew, axis=1)


def _condition(slabs: Slabs, stage: jax.Array, tilt: jax.Array, u: jax.Array) -> tuple:
    """The log weights; and for each coordinate, its draw, interval, mass and the binding slabs.

    A further slab on the same coordinate narrows the interval, and the draw is made again.
    """
    n, zeros = len(u), jnp.zeros_like(u[0])
    earlier = jnp.where(jnp.arange(n)[None] < stage[:, None], slabs.rows, 0)
    bounds = slabs.interval()
    line = Interval(zeros - jnp.inf, zeros + jnp.inf, zeros + jnp.inf)

    def step(i: jax.Array, state: tuple) -> tuple:
        total, last, old, binding, y, record = state
        k, shift = stage[i], matmul(earlier[i], y)
        fresh = (i == 0) | (k != stage[i - 1])
        total, old = select(fresh, (total + last, line), (total, old))
        low, high = bounds.low[i] - shift, bounds.high[i] - shift
        width = jnp.minimum(old.width, bounds.width[i])
        width = jnp.minimum(width, jnp.minimum(high - old.low, old.high - low))
        span = Interval(jnp.maximum(low, old.low), jnp.minimum(high, old.high), width)
        binding = jnp.where(jnp.stack([low >= old.low, high <= old.high]), i, binding)
        value, last, mass = draw(span, tilt[k], u[k])
        record = jax.tree.map(lambda all, new: all.at[k].set(new), record, (span, mass, binding))
        return total, last, span, binding, y.at[k].set(value), record

    none = jnp.full_like(u, -1, int, shape=(2, *zeros.shape))
    record = jax.tree.map(lambda x: jnp.repeat(x[None], n, axis=0), (line, zeros + 1, none))
    start = (zeros, zeros, line, none, jnp.zeros_like(u), record)
    total, last, _, _, y, record = jax.lax.fori_loop(0, jnp.sum(stage < n), step, start)
    return total + last, y, *record


@jax.custom_jvp
def _log_weights(
    slabs: Slabs, stage: jax.Array, tilt: jax.Array, base: jax.Array, u: jax.Array
) -> jax.Array:
    return jnp.where(base == 0, _condition(slabs, stage, tilt, u)[0], base)


@_log_weights.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """The derivative at fixed u. By hand, it keeps n numbers a point, where a scan would keep n².

    A change can make a slab involve coordinates that come after its own, as when one of two
    parallel rows turns. Then y = F(u, y) is no longer triangular, and the weight gains the factor
    1 / det(I - ∂F/∂y). Its derivative is a trace, which random signs estimate without bias
    (Hutchinson, "A stochastic estimator of the trace of the influence matrix for Laplacian
    smoothing splines"). That term is zero whenever dependent rows stay dependent.
    """
    (slabs, stage, tilt, base, u), change = primals, tangents[0]
    slabs = _first_order_only(slabs)
    logs, y, span, mass, binding = _condition(slabs, stage, tilt, u)
    logs = jnp.where(base == 0, logs, base)
    (m, n), centre = slabs.rows.shape, tilt[:, None]
    moves, gains = slopes(span, centre, u, y, mass)

    # How each draw and the log weight answer to a slab's moving whole, and to its widening.
    low, high = (
        (binding[stage, end] == jnp.arange(m)[:, None]) & (logs > -jnp.inf)[None] for end in (0, 1)
    )
    used, side = (stage < n)[:, None], slabs.side[:, None]

    def by_slab(slope: jax.Array) -> tuple[jax.Array, jax.Array]:
        at_low, at_high, at_both = slope[:, stage]
        at_low, at_high = jnp.where(low & used, at_low, 0), jnp.where(high & used, at_high, 0)
        whole = jnp.where(low & high & used, at_both, at_low + at_high)
        return whole, jnp.where(side > 0, -at_low, at_high)

    (follow, spread), (gain, widen) = by_slab(moves), by_slab(gains - centre[None] * moves)
    own = jnp.arange(n)[None] == stage[:, None]
    before = jnp.arange(n)[None] < stage[:, None]
    earlier = jnp.where(before, slabs.rows, 0)

    def propagate(pushes: jax.Array) -> jax.Array:
        """How y moves when each slab pushes its coordinate, and the later ones follow."""

        def step(dy: jax.Array, slab: tuple) -> tuple[jax.Array, None]:
            k, row, follow, push = slab
            return dy.at[k].add(push - follow * matmul(row, dy), mode="drop"), None

        return jax.lax.scan(step, jnp.zeros_like(y), (stage, earlier, follow, pushes))[0]

    shift = change.edge[:, None] - matmul(change.rows, y)
    growth = change.width[:, None] - matmul(change.skew, y)
    dy = propagate(follow * shift + spread * growth)
    terms = gain * (shift - matmul(earlier, dy)) + widen * growth

    # Multiplying by the golden ratio makes a sign that no smooth function of u can follow.
    hashed = (u * 2**22).astype(jnp.uint32) * jnp.uint32(0x9E3779B9)
    signs = jnp.where(hashed >> 31 == 0, 1, -jnp.ones_like(u))[stage]
    first = stage != jnp.append(-1, stage[:-1])
    probe = propagate(jnp.where(first[:, None], signs, 0))
    turned = follow * matmul(jnp.where(before | own, 0, change.rows), probe)
    turned += spread * matmul(jnp.where(before, 0, change.skew), probe)
    return logs, jnp.sum(terms - signs * turned, axis=0) * jnp.where(jnp.isnan(logs), jnp.nan, 1)


@jax.custom_jvp
def _first_order_only(slabs: Slabs) -> Slabs:
    return slabs


@_first_order_only.defjvp
def _refuse(primals: tuple, tangents: tuple) -> Any:
    raise NotImplementedError("Gaussian probabilities by conditioning have only first derivatives")
