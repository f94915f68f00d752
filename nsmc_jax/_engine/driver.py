"""How a run's steps are carried out. Here they are traced into one program, for use under `jit`.

`host.py` drives the same steps from Python instead.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, T, is_traced
from nsmc_jax._core.kernels import outer_loop
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.blocks import Round, Sampler, add_blocks, empty_summary, one_block
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import Config, Findings, Method, Problem, Tuning
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame

_SURVEY, _START = -1, -2  # subkeys; those from 0 up are for attempts


def survey(pilot: bool, key: jax.Array, problem: Problem, frame: Frame | None) -> Findings:
    return problem.survey(subkey(key, _SURVEY), frame, pilot)


def start(method: Method, key: jax.Array, problem: Problem, findings: Findings) -> Tuning:
    return method.start(subkey(key, _START), problem, findings)


class Driver:
    def __init__(self, config: Config, key: jax.Array, problem: Problem, budget: Budget) -> None:
        self.config, self.key, self.problem, self.budget = config, key, problem, budget

    def sampler(self, method: Method) -> Sampler:
        return Sampler(method, method.layout(self.problem, self.budget), self.config.mesh)

    def while_loop(self, goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        return outer_loop(goes_on, step, state)

    def switch(self, index: Array, branches: Sequence[Callable[[T], T]], state: T) -> T:
        return jax.lax.switch(index, branches, state)

    def survey(self, frame: Frame | None) -> Findings:
        found = survey(self.config.needs_pilot, self.key, self.problem, frame)
        return jax.tree.map(jnp.asarray, found)

    def start(self, method: Method, findings: Findings) -> Tuning:
        return start(method, self.key, self.problem, findings)

    def empty(self, sampler: Sampler, round: Round) -> Summary:
        return empty_summary(sampler, self.key, self.problem, round)

    def add(self, sampler: Sampler, round: Round, summary: Summary) -> Summary:
        """`summary`, with the round's blocks merged in. A sole block needs no loop."""
        if not is_traced(round.stop) and round.stop == 1 and sampler.mesh is None:
            return one_block(sampler, self.key, self.problem, round, round.start)
        return add_blocks(sampler, self.key, self.problem, round, summary)
