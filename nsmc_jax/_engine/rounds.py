"""Between rounds of blocks: the method retunes, the stopping rule decides, the options switch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from nsmc_jax._core.arrays import namespace, narrowed, select
from nsmc_jax._core.cpu import by_device
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.blocks import Plan, work
from nsmc_jax._engine.errors import Errors, judge
from nsmc_jax._engine.options import of_option
from nsmc_jax._engine.problem import Budget, Config, Problem
from nsmc_jax._engine.stopping import Limits, Sample, blocks_for_slope, decide
from nsmc_jax._engine.summary import Summary
from nsmc_jax._engine.survey import Findings
from nsmc_jax._methods.base import Tuning
from nsmc_jax._methods.choice import Evidence
from nsmc_jax._status import Status, has, union

NO_NUMBER = (Status.INVALID, Status.BAD_CENTER, Status.NOT_STAR)
_HOPELESS = (
    *NO_NUMBER,
    Status.UNBOUNDED,
    Status.REACHES_BOUND,
    Status.TOO_MANY_CROSSINGS,
    Status.MISSED_PEAK,
)
_BEATEN = (Status.NOT_MIXED, Status.QUADRATURE)  # more samples would not help; another method may
# Arithmetic operations, roughly: that repay a method's trials, and that a default run may take.
_WORTH_A_ROUND, _MODEST_WORK = 2**25, 2**30
# What a derivative may take: in operations, and in multiples of a first round.
_SLOPE_WORK, _SLOPE_ROUNDS = 2.0**34, 128


class Round(NamedTuple):
    """The blocks to run next. Starting at 0 discards the summary."""

    plan: Plan
    start: Any
    stop: Any
    opens: Any  # whether the tunings are new, and `open` has yet to size the round
    tried: Any  # for each option, whether it has been started

    @property
    def due(self) -> Any:
        return self.opens | (self.start < self.stop)


def start_method(
    config: Config, key: jax.Array, problem: Problem, surveys: Any
) -> tuple[Tuning, ...]:
    """The first tunings of a config's one option."""
    method, pairs = config.options[0].method, zip(problem.parts, surveys, strict=True)
    mine = subkey(key, -1) if method.fitted else key
    return tuple(method.start(mine, part, problem.measure, survey) for part, survey in pairs)


class Rounds:
    """The course of one run, over NumPy's arrays or traced ones."""

    def __init__(
        self, config: Config, problem: Problem, findings: Findings, budget: Budget
    ) -> None:
        self.config, self.problem, self.findings, self.budget = config, problem, findings, budget
        self._xp, count = namespace(findings), len(config.options)
        self._layouts = narrowed([config.layout(problem, i) for i in range(count)])
        self._plain = np.array([not option.method.fitted for option in config.options])
        # The blocks of a trial, one for each of two cores. Later rounds have multiples of it.
        self._abreast = by_device(2, 1)
        self._enough = min(part.shape.anneal_below for part in problem.parts)

    def first(self, tunings: tuple[Any, ...]) -> Round:
        """`tunings` holds each option's place, until `open` is given those that it starts with."""
        option, zero = self._xp.argmax(self._called_for(np.False_, np.False_)), np.int32(0)
        plan = Plan(option, tunings, self.findings.void, zero, zero)
        return narrowed(Round(plan, zero, zero, np.True_, np.zeros(len(tunings), bool)))

    def open(self, now: Round, start: Callable[[int, Any, Any], Any]) -> Round:
        """Size a first round. `start(i, wanted, old)` gives option i's first tunings if wanted."""
        xp, budget, option = self._xp, self.budget, now.plan.option
        chosen = np.arange(len(now.tried)) == option
        wanted = chosen & ~now.tried
        tunings = tuple(start(i, wanted[i], old) for i, old in enumerate(now.plan.tunings))

        def wishes(i: int) -> tuple[Any, Any]:
            first = self.config.options[i].method.effort.first
            times = xp.where(budget.strict, self._repaying(tunings[i], first, _WORTH_A_ROUND, 4), 1)
            return xp.array([tuning.trial for tuning in tunings[i]]).any(), first * times

        (trial, first), (size, samples) = self._of(option, wishes), self.sizes(option)
        cap, fixed = self._limits(option, tunings).cap, (budget.samples > 0) & ~budget.strict
        units = xp.where(fixed, cap, xp.clip(first // samples, 1, cap))
        stop = xp.where(trial, self._abreast, -(-units // size)) * (self.findings.flags == 0)
        plan = now.plan._replace(
            tunings=tunings, max_units=xp.where(trial, self._abreast * size, cap)
        )
        opened = Round(plan, np.int32(0), stop, np.False_, now.tried | chosen)
        return narrowed(select(now.opens, opened, now._replace(plan=plan)))

    def review(self, done: Round, summary: Summary) -> tuple[Round, Errors]:
        """The next round, and the errors so far."""
        xp, plan, (size, _) = self._xp, done.plan, self.sizes(done.plan.option)
        tunings, restart, unmixed = self._of(plan.option, lambda i: self._retune(i, plan, summary))
        paired = self._of(plan.option, self._plain.__getitem__)
        errors = judge(self.problem, self.findings, self.budget, summary, paired)
        errors = errors._replace(flags=errors.flags | unmixed)
        limits = self._limits(plan.option, plan.tunings)
        decision = decide(self._sample(plan, summary, errors), limits)

        hopeless = (self.findings.flags != 0) | has(errors.flags, *_HOPELESS)
        restart &= ~hopeless
        others = self._alternatives(done, unmixed != 0)
        stalled = decision.stalled | has(errors.flags, *_BEATEN)
        switch = stalled & others.any() & ~hopeless & ~restart
        more = (decision.afresh | (decision.units > summary.units)) & ~hopeless & (unmixed == 0)
        afresh = more & decision.afresh

        option = xp.where(switch, xp.argmax(others), plan.option)
        attempt = plan.attempt + (restart | switch | afresh)
        plan = plan._replace(option=option, tunings=tunings, attempt=attempt)
        blocks = decision.units / size
        if summary.slope is not None:
            settled = ~(more | restart | switch) & (errors.flags == 0) & limits.ours
            blocks = xp.where(settled, self._for_slope(done, summary, errors), blocks)
            more |= settled & (blocks > done.stop)
            plan = plan._replace(slope_only=settled)
        blocks = xp.ceil(blocks).astype(np.int32)
        blocks = xp.minimum(blocks + -blocks % self._abreast, -(-limits.cap // size))
        start, stop = xp.where(afresh, 0, done.stop), xp.where(more, blocks, done.stop)
        return narrowed(Round(plan, start, stop, restart | switch, done.tried)), errors

    def _for_slope(self, done: Round, summary: Summary, errors: Errors) -> Any:
        """The blocks that the derivative asks for, within a modest budget."""
        (option, tunings), (size, samples) = done.plan[:2], self.sizes(done.plan.option)

        def most(i: int) -> Any:
            affordable = _SLOPE_WORK / work(self.config, self.problem, i, tunings[i])
            first = self.config.options[i].method.effort.first / (size * samples)
            return self._xp.floor(self._xp.minimum(affordable, _SLOPE_ROUNDS * first))

        noise = summary.slope.noise(errors.spread.effective * samples)
        return blocks_for_slope(done.stop, noise, self.budget.rtol, self._of(option, most))

    def _alternatives(self, done: Round, unmixed: Any) -> Any:
        """For each option, whether the run may go on to it if the present one has stalled.

        A walk that is merely slow to mix is the best walk there is, but uniform lines may do.
        """
        option, tunings = done.plan[:2]
        futile = self._of(option, lambda i: self._xp.array([t.futile for t in tunings[i]]).any())
        open_to = (~done.tried & (futile | ~unmixed)) | (self._plain & unmixed)
        return self._called_for(np.True_, futile) & open_to

    def sizes(self, option: Any) -> tuple[Any, Any]:
        """The units in a block, and the samples in a unit."""
        layout = self._of(option, self._layouts.__getitem__)
        return layout.units, layout.samples

    def _of(self, option: Any, value: Callable[[int], Any]) -> Any:
        return of_option(option, len(self.config.options), value)

    def _called_for(self, stalled: Any, futile: Any) -> Any:
        (useful, hits, even), endless = self.findings.shares, self.findings.endless
        samples = self.budget.samples
        evidence = Evidence(useful, hits, even, endless, self._enough, samples, stalled, futile)
        calls = [call is None or call(evidence) for _, call in self.config.options]
        return self._xp.array(calls)

    def _sample(self, plan: Plan, summary: Summary, errors: Errors) -> Sample:
        xp, spread = self._xp, errors.spread
        return Sample(
            units=summary.units,
            shortfall=errors.shortfall,
            doubtful=has(errors.flags, Status.HEAVY_TAIL, Status.NO_HITS),
            skew=xp.where(spread.noise > errors.bias, spread.skew, 0).mean(),
            planned=plan.attempt > 0,
            starved=spread.effective.min() < self._enough / 4 * summary.units,
        )

    def _repaying(self, tunings: Any, samples: int, work: int, most: int) -> Any:
        """Very cheap particles come in greater numbers: how many times `samples` make `work`."""
        each = max(part.shape.dim * part.shape.width for part in self.problem.parts) * samples
        stages = self._xp.array([tuning.stages for tuning in tunings]).max()
        times = self._xp.clip(work // each // self._xp.maximum(stages, 1), 1, most)
        return self._xp.where(stages > 0, times, 1)

    def _limits(self, option: Any, tunings: Any) -> Limits:
        """A fixed budget is rounded up to whole units, and a cap on a tolerance down."""
        xp, budget, (_, samples) = self._xp, self.budget, self.sizes(option)

        def efforts(i: int) -> tuple[Any, Any]:
            _, modest, most, bargain = self.config.options[i].method.effort
            return modest * self._repaying(tunings[i], modest, _MODEST_WORK, bargain), most

        modest, most = self._of(option, efforts)
        given = xp.where(budget.strict, budget.samples // samples, -(-budget.samples // samples))
        ours = xp.where(budget.strict, most, most // 16) // samples
        cap = xp.where(budget.samples > 0, xp.maximum(given, 1), ours)
        return Limits(cap, xp.where(budget.strict, cap, modest // samples), budget.samples == 0)

    def _retune(self, i: int, plan: Plan, summary: Summary) -> tuple[Any, ...]:
        """All tunings, with those of option i reviewed; whether to restart; and statuses."""
        review, solid = self.config.options[i].method.review, ~plan.void
        inputs = zip(self.problem.parts, plan.tunings[i], summary.reports[i], strict=True)
        tunings, restarts, faults = zip(*(review(*each) for each in inputs), strict=True)
        xp = self._xp
        tunings = tuple(t._replace(trial=t.trial & solid[j]) for j, t in enumerate(tunings))
        restart, faults = (xp.array(restarts) & solid).any(), union(xp.array(faults) * solid)
        return _with(plan.tunings, i, tunings), restart, faults


def _with(items: tuple[Any, ...], index: int, item: Any) -> tuple[Any, ...]:
    return (*items[:index], item, *items[index + 1 :])
