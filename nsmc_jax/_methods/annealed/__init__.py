"""Annealed importance sampling, after Neal, as a supplier of directions for the paper's estimator.

Each particle starts from a law that can be drawn exactly, and is moved while that law is changed
in stages into the one wanted. Its weight collects the changes on the way, which makes it an
unbiased estimate by itself. Particles never interact, so each is an independent replica, and slow
mixing shows as spread in their log weights.

`particles.py` runs the stages for one part, and `schedule.py` tunes them.
"""

import dataclasses
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, as_count, namespace, power_of_two
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import BlockShape, Method, Pilot, Retuning, SampleLimits, Tuning
from nsmc_jax._engine.jacobian import count_parameters
from nsmc_jax._engine.rounds import DEFAULT_CAP
from nsmc_jax._engine.summary import Summary, summarise
from nsmc_jax._methods.annealed.particles import Particles, anneal, begin
from nsmc_jax._methods.annealed.schedule import Report, Schedule
from nsmc_jax._methods.annealed.walks import through_volume
from nsmc_jax._methods.annealed.walks.base import Fit, Scene
from nsmc_jax._methods.n_sphere import n_sphere
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._status import union

_MODEST, _MOST = 2**10, 2**20  # particles; see `SampleLimits`
# The `Walk.evaluations` that a sample may take, and the tolerance below which they grow.
_MOST_EVALUATIONS, _LOOSE = 2.0**28, 0.05
# Very cheap particles come in greater numbers, until they make this many arithmetic operations: in
# a first round for the caller's tolerance, which repays its trials, and in a default run.
_FIRST_WORK, _MODEST_WORK, _MOST_FIRST_GROWTH = 2**25, 2**30, 4
# On a CPU, whose cache a block fits, and on an accelerator, which it fills: the numbers that its
# particles hold, the limits on how many they are, and the snapshots of each.
_BLOCK_NUMBERS, _LEAST_BLOCK, _LARGEST_BLOCK = (2**17, 2**23), (128, 2**12), (256, 2**14)
_SNAPSHOTS = 4, 8
# The same for gradient steps, whose particles may be huge, and whose every line is a search.
_SURROGATE_NUMBERS, _SURROGATE_LEAST, _SURROGATE_LARGEST = (2**14, 2**24), 64, (256, 4096)
_SURROGATE_SNAPSHOTS, _STAGES_A_LAP = 2, 4
_STAGE_WORK = 4  # in lines
_FEWEST_SNAPSHOTS = 96  # for a derivative; a longer schedule repays as many as it has stages


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealed:
    """Directions drawn in proportion to the volume they see. Each particle counts as a sample.

    Trial runs choose the schedule and, unless `stages` is given, its length.

    Args:
        stages: The length of the schedule.

    Example:
        >>> cube = nsmc.Box(-jnp.ones(8), jnp.ones(8))
        >>> found = nsmc.volume(key, cube, method=nsmc.Annealed())
        >>> bool(abs(found.value - 2**8) < 4 * found.stderr)
        True
    """

    stages: int | None = None

    def __post_init__(self) -> None:
        if self.stages is not None:
            object.__setattr__(self, "stages", as_count("stages", self.stages, 1, 2**24))


_Laps: TypeAlias = tuple[Array, Summary, list[Particles]]  # those done, and what they leave


class _Setting(NamedTuple):
    schedules: tuple[Schedule, ...]  # one for each part
    has_volume: Array


@dataclasses.dataclass(frozen=True)
class Annealing(Method[RayProblem]):
    """A unit is a particle, and its lines are snapshots of it at the end, one stage apart."""

    fit: Fit
    stages: int | None = None

    name = "annealed hit-and-run"
    tunes = True
    even: ClassVar[bool] = False  # whether the walk's own pilot spaces the stages evenly
    first: ClassVar[int] = 2**9  # particles in a first round
    most_growth: ClassVar[int] = 1  # how many times a default run may grow for being cheap

    @property
    def has_body_hessians(self) -> bool:
        return self.fit is through_volume

    def block_shape(self, problem: RayProblem, budget: Budget) -> BlockShape:
        width = problem.parts[0].shape.width
        fit = by_device(*_BLOCK_NUMBERS) / width
        most = power_of_two(fit, by_device(*_LEAST_BLOCK), by_device(*_LARGEST_BLOCK))
        return BlockShape(_rounded_up(budget, _LEAST_BLOCK[0], most), by_device(*_SNAPSHOTS), 1)

    def laps(self, stages: Array, block: BlockShape) -> Array:
        """For a derivative: how many sets of snapshots are cheap beside making new particles."""
        return namespace(stages).maximum(stages, _FEWEST_SNAPSHOTS) // block.points

    def sample_limits(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        xp, block = namespace(tuning.trial), self.block_shape(problem, budget)
        stages = [schedule.stages for schedule in tuning.state.schedules]
        more = (self._laps(problem, tuning, block) - 1) * block.points
        pairs = zip(problem.parts, stages, strict=True)
        work = sum(_STAGE_WORK * (own + more) * problem.line_work(part) for part, own in pairs)

        def grown(particles: int, work: int, most: int) -> Array:
            stage = particles * problem.dim * max(part.shape.width for part in problem.parts)
            return particles * xp.clip(work // stage // xp.array(stages).max(), 1, most)

        growth = 1 if budget.tolerance is None else _MOST_FIRST_GROWTH
        first = grown(self.first, _FIRST_WORK, growth)
        modest = grown(_MODEST, _MODEST_WORK, self.most_growth)
        return SampleLimits(first, modest, self._most(problem, budget, tuning), work)

    def tune(self, key: jax.Array, problem: RayProblem, pilot: Pilot) -> Tuning:
        part_pilots, has_volume = pilot.details
        schedules = tuple(
            Schedule.first(*self.fit(key, part, problem.measure, part_pilot), self.stages)
            for part, part_pilot in zip(problem.parts, part_pilots, strict=True)
        )
        inapplicable = jnp.array([schedule.walk.faults != 0 for schedule in schedules]).any()
        return Tuning(_Setting(schedules, has_volume), jnp.bool_(True), inapplicable)

    def draw(
        self,
        key: jax.Array,
        problem: RayProblem,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        """A derivative is noisier than its value, so for it the particles walk on for more laps."""
        schedules, has_volume = tuning.state
        frames = [schedule.frame for schedule in schedules]
        scenes = [Scene(x, problem.measure, y) for x, y in zip(problem.parts, frames, strict=True)]
        walks = list(enumerate(zip(scenes, schedules, strict=True)))

        def lap(number: Array | None, starts: list[Particles]) -> tuple[Summary, list[Particles]]:
            mine = subkey(key, 1 if number is None else 1 + number)
            ends = [
                anneal(subkey(mine, i), *walk, block, starts[i], number, self.even)
                for i, walk in walks
            ]
            rays, reports, particles = map(list, zip(*ends, strict=True))
            found = summarise(
                lambda x: n_sphere(
                    subkey(mine, -1), x, frames, has_volume, block, replicates, rays
                ),
                problem,
            )
            return found._replace(report=reports), particles

        particles = [begin(subkey(subkey(key, 0), i), *walk, block) for i, walk in walks]
        if not problem.perturbed:
            return lap(None, particles)[0]
        lap = jax.jit(lap)

        def again(state: _Laps) -> _Laps:
            number, summary, particles = state
            found, particles = lap(number, particles)
            # The value is that of the first lap, as it is without a derivative.
            return number + 1, summary.merge(found.without_value(number > 0)), particles

        zero = np.zeros((), np.int32)
        empty = Summary.empty(problem, lap.eval_shape(zero, particles)[0].report)
        laps = self._laps(problem, tuning, block)
        first: _Laps = zero, empty, particles
        return jax.lax.while_loop(lambda state: state[0] < laps, again, first)[1]

    def retune(self, problem: RayProblem, tuning: Tuning, report: list[Report]) -> Retuning:
        (schedules, has_volume), xp = tuning.state, namespace(report)
        reviews = [
            schedule.review(part, own, tuning.trial, self.stages is not None, self.even)
            for part, schedule, own in zip(problem.parts, schedules, report, strict=True)
        ]
        schedules, *verdicts = zip(*reviews, strict=True)
        trial, restart, flags = (xp.array(status_of) * has_volume for status_of in verdicts)
        retuned = Tuning(_Setting(schedules, has_volume), trial.any(), tuning.inapplicable)
        return Retuning(retuned, restart.any(), union(flags))

    def _most(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> Array:
        """In particles. With no tolerance, the engine takes only a share of them."""
        xp, pairs = namespace(tuning.trial), zip(problem.parts, tuning.state.schedules, strict=True)
        cost = xp.array([1.0 * x.stages * x.walk.evaluations(part) for part, x in pairs]).max()
        rtol = None if budget.tolerance is None else budget.tolerance.rtol
        growth = DEFAULT_CAP if rtol is None else xp.maximum((_LOOSE / rtol) ** 2, 1)
        least = self.first * (DEFAULT_CAP if rtol is None else 1)
        return xp.clip(_MOST_EVALUATIONS * growth / cost, least, _MOST).astype(np.int32)

    def _laps(self, problem: RayProblem, tuning: Tuning, block: BlockShape) -> Array | int:
        """A trial's derivative is not used, and one in few parameters needs few lines."""
        if not problem.perturbed:
            return 1
        xp = namespace(tuning.trial)
        cheap = xp.array([self.laps(x.stages, block) for x in tuning.state.schedules]).max()
        return xp.where(tuning.trial, 1, xp.clip(cheap, 1, count_parameters(problem)))


@dataclasses.dataclass(frozen=True)
class SurrogateAnnealing(Annealing):
    """Sized for a walk with gradients, whose pilot is real work and whose particles may be huge."""

    name = "annealed HMC"
    even = True
    first = 2**7
    most_growth = 16

    def block_shape(self, problem: RayProblem, budget: Budget) -> BlockShape:
        fit = by_device(*_SURROGATE_NUMBERS) / problem.dim
        most = power_of_two(fit, _SURROGATE_LEAST, by_device(*_SURROGATE_LARGEST))
        return BlockShape(_rounded_up(budget, _SURROGATE_LEAST, most), _SURROGATE_SNAPSHOTS, 1)

    def laps(self, stages: Array, block: BlockShape) -> Array:
        """Here a lap costs as much as a few stages."""
        return namespace(stages).maximum(stages // _STAGES_A_LAP, _STAGES_A_LAP)


def _rounded_up(budget: Budget, least: int, most: int) -> int:
    """The particles in a block, which a small `num_samples` shrinks."""
    return power_of_two(2 * (budget.num_samples or most) - 1, least, most)
