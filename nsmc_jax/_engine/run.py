"""A whole run: the pilot, the first method that suits, and another if that one stalls."""

import functools
from typing import NamedTuple

import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, namespace, to_working_precision
from nsmc_jax._engine.driver import Driver, Kept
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


def run(driver: Driver, frame: Frame | None, kept: Kept | None = None) -> Result:
    """With the `kept` arrays of a plan there is no pilot run, one method, and one round."""
    methods = driver.config.methods
    if kept is not None:
        pilot, tuning = driver.resume(methods[0], frame, kept)
        outcome = Rounds(driver, methods[0], pilot).run_once(tuning, wanted=pilot.flags == 0)
    elif len(methods) == 1:
        pilot = searched(driver, driver.run_pilot(frame))
        outcome = Rounds(driver, methods[0], pilot).run(wanted=pilot.flags == 0)
    else:
        outcome = _until_one_succeeds(driver, pilot := driver.run_pilot(frame))
    return result_of(driver.problem, pilot, driver.budget, outcome)


def searched(driver: Driver, pilot: Pilot) -> Pilot:
    return pilot._replace(searched=driver.config.search and driver.search(pilot))


class _Attempts(NamedTuple):
    following: Array  # the index of the method to run next
    tried: Array  # for each method, whether it has been run
    outcome: Outcome  # of the last one
    searched: PyTree  # as in `Pilot`, once a method that needs it is to be run


def _until_one_succeeds(driver: Driver, pilot: Pilot) -> Outcome:
    """Under `jit`, each method is traced once, as a branch within one loop."""
    xp, candidates = namespace(pilot), driver.config.selection.candidates
    untuned = np.array([not method.tunes for method in driver.config.methods])
    searching = np.array([method.search is not None for method in driver.config.methods])

    def suited(history: History) -> Array:
        return xp.array([candidate.suits(pilot.diagnostics, history) for candidate in candidates])

    def attempt(index: int, before: _Attempts) -> _Attempts:
        tried = before.tried | (np.arange(len(candidates)) == index)
        replaceable = (suited(History(stalled=~NO)) & ~tried).any()
        known = pilot._replace(searched=before.searched if searching[index] else None)
        rounds = Rounds(driver, candidates[index].method, known, replaceable)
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
        return _Attempts(to_working_precision(following), tried, outcome, before.searched)

    def attempt_next(before: _Attempts) -> _Attempts:
        if searching.any():
            is_first = xp.asarray(searching)[before.following] & ~(searching & before.tried).any()
            branches = [lambda found: found, lambda _: driver.search(pilot)]
            found = driver.switch(is_first.astype(np.int32), branches, before.searched)
            before = before._replace(searched=found)
        attempts = [functools.partial(attempt, index) for index in range(len(candidates))]
        return driver.switch(before.following, attempts, before)

    first = xp.where(pilot.flags == 0, xp.argmax(suited(History())), _NONE)
    nothing = Outcome(Summary.empty(driver.problem), np.ones((), np.int32))
    nothing = nothing._replace(unresolved=pilot.unresolved)
    tried, unsearched = (
        np.zeros(len(candidates), bool),
        driver.config.search and driver.unsearched(pilot),
    )
    start = _Attempts(to_working_precision(first), tried, nothing, unsearched)
    return driver.while_loop(lambda now: now.following != _NONE, attempt_next, start).outcome
