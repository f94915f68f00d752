"""Blocks of lines: method, body and measure meet here."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from nsmc_jax._core.arrays import stacked
from nsmc_jax._core.cpu import by_device, map_lines
from nsmc_jax._core.errands import is_dear
from nsmc_jax._core.random import derive, stream
from nsmc_jax._engine.options import Options
from nsmc_jax._engine.problem import Config, Problem
from nsmc_jax._engine.summary import NO_SCALE, Block, Summary
from nsmc_jax._measures.base import Line, Mass
from nsmc_jax._methods.base import Tuning
from nsmc_jax._status import Status, flag, union

_ATTEMPTS = 64  # more than any run restarts


class Plan(NamedTuple):
    """What fixes the content of every block. Block i is the same wherever it is computed."""

    option: Any
    tunings: tuple[tuple[Tuning, ...], ...]  # for each option and part
    void: Any
    attempt: Any
    max_units: Any


def summarise(
    config: Config, words: Any, problem: Problem, plan: Plan, start: Any, stop: Any
) -> Any:
    """The `Summary` of the blocks from `start` up to `stop`."""

    def run(words: Any, problem: Problem, plan: Plan, start: Any, stop: Any, stride: int) -> Any:
        block = _bind(config, words, problem, plan)
        summary = jax.jit(lambda index: Summary.of(jax.tree.map(lambda x: x[None], block(index))))
        return jax.lax.while_loop(
            lambda state: state[0] < stop,
            lambda state: (state[0] + stride, state[1].merge(summary(state[0]))),
            (start, Summary.empty(summary.eval_shape(start))),
        )[1]

    if (mesh := config.mesh) is None:
        return run(words, problem, plan, start, stop, 1)

    def share(words: Any, problem: Problem, plan: Plan, start: Any, stop: Any) -> Summary:
        first = start + jax.lax.axis_index(mesh.axis_names)
        mine = run(words, problem, plan, first, stop, mesh.size)
        everyone = jax.lax.all_gather(mine, mesh.axis_names)
        return jax.lax.scan(lambda a, b: (a.merge(b), None), Summary.empty(mine), everyone)[0]

    # Users' functions are traced outside, so they cannot say how their values vary by device.
    whole = PartitionSpec()
    spread = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(words, problem, plan, start, stop)


def collect(config: Config, words: Any, problem: Problem, plan: Plan, start: Any, stop: Any) -> Any:
    """Up to `capacity` blocks, stacked. To summarise them in NumPy halves what is compiled."""
    block = jax.jit(_bind(config, words, problem, plan))
    rows = capacity(config, problem)
    empty = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), block.eval_shape(start))

    def add(index: jax.Array, blocks: Block) -> Block:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index - start, axis=0)
        return jax.tree.map(put, blocks, block(index))

    return jax.lax.fori_loop(start, stop, add, empty)


def capacity(config: Config, problem: Problem) -> int:
    leaves = zip(jax.tree.leaves(problem), config.perturbed, strict=False)
    size = config.layout(problem).units + sum(leaf.size for leaf, moves in leaves if moves) // 4
    size *= math.prod(problem.measure.shape)
    size += config.options[0].method.fitted * problem.parts[0].shape.dim ** 2 // 2
    return int(np.clip(by_device(2**15, 2**22) // size, 1, 32))


def _bind(config: Config, words: Any, problem: Problem, plan: Plan) -> Callable[[Any], Block]:
    """The block as a function of its index, with all that blocks share worked out."""
    options = Options(config, problem, plan.option, plan.tunings)

    def measures(problem: Problem) -> list[Callable[[Line], Mass]]:
        pairs = zip(problem.parts, options.frames(), strict=True)
        return [problem.measure.bind(*pair, bool(config.perturbed)) for pair in pairs]

    # A derivative is taken block by block; without one, binding is done once for all.
    bound = None if config.perturbed else measures(problem)

    def block(index: jax.Array) -> Block:
        mine = derive(words, (index * _ATTEMPTS + plan.attempt) * len(problem.parts))
        units = jnp.clip(plan.max_units - index * options.units(), 0, options.units())
        lines, log_weights, used, reports = options.lines(mine, units)
        shifts = jax.random.uniform(stream(mine, 1), used.shape)
        if is_dear(problem):
            # Padding repeats the first line, and a black box is asked about a point only once.
            source = jnp.where(used, jnp.arange(len(used)), 0)
            lines, shifts = jax.tree.map(lambda x: x[source], (lines, shifts))
        shared = {"shift": shifts, "uniform": options.uniform(len(used))}

        def total(problem: Problem) -> tuple[jax.Array, Any]:
            masses = [
                map_lines(along, part.shape.width + problem.measure.width, line._replace(**shared))
                for part, along, line in zip(
                    problem.parts, bound or measures(problem), lines, strict=True
                )
            ]
            counts = ~plan.void[:, None] & used
            found = _weigh(stacked(masses), log_weights, counts, bool(config.perturbed))
            return found[1][0].sum(axis=1), found

        if config.perturbed:
            jacobian, (scale, amounts, flags) = _jacobian(total, problem, config.perturbed)
        else:
            scale, amounts, flags = total(problem)[1]
            jacobian = jnp.zeros((len(scale), 0))
        return Block(units, scale, options.by_unit(amounts), jacobian, flags, reports)

    return block


def _weigh(mass: Mass, log_weights: Any, counts: jax.Array, derivative: bool) -> tuple[Any, ...]:
    """From parts by lines: one scale, the lines' weighted amounts on it, and the statuses."""
    logs = jax.lax.stop_gradient(mass.scale + log_weights[..., None])
    sound = jnp.isfinite(mass.value) & (logs < jnp.inf)
    flags = jnp.where(mass.flags, mass.flags, flag(~sound.all(-1), Status.INVALID))
    counts, flags = counts[..., None] & sound, union(jnp.where(counts, flags, 0))
    logs = jnp.where(counts, logs, -jnp.inf)
    scale = jnp.where(mass.gross + mass.missed > 0, logs, -jnp.inf).max(axis=(0, 1))
    if derivative:
        # A line with no mass sets the scale only if all are so: it may still have a derivative.
        scale = jnp.where(scale > -jnp.inf, scale, logs.max(axis=(0, 1)))
    scale = jnp.maximum(scale, NO_SCALE)
    weights = jnp.exp(jnp.minimum(logs - scale, 70))
    amounts = jnp.stack([jnp.sum(weights * jnp.where(counts, x, 0), 0).T for x in mass[1:5]])
    return scale, amounts, flags


def _jacobian(
    total: Callable[[Problem], tuple[jax.Array, Any]], problem: Problem, perturbed: tuple[bool, ...]
) -> tuple[jax.Array, Any]:
    """Of `total` in the perturbed leaves, laid end to end, by whichever mode has fewer passes."""
    leaves, structure = jax.tree.flatten(problem)
    flat, unravel = ravel_pytree([x for x, moves in zip(leaves, perturbed, strict=True) if moves])

    def of_flat(flat: jax.Array) -> tuple[jax.Array, Any]:
        new = iter(unravel(flat))
        merged = (next(new) if moves else x for x, moves in zip(leaves, perturbed, strict=True))
        return total(jax.tree.unflatten(structure, merged))

    def columns(linear: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
        if len(like) == 1:
            return linear(jnp.ones_like(like))[None]
        return jax.lax.map(
            lambda i: linear(jnp.zeros_like(like).at[i].set(1)), jnp.arange(len(like))
        )

    outputs = math.prod(problem.measure.shape)
    if outputs > len(flat):
        _, push, found = jax.linearize(of_flat, flat, has_aux=True)
        return columns(push, flat).T, found
    value, pull, found = jax.vjp(of_flat, flat, has_aux=True)
    return columns(lambda row: pull(row)[0], value).astype(value.dtype), found
