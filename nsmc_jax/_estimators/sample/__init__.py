"""Uniform points in a body: by rejection in few dimensions, or else by resampling weighted rays."""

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
from nsmc_jax._core.random import StepNoise, draw_directions, draw_uniform, resample, subkey
from nsmc_jax._core.workarounds import guarded
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import pilot_flags
from nsmc_jax._engine.interface import BlockShape, Pilot, Tuning
from nsmc_jax._estimators.common import prepare
from nsmc_jax._estimators.sample.rejection import from_parallel_lines, from_rays
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import clip
from nsmc_jax._geometry.spheres import LATTICE_DIMS
from nsmc_jax._measures.base import Line, PartPilot
from nsmc_jax._measures.sampled_union import MemberSampler, bind_part
from nsmc_jax._measures.volume import Volume, rescale
from nsmc_jax._methods.annealed import Annealing
from nsmc_jax._methods.annealed.schedule import Schedule
from nsmc_jax._methods.annealed.walks import volume_walk
from nsmc_jax._methods.annealed.walks.base import RayTarget
from nsmc_jax._methods.annealed.walks.directions import DirectionWalk, Walkers
from nsmc_jax._methods.annealed.walks.metropolis import draw_points, measure_rays
from nsmc_jax._methods.parallel_lines import LinesProblem
from nsmc_jax._methods.parallel_lines.assembly import suits_parallel_lines
from nsmc_jax._methods.problem import PartPilots, RayProblem
from nsmc_jax._status import Status, flag, status_of, union, warn_unless_ok

_VOLUME, _ANNEALING, _FORWARD = Volume(), Annealing(volume_walk), (0.0, np.inf)
_MOST_POINTS = 2**26  # whose pool of rays can still be indexed in 32 bits
_FEWEST_RAYS, _FEWEST_EFFECTIVE = 512, 32  # in a pool, so that its weights can be judged
# Walks cannot cross gaps, so the shares of a body's separate components rest on the weights alone.
# For such a body a pool has this many rays for each point.
_RAYS_ACROSS_GAPS = 8
# Copies of a resampled ray are decorrelated for a third of the schedule's stages, and at least 24.
_DECORRELATION_DIVISOR, _FEWEST_DECORRELATION_STAGES = 3, 24

# From a count, a key and further inputs, to points and flags.
_SamplingFunction = Callable[..., tuple[jax.Array, jax.Array]]

_no_derivative = refuse_derivative(
    "Points from `sample` have no derivative in the body. Use `mean` for a mean over the "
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
    sampler: _SamplingFunction
    inputs: PyTree
    if suits_parallel_lines(shape):
        sampler = from_parallel_lines
        inputs = LinesProblem(shape, None, Budget(None, None)), shape
    else:
        problem = RayProblem(shape, _VOLUME)
        is_star = len(problem.parts) == 1 and problem.parts[0].shape.geometry != "general"
        sampler = from_rays if is_star and body.dim <= max(LATTICE_DIMS) else _by_resampling
        inputs = problem, frame
    points, status = sequentially(functools.partial(_sample, sampler, count), key, *inputs)
    warn_unless_ok(status, "no points ({})")
    return points


class _RayPool(NamedTuple):
    """Weighted rays of one part."""

    rays: jax.Array
    log_weights: jax.Array
    flags: jax.Array
    place: Callable[[jax.Array, jax.Array], jax.Array]  # from a key and some of the rays to points


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sample(sampler: _SamplingFunction, count: int, *inputs: PyTree) -> tuple[jax.Array, jax.Array]:
    with library_settings():
        points, flags = guarded(functools.partial(sampler, count))(*inputs)
        return jnp.where(flags == 0, points, jnp.nan), status_of(flags)


def _by_resampling(
    count: int, key: jax.Array, problem: RayProblem, frame: Frame | None
) -> tuple[jax.Array, jax.Array]:
    """Fill a pool of weighted rays for each part, resample them, and put a point on each."""
    pilot = problem.run_pilot(subkey(key, 0), frame, diagnose=True)
    parts, (part_pilots, has_volume) = problem.parts, pilot.details
    gaps = len(parts) > 1 or parts[0].shape.geometry == "general"
    block = _ANNEALING.block_shape(problem, Budget(None, None))
    size = max(count, _FEWEST_RAYS) * (_RAYS_ACROSS_GAPS if gaps else 1)
    size += -size % block.replicates

    def pool_of(i: int, part: Part) -> _RayPool:
        if part.shape.traits.is_sampled_union:
            return _union_pool(subkey(key, 3 + i), part, part_pilots[i], size)
        own = pilot._replace(details=PartPilots((part_pilots[i],), has_volume[i, None]))
        return _annealed_pool(subkey(key, 3 + i), problem.replace(parts=(part,)), own, size, block)

    pools = [pool_of(i, part) for i, part in enumerate(parts)]
    weights = jax.nn.softmax(jnp.concatenate([pool.log_weights for pool in pools]))
    chosen = jax.random.permutation(subkey(key, 1), resample(subkey(key, 2), weights, count))
    points, (owner, index) = jnp.zeros(()), jnp.divmod(chosen, size)
    for i, pool in enumerate(pools):
        placed = pool.place(subkey(key, -1 - i), pool.rays[index])
        points = jnp.where((owner == i)[:, None], placed, points)

    needed = max(count / _RAYS_ACROSS_GAPS if gaps else 0, _FEWEST_EFFECTIVE)
    flags = union([pilot_flags(pilot), *(pool.flags for pool in pools)])
    flags |= flag(~(weights.sum() > 0), Status.NO_HITS)
    return points, flags | flag(1 / jnp.sum(weights**2) < needed, Status.HEAVY_TAIL)


class _PoolState(NamedTuple):
    tuning: Tuning
    drawn: jax.Array  # the number of blocks, with the trials
    kept: jax.Array  # and without them
    directions: jax.Array  # with axes for blocks and particles
    log_weights: jax.Array
    flags: jax.Array


def _annealed_pool(
    key: jax.Array, problem: RayProblem, pilot: Pilot, size: int, block: BlockShape
) -> _RayPool:
    """For a problem of one part: the last snapshot of each annealed particle."""
    (part,), blocks = problem.parts, size // block.replicates
    ok = pilot.details.has_volume[0] & (pilot.flags == 0)

    def add_block(now: _PoolState) -> _PoolState:
        block_key = subkey(key, 1 + now.drawn)
        (rays,), report, _ = _ANNEALING.anneal_block(block_key, problem, now.tuning, block)
        retuning = _ANNEALING.retune(problem, now.tuning, report)
        # Once a block has been kept, the tuning is final.
        restart = retuning.restart & (now.kept == 0)
        flags = jnp.where(restart | (now.kept > 0), 0, retuning.flags)
        along = _VOLUME.bind(part, now.tuning.state.schedules[0].frame)
        mass = jax.vmap(lambda direction: along(Line(direction, rays.window)))(rays.directions[-1])
        logs = jnp.asarray(rays.log_weights)[-1] + mass.scale[:, 0] + jnp.log(mass.value[:, 0])
        return _PoolState(
            tuning=select(restart, retuning.tuning, now.tuning),
            drawn=now.drawn + 1,
            kept=now.kept + ~restart,
            directions=now.directions.at[now.kept].set(rays.directions[-1]),
            log_weights=now.log_weights.at[now.kept].set(logs),
            flags=now.flags | flags | union(mass.flags),
        )

    tuning, zero = _ANNEALING.tune(subkey(key, 0), problem, pilot), jnp.int32(0)
    directions = jnp.ones((blocks, block.replicates, problem.dim))
    log_weights = jnp.full(directions.shape[:2], -np.inf)
    pool = _PoolState(tuning, zero, zero, directions, log_weights, zero)
    pool = jax.lax.while_loop(lambda x: ok & (x.flags == 0) & (x.kept < blocks), add_block, pool)
    place = functools.partial(_decorrelate, part, pool.tuning.state.schedules[0], block.replicates)
    return _RayPool(pool.directions.reshape(size, -1), pool.log_weights.ravel(), pool.flags, place)


def _decorrelate(
    part: Part, schedule: Schedule, block_size: int, key: jax.Array, directions: jax.Array
) -> jax.Array:
    """Decorrelate the copies of a direction by further moves, then put a point on each ray."""
    (count, n), walk = directions.shape, schedule.walk
    target = RayTarget(part, _VOLUME, schedule.frame)
    assert isinstance(walk, DirectionWalk)
    blocks = -(-count // block_size)
    stages = jnp.maximum(schedule.stages // _DECORRELATION_DIVISOR, _FEWEST_DECORRELATION_STAGES)

    def block(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        block_key = subkey(key, inputs[0])
        noise = StepNoise.of(subkey(block_key, 1), block_size)

        def move(stage: jax.Array, points: jax.Array) -> jax.Array:
            return walk.move(target, walk.measure(target, points), jnp.ones(()), noise, stage)[0]

        points = jax.lax.fori_loop(jnp.int32(0), stages, move, walk.place(inputs[1]))
        rays = measure_rays(target, walk.directions(points))
        z = draw_points(rays, n, draw_uniform(subkey(block_key, 0), (block_size,)))
        return part.outer(schedule.frame).point(z)

    padded = jnp.resize(directions, (blocks, block_size, n))
    points = jax.lax.map(block, (jnp.arange(blocks), padded))
    return points.reshape(blocks * block_size, -1)[:count]


def _union_pool(key: jax.Array, part: Part, pilot: PartPilot, size: int) -> _RayPool:
    """For a sampled union: uniform rays, each followed by the number that draws its member."""
    sampler = pilot.frame
    assert isinstance(sampler, MemberSampler)
    along, width = bind_part(_VOLUME, part, sampler), part.shape.width
    directions = draw_directions(subkey(key, 0), part.shape.dim, size)
    lines = Line(directions, None, draw_uniform(subkey(key, 1), (size,)))
    mass = map_lines(lambda x: along(x._replace(window=_FORWARD)), width, lines)
    logs = mass.scale[:, 0] + jnp.log(2 * mass.value[:, 0])

    def point_on(inputs: tuple[jax.Array, jax.Array]) -> jax.Array:
        """A uniform point on a ray, within the member that the ray draws."""
        direction, shift, n = inputs[0][:-1], inputs[0][-1], part.shape.dim
        piece, frame, line, _ = sampler.assign(part, Line(direction, _FORWARD, shift))
        found = clip(piece.shape.view(frame)(direction, line.window), line.window)
        ray = jax.tree.map(lambda x: x[None], Walkers(direction, rescale(*found.rays(1), 0)[:3]))
        return piece.outer(frame).point(draw_points(ray, n, inputs[1][None])[0])

    def place(key: jax.Array, rays: jax.Array) -> jax.Array:
        return map_lines(point_on, width, (rays, draw_uniform(key, (len(rays),))))

    return _RayPool(jnp.column_stack([directions, lines.shift]), logs, union(mass.flags), place)
