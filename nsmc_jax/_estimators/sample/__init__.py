"""Uniform points in a body: by rejection in few dimensions, or else on resampled weighted rays."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.base import Body
from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import PyTree, as_count, library_settings, select
from nsmc_jax._core.batching import map_lines, sequentially
from nsmc_jax._core.closures import refuse_derivative
from nsmc_jax._core.random import (
    StepNoise,
    draw_directions,
    draw_uniform,
    resample,
    subkey,
)
from nsmc_jax._core.workarounds import guarded
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import pilot_flags
from nsmc_jax._engine.interface import BlockShape
from nsmc_jax._estimators.common import prepare
from nsmc_jax._estimators.sample.rejection import from_bundles, from_rays
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.intervals import clip
from nsmc_jax._geometry.spheres import LATTICE_DIMS
from nsmc_jax._measures.base import Line, PartPilot
from nsmc_jax._measures.drawn import MemberSampler, bind_part
from nsmc_jax._measures.powers import rescale
from nsmc_jax._measures.volume import Volume
from nsmc_jax._methods.annealed import Annealing
from nsmc_jax._methods.annealed.particles import anneal, begin
from nsmc_jax._methods.annealed.schedule import Schedule
from nsmc_jax._methods.annealed.walks import through_volume
from nsmc_jax._methods.annealed.walks.base import Scene
from nsmc_jax._methods.annealed.walks.directions import DirectionWalk, Particles
from nsmc_jax._methods.annealed.walks.points import PointWalk, draw_points
from nsmc_jax._methods.parallel_lines import BundleProblem
from nsmc_jax._methods.parallel_lines.assembly import suits_bundles
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._status import Status, flag, status_of, union, warn_unless_ok

_VOLUME, _FORWARD = Volume(), (0.0, np.inf)
_MOST_POINTS = 2**26  # whose pool of rays can still be indexed in 32 bits
_FEWEST_RAYS, _FEWEST_EFFECTIVE = 512, 32  # in a pool, so that its weights can be judged
# Walks cannot cross gaps, so there the shares of the components rest on the weights alone, and a
# pool has this many rays for each point.
_RAYS_ACROSS_GAPS = 8
# Copies of a ray are walked apart for a third of the schedule's stages, and at least for these.
_APART_SHARE, _FEWEST_APART = 3, 24

_no_derivative = refuse_derivative(
    "Points from `sample` have no derivative in the body. Use `integrate` for a mean over the "
    "body, or pass jax.lax.stop_gradient(body)."
)


def sample(
    key: jax.Array, body: Body, num_samples: int, *, frame: Frame | None = None
) -> jax.Array:
    """Uniform points in `body`.

    Beyond three dimensions, and for a few set operations in any, they come from Markov chains, and
    are close to independent.

    Args:
        key: A `jax.random` key.
        body: Any bounded body.
        num_samples: The number of points.
        frame: Where rays start, and how they are spread; by default one is fitted.

    Returns:
        The points, one a row, in the user's coordinates. If the body cannot be sampled they are
        all NaN, and outside `jit` a warning says why.

    Example:
        >>> disc = nsmc.Ball([0, 0], 1)
        >>> points = nsmc.sample(key, disc, 100)
        >>> points.shape, bool(disc.contains(points).all())
        ((100, 2), True)
    """
    count = as_count("num_samples", num_samples, 1, _MOST_POINTS)
    key, shape, frame = prepare(key, body, frame)
    shape = _no_derivative(shape)
    inputs: PyTree
    if suits_bundles(shape):
        inputs = from_bundles, BundleProblem(shape, None, Budget(None, None)), shape
    else:
        problem = RayProblem(shape, _VOLUME)
        is_star = len(problem.parts) == 1 and problem.parts[0].shape.geometry != "general"
        way = from_rays if is_star and body.dim <= max(LATTICE_DIMS) else _by_walks
        inputs = way, problem, frame
    points, status = sequentially(functools.partial(_sample, inputs[0], count), key, *inputs[1:])
    warn_unless_ok(status, "no points ({})")
    return points


class _Pool(NamedTuple):
    """Weighted rays of one part."""

    rays: jax.Array
    log_weights: jax.Array
    flags: jax.Array
    place: Callable[[jax.Array, jax.Array], jax.Array]  # from a key and some of the rays to points


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sample(
    way: Callable[..., tuple[jax.Array, jax.Array]], count: int, *inputs: PyTree
) -> tuple[jax.Array, jax.Array]:
    with library_settings():
        points, flags = guarded(functools.partial(way, count))(*inputs)
        return jnp.where(flags == 0, points, jnp.nan), status_of(flags)


def _by_walks(
    count: int, key: jax.Array, problem: RayProblem, frame: Frame | None
) -> tuple[jax.Array, jax.Array]:
    pilot = problem.run_pilot(subkey(key, 0), frame, diagnose=True)
    parts, (part_pilots, has_volume) = problem.parts, pilot.details
    gaps = len(parts) > 1 or parts[0].shape.geometry == "general"
    block = Annealing(through_volume).block_shape(problem, Budget(None, None))
    size = max(count, _FEWEST_RAYS) * (_RAYS_ACROSS_GAPS if gaps else 1)
    size += -size % block.replicates
    pools = [
        _drawn_pool(subkey(key, 3 + i), part, part_pilot, size)
        if part.shape.traits.is_sampled_union
        else _annealed_pool(subkey(key, 3 + i), part, part_pilot, size, block, wanted)
        for i, (part, part_pilot) in enumerate(zip(parts, part_pilots, strict=True))
        for wanted in [has_volume[i] & (pilot.flags == 0)]
    ]

    weights = jax.nn.softmax(jnp.concatenate([pool.log_weights for pool in pools]))
    chosen = jax.random.permutation(subkey(key, 1), resample(subkey(key, 2), weights, count))
    points, (owner, index) = jnp.zeros(()), jnp.divmod(chosen, size)
    for i, pool in enumerate(pools):
        placed = pool.place(subkey(key, -1 - i), pool.rays[index])
        points = jnp.where((owner == i)[:, None], placed, points)

    needed = max(count / _RAYS_ACROSS_GAPS if gaps else 0, _FEWEST_EFFECTIVE)
    return points, (
        union([pilot_flags(pilot), *(pool.flags for pool in pools)])
        | flag(~(weights.sum() > 0), Status.NO_HITS)
        | flag(1 / jnp.sum(weights**2) < needed, Status.HEAVY_TAIL)
    )


class _Filling(NamedTuple):
    schedule: Schedule
    directions: jax.Array  # by blocks and particles
    log_weights: jax.Array
    flags: jax.Array
    filled: jax.Array  # the blocks that were no trials


def _annealed_pool(
    key: jax.Array,
    part: Part,
    part_pilot: PartPilot,
    size: int,
    block: BlockShape,
    wanted: jax.Array,
) -> _Pool:
    blocks, n = size // block.replicates, part.shape.dim

    def add_block(
        state: tuple[jax.Array, _Filling, jax.Array],
    ) -> tuple[jax.Array, _Filling, jax.Array]:
        number, (schedule, directions, log_weights, flags, filled), trial = state
        mine, scene = subkey(key, 1 + number), Scene(part, _VOLUME, schedule.frame)
        particles = begin(subkey(mine, 0), scene, schedule, block)
        rays, report, _ = anneal(subkey(mine, 1), scene, schedule, block, particles)
        review = schedule.review(part, report, trial)
        restart, along = review.restart & (filled == 0), _VOLUME.bind(part, schedule.frame)
        mass = jax.vmap(lambda direction: along(Line(direction, rays.window)))(rays.directions[-1])
        logs = jnp.asarray(rays.log_weights)[-1] + mass.scale[:, 0] + jnp.log(mass.value[:, 0])
        filling = _Filling(
            select(restart, review.schedule, schedule),
            directions.at[filled].set(rays.directions[-1]),
            log_weights.at[filled].set(logs),
            flags | union(mass.flags) | jnp.where(restart | (filled > 0), 0, review.flags),
            filled + ~restart,
        )
        return number + 1, filling, jnp.logical_and(review.trial, restart)

    shape, zero = (blocks, block.replicates), jnp.int32(0)
    first = Schedule.first(*through_volume(subkey(key, 0), part, _VOLUME, part_pilot))
    empty = _Filling(first, jnp.ones((*shape, n)), jnp.full(shape, -np.inf), zero, zero)
    _, full, _ = jax.lax.while_loop(
        lambda state: wanted & (state[1].flags == 0) & (state[1].filled < blocks),
        add_block,
        (zero, empty, jnp.bool_(True)),
    )
    place = functools.partial(_walk_apart, part, full.schedule, block.replicates)
    return _Pool(full.directions.reshape(size, n), full.log_weights.ravel(), full.flags, place)


def _walk_apart(
    part: Part, schedule: Schedule, lanes: int, key: jax.Array, directions: jax.Array
) -> jax.Array:
    """Walk copies of a direction apart, then place a point on each ray."""
    (count, n), walk, scene = directions.shape, schedule.walk, Scene(part, _VOLUME, schedule.frame)
    assert isinstance(walk, DirectionWalk)
    blocks, stages = -(-count // lanes), jnp.maximum(schedule.stages // _APART_SHARE, _FEWEST_APART)

    def block(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        mine = subkey(key, inputs[0])
        noise = StepNoise.of(subkey(mine, 1), lanes)

        def move(stage: jax.Array, points: jax.Array) -> jax.Array:
            return walk.move(scene, walk.measure(scene, points), jnp.ones(()), noise, stage)[0]

        points = jax.lax.fori_loop(jnp.int32(0), stages, move, walk.place(inputs[1]))
        rays = PointWalk(jnp.ones(())).measure(scene, walk.directions(points))
        z = draw_points(rays, n, draw_uniform(subkey(mine, 0), (lanes,)))
        return part.outer(schedule.frame).point(z)

    points = jax.lax.map(block, (jnp.arange(blocks), jnp.resize(directions, (blocks, lanes, n))))
    return points.reshape(blocks * lanes, -1)[:count]


def _drawn_pool(key: jax.Array, part: Part, part_pilot: PartPilot, size: int) -> _Pool:
    """For a sampled union: uniform rays, each followed by the number that draws its member."""
    assert isinstance(part_pilot.frame, MemberSampler)
    along, width = bind_part(_VOLUME, part, part_pilot.frame), part.shape.width
    directions = draw_directions(subkey(key, 0), part.shape.dim, size)
    lines = Line(directions, None, draw_uniform(subkey(key, 1), (size,)))
    mass = map_lines(lambda x: along(x._replace(window=_FORWARD)), width, lines)
    logs = mass.scale[:, 0] + jnp.log(2 * mass.value[:, 0])
    place = functools.partial(_place_in_member, part, part_pilot.frame)
    return _Pool(jnp.column_stack([directions, lines.shift]), logs, union(mass.flags), place)


def _place_in_member(
    part: Part, sampler: MemberSampler, key: jax.Array, rays: jax.Array
) -> jax.Array:
    def place(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        direction, shift, n = inputs[0][:-1], inputs[0][-1], part.shape.dim
        piece, frame, line, _ = sampler.assign(part, Line(direction, _FORWARD, shift))
        found = clip(piece.shape.view(frame)(direction, line.window), line.window)
        ray = jax.tree.map(lambda x: x[None], Particles(direction, rescale(*found.rays(1), 0)[:3]))
        return piece.outer(frame).point(draw_points(ray, n, inputs[1][None])[0])

    return map_lines(place, part.shape.width, (rays, draw_uniform(key, (len(rays),))))
