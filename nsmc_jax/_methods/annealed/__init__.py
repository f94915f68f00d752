"""Annealed importance sampling, which supplies weighted directions to the paper's estimator.

Each particle starts from a distribution that can be drawn exactly. That distribution is changed in
stages into the target, and at each stage a Markov chain moves the particle. Its weight collects the
density ratios on the way, which makes it an unbiased estimate by itself. Particles never interact,
so each is an independent replicate, and slow mixing shows as variance in their log weights. See
Neal, "Annealed importance sampling".

- `particles.py` runs the stages for one part of a shape.
- `schedule.py` tunes the number and the spacing of the stages, from trial rounds.
- `walks/` holds the Markov chains: hit-and-run, Metropolis and Hamiltonian Monte Carlo (HMC).
- `surrogates/` holds the smooth densities that HMC anneals towards.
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
from nsmc_jax._engine.interface import (
    BlockShape,
    Method,
    Pilot,
    Retuning,
    SampleLimits,
    Search,
    Tuning,
)
from nsmc_jax._engine.jacobian import count_parameters
from nsmc_jax._engine.rounds import DEFAULT_CAP
from nsmc_jax._engine.summary import Summary, summarise
from nsmc_jax._measures.base import PartPilot
from nsmc_jax._methods.annealed.particles import Particles, anneal
from nsmc_jax._methods.annealed.schedule import Schedule, ScheduleReport
from nsmc_jax._methods.annealed.walks import volume_walk
from nsmc_jax._methods.annealed.walks.base import RayTarget, WalkFactory
from nsmc_jax._methods.importance.search import MODE_SEARCH
from nsmc_jax._methods.n_sphere import Rays, n_sphere
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._status import union

_MODEST, _MOST = 2**10, 2**20  # particles; see `SampleLimits`
# The limit on `Walk.evaluations` in a run, and the tolerance below which it grows as 1 / rtol².
_MOST_EVALUATIONS, _LOOSE_RTOL = 2.0**28, 0.05
# Where particles are very cheap, more are taken, up to this many arithmetic operations: in the
# first round of a run with a tolerance, which then repays its trials, and in a default run.
_FIRST_WORK, _MODEST_WORK, _MOST_FIRST_GROWTH = 2**27, 2**30, 8
# The size of a block, on a CPU, whose cache it should fit, and on an accelerator, which it should
# fill: the numbers that its particles hold, the limits on their count, and the snapshots of each.
_BLOCK_NUMBERS, _LEAST_BLOCK, _LARGEST_BLOCK = (2**17, 2**23), (128, 2**12), (256, 2**14)
_SNAPSHOTS = 4, 8
# The same for HMC, whose particles may be huge, and whose every line needs a root search.
_HMC_NUMBERS, _HMC_LEAST_BLOCK, _HMC_LARGEST_BLOCK = (2**14, 2**24), 64, (256, 2**14)
_HMC_SNAPSHOTS = 2
_HMC_STAGES_PER_SET = 4  # a set of snapshots costs as much as this many stages
_STAGE_WORK = 4  # the cost of a stage, in lines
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


_Resume: TypeAlias = tuple[Array, list[Particles]]
_SetsDone: TypeAlias = tuple[Array, Summary, list[Particles]]  # their number, and their results


class _PartSchedules(NamedTuple):
    """The `Tuning.state`. Each field has an entry for each part."""

    schedules: tuple[Schedule, ...]
    has_volume: Array


@dataclasses.dataclass(frozen=True)
class Annealing(Method[RayProblem]):
    """A replicate is a particle. Its lines are snapshots of it at the target, one stage apart."""

    fit_walk: WalkFactory
    stages: int | None = None

    name = "annealed hit-and-run"
    tunes = retunes = True
    has_smc_pilot: ClassVar[bool] = False  # whether the walk's own pilot run spaces the stages
    first_particles: ClassVar[int] = 2**9  # in the first round
    most_growth: ClassVar[int] = 1  # the factor by which a default run of cheap particles may grow

    @property
    def has_body_hessians(self) -> bool:
        return self.fit_walk is volume_walk

    def block_shape(self, problem: RayProblem, budget: Budget) -> BlockShape:
        fitting = by_device(*_BLOCK_NUMBERS) / problem.parts[0].shape.width
        most = power_of_two(fitting, by_device(*_LEAST_BLOCK), by_device(*_LARGEST_BLOCK))
        return BlockShape(_block_size(budget, _LEAST_BLOCK[0], most), by_device(*_SNAPSHOTS), 1)

    def cheap_snapshot_sets(self, stages: Array, block: BlockShape) -> Array:
        """How many sets of snapshots cost little, compared with annealing new particles."""
        return namespace(stages).maximum(stages, _FEWEST_SNAPSHOTS) // block.points

    def sample_limits(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        xp, block = namespace(tuning.trial), self.block_shape(problem, budget)
        stages = [schedule.stages for schedule in tuning.state.schedules]
        more = (self._snapshot_sets(problem, tuning, block) - 1) * block.points
        pairs = zip(problem.parts, stages, strict=True)
        work = sum(_STAGE_WORK * (own + more) * problem.line_work(part) for part, own in pairs)

        def grown(particles: int, work: int, most: int) -> Array:
            stage = particles * problem.dim * max(part.shape.width for part in problem.parts)
            return particles * xp.clip(work // stage // xp.array(stages).max(), 1, most)

        growth = 1 if budget.tolerance is None else _MOST_FIRST_GROWTH
        first = grown(self.first_particles, _FIRST_WORK, growth)
        modest = grown(_MODEST, _MODEST_WORK, self.most_growth)
        return SampleLimits(first, modest, self._most(problem, budget, tuning), work)

    def tune(self, key: jax.Array, problem: RayProblem, pilot: Pilot) -> Tuning:
        part_pilots, has_volume = _part_pilots(pilot), pilot.details.has_volume
        schedules = tuple(
            Schedule.first(*self.fit_walk(key, part, problem.measure, part_pilot), self.stages)
            for part, part_pilot in zip(problem.parts, part_pilots, strict=True)
        )
        inapplicable = jnp.array([schedule.walk.statuses != 0 for schedule in schedules]).any()
        return Tuning(_PartSchedules(schedules, has_volume), jnp.bool_(True), inapplicable)

    def keep(self, problem: RayProblem, pilot: Pilot, tuning: Tuning) -> tuple[Schedule, ...]:
        pairs = zip(tuning.state.schedules, pilot.details.parts, strict=True)
        return tuple(schedule.kept(part_pilot) for schedule, part_pilot in pairs)

    def resume(
        self, key: jax.Array, problem: RayProblem, pilot: Pilot, kept: tuple[Schedule, ...]
    ) -> Tuning:
        schedules = tuple(
            schedule.resumed(key, part, problem.measure, part_pilot)
            for schedule, part, part_pilot in zip(
                kept, problem.parts, _part_pilots(pilot), strict=True
            )
        )
        return Tuning(_PartSchedules(schedules, pilot.details.has_volume))

    def anneal_block(
        self,
        key: jax.Array,
        problem: RayProblem,
        tuning: Tuning,
        block: BlockShape,
        resume: _Resume | None = None,
    ) -> tuple[list[Rays], list[ScheduleReport], list[Particles]]:
        """For each part: a block of weighted rays, the report for `retune`, and the particles.

        `resume` holds the number of a set of snapshots, and the particles to take it from.
        """
        number, starts = resume or (None, _initial_particles(key, problem, tuning, block))
        key, results = subkey(key, 1 if number is None else 1 + number), []
        for i, schedule in enumerate(tuning.state.schedules):
            target = RayTarget(problem.parts[i], problem.measure, schedule.frame)
            inputs = target, schedule, block, starts[i], number, self.has_smc_pilot
            results.append(anneal(subkey(key, i), *inputs))
        rays, reports, particles = map(list, zip(*results, strict=True))
        return rays, reports, particles

    def draw(
        self,
        key: jax.Array,
        problem: RayProblem,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        """A derivative is noisier than its value, so it gets further sets of snapshots."""
        schedules, has_volume = tuning.state
        frames = [schedule.frame for schedule in schedules]

        def draw_set(resume: _Resume | None) -> tuple[Summary, list[Particles]]:
            rays, reports, particles = self.anneal_block(key, problem, tuning, block, resume)
            line_key = subkey(subkey(key, 1 if resume is None else 1 + resume[0]), -1)
            summary = summarise(
                lambda x: n_sphere(line_key, x, frames, has_volume, block, replicates, rays),
                problem,
            )
            # The rays of a walk that has failed lie anywhere, and what they meet means nothing.
            flags = jnp.where(tuning.inapplicable, 0, summary.flags)
            return summary._replace(flags=flags, report=reports), particles

        if not problem.perturbed:
            return draw_set(None)[0]
        draw_set = jax.jit(draw_set)

        def add_set(state: _SetsDone) -> _SetsDone:
            number, total, particles = state
            summary, particles = draw_set((number, particles))
            # The value is that of the first set, as it is without a derivative.
            return number + 1, total.merge(summary.without_value(number > 0)), particles

        zero, particles = np.zeros((), np.int32), _initial_particles(key, problem, tuning, block)
        empty = Summary.empty(problem, draw_set.eval_shape((zero, particles))[0].report)
        sets = self._snapshot_sets(problem, tuning, block)
        first: _SetsDone = zero, empty, particles
        return jax.lax.while_loop(lambda state: state[0] < sets, add_set, first)[1]

    def retune(self, problem: RayProblem, tuning: Tuning, report: list[ScheduleReport]) -> Retuning:
        (schedules, has_volume), xp = tuning.state, namespace(report)
        updates = [
            schedule.update(part, own, tuning.trial, self.stages is not None, self.has_smc_pilot)
            for part, schedule, own in zip(problem.parts, schedules, report, strict=True)
        ]
        schedules, *outcomes = zip(*updates, strict=True)
        trial, restart, flags = (xp.array(by_part) * has_volume for by_part in outcomes)
        retuned = Tuning(_PartSchedules(schedules, has_volume), trial.any(), tuning.inapplicable)
        return Retuning(retuned, restart.any(), union(flags))

    def _most(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> Array:
        """The limit on particles. With no tolerance, the engine takes only a fraction of it."""
        xp, pairs = namespace(tuning.trial), zip(problem.parts, tuning.state.schedules, strict=True)
        cost = xp.array([1.0 * x.stages * x.walk.evaluations(part) for part, x in pairs]).max()
        rtol = None if budget.tolerance is None else budget.tolerance.rtol
        growth = DEFAULT_CAP if rtol is None else xp.maximum((_LOOSE_RTOL / rtol) ** 2, 1)
        least = self.first_particles * (DEFAULT_CAP if rtol is None else 1)
        return xp.clip(_MOST_EVALUATIONS * growth / cost, least, _MOST).astype(np.int32)

    def _snapshot_sets(self, problem: RayProblem, tuning: Tuning, block: BlockShape) -> Array | int:
        """A trial's derivative is not used, and a derivative in few parameters needs few lines."""
        if not problem.perturbed:
            return 1
        xp = namespace(tuning.trial)
        cheap = [self.cheap_snapshot_sets(x.stages, block) for x in tuning.state.schedules]
        sets = xp.clip(xp.array(cheap).max(), 1, count_parameters(problem))
        return xp.where(tuning.trial, 1, sets)


@dataclasses.dataclass(frozen=True)
class HmcAnnealing(Annealing):
    """Annealing by HMC, whose pilot run is costly and whose particles may be huge."""

    searches: bool = False  # whether the particles start from a mixture at the modes

    name = "annealed HMC"
    has_smc_pilot = True
    first_particles = 2**7
    most_growth = 16

    @property
    def search(self) -> Search | None:
        return MODE_SEARCH if self.searches else None

    def block_shape(self, problem: RayProblem, budget: Budget) -> BlockShape:
        fitting = by_device(*_HMC_NUMBERS) / problem.dim
        most = power_of_two(fitting, _HMC_LEAST_BLOCK, by_device(*_HMC_LARGEST_BLOCK))
        return BlockShape(_block_size(budget, _HMC_LEAST_BLOCK, most), _HMC_SNAPSHOTS, 1)

    def cheap_snapshot_sets(self, stages: Array, block: BlockShape) -> Array:
        return namespace(stages).maximum(stages // _HMC_STAGES_PER_SET, _HMC_STAGES_PER_SET)


def _part_pilots(pilot: Pilot) -> list[PartPilot]:
    parts = pilot.details.parts
    proposals = pilot.searched or [None] * len(parts)
    return [x._replace(proposal=proposal) for x, proposal in zip(parts, proposals, strict=True)]


def _initial_particles(
    key: jax.Array, problem: RayProblem, tuning: Tuning, block: BlockShape
) -> list[Particles]:
    key, zeros = subkey(key, 0), jnp.zeros(block.replicates)
    return [
        Particles(x.walk.begin(subkey(key, i), part.shape.dim, block.replicates), zeros, zeros)
        for i, (part, x) in enumerate(zip(problem.parts, tuning.state.schedules, strict=True))
    ]


def _block_size(budget: Budget, least: int, most: int) -> int:
    """The number of particles in a block. A small `num_samples` shrinks it."""
    return power_of_two(2 * (budget.num_samples or most) - 1, least, most)
