"""A whole run as one program, for use under `jit`, `vmap` and the like."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import select
from nsmc_jax._core.cpu import fenced
from nsmc_jax._engine.blocks import summarise
from nsmc_jax._engine.problem import Budget, Config, Problem
from nsmc_jax._engine.result import Result, result_of
from nsmc_jax._engine.rounds import Rounds, start_method
from nsmc_jax._engine.summary import Summary
from nsmc_jax._engine.survey import Findings, survey
from nsmc_jax._frame import Frame


@functools.partial(jax.jit, static_argnums=0)
@fenced
def run_compiled(
    config: Config, key: jax.Array, problem: Problem, frame: Frame | None, budget: Budget
) -> Result:
    surveys = survey(config.request(problem), key, problem, frame)

    rounds = Rounds(config, problem, Findings.of(surveys), budget)

    @functools.partial(jax.jit, static_argnums=0)
    def started(option: int, wanted: Any) -> Any:
        # Under `vmap` every branch runs, so a survey that is not wanted is marked as failed.
        marked = [each._replace(flags=each.flags | ~wanted) for each in surveys]
        return start_method(config.only(option), key, problem, marked)

    def start(option: int, wanted: Any, old: Any) -> Any:
        return jax.lax.cond(wanted, lambda: started(option, wanted), lambda: old)

    run = jax.jit(functools.partial(summarise, config, key, problem))
    review = jax.jit(rounds.review)

    def advance(state: Any) -> Any:
        now, summary = rounds.open(state[0], start), state[1]
        summary = select(now.start == 0, Summary.empty(summary), summary).merge(run(*now[:3]))
        following, errors = review(now, summary)
        return following, summary, errors

    places = tuple(started.eval_shape(i, jnp.bool_(True)) for i in range(len(config.options)))
    first = jax.tree.map(jnp.asarray, rounds.first(jax.tree.map(jnp.zeros_like, places)))
    summary = Summary.empty(run.eval_shape(*first[:3]))
    errors = jax.tree.map(jnp.zeros_like, review.eval_shape(first, summary)[1])
    last, summary, errors = jax.lax.while_loop(
        lambda x: x[0].due, advance, (first, summary, errors)
    )
    return result_of(rounds, last.plan.option, summary, errors)
