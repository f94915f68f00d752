"""The integral over a box, which needs no rays: randomised quasi-Monte Carlo."""

import dataclasses

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, epsilon
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.random import draw_bits, subkey, to_uniform
from nsmc_jax._core.sobol import korobov
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_UNITS
from nsmc_jax._engine.interface import Effort, Evidence, Findings, Layout, Method, Tuning
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import PILOT_LINES, Survey
from nsmc_jax._measures.quadrature import eased
from nsmc_jax._methods import points
from nsmc_jax._methods.points import IntegralProblem, Moved, Points
from nsmc_jax._problem import Surveys
from nsmc_jax._status import Status, flag
from nsmc_jax._surrogates.mass import at_wall, lost_at_walls
from nsmc_jax._surrogates.ranges import RangeMap
from nsmc_jax._surrogates.terrain import ranges_of_box

_DEFAULT_POINTS, _TIGHT_POINTS = 256, 4096  # in a lattice: with no options, and at most
_EASED_DIMS = 3  # beyond these, the weights of easing into the faces cost more than it gains
_BEND_CELLS, _MOST_BEND = 64, 1 / 4  # a bend: in cells, and at most in all coordinates together


class BoxIntegral(IntegralProblem):
    """It keeps its rays for annealing, which is the last resort."""

    quick_survey = property(lambda self: True)

    @property
    def ranges(self) -> RangeMap:
        return ranges_of_box(self.parts[0].shape)

    def log_size(self, x: jax.Array) -> jax.Array:
        return self.measure.log_sizes(self.parts[0], x.T)

    def survey(
        self, key: jax.Array, frame: Frame | None, pilot: bool, *, refit: bool = False
    ) -> Findings:
        """One lattice shows how even the integrand is, and what its walls hide."""
        ranges, shape = self.ranges, self.parts[0].shape
        lower, upper = ranges.lower, ranges.upper
        empty = (upper < lower) | (lower == jnp.inf) | (upper == -jnp.inf)
        flags = flag(jnp.any(jnp.isnan(lower) | jnp.isnan(upper)), Status.INVALID)
        flags |= flag(empty.any(), Status.EMPTY)
        x, log_weights = _lattices(key, ranges, Layout(1, PILOT_LINES, 1))
        sizes = self.log_size(x)
        sizes = jnp.exp(sizes - jnp.where(sizes < jnp.inf, sizes, -jnp.inf).max())
        sizes = jnp.where(sizes < jnp.inf, sizes, 0)
        weights = jnp.exp(log_weights - jnp.log(ranges.scale).sum()) * (sizes > 0)
        support, total, squares = reduce_together((weights, weights * sizes, weights * sizes**2))
        even, hits = jnp.nan_to_num(total**2 / (squares * support)), support / PILOT_LINES
        lost = lost_at_walls(self.log_size, ranges, x, weights * sizes / total)

        rounding, one = jnp.asarray((4 + self.dim) * epsilon()), jnp.ones(())
        found, endless = shape.locate(key), ~ranges.bounded.all()
        found = found._replace(frame=Frame(found.frame.origin))
        survey = Survey(found.frame, found, flags, rounding, jnp.nan_to_num(lost), endless=endless)
        details = Surveys((survey,), jnp.ones(1, bool))
        return Findings(flags, rounding, 0 * one, details, Evidence(one, hits, even, endless, one))


@dataclasses.dataclass(frozen=True)
class Cubature(Method[BoxIntegral]):
    """A unit is a lattice with a random shift."""

    name = "cubature"

    def layout(self, problem: BoxIntegral, budget: Budget) -> Layout:
        most = _DEFAULT_POINTS if budget.default else _TIGHT_POINTS
        return points.layout_of(problem, budget, FEWEST_UNITS, most)

    def effort(self, problem: BoxIntegral, budget: Budget, tuning: Tuning) -> Effort:
        first = FEWEST_UNITS * self.layout(problem, budget).samples
        work = points.POINT_WORK * problem.dim + problem.measure.numbers
        return Effort(first, points.MODEST, points.MOST, work)

    def start(self, key: jax.Array, problem: BoxIntegral, findings: Findings) -> Tuning:
        return Tuning(findings.details.parts[0].logs)

    def block(
        self, key: jax.Array, problem: BoxIntegral, tuning: Tuning, layout: Layout, units: Array
    ) -> Summary:
        x, log_weights = _lattices(key, problem.ranges, layout)
        near = at_wall(problem.ranges, x)

        def move(problem: BoxIntegral) -> Moved:
            return points.with_limits(problem.ranges, x, bool(problem.perturbed))

        # The points at a wall have next to no weight together, so they are the tails too.
        drawn = Points(x, log_weights, tails=near, at_wall=near)
        return points.summary_of(problem, drawn, move, tuning.state, layout, units)


def _lattices(key: jax.Array, ranges: RangeMap, layout: Layout) -> tuple[jax.Array, jax.Array]:
    """Columns in the box, set beside set, and their log weights.

    A lattice suits a periodic integrand. One that is eased into the faces is so, and so is one that
    is folded back on itself.
    """
    n = len(ranges.scale)
    shifts, bends = draw_bits(subkey(key, 0), (2, n, 1, layout.units))
    u = to_uniform(korobov(n, layout.points)[..., None] + shifts)
    if n > _EASED_DIMS:
        u = 2 * jnp.minimum(u, 1 - u)
    # Unbent, every set would have one of two counts before a jump, and all might agree by chance.
    bend = (2 * to_uniform(bends) - 1) * min(_BEND_CELLS / layout.points, _MOST_BEND / n)
    above = (u + bend * u * (1 - u) > 0.5).reshape(n, -1)
    t = jnp.minimum(u * (1 + bend * (1 - u)), (1 - u) * (1 - bend * u)).reshape(n, -1)
    slopes = (1 + bend * (1 - 2 * u)).reshape(n, -1)
    if n <= _EASED_DIMS:
        t, easing = eased(t)
        slopes *= easing
    x = jnp.where(above, ranges.upper - ranges.scale * t, ranges.lower + ranges.scale * t)
    return ranges.off_walls(x), jnp.log(slopes.prod(axis=0)) + jnp.log(ranges.scale).sum()
