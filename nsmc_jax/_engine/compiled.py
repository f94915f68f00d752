"""A whole run as one program, for use under `jit`, `vmap` and the like."""

import functools

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import select
from nsmc_jax._engine.blocks import run_blocks
from nsmc_jax._engine.problem import Budget, Config, Problem
from nsmc_jax._engine.rounds import Result, Round, first_round, review
from nsmc_jax._engine.summary import Summary
from nsmc_jax._engine.survey import Findings


@functools.partial(jax.jit, static_argnums=0)
def run_compiled(
    config: Config,
    key: jax.Array,
    problem: Problem,
    findings: Findings,
    budget: Budget,
    enabled: jax.Array,
) -> Result:
    """No block is run unless `enabled`; unlike a branch, that also saves the work under `vmap`."""
    run = jax.jit(functools.partial(run_blocks, config, key, problem))
    judge = jax.jit(functools.partial(review, config, problem, findings, budget))

    def advance(state: tuple[Round, Summary, Result, jax.Array]) -> tuple:
        now, summary, _, _ = state
        summary = select(now.start == 0, Summary.empty(summary), summary).merge(run(*now))
        following, result = judge(now, summary)
        return following, summary, result, enabled & (following.start < following.stop)

    first = first_round(config, problem, findings, budget)
    first = first._replace(stop=jnp.where(enabled, first.stop, 0))
    summary = Summary.empty(run.eval_shape(*first))
    result = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), judge.eval_shape(first, summary)[1]
    )
    start = (first, summary, result, jnp.array(True))
    return jax.lax.while_loop(lambda state: state[3], advance, start)[2]
