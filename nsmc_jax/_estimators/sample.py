"""Uniform points in a body: annealed particles, resampled by weight and then walked apart."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.base import Body
from nsmc_jax._core.arrays import as_count, is_traced, select
from nsmc_jax._core.closures import refuse_derivative
from nsmc_jax._core.random import Table
from nsmc_jax._engine.problem import Problem
from nsmc_jax._engine.solve import prepare, warn_unless_ok
from nsmc_jax._engine.survey import Findings, survey
from nsmc_jax._frame import Frame, full_precision
from nsmc_jax._measures.base import Part
from nsmc_jax._measures.volume import Volume, finite_rays
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.base import Survey, Tuning
from nsmc_jax._status import Status, flag, union, verdict
from nsmc_jax._walks.base import Scene
from nsmc_jax._walks.points import draw_radii

_METHOD, _VOLUME = Annealed(), Volume()

_no_derivative = refuse_derivative(
    "Points from `sample` have no derivative in the body. Use `integrate` for a mean over the "
    "body, or pass jax.lax.stop_gradient(body)."
)


def sample(
    key: jax.Array, body: Body, num_samples: int, *, frame: Frame | None = None
) -> jax.Array:
    """Uniform points in `body`, one a row, in the user's coordinates.

    They come from Markov chains, and are close to independent. If the body cannot be sampled they
    are all NaN, and outside `jit` a warning says why.
    """
    count = as_count("num_samples", num_samples, 1, 2**26)
    key, body, frame = prepare(key, body, frame)
    problem = _no_derivative(Problem(_VOLUME.split(body), _VOLUME))
    points, status = _sample(key, problem, survey(key, problem, frame, True, False), count)
    if not is_traced(status):
        warn_unless_ok(status, f"no points ({Status(int(status)).name.lower()})")
    return points


@functools.partial(jax.jit, static_argnums=3)
def _sample(
    key: jax.Array, problem: Problem, findings: Findings, count: int
) -> tuple[jax.Array, jax.Array]:
    # Walks cannot cross gaps, so there the shares of the components rest on the weights alone.
    gaps = len(problem.parts) > 1 or problem.parts[0].body.geometry == "general"
    size = max(count, 512) * (8 if gaps else 1)
    keys = jax.random.split(key, (3, len(problem.parts)))
    with full_precision():
        tunings, directions, logs, flags = zip(
            *(
                _pool(
                    keys[0, i],
                    part,
                    findings.surveys[i],
                    size,
                    (findings.flags == 0) & ~findings.void[i],
                )
                for i, part in enumerate(problem.parts)
            ),
            strict=True,
        )
        weights = jnp.concatenate(logs)
        weights = jnp.exp(weights - weights.max())
        chosen = _resample(keys[1, 0], weights, count)
        points = jnp.zeros((count, problem.parts[0].outer(tunings[0].frame).origin.size))
        for i, part in enumerate(problem.parts):
            owner, place = jnp.divmod(chosen, len(logs[i]))
            walked = _spread(keys[2, i], part, tunings[i], directions[i][place])
            points = jnp.where((owner == i)[:, None], walked, points)

    effective = weights.sum() ** 2 / jnp.sum(weights**2)
    status = verdict(
        findings.flags
        | union(jnp.stack(flags))
        | flag(~(weights.sum() > 0), Status.NO_HITS)
        | flag(effective < (max(count / 8, 32) if gaps else 32), Status.HEAVY_TAIL)
        | findings.systematic_flags()
    )
    return jnp.where(status == Status.OK, points, jnp.nan), status


def _pool(
    key: jax.Array, part: Part, found: Survey, size: int, enabled: jax.Array
) -> tuple[Any, ...]:
    """A tuning, at least `size` directions with their log weights, and the statuses met."""
    layout = _METHOD._layout(part, None)
    blocks = -(-size // layout.units)

    def add_block(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tuning, directions, logs, flags, filled, runs = state
        rays = _METHOD._rays(jax.random.fold_in(key, runs), part, _VOLUME, tuning, layout)
        retuned, restart, unmixed = _METHOD._review(part, tuning, rays.report)
        restart &= filled == 0
        mass = jax.vmap(_VOLUME.bind(part, tuning.frame, 1))(rays.directions[-1])
        log = rays.log_weights[-1] + mass.scale[:, 0] + jnp.log(mass.value[:, 0])
        return (
            select(restart, retuned, tuning),
            directions.at[filled].set(rays.directions[-1]),
            logs.at[filled].set(log),
            flags | union(mass.flags) | jnp.where(restart | (filled > 0), 0, unmixed),
            filled + ~restart,
            runs + 1,
        )

    shape, zero = (blocks, layout.units), jnp.int32(0)
    empty = jnp.ones((*shape, part.body.dim)), jnp.full(shape, -jnp.inf)
    tuning, directions, logs, flags, _, _ = jax.lax.while_loop(
        lambda state: enabled & (state[3] == 0) & (state[4] < blocks),
        add_block,
        (_METHOD._start(part, _VOLUME, found), *empty, zero, zero, zero),
    )
    return tuning, directions.reshape(-1, part.body.dim), logs.reshape(-1), flags


def _resample(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """Systematic resampling, in random order."""
    shift_key, order_key = jax.random.split(key)
    passed = jnp.cumsum(weights)
    marks = (jax.random.permutation(order_key, count) + jax.random.uniform(shift_key)) / count
    return jnp.searchsorted(passed, jnp.clip(marks, 1e-9, 1) * passed[-1])


def _spread(key: jax.Array, part: Part, tuning: Tuning, directions: jax.Array) -> jax.Array:
    """Walk copies of a direction apart, then place a point on each ray."""
    count, n = directions.shape
    walk, scene = tuning.state.walk, Scene(part, _VOLUME, tuning.frame)
    lanes = _METHOD._layout(part, None).units
    blocks = -(-count // lanes)
    stages = jnp.maximum(tuning.state.stages // 3, 24)

    def block(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        key, directions = inputs
        table = Table.draw(key, n + 3, lanes)
        particles = jax.lax.fori_loop(
            jnp.int32(0),
            stages,
            lambda i, particles: walk.move(scene, particles, jnp.full((), float(n)), table.page(i))[
                0
            ],
            walk.begin(scene, directions),
        )
        directions = walk.directions(particles.points)
        line = part.body._view(tuning.frame)
        near, far, top, _ = jax.vmap(lambda s: finite_rays(line(s), 1))(directions)
        radii = draw_radii(near, far, n, table.page(stages).uniform()[0]) * jnp.exp(top)
        return part.outer(tuning.frame).point(directions * radii[:, None])

    padded = jnp.resize(directions, (blocks, lanes, n))
    points = jax.lax.map(block, (jax.random.split(key, blocks), padded))
    return points.reshape(blocks * lanes, -1)[:count]
