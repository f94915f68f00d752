"""Blocks of lines: method, body and measure meet here."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from nsmc_jax._core.arrays import namespace, select, stacked
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.cpu import by_device, map_lines
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.options import Options, laps_of
from nsmc_jax._engine.problem import Config, Problem
from nsmc_jax._engine.slopes import Slope, jacobian_of
from nsmc_jax._engine.summary import NO_SCALE, Block, Summary
from nsmc_jax._measures.base import Line, Mass
from nsmc_jax._methods.base import Lap, Tuning
from nsmc_jax._status import Status, flag, union

_ATTEMPTS = 64  # more than any run restarts


class Plan(NamedTuple):
    """What fixes the content of every block. Block i is the same wherever it is computed."""

    option: Any
    tunings: tuple[tuple[Tuning, ...], ...]  # for each option and part
    void: Any
    attempt: Any
    max_units: Any
    slope_only: Any = np.False_  # whether the value is settled, and only its derivative goes on


def summarise(
    config: Config, key: jax.Array, problem: Problem, plan: Plan, start: Any, stop: Any
) -> Any:
    """The `Summary` of the blocks from `start` up to `stop`."""

    def run(
        key: jax.Array, problem: Problem, plan: Plan, start: Any, stop: Any, stride: int
    ) -> Any:
        block = _bind(config, key, problem, plan)
        summary = jax.jit(lambda index: Summary.of(jax.tree.map(lambda x: x[None], block(index))))
        return jax.lax.while_loop(
            lambda state: state[0] < stop,
            lambda state: (state[0] + stride, state[1].merge(summary(state[0]))),
            (start, Summary.empty(summary.eval_shape(start))),
        )[1]

    if (mesh := config.mesh) is None:
        return run(key, problem, plan, start, stop, 1)

    def share(key: jax.Array, problem: Problem, plan: Plan, start: Any, stop: Any) -> Summary:
        first = start + jax.lax.axis_index(mesh.axis_names)
        mine = run(key, problem, plan, first, stop, mesh.size)
        everyone = jax.lax.all_gather(mine, mesh.axis_names)
        return jax.lax.scan(lambda a, b: (a.merge(b), None), Summary.empty(mine), everyone)[0]

    # Users' functions are traced outside, so they cannot say how their values vary by device.
    whole = PartitionSpec()
    spread = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(key, problem, plan, start, stop)


def collect(
    config: Config, key: jax.Array, problem: Problem, plan: Plan, start: Any, stop: Any
) -> Any:
    """Up to `capacity` blocks, stacked. To summarise them in NumPy halves what is compiled."""
    block = jax.jit(_bind(config, key, problem, plan))
    rows = capacity(config, problem)
    empty = jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), block.eval_shape(start))

    def add(index: jax.Array, blocks: Block) -> Block:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index - start, axis=0)
        return jax.tree.map(put, blocks, block(index))

    return jax.lax.fori_loop(start, stop, add, empty)


def capacity(config: Config, problem: Problem) -> int:
    size = config.layout(problem).units + config.parameters(problem) // 4
    size *= math.prod(problem.measure.shape)
    size += config.options[0].method.report_size(problem.parts[0]) // 2
    return int(np.clip(by_device(2**15, 2**22) // size, 1, 32))


def work(config: Config, problem: Problem, option: int, tunings: Any) -> Any:
    """The arithmetic operations in a block, roughly."""
    units, lines, _ = config.layout(problem, option)
    xp, laps = namespace(tunings), laps_of(config, problem, option, tunings)
    return units * sum(
        xp.maximum(4.0 * (tuning.stages + (laps - 1) * lines), lines)
        * part.shape.toil
        * float(part.shape.dim * part.shape.width + 20 * problem.measure.width + 1000)
        for part, tuning in zip(problem.parts, tunings, strict=True)
    )


def _bind(config: Config, key: jax.Array, problem: Problem, plan: Plan) -> Callable[[Any], Block]:
    """The block as a function of its index, with all that blocks share worked out."""
    options = Options(config, problem, plan.option, plan.tunings)

    def measures(problem: Problem) -> list[Callable[[Line], Mass]]:
        pairs = zip(problem.parts, options.frames(), strict=True)
        return [problem.measure.bind(*pair, bool(config.perturbed)) for pair in pairs]

    # A derivative is taken lap by lap; without one, binding is done once for all.
    bound = None if config.perturbed else measures(problem)

    def run_lap(key: jax.Array, units: Any, lap: Lap | None) -> tuple[Block, Any]:
        lines, log_weights, used, reports, onward = options.lines(key, units, lap)
        shifts = jax.random.uniform(subkey(key, 1), used.shape)
        if has_black_box(problem):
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
            jacobian, (scale, amounts, flags) = jacobian_of(total, problem, config.perturbed)
            count = units.astype(scale.dtype)
            slope = Slope(scale, jacobian, amounts[1].sum(axis=1), 0 * scale, 0 * count, count)
        else:
            slope, (scale, amounts, flags) = None, total(problem)[1]
        return Block(units, scale, options.by_unit(amounts), slope, flags, reports), onward

    def run_laps(key: jax.Array, units: Any) -> Block:
        """The first lap's block, with the slope of them all."""
        run, start = jax.jit(run_lap), Lap(jnp.int32(0), options.begin(key))

        def again(number: jax.Array, carry: tuple[Block, Any]) -> tuple[Block, Any]:
            (old, state), first = carry, number == 0
            new, state = run(select(first, key, subkey(key, number)), units, Lap(number, state))
            both = old._replace(slope=old.slope.merge(new.slope), flags=old.flags | new.flags)
            return select(first, new, both), state

        blank = jax.tree.map(jnp.zeros_like, run.eval_shape(key, units, start)[0])
        return jax.lax.fori_loop(start.number, options.laps(), again, (blank, start.state))[0]

    def block(index: jax.Array) -> Block:
        mine = subkey(key, (index * _ATTEMPTS + plan.attempt) * len(problem.parts))
        units = jnp.clip(plan.max_units - index * options.units(), 0, options.units())
        if not config.perturbed:
            return run_lap(mine, units, None)[0]
        walks = any(option.method.fitted for option in config.options)
        found = run_laps(mine, units) if walks else run_lap(mine, units, None)[0]
        found = found._replace(slope=found.slope.as_block())
        blank = jax.tree.map(jnp.zeros_like, found)
        blank = blank._replace(scale=blank.scale + NO_SCALE, slope=found.slope, flags=found.flags)
        return select(plan.slope_only, blank, found)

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
