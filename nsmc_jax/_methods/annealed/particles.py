"""The stages of annealing, for the particles of one part."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, quantiles
from nsmc_jax._core.loops import if_needed, in_strides
from nsmc_jax._core.random import StepNoise, subkey
from nsmc_jax._engine.interface import BlockShape
from nsmc_jax._methods.annealed.schedule import INTERVALS, IntervalSums, Schedule, ScheduleReport
from nsmc_jax._methods.annealed.walks.base import RayTarget
from nsmc_jax._methods.n_sphere import Rays

# The variance of a standard normal sample that is winsorised from below at this quantile.
_BULK, _BULK_VARIANCE = 1 / 8, 0.8
# Two thirds of the variance of its top quarter, which errs on the side of more stages.
_TOP, _TOP_VARIANCE = 3 / 4, 0.16


class Particles(NamedTuple):
    points: PyTree  # in the walk's own form
    log_weights: jax.Array  # -inf for a particle that has missed the mass
    judged: jax.Array  # the part of the log weights that the schedule is judged by


class _StageState(NamedTuple):
    particles: Particles
    progress: jax.Array
    positions: jax.Array  # of the particles, at each snapshot
    log_masses: jax.Array  # likewise
    intervals: IntervalSums


def anneal(
    key: jax.Array,
    target: RayTarget,
    schedule: Schedule,
    block: BlockShape,
    particles: Particles,
    set_number: Array | None,
    multimodal: bool,
) -> tuple[Rays, ScheduleReport, Particles]:
    """Run the stages, and then take a set of snapshots as rays.

    With a `set_number` the particles are left ready for another set. In each set but the first
    they skip the stages, and keep the weights that they have.
    """
    walk, stages, (count, snapshots, _) = schedule.walk, schedule.stages, block
    noise, resumed = StepNoise.of(subkey(key, 0), count), set_number is not None and set_number > 0

    def run_stage(stage: jax.Array, now: _StageState) -> _StageState:
        (points, log_weights, judged), following = now.particles, schedule.progress_after(stage)
        measured, log_masses, increment = walk.advance(
            target, points, now.progress, following, stage == 0
        )
        increment = jnp.where(log_masses > -np.inf, increment, log_masses)
        slot = jnp.clip(stage - stages, 0, snapshots - 1)
        points, acceptance = if_needed(
            (slot < snapshots - 1) | (set_number is not None),
            lambda: walk.move(target, measured, following, noise, stage),
            (points, jnp.zeros(())),
        )
        # Where rays can miss or graze the body, the first increments vary whatever the schedule.
        counts = (stage > 0) | (not walk.grazes(target.part))
        variance = _variance(increment, increment[0])
        here = counts & (jnp.floor((stage + 0.5) / stages * INTERVALS) == np.arange(INTERVALS))
        terms = IntervalSums(jnp.ones(()), variance**0.5, variance, acceptance)
        return _StageState(
            Particles(points, log_weights + increment, judged + jnp.where(counts, increment, 0)),
            following,
            now.positions.at[slot].set(measured[0]),
            now.log_masses.at[slot].set(log_masses),
            jax.tree.map(lambda total, term: total + term * here, now.intervals, terms),
        )

    first = _StageState(
        particles,
        jnp.asarray(resumed, float),
        jnp.zeros((snapshots, *jax.tree.leaves(particles.points)[0].shape)),
        jnp.zeros((snapshots, count)),
        IntervalSums(*jnp.zeros((len(IntervalSums._fields), INTERVALS))),
    )
    last = in_strides(stages * resumed, stages + snapshots, run_stage, first, snapshots)

    _, log_weights, judged = last.particles
    rays, observed = walk.finish(target, last.positions, last.log_masses, subkey(key, 1))
    logs = jnp.where(log_weights > -np.inf, log_weights + rays.log_weights, -np.inf)
    variance = _multimodal_variance(judged) if multimodal else _bulk_variance(judged)
    one = jnp.ones(())
    report = ScheduleReport(one, count * one, variance, last.intervals, observed)
    return rays._replace(log_weights=logs), report, last.particles


def _variance(values: jax.Array, near: jax.Array) -> jax.Array:
    """The variance of the finite values, in one pass. They are shifted by a number `near` them."""
    finite = jnp.isfinite(values)
    offsets = jnp.where(finite, values - jnp.where(jnp.isfinite(near), near, 0), 0)
    count = jnp.maximum(finite.sum(dtype=values.dtype), 1)
    return jnp.maximum(jnp.sum(offsets**2) / count - (offsets.sum() / count) ** 2, 0)


def _bulk_variance(log_weights: jax.Array) -> jax.Array:
    """Winsorised, because particles stuck where the body is thin lose their weight harmlessly."""
    (floor,) = quantiles(log_weights, _BULK)
    raised = jnp.where(log_weights > -jnp.inf, jnp.maximum(log_weights, floor), log_weights)
    return _variance(raised, floor) / _BULK_VARIANCE


def _multimodal_variance(log_weights: jax.Array) -> jax.Array:
    """Particles that end on a mode with little mass keep low weights, however well they mix.

    So the variance may be inferred from the top quarter alone, as long as it is no less than the
    effective sample size implies for log-normal weights.
    """
    (floor,) = quantiles(log_weights, _TOP)
    top = _variance(jnp.where(log_weights >= floor, log_weights, -jnp.inf), floor) / _TOP_VARIANCE
    weights, count = jnp.exp(log_weights - log_weights.max()), jnp.isfinite(log_weights).sum()
    from_ess = jnp.nan_to_num(jnp.log(count * jnp.sum(weights**2) / weights.sum() ** 2))
    return jnp.maximum(jnp.minimum(_bulk_variance(log_weights), top), from_ess)
