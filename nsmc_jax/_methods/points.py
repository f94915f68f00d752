"""An integral from weighted points, for cubature and importance sampling.

To give the derivative in the body, the points move with it and their weights take the Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Array, epsilon, power_of_two, real
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.devices import by_device
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.interface import NO_FLAGS, BlockShape
from nsmc_jax._engine.jacobian import marked, moves_integrand
from nsmc_jax._engine.summary import NO_SCALE, Sample, Summary, summarise
from nsmc_jax._frame import Frame
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._methods.ranges import RangeMap, has_no_value
from nsmc_jax._status import Status, flag, union

FIRST, MODEST, MOST = 2**13, 2**20, 2**26  # points; see `SampleLimits`
POINT_WORK = 100  # arithmetic operations for each coordinate of a point, roughly
_MOST_NUMBERS = 2**20, 2**25  # in a block's points, on a CPU and on an accelerator
# For a mixture: a block's points on a CPU and on an accelerator, and the latter's most numbers.
_MIXTURE_POINTS, _MIXTURE_NUMBERS = (2**12, 2**17), 2**22
# The points in a Sobol set, up to `_SOBOL_DIMS` dimensions and beyond. In many dimensions a large
# set gains little, and its mean would hide the tail of the weights.
_SET_POINTS, _SOBOL_DIMS = (64, 2), 6
_LEAST_STAND_IN = 1e9  # A smaller log may be a true one, which float64 would resolve.


class IntegralProblem(RayProblem):
    measure: Quadrature


Integral = TypeVar("Integral", bound=IntegralProblem)


class WeightedPoints(NamedTuple):
    """Points as columns. Column j belongs to replicate j modulo the number of replicates."""

    x: jax.Array
    log_weights: jax.Array  # -inf outside the body
    tails: jax.Array  # whether there is so little mass here that the integrand may overflow
    near_bound: jax.Array  # whether it may be NaN, since rounding may have put the point outside


class MovedPoints(NamedTuple):
    """Points as a function of the body."""

    x: jax.Array
    stretch: jax.Array  # the Jacobian, whose value is 1 unless the body has no volume
    flags: Array = NO_FLAGS


def block_shape_of(dim: int, components: int, budget: Budget, sets: int, points: int) -> BlockShape:
    """A block of `sets` replicates, each with as many points as fit, up to `points`."""
    fit = by_device(*_MOST_NUMBERS) / (dim + components)
    points = power_of_two(min(fit, 2 * (budget.num_samples or MOST) - 1) / sets, 1, points)
    return BlockShape(sets, points, points)


def sobol_block(dim: int, components: int, budget: Budget) -> BlockShape:
    """For points from a mixture, which are weighed against one of its components after another."""
    size, cpu = _SET_POINTS[dim > _SOBOL_DIMS], _MIXTURE_POINTS[0]
    most = min(by_device(*_MIXTURE_POINTS), max(_MIXTURE_NUMBERS / dim, cpu))
    sets = power_of_two(min(2 * (budget.num_samples or MOST) - 1, most), 1, 2**30) // size
    return block_shape_of(dim, components, budget, max(sets, FEWEST_REPLICATES), size)


def is_stand_in(log_sizes: jax.Array) -> jax.Array:
    """Whether logs are so low that they have no digits, as when -1e16 stands in for -inf."""
    return log_sizes < -max(_LEAST_STAND_IN, 1 / (8 * epsilon()))


def summary_of(
    problem: Integral,
    points: WeightedPoints,
    move: Callable[[Integral], MovedPoints],
    lost: jax.Array,
    block: BlockShape,
    replicates: Array,
) -> Summary:
    """Evaluate and sum the integrand. `lost` is the fraction of mass that floats cannot resolve."""
    x, log_weights, tails, near_bound = points
    count = x.shape[1] // block.replicates

    def values_at(measure: Quadrature, x: jax.Array) -> jax.Array:
        found = map_lines(measure.fn, measure.evaluation_size, x.T)
        return found.astype(real()).reshape(x.shape[1], -1)

    values = values_at(problem.measure, x)
    sizes = problem.measure.log_sizes_of(values)
    sizes = jnp.where(is_stand_in(sizes), -jnp.inf, sizes)
    flags = flag(jnp.any(has_no_value(sizes, near_bound) & ~tails), Status.INVALID)
    used = np.tile(np.arange(block.replicates), count) < replicates
    used &= (sizes < jnp.inf) & (log_weights > -jnp.inf)
    # Where the integrand has overflowed or underflowed, its derivative may be NaN.
    vanished = used & (sizes == -jnp.inf) & (tails | problem.measure.log)
    used &= ~vanished
    if problem.perturbed and moves_integrand(problem):
        # But a term with a weight of 0 has a derivative there, which a logarithm cannot carry.
        derivatives = derivative_sizes(problem, x)
        if problem.measure.log:
            flags |= flag(jnp.any(vanished & (derivatives == jnp.inf)), Status.NO_SLOPE)
        else:
            used |= vanished & (derivatives > 0) & (derivatives < jnp.inf)

    def mean(problem: Integral) -> tuple[jax.Array, Sample]:
        found, (moved, stretch, statuses) = values, move(problem)
        if problem.perturbed:  # A point that does not count borrows the place of one that does.
            best = jnp.argmax(jnp.where(used, sizes + log_weights, -jnp.inf))
            found = values_at(problem.measure, jnp.where(used, moved, moved[:, best, None]))
        shape = count, block.replicates, -1
        by_sets = (jnp.reshape(a, shape) for a in (found, log_weights, used))
        scale, terms = problem.measure.on_one_scale(*by_sets)
        # Where bounds meet, the value is 0, and its derivative still needs a scale.
        stretch = stretch.reshape(shape)
        terms, absolute = terms * stretch, jnp.abs(terms) * jnp.maximum(stretch, epsilon())
        rough = jax.lax.stop_gradient(terms).sum(axis=0) / block.points
        absolute = jax.lax.stop_gradient(absolute).sum(axis=0).T / block.points
        # A second pass over the deviations corrects the rounding of a long sum.
        means = (rough + (terms - rough * (block.points / count)).sum(axis=0) / block.points).T
        scale = jnp.maximum(scale, NO_SCALE)
        statuses = flags | statuses
        sample = Sample(replicates, scale, means, absolute, absolute, lost * absolute, statuses)
        return sample.mean(), sample

    return summarise(mean, problem)


def with_parameters(problem: IntegralProblem, change: Callable[[jax.Array], jax.Array]) -> Function:
    """The integrand, with a change to each array that it is differentiated in."""
    moves = marked(problem).measure.fn
    return jax.tree.map(lambda c, move: change(c) if move else c, problem.measure.fn, moves)


def derivative_sizes(problem: IntegralProblem, x: jax.Array) -> jax.Array:
    """At each column, the size of the integrand's derivative along one line in its parameters."""
    rng = np.random.default_rng(0)

    def moved(t: jax.Array) -> jax.Array:
        fn = with_parameters(
            problem, lambda c: c + (t * rng.uniform(1, 2, c.shape)).astype(c.dtype)
        )
        return map_lines(fn, problem.measure.evaluation_size, x.T).astype(real())

    return jnp.abs(jax.jvp(moved, (0.0,), (1.0,))[1]).reshape(x.shape[1], -1).sum(axis=1)


def with_bounds(ranges: RangeMap, x: jax.Array, perturbed: bool) -> MovedPoints:
    """Move points with a box's bounds, as if they were mapped from fixed points of a unit cube."""
    still = jax.lax.stop_gradient(ranges)
    met = still.lower == still.upper
    if not perturbed:
        return MovedPoints(x, jnp.broadcast_to(1.0 - met.any(), x.shape[1:]))
    lower, upper = (
        jnp.where(jnp.isfinite(b), a - b, 0) for a, b in zip(ranges[:2], still[:2], strict=True)
    )
    share = jnp.where(met, 0.5, (x - still.lower) / still.scale)
    moves = jnp.where(still.bounded, lower * (1 - share) + upper * share, lower + upper)
    growth = jnp.where(still.bounded, (upper - lower) / still.scale, 0)
    # Points stay still so near a bound that the gradient of a singularity there would overflow.
    moving = met | (jnp.minimum(x - still.lower, still.upper - x) > np.finfo(real()).tiny ** 0.5)
    factors = jnp.where(met, 0.0, 1.0) + jnp.where(moving, growth, 0)
    return MovedPoints(x + jnp.where(moving, moves, 0), factors.prod(axis=0))


def along_rays(shape: Shape, origin: jax.Array, x: jax.Array, inside: jax.Array) -> MovedPoints:
    """Move points with any shape: each along its ray from `origin`, with the ends of its segment.

    A point follows the far end by the square of its fraction of the way there. So a distant end,
    which may move fast, adds little variance.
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
        radial_stretch = 1 + (2 * share * changes[1] - changes[0]) / length
        return t, radial_stretch * t ** (n - 1), found.flags

    offsets = jnp.where(inside, x, x[:, jnp.argmax(inside), None]) - origin[:, None]
    t, stretch, flags = map_lines(move, shape.width, offsets.T)
    return MovedPoints(x + (t - 1) * offsets, stretch, union(jnp.where(inside, flags, 0)))
