"""A whole run: the pilot, the first method that suits, and another if that one stalls."""

import functools
from typing import NamedTuple

import numpy as np

from nsmc_jax._core.arrays import Array, namespace, to_working_precision
from nsmc_jax._engine.driver import Driver
from nsmc_jax._engine.interface import NO, History, Pilot
from nsmc_jax._engine.result import Result, result_of
from nsmc_jax._engine.rounds import FATAL, Outcome, Rounds
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, has

# A run that ends with one of these has stalled, and another method may do better.
_STALLS = (Status.HEAVY_TAIL, Status.NO_HITS, Status.NOT_MIXED)
_ATTEMPTS = 64  # more than any method makes, so that the next has random numbers of its own
_NONE = -1  # the index of no method


def run(driver: Driver, frame: Frame | None) -> Result:
    pilot, methods = driver.run_pilot(frame), driver.config.methods
    if len(methods) == 1:
        outcome = Rounds(driver, methods[0], pilot).run(wanted=pilot.flags == 0)
    else:
        outcome = _until_one_succeeds(driver, pilot)
    return result_of(driver.problem, pilot, driver.budget, outcome)


class _Attempts(NamedTuple):
    following: Array  # the index of the method to run next
    tried: Array  # for each method, whether it has been run
    outcome: Outcome  # of the last one


def _until_one_succeeds(driver: Driver, pilot: Pilot) -> Outcome:
    """Under `jit`, each method is traced once, as a branch within one loop."""
    xp, candidates = namespace(pilot), driver.config.selection.candidates
    untuned = np.array([not method.tunes for method in driver.config.methods])

    def suited(history: History) -> Array:
        return xp.array([candidate.suits(pilot.diagnostics, history) for candidate in candidates])

    def attempt(index: int, before: _Attempts) -> _Attempts:
        tried = before.tried | (np.arange(len(candidates)) == index)
        replaceable = (suited(History(stalled=~NO)) & ~tried).any()
        rounds = Rounds(driver, candidates[index].method, pilot, replaceable)
        # Under `vmap` on an accelerator every branch runs, and those that are not wanted are idle.
        first_attempt = xp.asarray(_ATTEMPTS * before.tried.sum(dtype=np.int32))
        outcome = rounds.run(before.following == index, first_attempt)
        outcome = outcome._replace(method=np.array(index, np.int32))
        stalled = (outcome.abandoned | has(outcome.flags, *_STALLS)) & ~has(outcome.flags, *FATAL)
        # A chain that applies but mixes slowly is the best chain there is. Only a method without
        # tuning may do better then, even one that was abandoned before.
        unmixed = has(outcome.flags, Status.NOT_MIXED)
        allowed = (~tried & (outcome.inapplicable | ~unmixed)) | (untuned & unmixed)
        others = suited(History(~NO, outcome.inapplicable)) & allowed & stalled
        following = xp.where(others.any(), xp.argmax(others), _NONE)
        return _Attempts(to_working_precision(following), tried, outcome)

    def attempt_next(before: _Attempts) -> _Attempts:
        attempts = [functools.partial(attempt, index) for index in range(len(candidates))]
        return driver.switch(before.following, attempts, before)

    first = xp.where(pilot.flags == 0, xp.argmax(suited(History())), _NONE)
    nothing = Outcome(Summary.empty(driver.problem), np.ones((), np.int32))
    start = _Attempts(to_working_precision(first), np.zeros(len(candidates), bool), nothing)
    return driver.while_loop(lambda now: now.following != _NONE, attempt_next, start).outcome
