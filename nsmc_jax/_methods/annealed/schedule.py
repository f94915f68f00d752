"""How many stages annealing takes, and how they are spaced. Trial runs tune both."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, PyTree, namespace, select
from nsmc_jax._frame import Frame
from nsmc_jax._methods.annealed.walks.base import Walk
from nsmc_jax._status import Status, flag

KNOTS = 16
# Variances of the log weights: the cheapest, and the most at which particles have mixed.
_AIM, _TOO_SPREAD = 0.5, 2.0
_FEWEST_STAGES, _MOST_STAGES = 4, 20_000
_MOST_TRIALS, _MOST_ADAPTATIONS = 10, 5
_MOST_WASTED, _TRIAL_PARTICLES = 2.0**26, 512  # evaluations in discarded samples; a trial's size
_GUESS_GROWTH = 4  # the most that the stages grow by, after a trial too short to plan from
_USUAL_ACCEPTANCE = 0.45  # assumed where no move was judged, so that the walk stays as it is
_EVEN_SHARE = 0.1  # of the typical spread, added to every gap so that none is skipped


class Report(NamedTuple):
    """What blocks tell of a schedule, summed over them."""

    blocks: Array
    particles: Array
    variance: Array  # of the log weights
    # For each gap between knots, sums over its stages: of 1, of the deviation and the variance
    # that the stage adds to the log weights, and of the share of moves accepted.
    gaps: Array
    observed: PyTree  # for `Walk.adapt`


class Verdict(NamedTuple):
    schedule: "Schedule"
    trial: Array  # whether the new schedule needs a trial too
    restart: Array
    flags: Array


class Schedule(NamedTuple):
    walk: Walk
    frame: Frame  # of the rays
    stages: Array
    knots: Array  # the progress at equal shares of the stages
    trials: Array  # so far,
    wasted: Array  # and their `Walk.evaluations`

    @classmethod
    def first(cls, walk: Walk, frame: Frame, stages: Array | int, fixed: int | None = None) -> Self:
        knots = jnp.linspace(0, 1, KNOTS + 1)
        return cls(walk, frame, jnp.int32(fixed or stages), knots, jnp.int32(0), jnp.zeros(()))

    def progress_after(self, stage: jax.Array) -> jax.Array:
        passed = ((stage + 1) / self.stages * KNOTS - np.arange(KNOTS)).clip(0, 1)
        return jnp.where(stage + 1 >= self.stages, 1, jnp.sum(jnp.diff(self.knots) * passed))

    def review(
        self, part: Part, report: Report, trial: Array, fixed: bool = False, even: bool = False
    ) -> Verdict:
        """With `fixed` the number of stages stays, and with `even` their spacing does."""
        xp, stages = namespace(report), self.stages
        *_, variance, gaps, observed = jax.tree.map(lambda total: total / report.blocks, report)
        visits, _, least_variance, accepted = gaps.sum(axis=1)
        accepted = xp.where(visits > 0, accepted / visits, _USUAL_ACCEPTANCE)
        walk, frame, changed = self.walk.adapt(part, self.frame, accepted, observed)
        unmixed = variance > _TOO_SPREAD

        # The variance falls as 1 / stages once the run is long against the walk's memory.
        knots, wanted, guess = self.knots, stages * variance / _AIM, variance > 2 * _TOO_SPREAD
        if not even:
            # A shorter run sees only part of that memory. The correction is fitted to polytopes.
            wanted *= (1 + 5 * (variance / least_variance - 2) / stages).clip(1, 2)
            guess = unmixed & (stages * least_variance < _GUESS_GROWTH * variance)
            knots = _even_knots(knots, *gaps[:2])
        # A short run is mostly fixed costs, so more stages repay themselves.
        wanted += xp.minimum(wanted / 2, walk.spare_stages)
        most = xp.where(guess, _GUESS_GROWTH * stages, xp.where(changed, stages, _MOST_STAGES))
        cost = self.walk.evaluations(part)
        wasted = self.wasted + report.particles * stages * cost
        longest = xp.minimum(_MOST_WASTED // xp.maximum(_TRIAL_PARTICLES * cost, 1), _MOST_STAGES)
        wanted = xp.clip(xp.minimum(xp.nan_to_num(wanted), most), _FEWEST_STAGES, longest)
        stages = stages if fixed else wanted.astype(np.int32)

        free = (not fixed) & (self.stages < longest) & (self.trials < _MOST_TRIALS)
        free &= wasted < _MOST_WASTED
        again = changed & (self.trials < _MOST_ADAPTATIONS) & (wasted < _MOST_WASTED)
        again |= guess & free
        restart = (trial | (unmixed & free)) & (walk.faults == 0)
        retuned = select(
            restart, Schedule(walk, frame, stages, knots, self.trials + 1, wasted), self
        )
        flags = walk.faults | flag(unmixed, Status.NOT_MIXED)
        return Verdict(retuned, again & restart, restart, flags)


def _even_knots(knots: Array, visits: Array, spreads: Array) -> Array:
    """Knots at which every stage would add the same spread to the log weights."""
    xp = namespace(visits)
    typical = spreads.sum() / xp.maximum(visits.sum(), 1) + np.finfo(np.float32).eps
    length = xp.where(visits > 0, spreads / xp.maximum(visits, 1), typical) + _EVEN_SHARE * typical
    length = length / length.sum()
    before = np.tri(KNOTS, k=-1) @ length
    shares = np.linspace(0, 1, KNOTS + 1)[:, None]
    return xp.sum(xp.diff(knots) * xp.clip((shares - before) / length, 0, 1), axis=1)
