"""Annealed importance sampling, after Neal, with any walk.

Each particle starts from a law that can be drawn exactly, and is moved while that law is changed
in stages into the one wanted. Its weight collects the changes on the way, which makes it an
unbiased estimate by itself. Particles never interact, so each is an independent replica, and slow
mixing shows as spread in their log weights.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import as_count, namespace, power_of_two, select
from nsmc_jax._core.cpu import by_device
from nsmc_jax._core.loops import if_needed, in_strides
from nsmc_jax._core.random import StepNoise, subkey
from nsmc_jax._measures.base import Measure, Survey
from nsmc_jax._methods.base import Effort, Lap, Layout, Method, Rays, Tuning
from nsmc_jax._methods.weights import (
    AIM,
    TOO_SPREAD,
    bulk_variance,
    effective_variance,
    top_variance,
    variance_near,
)
from nsmc_jax._status import Status, flag
from nsmc_jax._walks.base import Fit, Scene, Walk

_KNOTS = 16
_FEWEST_SNAPSHOTS = 96  # for a derivative; a longer schedule repays as many as it has stages
_MAX_STAGES, _MAX_TRIALS = 20_000, 10


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealed:
    """Directions drawn in proportion to the volume they see. Each particle counts as a sample.

    Trial runs choose the schedule and, unless `stages` is given, its length.
    """

    stages: int | None = None

    def __post_init__(self) -> None:
        if self.stages is not None:
            object.__setattr__(self, "stages", as_count("stages", self.stages, 1, 2**24))


class _Schedule(NamedTuple):
    walk: Walk
    knots: Any  # the progress at equal shares of the stages
    trials: Any


class _Report(NamedTuple):
    blocks: Any
    variance: Any  # of the log weights
    # For each gap between knots, sums over its stages: of 1, of the deviation and the variance
    # that the stage adds to the log weights, and of the share of moves accepted.
    gaps: Any
    observed: Any


@dataclasses.dataclass(frozen=True)
class Annealing(Method):
    fit: Fit
    stages: int | None = None

    effort = Effort(2**9, 2**10, 2**20)
    fitted = True

    def layout(self, part: Part, num_samples: int | None) -> Layout:
        width = part.shape.width
        most = by_device(256 if width <= 512 else 128, power_of_two(2**23 / width, 2**12, 2**14))
        return Layout(power_of_two(2 * (num_samples or most) - 1, 128, most), by_device(4, 8), 1)

    def spread(self, log_weights: jax.Array) -> jax.Array:
        return bulk_variance(log_weights)

    def start(self, key: jax.Array, part: Part, measure: Measure, survey: Survey) -> Tuning:
        walk, frame, stages = self.fit(key, part, measure, survey)
        schedule = _Schedule(walk, jnp.linspace(0, 1, _KNOTS + 1), jnp.int32(0))
        return Tuning(
            frame, jnp.bool_(True), jnp.int32(self.stages or stages), schedule, walk.faults != 0
        )

    def laps(self, tuning: Tuning, layout: Layout) -> Any:
        return namespace(tuning).maximum(tuning.stages, _FEWEST_SNAPSHOTS) // layout.lines

    def begin(self, key: jax.Array, part: Part, tuning: Tuning, layout: Layout) -> Any:
        points = tuning.state.walk.begin(subkey(key, 0), part.shape.dim, layout.units)
        return points, jnp.zeros((2, layout.units))

    def rays(
        self, key: jax.Array, part: Part, measure: Measure, tuning: Tuning, layout: Layout
    ) -> Rays:
        """A particle's lines are snapshots of it at the end, one stage apart.

        In a later lap it walks on from there, with the weight that it has.
        """
        lap, state = tuning.lap or Lap(np.int32(0), self.begin(key, part, tuning, layout))
        stages, (walk, knots, _), (count, snapshots, _) = tuning.stages, tuning.state, layout
        scene, steps = Scene(part, measure, tuning.frame), StepNoise.of(subkey(key, -3), count)

        def advance(stage: jax.Array, carry: Any) -> Any:
            points, progress, log_weights, kept, gaps = carry
            place = (stage + 1) / stages * _KNOTS - np.arange(_KNOTS)
            following = jnp.sum(jnp.diff(knots) * place.clip(0, 1))
            following = jnp.where(stage + 1 >= stages, 1, following)
            particles, mass, gain = walk.advance(scene, points, progress, following, stage == 0)
            gain = jnp.where(mass > -jnp.inf, gain, mass)
            slot = jnp.clip(stage - stages, 0, snapshots - 1)
            put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
            points, accepted = if_needed(
                (slot < snapshots - 1) | (tuning.lap is not None),
                lambda: walk.move(scene, particles, following, steps, stage),
                (points, jnp.zeros(())),
            )
            variance = variance_near(gain, gain[0])
            gap = jnp.floor((stage + 0.5) / stages * _KNOTS) == np.arange(_KNOTS)
            # Where rays can miss or graze the body, the first gains spread whatever the schedule.
            judged = (stage > 0) | (not walk.grazes(part))
            gaps += jnp.outer(jnp.stack([1, variance**0.5, variance, accepted]), gap & judged)
            log_weights += jnp.stack([gain, jnp.where(judged, gain, 0)])
            return points, following, log_weights, tuple(map(put, kept, (particles[0], mass))), gaps

        shapes = jax.tree.leaves(state[0])[0].shape, (count,)
        kept = tuple(jnp.zeros((snapshots, *shape)) for shape in shapes)
        start = state[0], jnp.asarray(lap > 0, float), state[1], kept, jnp.zeros((4, _KNOTS))
        points, _, log_weights, kept, gaps = in_strides(
            stages * (lap > 0),
            jnp.where(stages > 0, stages + snapshots, 0),
            advance,
            start,
            snapshots,
        )
        log_weight, judged = log_weights
        directions, logs, window, observed = walk.finish(scene, *kept, subkey(key, -2))
        logs = jnp.where(log_weight > -jnp.inf, log_weight + logs, -jnp.inf)
        report = _Report(jnp.ones(()), self.spread(judged), gaps, observed)
        return Rays(directions, logs, window, report, (points, log_weights))

    def report_size(self, part: Part) -> int:
        return part.shape.dim**2

    def review(self, part: Part, tuning: Tuning, report: _Report) -> tuple[Tuning, Any, Any]:
        xp, stages, (walk, knots, trials) = namespace(report), tuning.stages, tuning.state
        _, variance, gaps, observed = jax.tree.map(lambda total: total / report.blocks, report)
        visits, accepted = gaps[0].sum(), gaps[3].sum()
        accepted = xp.where(visits > 0, accepted / visits, 0.45)
        walk, frame, changed = walk.adapt(part, tuning.frame, accepted, observed)
        spread = variance > TOO_SPREAD

        knots, wanted, rough = self.reschedule(knots, stages, variance, gaps)
        # A short run is mostly fixed costs, so more stages repay themselves.
        wanted += xp.minimum(wanted / 2, walk.spare_stages)
        most = xp.where(rough, 4 * stages, xp.where(changed, stages, _MAX_STAGES))
        wanted = xp.clip(xp.minimum(xp.nan_to_num(wanted), most), 4, _MAX_STAGES).astype(np.int32)
        free = (self.stages is None) & (stages < _MAX_STAGES) & (trials < _MAX_TRIALS)
        again = (changed & (trials < _MAX_TRIALS // 2)) | (rough & free)
        schedule = _Schedule(walk, knots, trials + 1)
        retuned = Tuning(frame, again, stages if self.stages else wanted, schedule, tuning.futile)
        restart = (tuning.trial | (spread & free)) & (walk.faults == 0)
        faults = walk.faults | flag(spread, Status.NOT_MIXED)
        return select(restart, retuned, tuning), restart, faults

    def reschedule(self, knots: Any, stages: Any, variance: Any, gaps: Any) -> tuple[Any, ...]:
        """Better knots, the stages for the variance aimed at, and whether that is only a guess."""
        floor = gaps[2].sum()  # the variance that perfect mixing would leave
        # The variance falls as 1 / stages once the run is long against the walk's memory.
        # A shorter one sees only part of that memory; the correction is fitted to polytopes.
        correction = (1 + 5 * (variance / floor - 2) / stages).clip(1, 2)
        short = (stages * floor < 4 * variance) & (variance > TOO_SPREAD)
        return _even_knots(knots, *gaps[:2]), stages * variance / AIM * correction, short


@dataclasses.dataclass(frozen=True)
class SurrogateAnnealing(Annealing):
    """Sized for a walk with gradients, whose pilot is real work and whose particles may be huge."""

    effort = Effort(2**7, 2**10, 2**20, bargain=16)
    light = False

    def layout(self, part: Part, num_samples: int | None) -> Layout:
        most = power_of_two(by_device(2**14, 2**24) / part.shape.dim, 64, by_device(256, 4096))
        return Layout(power_of_two(2 * (num_samples or most) - 1, 64, most), 2, 1)

    def laps(self, tuning: Tuning, layout: Layout) -> Any:
        """Here a line costs as much as a few stages."""
        return namespace(tuning).maximum(tuning.stages // 4, 4)

    def report_size(self, part: Part) -> int:
        return 0

    def spread(self, log_weights: jax.Array) -> jax.Array:
        """Particles that end on a peak with little mass keep low weights, however they mix."""
        normal = jnp.minimum(bulk_variance(log_weights), top_variance(log_weights))
        return jnp.maximum(normal, effective_variance(log_weights))

    def reschedule(self, knots: Any, stages: Any, variance: Any, gaps: Any) -> tuple[Any, ...]:
        """The pilot has spaced the path evenly."""
        return knots, stages * variance / AIM, variance > 2 * TOO_SPREAD


def _even_knots(knots: Any, visits: Any, spreads: Any) -> Any:
    """Knots at which every stage would add the same spread to the log weights."""
    xp = namespace(visits)
    typical = spreads.sum() / xp.maximum(visits.sum(), 1) + 1e-9
    length = xp.where(visits > 0, spreads / xp.maximum(visits, 1), typical) + 0.1 * typical
    length = length / length.sum()
    before = np.tri(_KNOTS, k=-1) @ length
    shares = np.linspace(0, 1, _KNOTS + 1)[:, None]
    return xp.sum(xp.diff(knots) * xp.clip((shares - before) / length, 0, 1), axis=1)
