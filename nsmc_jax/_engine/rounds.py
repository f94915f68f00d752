"""One method's run: rounds of blocks, until the stopping rule asks for no more."""

from typing import NamedTuple

import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, is_traced, namespace, select, to_working_precision
from nsmc_jax._core.devices import by_device
from nsmc_jax._engine import stopping
from nsmc_jax._engine.blocks import Round, Sampler
from nsmc_jax._engine.driver import Driver
from nsmc_jax._engine.errors import Errors, judge
from nsmc_jax._engine.interface import NO, NO_FLAGS, Method, Pilot, Tuning
from nsmc_jax._engine.summary import Summary
from nsmc_jax._status import Status, has

NO_NUMBER = (Status.INVALID, Status.BAD_CENTER, Status.NOT_STAR)
# Neither more samples nor another method would help.
FATAL = (
    *NO_NUMBER,
    Status.UNBOUNDED,
    Status.REACHES_BOUND,
    Status.TOO_MANY_CROSSINGS,
    Status.MISSED_PEAK,
)
DEFAULT_CAP = (
    16  # with no tolerance, doubt may take a run to one in this many of `SampleLimits.most`
)
_GRADIENT_WORK = 2.0**34  # arithmetic operations that a derivative may take: a few seconds' worth


class Outcome(NamedTuple):
    summary: Summary
    samples: Array  # in each unit
    flags: Array = NO_FLAGS  # the statuses when the run was last reviewed
    abandoned: Array = NO  # whether it was cut short for the sake of another method
    inapplicable: Array = NO  # see `Tuning`
    method: Array = np.zeros((), np.int32)  # the index of the method that ran


class _State(NamedTuple):
    round: Round  # the next one
    summary: Summary
    flags: Array = NO_FLAGS
    abandoned: Array = NO


class Rounds:
    """`replaceable` says whether another method could take over; None, that there is no other."""

    def __init__(
        self, driver: Driver, method: Method, pilot: Pilot, replaceable: Array | None = None
    ) -> None:
        self.driver, self.problem, self.budget = driver, driver.problem, driver.budget
        self.method, self.pilot, self.replaceable = method, pilot, replaceable
        self.block = method.block_shape(self.problem, self.budget)
        self.sampler = Sampler(method, self.block, driver.config.mesh)
        # The blocks of a trial, one for each of two cores. Later rounds have multiples of it.
        self.abreast = by_device(2, 1)

    def run(self, wanted: Array, attempt: Array | int = 0) -> Outcome:
        """Nothing is sampled unless it is `wanted`. Attempts are numbered from `attempt`."""
        tuning = self.driver.tune(self.method, self.pilot)
        first, samples = self._first(tuning, attempt), np.array(self.block.samples, np.int32)
        empty = self.driver.empty_summary(self.sampler, first)
        if self.budget.fixed and not self.method.tunes:
            # To skip a single block would take a loop, which costs more to compile than it saves.
            stop = first.stop if first.stop == 1 and is_traced(wanted) else first.stop * wanted
            summary = self.driver.add_round(self.sampler, first._replace(stop=stop), empty)
            flags = NO_FLAGS if self.replaceable is None else self._judge(summary).flags
            return Outcome(summary, samples, flags)

        def advance(state: _State) -> _State:
            summary = self.driver.add_round(self.sampler, state.round, state.summary)
            following, flags, abandoned = self._review(state.round, summary)
            return _State(following, select(following.start == 0, empty, summary), flags, abandoned)

        last = self.driver.while_loop(
            lambda state: wanted & (state.round.start < state.round.stop),
            advance,
            _State(first, empty),
        )
        summary = last.summary._replace(report=None)
        return Outcome(summary, samples, last.flags, last.abandoned, tuning.inapplicable)

    def _first(self, tuning: Tuning, attempt: Array | int) -> Round:
        """A round that begins a sample."""
        (size, _, samples), cap = self.block, self._limits(tuning).cap
        effort, xp = (
            self.method.sample_limits(self.problem, self.budget, tuning),
            namespace(tuning.trial),
        )
        replicates = cap if self.budget.fixed else xp.clip(effort.first // samples, 1, cap)
        replicates, most = select(tuning.trial, (self.abreast * size,) * 2, (replicates, cap))
        cut = most if self.block.is_cut_short(self.budget) else None
        numbers: PyTree = attempt, 0, -(-replicates // size), cut
        return to_working_precision(Round(tuning, *numbers))

    def _review(self, done: Round, summary: Summary) -> tuple[Round, Array, Array]:
        """The next round, if any; the statuses so far; and whether the method is abandoned."""
        errors, limits = self._judge(summary), self._limits(done.tuning)
        review = self.method.retune(self.problem, done.tuning, summary.report)
        decision = stopping.for_value(summary.moments.replicates, errors, limits, done.attempt > 0)

        flags = errors.flags | review.flags
        hopeless = has(flags, *FATAL)
        restart = review.restart & ~hopeless
        abandoned = self._better_replaced(summary, errors, decision) & ~restart
        may_go_on = ~hopeless & (review.flags == 0) & ~abandoned
        following = self._next(done, summary, errors, decision, may_go_on)
        if self.method.tunes:
            following = select(restart, self._first(review.tuning, done.attempt + 1), following)
        return to_working_precision((following, flags, abandoned))

    def _next(
        self,
        done: Round,
        summary: Summary,
        errors: Errors,
        decision: stopping.Decision,
        may_go_on: Array,
    ) -> Round:
        """More blocks for the value; once that is settled, for its derivative; or else none."""
        xp, limits = namespace(summary), self._limits(done.tuning)
        unsettled = may_go_on & (
            decision.afresh | (decision.replicates > summary.moments.replicates)
        )
        blocks = xp.where(unsettled, decision.replicates / self.block.replicates, 0)
        settled: Array = NO
        if summary.jacobian is not None and limits.ours:
            settled = may_go_on & ~unsettled & (errors.flags == 0)
            blocks = xp.where(settled, self._blocks_for_gradient(done, summary, errors), blocks)
        stop = xp.ceil(blocks / self.abreast).astype(np.int32) * self.abreast
        stop = xp.minimum(stop, -(-limits.cap // self.block.replicates))
        afresh = unsettled & decision.afresh
        start = xp.where(afresh, 0, done.stop)
        return Round(done.tuning, done.attempt + afresh, start, stop, done.max_replicates, settled)

    def _judge(self, summary: Summary) -> Errors:
        bare = summary._replace(report=None)
        return judge(self.problem.truncation_limit, bare, self.pilot, self.budget.tolerance)

    def _better_replaced(
        self, summary: Summary, errors: Errors, decision: stopping.Decision
    ) -> Array:
        """Whether another method can take over, and is likely to be cheaper or sounder."""
        if self.replaceable is None:
            return NO
        least = self.driver.config.selection.least_ess * summary.moments.replicates
        return self.replaceable & decision.may_switch & (errors.spread.ess.min() < least)

    def _blocks_for_gradient(self, done: Round, summary: Summary, errors: Errors) -> Array:
        """Within a modest budget; 0 if it needs no more."""
        assert summary.jacobian is not None
        xp, effort = (
            namespace(summary),
            self.method.sample_limits(self.problem, self.budget, done.tuning),
        )
        affordable = xp.minimum(_GRADIENT_WORK / effort.work, effort.gradient_rounds * effort.first)
        blocks = stopping.for_gradient(
            done.stop,
            summary.jacobian,
            errors.spread.ess * self.block.samples,
            0.0 if self.budget.tolerance is None else self.budget.tolerance.rtol,
            affordable // (self.block.replicates * self.block.samples),
        )
        return xp.where(blocks > done.stop, blocks, 0)

    def _limits(self, tuning: Tuning) -> stopping.Limits:
        samples = self.block.samples
        if (cap := self.block.replicates_in(self.budget)) is not None:
            return stopping.Limits(cap, cap, ours=False)
        _, modest, most, *_ = self.method.sample_limits(self.problem, self.budget, tuning)
        if self.budget.tolerance is not None:
            return stopping.Limits(most // samples, most // samples, ours=True)
        return stopping.Limits(most // DEFAULT_CAP // samples, modest // samples, ours=True)
