"""A round of blocks as one program, on one device or shared among those of a mesh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from nsmc_jax._core.arrays import Array, namespace
from nsmc_jax._core.random import subkey
from nsmc_jax._core.workarounds import guarded
from nsmc_jax._engine.interface import NO, BlockShape, Method, Problem, Tuning
from nsmc_jax._engine.summary import Jacobian, Summary


class Round(NamedTuple):
    """The blocks from `start` up to `stop`. Block i is the same wherever it is computed."""

    tuning: Tuning
    attempt: Array  # how many samples were discarded before; each has its own random numbers
    start: Array
    stop: Array
    max_replicates: Array | None = None  # where the last block ends, if it may be cut short
    settled: Array = NO  # whether the value is final, and the blocks add only to its derivative


class Sampler(NamedTuple):
    """The static part of the program that draws blocks."""

    method: Method
    block: BlockShape
    mesh: Mesh | None


def draw_block(
    sampler: Sampler, key: jax.Array, problem: Problem, round: Round, index: Array
) -> Summary:
    method, block, _ = sampler
    key, replicates = (
        subkey(subkey(key, round.attempt), index),
        np.array(block.replicates, np.int32),
    )
    if round.max_replicates is not None:
        replicates = namespace(round.max_replicates, index).minimum(
            round.max_replicates - index * replicates, replicates
        )
    found = method.draw(key, problem, round.tuning, block, replicates)
    if (own := found.jacobian) is None:
        return found
    # A method may have merged several summaries, which need not be independent of each other.
    jacobian = Jacobian.of_block(problem, replicates, own.scale, own.derivatives, own.absolute)
    return found._replace(jacobian=jacobian).without_value(round.settled)


_jitted_block = jax.jit(draw_block, static_argnums=0)


def empty_summary(sampler: Sampler, key: jax.Array, problem: Problem, round: Round) -> Summary:
    """The summary of no samples, with a place for the method's report."""
    if not sampler.method.retunes:
        return Summary.empty(problem)
    found = _jitted_block.eval_shape(sampler, key, problem, round, round.start)
    return Summary.empty(problem, found.report)


def add_blocks(
    sampler: Sampler, key: jax.Array, problem: Problem, round: Round, summary: Summary | None = None
) -> Summary:
    """`summary`, or an empty one, with the round's blocks merged in."""
    summary = empty_summary(sampler, key, problem, round) if summary is None else summary
    if (mesh := sampler.mesh) is None:
        return _add_every(1, sampler, key, problem, round, summary)

    def share(key: jax.Array, problem: Problem, round: Round, summary: Summary) -> Summary:
        round = round._replace(start=round.start + jax.lax.axis_index(mesh.axis_names))
        empty = jax.tree.map(jnp.asarray, Summary.empty(problem, summary.report))
        mine = guarded(_add_every)(mesh.size, sampler, key, problem, round, empty)
        everyone = jax.lax.all_gather(mine, mesh.axis_names)
        return jax.lax.scan(lambda a, b: (a.merge(b), None), summary, everyone)[0]

    # Users' functions are traced outside, so they cannot say how their values vary by device.
    whole = PartitionSpec()
    spread = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(key, problem, round, summary)


def _add_every(
    stride: int, sampler: Sampler, key: jax.Array, problem: Problem, round: Round, summary: Summary
) -> Summary:
    def add(state: tuple[Array, Summary]) -> tuple[Array, Summary]:
        index, summary = state
        return index + stride, summary.merge(_jitted_block(sampler, key, problem, round, index))

    return jax.lax.while_loop(lambda state: state[0] < round.stop, add, (round.start, summary))[1]
