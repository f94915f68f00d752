"""The integral over a box, which needs no rays: randomised quasi-Monte Carlo."""

import dataclasses

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, epsilon
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.random import draw_bits, subkey, to_uniform
from nsmc_jax._core.sobol import korobov
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.interface import BlockShape, Method, Pilot, SampleLimits, Tuning
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import PILOT_LINES, PartPilot
from nsmc_jax._measures.quadrature import periodised
from nsmc_jax._methods import points
from nsmc_jax._methods.points import IntegralProblem, Moved, Points
from nsmc_jax._methods.problem import Diagnostics, PartPilots
from nsmc_jax._methods.ranges import RangeMap, at_wall, lost_at_walls, ranges_of_box
from nsmc_jax._status import Status, flag

_DEFAULT_POINTS, _TIGHT_POINTS = 256, 4096  # in a lattice: with no options, and at most
_EASED_DIMS = 3  # beyond these, the weights of easing into the faces cost more than it gains
_BEND_CELLS, _MOST_BEND = 64, 1 / 4  # a bend: in cells, and at most in all coordinates together


class BoxIntegral(IntegralProblem):
    """It keeps its rays for annealing, which is the last resort."""

    @property
    def ranges(self) -> RangeMap:
        return ranges_of_box(self.parts[0].shape)

    def log_size(self, x: jax.Array) -> jax.Array:
        return self.measure.log_sizes(self.parts[0], x.T)

    def run_pilot(
        self, key: jax.Array, frame: Frame | None, diagnose: bool, *, refit: bool = False
    ) -> Pilot:
        """One lattice shows how even the integrand is, and what its walls hide."""
        ranges, shape = self.ranges, self.parts[0].shape
        lower, upper = ranges.lower, ranges.upper
        empty = (upper < lower) | (lower == jnp.inf) | (upper == -jnp.inf)
        flags = flag(jnp.any(jnp.isnan(lower) | jnp.isnan(upper)), Status.INVALID)
        flags |= flag(empty.any(), Status.EMPTY)
        x, log_weights = _lattices(key, ranges, BlockShape(1, PILOT_LINES, 1))
        sizes = self.log_size(x)
        sizes = jnp.exp(sizes - jnp.where(sizes < jnp.inf, sizes, -jnp.inf).max())
        sizes = jnp.where(sizes < jnp.inf, sizes, 0)
        weights = jnp.exp(log_weights - jnp.log(ranges.scale).sum()) * (sizes > 0)
        support, total, squares = reduce_together((weights, weights * sizes, weights * sizes**2))
        even, hits = jnp.nan_to_num(total**2 / (squares * support)), support / PILOT_LINES
        lost = lost_at_walls(self.log_size, ranges, x, weights * sizes / total)

        rounding, one = jnp.asarray((4 + self.dim) * epsilon()), jnp.ones(())
        found, unbounded = shape.locate(key), ~ranges.bounded.all()
        found = found._replace(frame=Frame(found.frame.origin))
        part_pilot = PartPilot(
            found.frame, found, flags, rounding, jnp.nan_to_num(lost), unbounded=unbounded
        )
        details = PartPilots((part_pilot,), jnp.ones(1, bool))
        return Pilot(flags, rounding, 0 * one, details, Diagnostics(one, hits, even, unbounded))


@dataclasses.dataclass(frozen=True)
class Cubature(Method[BoxIntegral]):
    """A unit is a lattice with a random shift."""

    name = "cubature"

    def block_shape(self, problem: BoxIntegral, budget: Budget) -> BlockShape:
        most = _DEFAULT_POINTS if budget.default else _TIGHT_POINTS
        return points.block_shape_of(problem, budget, FEWEST_REPLICATES, most)

    def sample_limits(self, problem: BoxIntegral, budget: Budget, tuning: Tuning) -> SampleLimits:
        first = FEWEST_REPLICATES * self.block_shape(problem, budget).samples
        work = points.POINT_WORK * problem.dim + problem.measure.numbers
        return SampleLimits(first, points.MODEST, points.MOST, work)

    def tune(self, key: jax.Array, problem: BoxIntegral, pilot: Pilot) -> Tuning:
        return Tuning(pilot.details.parts[0].logs)

    def draw(
        self,
        key: jax.Array,
        problem: BoxIntegral,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        x, log_weights = _lattices(key, problem.ranges, block)
        near = at_wall(problem.ranges, x)

        def move(problem: BoxIntegral) -> Moved:
            return points.with_limits(problem.ranges, x, bool(problem.perturbed))

        # The points at a wall have next to no weight together, so they are the tails too.
        drawn = Points(x, log_weights, tails=near, at_wall=near)
        return points.summary_of(problem, drawn, move, tuning.state, block, replicates)


def _lattices(key: jax.Array, ranges: RangeMap, block: BlockShape) -> tuple[jax.Array, jax.Array]:
    """Columns in the box, set beside set, and their log weights.

    A lattice suits a periodic integrand. One that is eased into the faces is so, and so is one that
    is folded back on itself.
    """
    n = len(ranges.scale)
    shifts, bends = draw_bits(subkey(key, 0), (2, n, 1, block.replicates))
    u = to_uniform(korobov(n, block.points)[..., None] + shifts)
    if n > _EASED_DIMS:
        u = 2 * jnp.minimum(u, 1 - u)
    # Unbent, every set would have one of two counts before a jump, and all might agree by chance.
    bend = (2 * to_uniform(bends) - 1) * min(_BEND_CELLS / block.points, _MOST_BEND / n)
    above = (u + bend * u * (1 - u) > 0.5).reshape(n, -1)
    t = jnp.minimum(u * (1 + bend * (1 - u)), (1 - u) * (1 - bend * u)).reshape(n, -1)
    slopes = (1 + bend * (1 - 2 * u)).reshape(n, -1)
    if n <= _EASED_DIMS:
        t, easing = periodised(t)
        slopes *= easing
    x = jnp.where(above, ranges.upper - ranges.scale * t, ranges.lower + ranges.scale * t)
    return ranges.off_walls(x), jnp.log(slopes.prod(axis=0)) + jnp.log(ranges.scale).sum()
