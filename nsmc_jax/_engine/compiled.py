"""A whole run as one program, for use under `jit`, `vmap` and the like."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import select
from nsmc_jax._engine.blocks import summarise
from nsmc_jax._engine.problem import Budget, Config, Problem
from nsmc_jax._engine.result import Result, result_of
from nsmc_jax._engine.rounds import Rounds, start_method
from nsmc_jax._engine.summary import Summary
from nsmc_jax._engine.survey import Findings, survey
from nsmc_jax._frame import Frame


@functools.partial(jax.jit, static_argnums=0)
def run_compiled(
    config: Config, words: Any, problem: Problem, frame: Frame | None, budget: Budget
) -> Result:
    surveys = survey(config.request(problem), words, problem, frame)

    def tunings(option: int) -> Any:
        return start_method(config.only(option), words, problem, surveys)

    rounds = Rounds(config, problem, Findings.of(surveys), budget, tunings)
    run, review = (
        jax.jit(functools.partial(summarise, config, words, problem)),
        jax.jit(rounds.review),
    )

    def advance(state: Any) -> Any:
        now, summary, _, _ = state
        summary = select(now.start == 0, Summary.empty(summary), summary).merge(run(*now[:3]))
        following, errors = review(now, summary)
        return following, summary, errors, following.start < following.stop

    first = jax.tree.map(lambda x: jnp.asarray(x, x.dtype), rounds.first(eager=True))
    summary = Summary.empty(run.eval_shape(*first[:3]))
    errors = jax.tree.map(jnp.zeros_like, review.eval_shape(first, summary)[1])
    last, summary, errors, _ = jax.lax.while_loop(
        lambda state: state[3], advance, (first, summary, errors, jnp.bool_(True))
    )
    return result_of(rounds, last.plan.option, summary, errors)
