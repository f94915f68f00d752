"""How the steps of a run are carried out under `jit`, where they are traced into one program.

`host.py` drives the same steps from Python instead.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, PyTree, T, is_float, is_traced, zeros_of
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.blocks import Round, Sampler, add_blocks, draw_block, empty_summary
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import Config, Method, Pilot, Problem, Search, Tuning
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame

if TYPE_CHECKING:
    from nsmc_jax._engine.rounds import Fitted

_PILOT, _TUNING, _SEARCH = -1, -2, -3  # subkeys; those from 0 up are for attempts


class Kept(NamedTuple):
    """The arrays of a plan, by who keeps them."""

    problem: PyTree
    search: PyTree
    method: PyTree


def run_pilot(diagnose: bool, key: jax.Array, problem: Problem, frame: Frame | None) -> Pilot:
    return problem.run_pilot(subkey(key, _PILOT), frame, diagnose)


def tune(method: Method, key: jax.Array, problem: Problem, pilot: Pilot) -> Tuning:
    return method.tune(subkey(key, _TUNING), problem, pilot)


def search(search: Search, key: jax.Array, problem: Problem, pilot: Pilot) -> PyTree:
    return search.run(subkey(key, _SEARCH), problem, pilot)


_jitted_search = jax.jit(search, static_argnums=0)


def keep(method: Method, key: jax.Array, problem: Problem, fit: tuple[Pilot, Tuning]) -> Kept:
    """No array is weakly typed, so that a loop can carry the result."""
    found = method.search and method.search.keep(problem, fit[0])
    kept = Kept(problem.keep(fit[0]), found, method.keep(problem, *fit))
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), kept)


def resume(
    method: Method, key: jax.Array, problem: Problem, given: tuple[Frame | None, Kept]
) -> tuple[Pilot, Tuning]:
    """What a step from a plan does before it draws. XLA drops what no check or tuning needs."""
    frame, kept = given
    pilot = problem.resume(subkey(key, _PILOT), frame, kept.problem)
    if method.search:
        pilot = method.search.resume(problem, pilot, kept.search)
    tuning = method.resume(subkey(key, _TUNING), problem, pilot, kept.method)
    unresolved = pilot.unresolved if method.scans else jnp.zeros(())
    return Pilot(pilot.flags, pilot.rounding, unresolved, None, caveats=pilot.caveats), tuning


class Driver:
    fitted: "Fitted | None" = None  # by the last method, in a run that makes a plan

    def __init__(self, config: Config, key: jax.Array, problem: Problem, budget: Budget) -> None:
        self.config, self.key, self.problem, self.budget = config, key, problem, budget
        self.tuned_for = problem
        if config.makes_plan:  # Its steps may be differentiated in anything.
            marks = (is_float(x) and x.size > 0 for x in jax.tree.leaves(problem))
            self.tuned_for = problem.replace(perturbed=tuple(marks))

    def while_loop(self, goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        return jax.lax.while_loop(goes_on, step, state)

    def switch(self, index: Array, branches: Sequence[Callable[[T], T]], state: T) -> T:
        return jax.lax.switch(index, branches, state)

    def run_pilot(self, frame: Frame | None) -> Pilot:
        pilot = run_pilot(self.config.needs_diagnostics, self.key, self.tuned_for, frame)
        return jax.tree.map(jnp.asarray, pilot)

    def search(self, pilot: Pilot) -> PyTree:
        return _jitted_search(self.config.search, self.key, self.tuned_for, pilot)

    def unsearched(self, pilot: Pilot) -> PyTree:
        """A placeholder for the result of `search`."""
        inputs = self.config.search, self.key, self.tuned_for, pilot
        return zeros_of(_jitted_search.eval_shape(*inputs))

    def tune(self, method: Method, pilot: Pilot) -> Tuning:
        return tune(method, self.key, self.tuned_for, pilot)

    def keep(self, method: Method, pilot: Pilot, tuning: Tuning) -> Kept:
        return keep(method, self.key, self.tuned_for, (pilot, tuning))

    def resume(self, method: Method, frame: Frame | None, kept: Kept) -> tuple[Pilot, Tuning]:
        return jax.tree.map(jnp.asarray, resume(method, self.key, self.problem, (frame, kept)))

    def empty_summary(self, sampler: Sampler, round: Round) -> Summary:
        return empty_summary(sampler, self.key, self.problem, round)

    def add_round(self, sampler: Sampler, round: Round, summary: Summary) -> Summary:
        """`summary`, with the round's blocks merged in. A single block needs no loop."""
        if not is_traced(round.stop) and round.stop == 1 and sampler.mesh is None:
            return draw_block(sampler, self.key, self.problem, round, round.start)
        return add_blocks(sampler, self.key, self.problem, round, summary)
