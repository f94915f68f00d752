"""Importance sampling of a Gaussian probability, from a mixture at its design points."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, epsilon, select
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.random import draw_normal, subkey, to_normal
from nsmc_jax._core.sobol import sobol_sets
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import BlockShape, Method, Pilot, SampleLimits, Tuning
from nsmc_jax._engine.jacobian import marked
from nsmc_jax._engine.summary import NO_SCALE, Sample, Summary, summarise
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.normal import Normal
from nsmc_jax._methods import points
from nsmc_jax._methods.importance.flux import Level, find_exits, swept
from nsmc_jax._methods.importance.modes import NEGLIGIBLE_LOG
from nsmc_jax._methods.importance.search import MODE_SEARCH
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._status import Status, flag

_PATH_WORK = 32  # the evaluations of the level on a point's paths, for a derivative
_GRID_ERROR = 1 / 4  # of the spacing of floats over a body's width: the error from their grid
# A body is small if this is exceeded by 1 over its least width. The flux through its two sides then
# cancels, and the derivative in the Gaussian is better taken from the density at the points.
_SMALL = 10


class EventProblem(RayProblem):
    measure: Gaussian


@dataclasses.dataclass(frozen=True)
class EventImportance(Method[EventProblem]):
    """A replicate is a Sobol set, mapped onto the mixture in whitened coordinates."""

    least_ess: float  # the trial's effective sample size, as a fraction, below which it gives up

    name = "importance sampling"
    tunes, scans, search = True, False, MODE_SEARCH

    def block_shape(self, problem: EventProblem, budget: Budget) -> BlockShape:
        return points.sobol_block(problem.dim, 1, budget)

    def sample_limits(self, problem: EventProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        each = problem.parts[0].shape.traits.level_work + problem.dim
        work = points.POINT_WORK * problem.dim + _PATH_WORK * each
        return SampleLimits(points.FIRST, points.MODEST, points.MOST // 4, work)

    def tune(self, key: jax.Array, problem: EventProblem, pilot: Pilot) -> Tuning:
        (proposal,) = pilot.searched
        farthest = jnp.linalg.norm(proposal.mixture.centres, axis=1).max()
        spacing = epsilon() * (farthest + problem.measure.normal.offset())
        rounding_scale = 1 + _GRID_ERROR * spacing * proposal.steepness / pilot.rounding
        flags = flag(proposal.ess < self.least_ess, Status.HEAVY_TAIL)
        return Tuning((proposal, rounding_scale), flags=flags)

    def draw(
        self,
        key: jax.Array,
        problem: EventProblem,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        (proposal, rounding_scale), n = tuning.state, problem.dim
        shape, normal = problem.parts[0].shape, problem.measure.normal
        uniform = sobol_sets(subkey(key, 0), n + 1, block.points, block.replicates)
        z, _, ratios = proposal.mixture.draw(to_normal(uniform)[::-1])
        fixed = _level(problem, normal)
        levels = map_lines(fixed, n, z.T)
        used = np.tile(np.arange(block.replicates), block.points) < replicates
        logs = jnp.where(used, -jax.nn.logsumexp(ratios, axis=0), -jnp.inf)
        scale = logs.max(where=levels <= 0, initial=NO_SCALE)
        weights = jnp.where(levels <= 0, jnp.exp(logs - scale), 0)
        flags = flag(jnp.any(jnp.isnan(levels) & (logs > scale - NEGLIGIBLE_LOG)), Status.INVALID)
        if problem.perturbed:
            lines = z.T, draw_normal(subkey(key, 1), z.shape).T
            exits, areas = map_lines(lambda x: find_exits(fixed, *x), _PATH_WORK * n, lines)
            # A point that does not count borrows the place of one that does.
            spare = exits.reshape(-1, n)[jnp.argmax(areas)]
            exits = jnp.where(areas[..., None] > 0, exits, spare)

        def mean(problem: EventProblem) -> tuple[jax.Array, Sample]:
            terms = weights
            if problem.perturbed:
                moving, by_density = problem.measure.normal.guarded(), jnp.zeros(())
                if any(jax.tree.leaves(marked(problem).measure)):
                    is_small = (proposal.steepness > _SMALL) & normal.is_regular()
                    by_density = normal.log_density_change(select(is_small, moving, normal), z)
                    moving = select(is_small, normal, moving)
                level = _level(problem, moving)
                flux = map_lines(lambda x: swept(level, fixed, *x), shape.dim, (exits, areas))
                terms = weights * (1 + flux + by_density)
            values = terms.reshape(block.points, 1, block.replicates).mean(axis=0)
            sizes = jax.lax.stop_gradient(values)
            amounts = values, sizes, rounding_scale * sizes, 0 * sizes
            sample = Sample(replicates, scale[None], *amounts, flags=flags)
            return sample.mean(), sample

        return summarise(mean, problem)


def _level(problem: EventProblem, normal: Normal) -> Level:
    return lambda z: problem.parts[0].shape.constraints(normal.frame.point(z)).max()
