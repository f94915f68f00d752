"""How a run's steps are carried out. Here they are traced into one program, for use under `jit`.

`host.py` drives the same steps from Python instead.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh

from nsmc_jax._core.arrays import Array, T, is_traced
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.blocks import Round, Sampler, add_blocks, empty_summary, one_block
from nsmc_jax._engine.interface import Config, Findings, Method, Problem, Tuning
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame

_START = -1  # the subkey for a method's start; the others number its attempts


def survey(pilot: bool, key: jax.Array, problem: Problem, frame: Frame | None) -> Findings:
    return problem.survey(key, frame, pilot)


def start(method: Method, key: jax.Array, problem: Problem, findings: Findings) -> Tuning:
    return method.start(subkey(key, _START), problem, findings)


class Driver:
    def __init__(self, config: Config) -> None:
        self.config = config

    @property
    def mesh(self) -> Mesh | None:
        return self.config.mesh

    def while_loop(self, goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        return jax.lax.while_loop(goes_on, step, state)

    def survey(self, key: jax.Array, problem: Problem, frame: Frame | None) -> Findings:
        found = survey(self.config.needs_pilot, key, problem, frame)
        return jax.tree.map(jnp.asarray, found)

    def start(
        self, sampler: Sampler, key: jax.Array, problem: Problem, findings: Findings
    ) -> Tuning:
        return start(sampler.method, key, problem, findings)

    def empty(self, sampler: Sampler, key: jax.Array, problem: Problem, round: Round) -> Summary:
        return empty_summary(sampler, key, problem, round)

    def add(
        self, sampler: Sampler, key: jax.Array, problem: Problem, round: Round, summary: Summary
    ) -> Summary:
        """`summary`, with the round's blocks merged in."""
        return add_blocks(sampler, key, problem, round, summary)

    def only_round(
        self,
        sampler: Sampler,
        key: jax.Array,
        problem: Problem,
        round: Round,
        empty: Summary,
        wanted: Array,
    ) -> Summary:
        """As `add`. A single block needs no loop, and is cheaper to run than to skip."""
        if not is_traced(round.stop) and round.stop == 1 and self.mesh is None:
            return one_block(sampler, key, problem, round, round.start)
        return self.add(sampler, key, problem, round._replace(stop=round.stop * wanted), empty)
