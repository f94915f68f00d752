"""Running blocks of directions: method, body and measure meet here, and leave a summary."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from nsmc_jax._core.random import Table
from nsmc_jax._engine.problem import Config, Problem
from nsmc_jax._engine.summary import NO_SCALE, Summary
from nsmc_jax._frame import full_precision
from nsmc_jax._measures.base import Mass, map_lines
from nsmc_jax._methods.base import Rays, Tuning
from nsmc_jax._status import Status, flag

_ATTEMPTS = 64  # more than any method restarts


class Plan(NamedTuple):
    """What fixes the content of every block. Block i is the same wherever it is computed."""

    tunings: tuple[Tuning, ...]
    void: jax.Array
    attempt: jax.Array
    max_units: jax.Array


def run_blocks(
    config: Config, key: jax.Array, problem: Problem, plan: Plan, start: Any, stop: Any
) -> Summary:
    """The summary of the blocks from `start` up to `stop`."""
    mesh = config.mesh
    if mesh is None:
        return _run(config, key, problem, plan, start, stop, 1)

    def share(key: jax.Array, problem: Problem, plan: Plan, start: Any, stop: Any) -> Summary:
        first = start + jax.lax.axis_index(mesh.axis_names)
        mine = _run(config, key, problem, plan, first, stop, mesh.size)
        everyone = jax.lax.all_gather(mine, mesh.axis_names)
        return jax.lax.scan(lambda a, b: (a.merge(b), None), Summary.empty(mine), everyone)[0]

    # Users' functions are traced outside, so they cannot say how their values vary by device.
    whole = PartitionSpec()
    spread = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return spread(key, problem, plan, start, stop)


def _run(
    config: Config, key: jax.Array, problem: Problem, plan: Plan, start: Any, stop: Any, stride: int
) -> Summary:
    with full_precision():
        # A first derivative is taken block by block; without one, binding is done once for all.
        bound = None if config.perturbed else _bind(config, problem, plan)
        block = jax.jit(functools.partial(_block, config, key, problem, plan, bound))
        start = jnp.asarray(start, jnp.int32)
        return jax.lax.while_loop(
            lambda state: state[0] < stop,
            lambda state: (state[0] + stride, state[1].merge(block(state[0]))),
            (start, Summary.empty(block.eval_shape(start))),
        )[1]


def _bind(config: Config, problem: Problem, plan: Plan) -> list[Callable[..., Mass]]:
    bind = problem.measure.bind_derivative if config.perturbed else problem.measure.bind
    return [
        bind(part, tuning.frame, config.method._sides)
        for part, tuning in zip(problem.parts, plan.tunings, strict=True)
    ]


def _block(
    config: Config, key: jax.Array, problem: Problem, plan: Plan, bound: Any, index: jax.Array
) -> Summary:
    layout = config.layout(problem)
    used = index * layout.units + jnp.arange(layout.units) < plan.max_units
    key = jax.random.fold_in(key, index * _ATTEMPTS + plan.attempt)
    keys = [key] if len(problem.parts) == 1 else jax.random.split(key, len(problem.parts))
    rays = [
        config.method._rays(key, part, problem.measure, tuning, layout)
        for key, part, tuning in zip(keys, problem.parts, plan.tunings, strict=True)
    ]
    shifts = Table.draw(jax.random.fold_in(key, 2**31), layout.lines, layout.units).uniform()

    def total(problem: Problem) -> tuple[jax.Array, Mass]:
        alongs = bound or _bind(config, problem, plan)
        masses = [
            _measure(along, part.body._width + problem.measure.width, ray, shifts)
            for part, along, ray in zip(problem.parts, alongs, rays, strict=True)
        ]
        mass = _by_unit(masses, ~plan.void[:, None, None] & used)
        return mass.value.sum(axis=0), mass

    if config.perturbed:
        jacobian, mass = _jacobian(total, problem, config.perturbed)
    else:
        mass = total(problem)[1]
        jacobian = jnp.zeros((len(mass.scale), 0))
    return Summary.of(mass, used, jacobian, tuple(ray.report for ray in rays))


def _measure(along: Callable[..., Mass], width: int, rays: Rays, shifts: jax.Array) -> Mass:
    """The weighted mass on each line of each unit."""
    mass = map_lines(along, width, rays.directions.reshape(shifts.size, -1), shifts.reshape(-1))
    mass = jax.tree.map(lambda leaf: leaf.reshape(*shifts.shape, *leaf.shape[1:]), mass)
    return mass._replace(scale=mass.scale + rays.log_weights[..., None])


def _by_unit(masses: list[Mass], counts: jax.Array) -> Mass:
    """Each unit's mean over its lines, summed over the parts, on one scale for all units."""
    logs, *amounts, flags = jax.tree.map(lambda *leaves: jnp.stack(leaves), *masses)
    sound = jnp.isfinite(amounts[0]) & (logs < jnp.inf)
    flags = jnp.where(counts, flags | flag(~sound.all(-1) & (flags == 0), Status.INVALID), 0)
    counts = counts[..., None] & sound
    logs = jax.lax.stop_gradient(jnp.where(counts, logs, -jnp.inf))
    # A line with no mass sets the scale only if all are so: it may still have a derivative.
    scale = jnp.where(amounts[1] > 0, logs, -jnp.inf).max(axis=(0, 1, 2))
    scale = jnp.where(scale > -jnp.inf, scale, jnp.maximum(logs.max(axis=(0, 1, 2)), NO_SCALE))
    weights = jnp.exp(jnp.minimum(logs - scale, 70)) / logs.shape[1]
    value, gross, residual = (jnp.sum(weights * jnp.where(counts, x, 0), (0, 1)) for x in amounts)
    return Mass(scale, value, gross, residual, flags)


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
