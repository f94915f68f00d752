"""An integral from weighted points, which move with the body to give the derivative in that."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Array, epsilon, power_of_two, real
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import BlockShape
from nsmc_jax._engine.summary import NO_SCALE, Sample, Summary, summarise
from nsmc_jax._frame import Frame
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._methods.ranges import RangeMap, has_no_value
from nsmc_jax._status import Status, bits, flag, union

MODEST, MOST = 2**20, 2**26  # points; see `SampleLimits`
POINT_WORK = 100  # arithmetic operations for each coordinate of a point, roughly
_MOST_NUMBERS = 2**19, 2**25  # in a block's points, on a CPU and on an accelerator


class IntegralProblem(RayProblem):
    measure: Quadrature


Integral = TypeVar("Integral", bound=IntegralProblem)


class Points(NamedTuple):
    """Columns, set beside set."""

    x: jax.Array
    log_weights: jax.Array  # -inf outside the body
    tails: jax.Array  # whether the integrand need have no value, for there is next to no mass
    at_wall: jax.Array  # whether it may be NaN, for rounding may have put the point beyond


class Moved(NamedTuple):
    """Points as a function of the body."""

    x: jax.Array
    stretch: jax.Array  # the factor on each one's weight: 1, unless the body has no volume
    flags: Array = np.asarray(bits())


def block_shape_of(problem: IntegralProblem, budget: Budget, sets: int, points: int) -> BlockShape:
    """So many sets a block, of up to so many points."""
    fit = by_device(*_MOST_NUMBERS) / (problem.dim + problem.measure.fn.output.size)
    points = power_of_two(min(fit, 2 * (budget.num_samples or MOST) - 1) / sets, 1, points)
    return BlockShape(sets, points, points)


def summary_of(
    problem: Integral,
    points: Points,
    move: Callable[[Integral], Moved],
    lost: jax.Array,
    block: BlockShape,
    replicates: Array,
) -> Summary:
    """`lost` is the share of the mass that floats cannot resolve."""
    x, log_weights, tails, at_wall = points
    count = x.shape[1] // block.replicates

    def values_at(measure: Quadrature, x: jax.Array) -> jax.Array:
        found = map_lines(measure.fn, measure.numbers, x.T)
        return found.astype(real()).reshape(x.shape[1], -1)

    values = values_at(problem.measure, x)
    sizes = problem.measure.log_sizes_of(values)
    flags = flag(jnp.any(has_no_value(sizes, at_wall) & ~tails), Status.INVALID)
    used = np.tile(np.arange(block.replicates), count) < replicates
    used &= (sizes < jnp.inf) & (log_weights > -jnp.inf)
    # Where the integrand has overflowed or underflowed, its derivative may be NaN.
    used &= (sizes > -jnp.inf) | ~(tails | problem.measure.log)

    def mean(problem: Integral) -> tuple[jax.Array, Sample]:
        found, (moved, stretch, faults) = values, move(problem)
        if problem.perturbed:  # A point that does not count borrows the place of one that does.
            best = jnp.argmax(jnp.where(used, sizes + log_weights, -jnp.inf))
            found = values_at(problem.measure, jnp.where(used, moved, moved[:, best, None]))
        shape = count, block.replicates, -1
        by_sets = (jnp.reshape(a, shape) for a in (found, log_weights, used))
        scale, terms = problem.measure.on_one_scale(*by_sets)
        # Where limits meet, the value is 0, and its derivative still needs a scale.
        stretch = stretch.reshape(shape)
        terms, absolute = terms * stretch, jnp.abs(terms) * jnp.maximum(stretch, epsilon())
        rough, absolute = jax.lax.stop_gradient(reduce_together((terms, absolute)))
        rough, absolute = rough / block.points, absolute.T / block.points
        # A second pass over the deviations corrects the rounding of a long sum.
        means = (rough + (terms - rough * (block.points / count)).sum(axis=0) / block.points).T
        scale = jnp.maximum(scale, NO_SCALE)
        sample = Sample(
            replicates, scale, means, absolute, absolute, lost * absolute, flags | faults
        )
        return sample.mean(), sample

    return summarise(mean, problem)


def with_limits(ranges: RangeMap, x: jax.Array, perturbed: bool) -> Moved:
    """In a box, as the points of a unit cube would move."""
    still = jax.lax.stop_gradient(ranges)
    met = still.lower == still.upper
    if not perturbed:
        return Moved(x, jnp.broadcast_to(1.0 - met.any(), x.shape[1:]))
    lower, upper = (
        jnp.where(jnp.isfinite(b), a - b, 0) for a, b in zip(ranges[:2], still[:2], strict=True)
    )
    share = jnp.where(met, 0.5, (x - still.lower) / still.scale)
    moves = jnp.where(still.bounded, lower * (1 - share) + upper * share, lower + upper)
    growth = jnp.where(still.bounded, (upper - lower) / still.scale, 0)
    # So near to a singular wall, the integrand's slope would overflow.
    moving = met | (jnp.minimum(x - still.lower, still.upper - x) > np.finfo(real()).tiny ** 0.5)
    factors = jnp.where(met, 0.0, 1.0) + jnp.where(moving, growth, 0)
    return Moved(x + jnp.where(moving, moves, 0), factors.prod(axis=0))


def along_rays(shape: Shape, origin: jax.Array, x: jax.Array, inside: jax.Array) -> Moved:
    """In any shape: a point moves along its ray from `origin`, with the ends of its segment.

    It follows the far end by the square of its share of the way there. So an end that is far away,
    and moves far, has little say.
    """
    view, n = shape.view(Frame(origin)), len(origin)

    def move(offset: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        found = view(offset)
        ends = jnp.stack(found.rays(1))
        near, far = fixed = jax.lax.stop_gradient(ends)
        holds = (near <= 1) & (far >= 1) & (near < far)
        changes = jnp.where(holds & jnp.isfinite(fixed), ends, 0).sum(axis=1)
        changes -= jax.lax.stop_gradient(changes)
        length = jnp.where(holds, far - near, np.inf).min()
        share = (1 - jnp.where(holds, near, 0).max()) / length
        t = 1 + changes[0] * (1 - share) + changes[1] * share**2
        slope = 1 + (2 * share * changes[1] - changes[0]) / length
        return t, slope * t ** (n - 1), found.flags

    offsets = jnp.where(inside, x, x[:, jnp.argmax(inside), None]) - origin[:, None]
    t, stretch, flags = map_lines(move, shape.width, offsets.T)
    return Moved(x + (t - 1) * offsets, stretch, union(jnp.where(inside, flags, 0)))
