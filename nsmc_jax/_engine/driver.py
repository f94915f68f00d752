"""How the steps of a run are carried out under `jit`, where they are traced into one program.

`host.py` drives the same steps from Python instead.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, T, is_traced
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.blocks import Round, Sampler, add_blocks, draw_block, empty_summary
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import Config, Method, Pilot, Problem, Tuning
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame

_PILOT, _TUNING = -1, -2  # subkeys; those from 0 up are for attempts


def run_pilot(diagnose: bool, key: jax.Array, problem: Problem, frame: Frame | None) -> Pilot:
    return problem.run_pilot(subkey(key, _PILOT), frame, diagnose)


def tune(method: Method, key: jax.Array, problem: Problem, pilot: Pilot) -> Tuning:
    return method.tune(subkey(key, _TUNING), problem, pilot)


class Driver:
    def __init__(self, config: Config, key: jax.Array, problem: Problem, budget: Budget) -> None:
        self.config, self.key, self.problem, self.budget = config, key, problem, budget

    def while_loop(self, goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        return jax.lax.while_loop(goes_on, step, state)

    def switch(self, index: Array, branches: Sequence[Callable[[T], T]], state: T) -> T:
        return jax.lax.switch(index, branches, state)

    def run_pilot(self, frame: Frame | None) -> Pilot:
        pilot = run_pilot(self.config.needs_diagnostics, self.key, self.problem, frame)
        return jax.tree.map(jnp.asarray, pilot)

    def tune(self, method: Method, pilot: Pilot) -> Tuning:
        return tune(method, self.key, self.problem, pilot)

    def empty_summary(self, sampler: Sampler, round: Round) -> Summary:
        return empty_summary(sampler, self.key, self.problem, round)

    def add_round(self, sampler: Sampler, round: Round, summary: Summary) -> Summary:
        """`summary`, with the round's blocks merged in. A single block needs no loop."""
        if not is_traced(round.stop) and round.stop == 1 and sampler.mesh is None:
            return draw_block(sampler, self.key, self.problem, round, round.start)
        return add_blocks(sampler, self.key, self.problem, round, summary)
