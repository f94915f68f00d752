"""Annealed directions: importance sampling of R^n, reached through the laws R^power.

Each particle starts as a uniform direction and is moved while `power` rises from 0 to n. Its
weight collects R^(change of power) on the way, which makes it an unbiased estimate of the mean of
R^n by itself (Neal's annealed importance sampling). Particles never interact, so each is an
independent replica, and slow mixing shows as spread in their log weights.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import as_count, namespace, power_of_two, select
from nsmc_jax._core.cpu import by_device
from nsmc_jax._core.random import Steps, draw_directions, philox
from nsmc_jax._measures.base import Measure, Survey
from nsmc_jax._methods.base import Effort, Layout, Method, Rays, Tuning
from nsmc_jax._methods.weights import AIM, TOO_SPREAD, bulk_variance, mean_and_variance
from nsmc_jax._status import Status, flag
from nsmc_jax._walks.base import Fit, Scene, Walk

_SNAPSHOTS = 4  # final directions kept for each particle, one stage apart
_KNOTS = 16
_MAX_STAGES, _MAX_TRIALS = 20_000, 10
_LEAST_POWER = 0.5  # radii go with U^(1 / power), and would underflow below this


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
    knots: Any  # the powers at equal shares of the stages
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
        most = by_device(256 if part.shape.width <= 512 else 128, 4096)
        return Layout(power_of_two(2 * (num_samples or most) - 1, 128, most), _SNAPSHOTS, 1)

    def start(self, words: jax.Array, part: Part, measure: Measure, survey: Survey) -> Tuning:
        n = part.shape.dim
        walk, frame = self.fit(part, survey)
        stages = self.stages or jnp.clip(mean_and_variance(survey.logs)[1] / 6, 12, 12 + n / 2)
        schedule = _Schedule(walk, jnp.linspace(0, n, _KNOTS + 1), jnp.int32(0))
        return Tuning(frame, jnp.bool_(True), jnp.int32(stages), schedule)

    def rays(
        self, words: jax.Array, part: Part, measure: Measure, tuning: Tuning, layout: Layout
    ) -> Rays:
        n, stages, (walk, knots, _) = part.shape.dim, tuning.stages, tuning.state
        scene, steps = Scene(part, measure, tuning.frame), Steps.of(words, layout.units)

        def advance(stage: jax.Array, carry: Any) -> Any:
            points, power, log_weights, kept, gaps = carry
            place = (stage + 1) / stages * _KNOTS - np.arange(_KNOTS)
            following = jnp.maximum(jnp.sum(jnp.diff(knots) * place.clip(0, 1)), _LEAST_POWER)
            following = jnp.where(stage + 1 >= stages, n, following)
            particles = walk.measure(scene, points)
            mass = jnp.where(stage == 0, 0, walk.log_mass(scene, particles, power))
            gain = walk.log_mass(scene, particles, following) - mass
            gain = jnp.where(mass > -jnp.inf, gain, -jnp.inf)
            slot = jnp.maximum(stage - stages, 0)
            kept = jax.tree.map(lambda a, b: a.at[slot].set(b), kept, (particles.points, mass))
            points, accepted = jax.lax.cond(
                slot < _SNAPSHOTS - 1,
                lambda: walk.move(scene, particles, following, steps, stage),
                lambda: (points, jnp.zeros(())),
            )
            variance = mean_and_variance(gain, gain[0])[1]
            gap = jnp.floor((stage + 0.5) / stages * _KNOTS) == np.arange(_KNOTS)
            gaps += jnp.outer(jnp.stack([1, variance**0.5, variance, accepted]), gap & (stage > 0))
            # Where rays can miss or graze the body, the first gains spread whatever the schedule.
            counted = jnp.array([True, (stage > 0) | (not walk.grazes(part))])
            return points, following, log_weights + jnp.where(counted[:, None], gain, 0), kept, gaps

        points = walk.begin(draw_directions(philox(words), n, layout.units))
        kept = jnp.zeros((_SNAPSHOTS, *points.shape)), jnp.zeros((_SNAPSHOTS, layout.units))
        start = points, jnp.ones(()), jnp.zeros((2, layout.units)), kept, jnp.zeros((4, _KNOTS))
        _, _, (log_weight, judged), (points, masses), gaps = jax.lax.fori_loop(
            jnp.int32(0), jnp.where(stages > 0, stages + _SNAPSHOTS, 0), advance, start
        )
        directions = jax.vmap(walk.directions)(points)
        report = _Report(
            jnp.ones(()), bulk_variance(judged), gaps, walk.observe(directions, masses)
        )
        # Only the forward ray of each line counts, which is half of its mass.
        log_weights = jnp.where(log_weight > -jnp.inf, log_weight - masses + math.log(2), -jnp.inf)
        return Rays(directions, log_weights, (0.0, jnp.inf), report)

    def review(self, part: Part, tuning: Tuning, report: _Report) -> tuple[Tuning, Any, Any]:
        xp, stages, (walk, knots, trials) = namespace(report), tuning.stages, tuning.state
        _, variance, gaps, observed = jax.tree.map(lambda total: total / report.blocks, report)
        visits, _, floor, accepted = gaps.sum(axis=1)  # perfect mixing would leave `floor`
        accepted = xp.where(visits > 0, accepted / visits, 0.45)
        walk, frame, changed = walk.adapt(part, tuning.frame, accepted, observed)
        spread = variance > TOO_SPREAD

        # The variance falls as 1 / stages once the run is long against the walk's memory.
        # A shorter one sees only part of that memory; the correction is fitted to polytopes.
        wanted = stages * variance / AIM * xp.clip(1 + 5 * (variance / floor - 2) / stages, 1, 2)
        short = (stages * floor < 4 * variance) & spread
        most = xp.where(short, 4 * stages, xp.where(changed, stages, _MAX_STAGES))
        wanted = xp.clip(xp.minimum(xp.nan_to_num(wanted), most), 4, _MAX_STAGES).astype(np.int32)
        free = (self.stages is None) & (stages < _MAX_STAGES) & (trials < _MAX_TRIALS)
        again = (changed & (trials < _MAX_TRIALS // 2)) | (short & free)
        schedule = _Schedule(walk, _even_knots(knots, *gaps[:2]), trials + 1)
        retuned = Tuning(frame, again, stages if self.stages else wanted, schedule)
        restart = tuning.trial | (spread & free)
        return select(restart, retuned, tuning), restart, flag(spread, Status.NOT_MIXED)


def _even_knots(knots: Any, visits: Any, spreads: Any) -> Any:
    """Knots at which every stage would add the same spread to the log weights."""
    xp = namespace(visits)
    typical = spreads.sum() / xp.maximum(visits.sum(), 1) + 1e-9
    length = xp.where(visits > 0, spreads / xp.maximum(visits, 1), typical) + 0.1 * typical
    length = length / length.sum()
    before = np.tri(_KNOTS, k=-1) @ length
    shares = np.linspace(0, 1, _KNOTS + 1)[:, None]
    return xp.sum(xp.diff(knots) * xp.clip((shares - before) / length, 0, 1), axis=1)
