"""One method's run: rounds of blocks, until the stopping rule asks for no more."""

from typing import NamedTuple

import numpy as np

from nsmc_jax._core.arrays import (
    Array,
    PyTree,
    is_traced,
    namespace,
    real,
    select,
    to_working_precision,
)
from nsmc_jax._core.devices import by_device
from nsmc_jax._engine import stopping
from nsmc_jax._engine.blocks import Round, Sampler
from nsmc_jax._engine.driver import Driver
from nsmc_jax._engine.errors import Errors, errors_of
from nsmc_jax._engine.interface import NO, NO_FLAGS, Method, Pilot, Tuning
from nsmc_jax._engine.summary import Summary
from nsmc_jax._status import Status, has

NO_NUMBER = (Status.INVALID, Status.BAD_CENTER, Status.NOT_STAR)  # The estimate is then NaN.
# Neither more samples nor another method would help.
FATAL = (
    *NO_NUMBER,
    Status.UNBOUNDED,
    Status.REACHES_BOUND,
    Status.TOO_MANY_CROSSINGS,
    Status.MISSED_PEAK,
)
# With no tolerance, a doubtful error bar may take a run to `SampleLimits.most` divided by this.
DEFAULT_CAP = 16
_GRADIENT_WORK = 2.0**34  # arithmetic operations that a derivative may take: a few seconds' worth
_GRADIENT_ROUNDS = 512  # and the most samples, in multiples of the first round


class Outcome(NamedTuple):
    summary: Summary
    samples: Array  # in each replicate
    flags: Array = NO_FLAGS  # the statuses after the last round
    abandoned: Array = NO  # whether the run was cut short in favour of another method
    inapplicable: Array = NO  # see `Tuning`
    unresolved: Array = np.zeros((), np.float32)  # `Pilot.unresolved`, if the method has that error
    method: Array = np.zeros((), np.int32)  # its index among the candidates


class Fitted(NamedTuple):
    """What a plan is made from."""

    method: Method
    pilot: Pilot
    tuning: Tuning
    errors: Errors
    samples: Array


class _Progress(NamedTuple):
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
        self.method, self.replaceable = method, replaceable
        self.pilot = pilot if method.scans else pilot._replace(unresolved=np.zeros((), real()))
        self.block = method.block_shape(self.problem, self.budget)
        self.sampler = Sampler(method, self.block, driver.config.mesh)
        # A trial has a block for each of two cores, and later rounds have a multiple of that.
        self.blocks_at_once = by_device(2, 1)

    def run(self, wanted: Array, attempt: Array | int = 0) -> Outcome:
        """Nothing is sampled unless it is `wanted`. Attempts are numbered from `attempt`."""
        tuning = self.driver.tune(self.method, self.pilot)
        if self.budget.fixed and not self.method.retunes:
            outcome = self.run_once(tuning, wanted, attempt)
        else:
            outcome, tuning = self._run_rounds(tuning, wanted, attempt)
        if self.driver.config.makes_plan:
            errors, replicates = self._errors(outcome.summary), outcome.summary.moments.replicates
            samples = replicates * outcome.samples
            self.driver.fitted = Fitted(self.method, self.pilot, tuning, errors, samples)
        return outcome

    def run_once(self, tuning: Tuning, wanted: Array, attempt: Array | int = 0) -> Outcome:
        """One round, of the whole budget. Where the method would start again, it gives a status."""
        first = self._first_round(tuning, attempt)
        empty = self.driver.empty_summary(self.sampler, first)
        # To skip a single block would take a loop, which costs more to compile than it saves.
        is_single = not is_traced(first.stop) and first.stop == 1 and is_traced(wanted)
        first = first if is_single else first._replace(stop=first.stop * wanted)
        summary = self.driver.add_round(self.sampler, first, empty)
        flags = tuning.flags | (
            NO_FLAGS if self.replaceable is None else self._errors(summary).flags
        )
        if summary.report is not None:
            flags = flags | self.method.retune(self.problem, tuning, summary.report).flags
        return self._outcome(summary, flags, NO, tuning)

    def _outcome(self, summary: Summary, flags: Array, abandoned: Array, tuning: Tuning) -> Outcome:
        summary, samples = summary._replace(report=None), np.array(self.block.samples, np.int32)
        unresolved = self.pilot.unresolved
        return Outcome(summary, samples, flags, abandoned, tuning.inapplicable, unresolved)

    def _run_rounds(
        self, tuning: Tuning, wanted: Array, attempt: Array | int
    ) -> tuple[Outcome, Tuning]:
        first = self._first_round(tuning, attempt)
        empty = self.driver.empty_summary(self.sampler, first)

        def unfinished(now: _Progress) -> Array:
            return wanted & (now.round.start < now.round.stop)

        def advance(now: _Progress) -> _Progress:
            summary = self.driver.add_round(self.sampler, now.round, now.summary)
            following, flags, abandoned = self._after(now.round, summary)
            summary = select(following.start == 0, empty, summary)
            return _Progress(following, summary, flags, abandoned)

        last = self.driver.while_loop(unfinished, advance, _Progress(first, empty))
        return self._outcome(last.summary, last.flags, last.abandoned, tuning), last.round.tuning

    def _first_round(self, tuning: Tuning, attempt: Array | int) -> Round:
        """The round that begins a sample, or a trial."""
        (size, _, samples), most = self.block, self._caps(tuning).most
        first = self.method.sample_limits(self.problem, self.budget, tuning).first // samples
        replicates = most if self.budget.fixed else namespace(tuning.trial).clip(first, 1, most)
        trial = self.blocks_at_once * size
        if not self.budget.is_planned:
            replicates, most = select(tuning.trial, (trial, trial), (replicates, most))
        cut = most if self.block.is_cut_short(self.budget) else None
        numbers: PyTree = attempt, 0, -(-replicates // size), cut
        return to_working_precision(Round(tuning, *numbers))

    def _after(self, done: Round, summary: Summary) -> tuple[Round, Array, Array]:
        """The next round, if any; the statuses so far; and whether the method is abandoned."""
        errors, caps = self._errors(summary), self._caps(done.tuning)
        retuning = self.method.retune(self.driver.tuned_for, done.tuning, summary.report)
        decision = stopping.for_value(summary.moments.replicates, errors, caps, done.attempt > 0)
        ending = retuning.flags | done.tuning.flags
        flags = errors.flags | ending
        fatal = has(flags, *FATAL)
        restart = retuning.restart & ~fatal
        abandoned = self._should_give_way(summary, errors, decision) & ~restart
        may_go_on = ~fatal & (ending == 0) & ~abandoned
        following = self._next_round(done, summary, errors, decision, may_go_on)
        if self.method.retunes:
            restarted = self._first_round(retuning.tuning, done.attempt + 1)
            following = select(restart, restarted, following)
        return to_working_precision((following, flags, abandoned))

    def _next_round(
        self,
        done: Round,
        summary: Summary,
        errors: Errors,
        decision: stopping.Decision,
        may_go_on: Array,
    ) -> Round:
        """More blocks for the value; once that is settled, for its derivative; or else none."""
        xp, caps, size = namespace(summary), self._caps(done.tuning), self.block.replicates
        grows = decision.replicates > summary.moments.replicates
        unsettled = may_go_on & (decision.restart | grows)
        blocks = xp.where(unsettled, decision.replicates / size, 0)
        settled: Array = NO
        if summary.jacobian is not None and caps.automatic:
            settled = may_go_on & ~unsettled & (errors.flags == 0)
            blocks = xp.where(settled, self._blocks_for_gradient(done, summary), blocks)
        stop = xp.ceil(blocks / self.blocks_at_once).astype(np.int32) * self.blocks_at_once
        stop = xp.minimum(stop, -(-caps.most // size))
        restart = unsettled & decision.restart
        start = xp.where(restart, 0, done.stop)
        return Round(done.tuning, done.attempt + restart, start, stop, done.max_replicates, settled)

    def _errors(self, summary: Summary) -> Errors:
        return errors_of(summary, self.pilot, self.problem.truncation_limit, self.budget)

    def _should_give_way(
        self, summary: Summary, errors: Errors, decision: stopping.Decision
    ) -> Array:
        """Whether another method can take over, and is likely to be cheaper or sounder."""
        if self.replaceable is None:
            return NO
        least = self.driver.config.selection.least_ess * summary.moments.replicates
        return self.replaceable & decision.may_switch & (errors.spread.ess.min() < least)

    def _blocks_for_gradient(self, done: Round, summary: Summary) -> Array:
        """Within a modest budget; 0 if the derivative needs no more."""
        assert summary.jacobian is not None
        xp = namespace(summary)
        limits = self.method.sample_limits(self.problem, self.budget, done.tuning)
        affordable = xp.minimum(_GRADIENT_WORK / limits.work, _GRADIENT_ROUNDS * limits.first)
        affordable //= self.block.replicates * self.block.samples
        blocks = stopping.for_gradient(
            self.problem, summary.jacobian, self.budget.rtol, affordable, limits.rough_gradient
        )
        return xp.where(blocks > done.stop, blocks, 0)

    def _caps(self, tuning: Tuning) -> stopping.Caps:
        if (given := self.block.replicates_in(self.budget)) is not None:
            return stopping.Caps(given, given, automatic=False)
        limits, samples = (
            self.method.sample_limits(self.problem, self.budget, tuning),
            self.block.samples,
        )
        if self.budget.tolerance is not None:
            return stopping.Caps(limits.most // samples, limits.most // samples, automatic=True)
        most = limits.most // DEFAULT_CAP
        return stopping.Caps(most // samples, limits.modest // samples, automatic=True)
