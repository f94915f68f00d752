"""The integral over a box, by randomised quasi-Monte Carlo. It needs no rays.

Each replicate is a rank-1 lattice rule with a random shift (Cranley and Patterson, "Randomization
of number theoretic methods for multiple integration"). Lattice rules converge fastest on periodic
integrands, so the integrand is periodised: by a smooth change of variables in few dimensions, and
by the tent (baker's) transformation in more.

`../ranges.py` handles the box's bounds, and `../points.py` sums the weighted points.
"""

import dataclasses

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, epsilon, first_where
from nsmc_jax._core.random import draw_bits, subkey, to_uniform
from nsmc_jax._core.sobol import rank_one_lattice
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.interface import BlockShape, Method, Pilot, SampleLimits, Tuning
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import PILOT_LINES, PartPilot
from nsmc_jax._measures.quadrature import periodised
from nsmc_jax._methods import points
from nsmc_jax._methods.points import IntegralProblem, MovedPoints, WeightedPoints
from nsmc_jax._methods.problem import Diagnostics, PartPilots
from nsmc_jax._methods.ranges import (
    RangeMap,
    has_no_value,
    lost_at_bounds,
    near_bound,
    ranges_of_box,
)
from nsmc_jax._status import Status, flag

_DEFAULT_POINTS, _TIGHT_POINTS = 256, 4096  # in a lattice: with no options, and for a tolerance
# A lattice that is twice as large is worth about five. So a fixed budget that allows this many of
# the largest is spent on those, whose results are alike enough for so few to give an error bar.
_FEW_LATTICES, _MOST_POINTS = 8, 8192
_SMOOTH_DIMS = 3  # beyond these, the Jacobian of smooth periodisation costs more than it gains
# The size of the random warp: in cells of the lattice, and at most in all coordinates together.
_WARP_CELLS, _MOST_WARP = 64, 1 / 4


class BoxIntegral(IntegralProblem):
    """An integral over a box. It is still a problem along rays, since annealing may be needed."""

    @property
    def ranges(self) -> RangeMap:
        return ranges_of_box(self.parts[0].shape)

    def log_size(self, x: jax.Array) -> jax.Array:
        return self.measure.log_sizes(self.parts[0], x.T)

    def run_pilot(
        self,
        key: jax.Array,
        frame: Frame | None,
        diagnose: bool,
        *,
        refit: bool = False,
        kept: Frame | None = None,
    ) -> Pilot:
        """One lattice gives the effective sample size, and the mass lost to rounding at a bound."""
        ranges, shape = self.ranges, self.parts[0].shape
        lower, upper = ranges.lower, ranges.upper
        empty = (upper < lower) | (lower == jnp.inf) | (upper == -jnp.inf)
        flags = flag(jnp.any(jnp.isnan(lower) | jnp.isnan(upper)), Status.INVALID)
        flags |= flag(empty.any(), Status.EMPTY)
        x, log_weights = _lattices(key, ranges, BlockShape(1, PILOT_LINES, 1))
        sizes = self.log_size(x)
        nan_point = first_where(has_no_value(sizes, near_bound(ranges, x)), x)
        sizes = jnp.exp(sizes - jnp.where(sizes < jnp.inf, sizes, -jnp.inf).max())
        sizes = jnp.where(sizes < jnp.inf, sizes, 0)
        weights = jnp.exp(log_weights - jnp.log(ranges.scale).sum()) * (sizes > 0)
        support, total, squares = weights.sum(), weights @ sizes, weights @ sizes**2
        ess, hit_rate = jnp.nan_to_num(total**2 / (squares * support)), support / PILOT_LINES
        lost = lost_at_bounds(self.log_size, ranges, x, weights * sizes / total)

        rounding, one = jnp.asarray((4 + self.dim) * epsilon()), jnp.ones(())
        located, unbounded = shape.locate(key), ~ranges.bounded.all()
        located = located._replace(frame=Frame(located.frame.origin))
        part_pilot = PartPilot(located.frame, located, flags, rounding, jnp.zeros(1))
        part_pilot = part_pilot._replace(
            lost=jnp.nan_to_num(lost), unbounded=unbounded, nan_point=nan_point
        )
        details = PartPilots((part_pilot,), jnp.ones(1, bool))
        return Pilot(
            flags, rounding, 0 * one, details, Diagnostics(one, hit_rate, ess, unbounded, 0 * one)
        )


@dataclasses.dataclass(frozen=True)
class Cubature(Method[BoxIntegral]):
    """A replicate is a lattice with a random shift."""

    name = "cubature"

    def block_shape(self, problem: BoxIntegral, budget: Budget) -> BlockShape:
        most = _DEFAULT_POINTS if budget.default else _TIGHT_POINTS
        components = problem.measure.fn.output.size
        if budget.fixed and (budget.num_samples or 0) >= _FEW_LATTICES * _MOST_POINTS:
            few = points.block_shape_of(
                problem.dim, components, budget, _FEW_LATTICES, _MOST_POINTS
            )
            if few.points == _MOST_POINTS:
                return few
        return points.block_shape_of(problem.dim, components, budget, FEWEST_REPLICATES, most)

    def sample_limits(self, problem: BoxIntegral, budget: Budget, tuning: Tuning) -> SampleLimits:
        first = FEWEST_REPLICATES * self.block_shape(problem, budget).samples
        work = points.POINT_WORK * problem.dim + problem.measure.evaluation_size
        return SampleLimits(first, points.MODEST, points.MOST, work)

    def tune(self, key: jax.Array, problem: BoxIntegral, pilot: Pilot) -> Tuning:
        return Tuning(pilot.details.parts[0].lost)

    def draw(
        self,
        key: jax.Array,
        problem: BoxIntegral,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        x, log_weights = _lattices(key, problem.ranges, block)
        near = near_bound(problem.ranges, x)

        def move(problem: BoxIntegral) -> MovedPoints:
            return points.with_bounds(problem.ranges, x, bool(problem.perturbed))

        # The points near a bound have almost no weight together, so they also count as the tails.
        drawn = WeightedPoints(x, log_weights, tails=near, near_bound=near)
        summary = points.summary_of(problem, drawn, move, tuning.state, block, replicates)
        # Only a plan can bring this method to a box with an infinite bound.
        unbounded = flag(~problem.ranges.bounded.all(), Status.UNBOUNDED)
        return summary._replace(flags=jnp.where(unbounded, unbounded, summary.flags))


def _lattices(key: jax.Array, ranges: RangeMap, block: BlockShape) -> tuple[jax.Array, jax.Array]:
    """A block's points as columns, with the replicates interleaved, and their log weights."""
    n = len(ranges.scale)
    shifts, warps = draw_bits(subkey(key, 0), (2, n, 1, block.replicates))
    u = to_uniform(rank_one_lattice(n, block.points)[..., None] + shifts)
    if n > _SMOOTH_DIMS:
        u = 2 * jnp.minimum(u, 1 - u)
    # A shift alone leaves only two possible counts of points before a jump in the integrand. All
    # replicates might then agree by chance, and report no error. A random quadratic warp of each
    # coordinate prevents that.
    warp = (2 * to_uniform(warps) - 1) * min(_WARP_CELLS / block.points, _MOST_WARP / n)
    # t is the distance from the nearer bound, so that points near either one are resolved.
    above = (u + warp * u * (1 - u) > 0.5).reshape(n, -1)
    t = jnp.minimum(u * (1 + warp * (1 - u)), (1 - u) * (1 - warp * u)).reshape(n, -1)
    jacobians = (1 + warp * (1 - 2 * u)).reshape(n, -1)
    if n <= _SMOOTH_DIMS:
        t, derivatives = periodised(t)
        jacobians *= derivatives
    x = jnp.where(above, ranges.upper - ranges.scale * t, ranges.lower + ranges.scale * t)
    return ranges.inside_bounds(x), jnp.log(jacobians.prod(axis=0)) + jnp.log(ranges.scale).sum()
