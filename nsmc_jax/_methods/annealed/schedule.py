"""How many stages annealing takes, and how they are spaced. Trial runs tune both."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, PyTree, namespace, select
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, PartPilot
from nsmc_jax._methods.annealed.walks.base import Walk
from nsmc_jax._status import Status, flag

INTERVALS = 16  # progress is a piecewise linear function of the stage, with this many pieces
# Variances of the log weights: the most efficient, and the largest at which particles have mixed.
_TARGET_VARIANCE, _MOST_VARIANCE = 0.5, 2.0
_FEWEST_STAGES, _MOST_STAGES = 4, 20_000
_MOST_TRIALS, _MOST_ADAPTATIONS = 10, 5
_MOST_WASTED, _TRIAL_PARTICLES = 2.0**26, 512  # evaluations in discarded samples; a trial's size
_GUESS_GROWTH = 4  # the most that the stages grow by, after a trial too short to plan from
_USUAL_ACCEPTANCE = 0.45  # assumed where no move was judged, so that the walk stays as it is
_PADDING = 0.1  # of the typical deviation, added to every interval's so that none is skipped


class IntervalSums(NamedTuple):
    """For each interval between knots, sums over its stages."""

    stages: Array
    deviation: Array  # the standard deviation of a stage's increments to the log weights
    variance: Array  # of the same
    acceptance: Array  # the fraction of its moves that were accepted


class ScheduleReport(NamedTuple):
    """The statistics that a schedule is tuned from. Each is a sum over blocks."""

    blocks: Array
    particles: Array
    variance: Array  # of the log weights
    intervals: IntervalSums
    observed: PyTree  # for `Walk.adapt`


class Schedule(NamedTuple):
    walk: Walk
    frame: Frame  # of the rays
    stages: Array
    knots: Array  # the progress, from 0 to 1, at equal fractions of the stages
    trials: Array  # how many there have been
    wasted: Array  # the `Walk.evaluations` that they took

    @classmethod
    def first(cls, walk: Walk, frame: Frame, stages: Array | int, fixed: int | None) -> Self:
        knots = jnp.linspace(0, 1, INTERVALS + 1)
        return cls(walk, frame, jnp.int32(fixed or stages), knots, jnp.int32(0), jnp.zeros(()))

    def kept(self, part_pilot: PartPilot) -> "Schedule":
        """For a plan. Its frame is relative to the pilot's origin, and so moves with the body."""
        origin = self.frame.origin - part_pilot.frame.origin
        return self._replace(walk=self.walk.kept(), frame=self.frame.replace(origin=origin))

    def resumed(
        self, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot
    ) -> "Schedule":
        walk, frame = self.walk.resumed(key, part, measure, part_pilot, self.frame)
        return self._replace(walk=walk, frame=frame)

    def progress_after(self, stage: jax.Array) -> jax.Array:
        passed = ((stage + 1) / self.stages * INTERVALS - np.arange(INTERVALS)).clip(0, 1)
        return jnp.where(stage + 1 >= self.stages, 1, jnp.sum(jnp.diff(self.knots) * passed))

    def update(
        self, part: Part, report: ScheduleReport, trial: Array, keep_stages: bool, keep_knots: bool
    ) -> tuple["Schedule", Array, Array, Array]:
        """Retune after a trial, or after a round whose particles did not mix.

        Also returns whether the result needs a trial too, whether to discard the sample, and flags.
        """
        xp, stages = namespace(report), self.stages
        *_, variance, sums, observed = jax.tree.map(lambda total: total / report.blocks, report)
        judged = sums.stages.sum()
        acceptance = xp.where(judged > 0, sums.acceptance.sum() / judged, _USUAL_ACCEPTANCE)
        walk, frame, changed = self.walk.adapt(part, self.frame, acceptance, observed)
        unmixed = variance > _MOST_VARIANCE

        # The variance falls as 1 / stages once the run is longer than the autocorrelation time.
        knots, wanted = self.knots, stages * variance / _TARGET_VARIANCE
        too_short = variance > 2 * _MOST_VARIANCE
        if not keep_knots:
            # A shorter run sees only part of that time. The correction is fitted to polytopes.
            uncorrelated = sums.variance.sum()
            wanted *= (1 + 5 * (variance / uncorrelated - 2) / stages).clip(1, 2)
            too_short = unmixed & (stages * uncorrelated < _GUESS_GROWTH * variance)
            knots = _equidistributed(knots, sums.stages, sums.deviation)
        # A short run is mostly fixed costs, so more stages repay themselves.
        wanted += xp.minimum(wanted / 2, walk.spare_stages)
        most = xp.where(too_short, _GUESS_GROWTH * stages, xp.where(changed, stages, _MOST_STAGES))
        cost = self.walk.evaluations(part)
        wasted = self.wasted + report.particles * stages * cost
        longest = xp.minimum(_MOST_WASTED // xp.maximum(_TRIAL_PARTICLES * cost, 1), _MOST_STAGES)
        wanted = xp.clip(xp.minimum(xp.nan_to_num(wanted), most), _FEWEST_STAGES, longest)
        stages = stages if keep_stages else wanted.astype(np.int32)

        may_grow = (not keep_stages) & (self.stages < longest) & (self.trials < _MOST_TRIALS)
        may_grow &= wasted < _MOST_WASTED
        again = changed & (self.trials < _MOST_ADAPTATIONS) & (wasted < _MOST_WASTED)
        again |= too_short & may_grow
        restart = (trial | (unmixed & may_grow)) & (walk.statuses == 0)
        retuned = Schedule(walk, frame, stages, knots, self.trials + 1, wasted)
        flags = walk.statuses | flag(unmixed, Status.NOT_MIXED)
        flags |= flag(walk.is_crowded & (flags != 0) & ~restart, Status.MISSED_PEAK)
        return select(restart, retuned, self), again & restart, restart, flags


def _equidistributed(knots: Array, visits: Array, spreads: Array) -> Array:
    """Knots at which every stage would add the same standard deviation to the log weights."""
    xp = namespace(visits)
    typical = spreads.sum() / xp.maximum(visits.sum(), 1) + np.finfo(np.float32).eps
    length = xp.where(visits > 0, spreads / xp.maximum(visits, 1), typical) + _PADDING * typical
    length = length / length.sum()
    before = np.tri(INTERVALS, k=-1) @ length
    shares = np.linspace(0, 1, INTERVALS + 1)[:, None]
    return xp.sum(xp.diff(knots) * xp.clip((shares - before) / length, 0, 1), axis=1)
