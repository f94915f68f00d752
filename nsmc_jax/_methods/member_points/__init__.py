"""Points on each member, for a union of balls, ellipsoids and boxes.

A replicate maps one evenly spread set of points onto every member, so a small member is measured as
well as a large one, and tests them against that member's neighbours alone. The points inside give
the volume, as in Karp and Luby's method. The exposed points of the boundary give the volume's shape
derivative, and the area of a union of balls, as in Shrake and Rupley's.

The set is antipodal. So two equal members hide the same number of each other's points, and their
errors cancel in the derivative, however long a chain of them is.

- `members.py` holds the members as affine images of a ball or a cube, and finds their neighbours.
- `exposure.py` draws the points, and finds the share of each member that the others leave.
- `circles.py` has the part of an area's derivative that lies where two spheres meet.
"""

import dataclasses

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, power_of_two, split_log, tangent_only
from nsmc_jax._core.random import draw_uniform, subkey
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.interface import BlockShape, Method, SampleLimits, Tuning
from nsmc_jax._engine.summary import Sample, Summary, summarise
from nsmc_jax._methods.member_points.exposure import measure_members
from nsmc_jax._methods.member_points.members import UnionProblem

_SAMPLES = 2048  # a replicate counts as this many, like a lattice of parallel lines
# The points of a replicate: in all, within these limits for each member. The error falls faster
# with the points than with the replicates, so a first round has only enough for an error bar.
_POINTS, _POINTS_EACH, _FIRST_REPLICATES = 2**20, (256, 8192), 10
_FEWEST_POINTS = 32  # on a member, however small the budget
_MODEST, _MOST = 2**22, 2**26  # see `SampleLimits`
_TEST_WORK = 4  # arithmetic operations for each coordinate of a point that is tested, roughly


@dataclasses.dataclass(frozen=True)
class MemberPoints(Method[UnionProblem]):
    """A replicate is one set of points on all members, which is work enough for a block."""

    name = "points on members"

    def block_shape(self, problem: UnionProblem, budget: Budget) -> BlockShape:
        samples = power_of_two((budget.num_samples or _MOST) / FEWEST_REPLICATES, 1, _SAMPLES)
        points = power_of_two(_POINTS / problem.count, *_POINTS_EACH) * samples // _SAMPLES
        return BlockShape(1, max(points, _FEWEST_POINTS), samples)

    def sample_limits(self, problem: UnionProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        _, points, samples = self.block_shape(problem, budget)
        tests = (tuning.state.degrees + 1.0).sum() * points / samples
        work = _TEST_WORK * problem.dim * tests
        return SampleLimits(_FIRST_REPLICATES * samples, _MODEST, _MOST, work)

    def draw(
        self,
        key: jax.Array,
        problem: UnionProblem,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        found = measure_members(subkey(key, 0), problem, tuning.state, block.points)
        # Replicates that all miss a sliver would agree, and report no error. So each is dithered
        # by about the weight of a pair of points.
        dither = found.resolution * (2 * draw_uniform(subkey(key, 1)) - 1)

        def estimator(problem: UnionProblem) -> tuple[jax.Array, Sample]:
            value, (centres, matrices, _) = found.value + dither, problem.frames()
            if found.gradients is not None:
                for gradient, x in zip(found.gradients, (centres, matrices), strict=True):
                    value += jnp.sum(gradient * tangent_only(x))
            chart = problem.chart
            log_det, stretch = split_log(jnp.zeros(()) if chart is None else chart.log_det())
            scale, values = tuning.state.scale + log_det, (stretch * value)[None, None]
            sample = Sample(
                replicates, scale[None], values, values, values, 0 * values, jnp.int32(0)
            )
            return sample.mean(), sample

        return summarise(estimator, problem)
