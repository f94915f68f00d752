"""The stages of annealing, for the particles of one part."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree
from nsmc_jax._core.loops import if_needed, in_strides
from nsmc_jax._core.random import StepNoise, subkey
from nsmc_jax._engine.interface import BlockShape
from nsmc_jax._methods.annealed.schedule import KNOTS, Report, Schedule
from nsmc_jax._methods.annealed.walks.base import Scene
from nsmc_jax._methods.annealed.weights import bulk_variance, peak_variance, variance_near
from nsmc_jax._methods.n_sphere import Rays


class Particles(NamedTuple):
    points: PyTree  # in the walk's own form
    log_weights: jax.Array  # two rows: the whole, and the part of it that the schedule is judged by


def begin(key: jax.Array, scene: Scene, schedule: Schedule, block: BlockShape) -> Particles:
    points = schedule.walk.begin(key, scene.part.shape.dim, block.replicates)
    return Particles(points, jnp.zeros((2, block.replicates)))


class _Stage(NamedTuple):
    particles: Particles
    progress: jax.Array
    snapshots: tuple[jax.Array, jax.Array]  # of the particles' places, and of their log masses
    gaps: jax.Array  # see `Report`


def anneal(
    key: jax.Array,
    scene: Scene,
    schedule: Schedule,
    block: BlockShape,
    particles: Particles,
    lap: Array | None = None,
    peaked: bool = False,
) -> tuple[Rays, Report, Particles]:
    """Run the stages, and take snapshots at the end as rays.

    With `lap`, the particles are left ready for another, in which they skip the stages and keep the
    weights that they have. `peaked` says that their density may have several peaks.
    """
    walk, stages, (count, snapshots, _) = schedule.walk, schedule.stages, block
    noise, later = StepNoise.of(subkey(key, 0), count), lap is not None and lap > 0

    def advance(stage: jax.Array, now: _Stage) -> _Stage:
        (points, log_weights), following = now.particles, schedule.progress_after(stage)
        measured, log_masses, gain = walk.advance(
            scene, points, now.progress, following, stage == 0
        )
        gain = jnp.where(log_masses > -np.inf, gain, log_masses)
        slot = jnp.clip(stage - stages, 0, snapshots - 1)
        points, accepted = if_needed(
            (slot < snapshots - 1) | (lap is not None),
            lambda: walk.move(scene, measured, following, noise, stage),
            (points, jnp.zeros(())),
        )
        # Where rays can miss or graze the body, the first gains spread whatever the schedule.
        judged = (stage > 0) | (not walk.grazes(scene.part))
        variance = variance_near(gain, gain[0])
        gap = jnp.floor((stage + 0.5) / stages * KNOTS) == np.arange(KNOTS)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
        return _Stage(
            Particles(points, log_weights + jnp.stack([gain, jnp.where(judged, gain, 0)])),
            following,
            (put(now.snapshots[0], measured[0]), put(now.snapshots[1], log_masses)),
            now.gaps + jnp.outer(jnp.stack([1, variance**0.5, variance, accepted]), gap & judged),
        )

    places = jnp.zeros((snapshots, *jax.tree.leaves(particles.points)[0].shape))
    blank = places, jnp.zeros((snapshots, count))
    first = _Stage(particles, jnp.asarray(later, float), blank, jnp.zeros((4, KNOTS)))
    last = in_strides(stages * later, stages + snapshots, advance, first, snapshots)

    log_weights, judged = last.particles.log_weights
    directions, logs, window, observed = walk.finish(scene, *last.snapshots, subkey(key, 1))
    logs = jnp.where(log_weights > -np.inf, log_weights + logs, -np.inf)
    variance = peak_variance(judged) if peaked else bulk_variance(judged)
    report = Report(jnp.ones(()), jnp.full((), 1.0 * count), variance, last.gaps, observed)
    return Rays(directions, logs, window), report, last.particles
