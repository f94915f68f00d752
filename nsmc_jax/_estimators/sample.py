"""Uniform points in a body: annealed particles, resampled by weight and then walked apart."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.base import Body
from nsmc_jax._bodies.csg.crowd import Crowd
from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import as_count, own_settings, select
from nsmc_jax._core.closures import refuse_derivative
from nsmc_jax._core.cpu import fenced
from nsmc_jax._core.devices import per_device
from nsmc_jax._core.random import StepNoise, draw_directions, subkey
from nsmc_jax._engine.problem import Problem
from nsmc_jax._engine.survey import Findings, survey
from nsmc_jax._estimators.common import prepare
from nsmc_jax._frame import Frame
from nsmc_jax._lines.intervals import clip
from nsmc_jax._measures.base import Line, Request, Survey
from nsmc_jax._measures.drawn import Roster, map_any
from nsmc_jax._measures.volume import Volume, rescale
from nsmc_jax._methods.annealed import Annealing
from nsmc_jax._methods.base import Tuning
from nsmc_jax._status import Status, flag, union, verdict, warn_unless_ok
from nsmc_jax._walks import through_volume
from nsmc_jax._walks.base import Scene
from nsmc_jax._walks.directions import Particles
from nsmc_jax._walks.points import PointWalk, draw_points

_METHOD, _VOLUME = Annealing(through_volume), Volume()
_FORWARD = (0.0, jnp.inf)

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
    key, shape, frame = prepare(key, body, frame)
    problem = _no_derivative(Problem.of(shape, _VOLUME))
    points, status = per_device(functools.partial(_sample, count), key, problem, frame)
    warn_unless_ok(status, "no points ({})")
    return points


@functools.partial(jax.jit, static_argnums=0)
@fenced
@own_settings()
def _sample(count: int, key: jax.Array, problem: Problem, frame: Frame | None) -> tuple[Any, Any]:
    parts, findings = problem.parts, Findings.of(survey(Request(pilot=True), key, problem, frame))
    # Walks cannot cross gaps, so there the shares of the components rest on the weights alone.
    gaps = len(parts) > 1 or parts[0].shape.geometry == "general"
    size, enabled = max(count, 512) * (8 if gaps else 1), (findings.flags == 0) & ~findings.void
    lanes = max(_METHOD.layout(part, None).units for part in parts)
    size += -size % lanes
    ways = [
        (_drawn_pool, _placed) if isinstance(x.shape, Crowd) else (_pool, _spread) for x in parts
    ]
    own = [subkey(key, i) for i in range(2 * len(parts) + 1)]
    pools = [
        ways[i][0](own[1 + 2 * i], part, findings.surveys[i], size, enabled[i])
        for i, part in enumerate(parts)
    ]
    tunings, directions, logs, flags = zip(*pools, strict=True)
    weights = jax.nn.softmax(jnp.concatenate(logs))
    chosen = _resample(subkey(own[0], 0), weights, count)
    points = jnp.zeros(())
    for i, part in enumerate(parts):
        owner, place = jnp.divmod(chosen, len(logs[i]))
        walked = ways[i][1](own[2 + 2 * i], part, tunings[i], directions[i][place])
        points = jnp.where((owner == i)[:, None], walked, points)

    status = verdict(
        union([findings.flags, findings.systematic_flags(), *flags])
        | flag(~(weights.sum() > 0), Status.NO_HITS)
        | flag(1 / jnp.sum(weights**2) < (max(count / 8, 32) if gaps else 32), Status.HEAVY_TAIL)
    )
    return jnp.where(status == Status.OK, points, jnp.nan), status


def _pool(
    key: jax.Array, part: Part, found: Survey, size: int, enabled: jax.Array
) -> tuple[Any, ...]:
    """A tuning, at least `size` directions with their log weights, and the statuses met."""
    layout = _METHOD.layout(part, None)
    blocks = -(-size // layout.units)

    def add_block(state: tuple[Any, ...]) -> tuple[Any, ...]:
        tuning, directions, logs, flags, filled, runs = state
        rays = _METHOD.rays(subkey(key, runs), part, _VOLUME, tuning, layout)
        retuned, restart, unmixed = _METHOD.review(part, tuning, rays.report)
        restart &= filled == 0
        along = _VOLUME.bind(part, tuning.frame)
        mass = jax.vmap(lambda direction: along(Line(direction, rays.window)))(rays.directions[-1])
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
    empty = jnp.ones((*shape, part.shape.dim)), jnp.full(shape, -jnp.inf)
    tuning, directions, logs, flags, _, _ = jax.lax.while_loop(
        lambda state: enabled & (state[3] == 0) & (state[4] < blocks),
        add_block,
        (_METHOD.start(key, part, _VOLUME, found), *empty, zero, zero, zero),
    )
    return tuning, directions.reshape(-1, part.shape.dim), logs.reshape(-1), flags


def _drawn_pool(key: jax.Array, part: Part, found: Survey, size: int, _: Any) -> tuple[Any, ...]:
    """As `_pool`, for a stack: uniform rays, each with the number that draws its member."""
    along, width = _VOLUME.bind(part, found.frame), part.shape.width
    directions = draw_directions(subkey(key, 0), part.shape.dim, size)
    lines = Line(directions, None, jax.random.uniform(subkey(key, 1), (size,)))
    mass = map_any(lambda x: along(x._replace(window=_FORWARD)), width, lines)
    logs = mass.scale[:, 0] + jnp.log(2 * mass.value[:, 0])
    return found.frame, jnp.column_stack([directions, lines.shift]), logs, union(mass.flags)


def _placed(key: jax.Array, part: Part, roster: Roster, rays: jax.Array) -> jax.Array:
    """A point on each of the rays of `_drawn_pool`."""

    def place(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        direction, shift, n = inputs[0][:-1], inputs[0][-1], part.shape.dim
        piece, frame, line, _ = roster.assign(part, Line(direction, _FORWARD, shift))
        found = clip(piece.shape.view(frame)(direction, line.window), line.window)
        ray = jax.tree.map(lambda x: x[None], Particles(direction, rescale(*found.rays(1), 0)[:3]))
        return piece.outer(frame).point(draw_points(ray, n, inputs[1][None])[0])

    return map_any(
        place, part.shape.width, (rays, jax.random.uniform(subkey(key, 0), (len(rays),)))
    )


def _resample(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """Systematic resampling, in random order."""
    shift_key, order_key = jax.random.split(key)
    passed = jnp.cumsum(weights)
    marks = (jax.random.permutation(order_key, count) + jax.random.uniform(shift_key)) / count
    return jnp.searchsorted(passed, jnp.clip(marks, 1e-9, 1) * passed[-1])


def _spread(key: jax.Array, part: Part, tuning: Tuning, directions: jax.Array) -> jax.Array:
    """Walk copies of a direction apart, then place a point on each ray."""
    (count, n), walk, scene = (
        directions.shape,
        tuning.state.walk,
        Scene(part, _VOLUME, tuning.frame),
    )
    lanes, stages = _METHOD.layout(part, None).units, jnp.maximum(tuning.stages // 3, 24)
    blocks = -(-count // lanes)

    def block(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        mine = subkey(key, inputs[0])
        steps = StepNoise.of(subkey(mine, -3), lanes)

        def move(stage: jax.Array, points: jax.Array) -> jax.Array:
            return walk.move(scene, walk.measure(scene, points), 1.0, steps, stage)[0]

        points = jax.lax.fori_loop(jnp.int32(0), stages, move, walk.place(inputs[1]))
        rays = PointWalk(jnp.ones(())).measure(scene, walk.directions(points))
        z = draw_points(rays, n, jax.random.uniform(subkey(mine, 0), (lanes,)))
        return part.outer(tuning.frame).point(z)

    points = jax.lax.map(block, (jnp.arange(blocks), jnp.resize(directions, (blocks, lanes, n))))
    return points.reshape(blocks * lanes, -1)[:count]
