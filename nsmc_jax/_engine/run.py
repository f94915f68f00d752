"""A whole run: the survey, the method that suits it, and another if that one stalls."""

import functools
from typing import NamedTuple

import numpy as np

from nsmc_jax._core.arrays import Array, namespace, narrowed
from nsmc_jax._engine.driver import Driver
from nsmc_jax._engine.interface import NO, Findings
from nsmc_jax._engine.result import Result, result_of
from nsmc_jax._engine.rounds import HOPELESS, Outcome, Rounds
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, has

# A run that ends with one of these has stalled: another method may not.
_STALLS = (Status.HEAVY_TAIL, Status.NO_HITS, Status.NOT_MIXED)
_ATTEMPTS = 64  # more than any method makes, so that the next has random numbers of its own
_NONE, YES = -1, ~NO


def run(driver: Driver, frame: Frame | None) -> Result:
    findings, options = driver.survey(frame), driver.config.options
    if len(options) == 1:
        outcome = Rounds(driver, options[0].method, findings).run(wanted=findings.flags == 0)
    else:
        outcome = _until_one_succeeds(driver, findings)
    return result_of(driver.problem, findings, driver.budget, outcome)


class _Trials(NamedTuple):
    following: Array  # the index of the option to run next, or _NONE
    tried: Array  # for each option, whether it has been run
    outcome: Outcome  # of the last one


def _until_one_succeeds(driver: Driver, findings: Findings) -> Outcome:
    """Each method is traced once, as a branch."""
    xp, options = namespace(findings), driver.config.options
    untuned = np.array([not option.method.tunes for option in options])

    def suited(stalled: Array, futile: Array) -> Array:
        assert findings.evidence is not None
        facts = findings.evidence._replace(
            num_samples=driver.budget.num_samples, stalled=stalled, futile=futile
        )
        return xp.array([option.suits is None or option.suits(facts) for option in options])

    def attempt(index: int, trials: _Trials) -> _Trials:
        tried = trials.tried | (np.arange(len(options)) == index)
        replaceable = (suited(YES, NO) & ~tried).any()
        rounds = Rounds(driver, options[index].method, findings, replaceable)
        # Under `vmap` on an accelerator, every branch runs, and those not wanted are idle.
        outcome = rounds.run(
            trials.following == index, _ATTEMPTS * trials.tried.sum(dtype=np.int32)
        )

        outcome = outcome._replace(option=np.array(index, np.int32))
        stalled = (outcome.abandoned | has(outcome.flags, *_STALLS)) & ~has(
            outcome.flags, *HOPELESS
        )
        # A walk that is merely slow to mix is the best walk there is, but uniform lines may do.
        unmixed = has(outcome.flags, Status.NOT_MIXED)
        allowed = (~tried & (outcome.futile | ~unmixed)) | (untuned & unmixed)
        others = suited(YES, outcome.futile) & allowed & stalled
        return _Trials(narrowed(xp.where(others.any(), xp.argmax(others), _NONE)), tried, outcome)

    def attempt_next(trials: _Trials) -> _Trials:
        attempts = [functools.partial(attempt, index) for index in range(len(options))]
        return driver.switch(trials.following, attempts, trials)

    first = xp.where(findings.flags == 0, xp.argmax(suited(NO, NO)), _NONE)
    nothing = Outcome(Summary.empty(driver.problem), np.ones((), np.int32))
    trials = _Trials(narrowed(first), np.zeros(len(options), bool), nothing)
    return driver.while_loop(lambda trials: trials.following != _NONE, attempt_next, trials).outcome
