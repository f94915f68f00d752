"""Annealed directions: importance sampling of R^n, reached through the laws R^power.

Each particle starts as a uniform direction and is moved while `power` rises from 0 to n. Its
weight collects R^(change of power) on the way, which makes it an unbiased estimate of the mean of
R^n by itself (Neal's annealed importance sampling). Particles never interact, so each is an
independent replica, and slow mixing shows as spread in their log weights.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.polytope import Polytope
from nsmc_jax._core.arrays import as_count, log_ball_volume, on_cpu, power_of_two, select
from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, Part
from nsmc_jax._methods.base import Layout, Method, Rays, Survey, Tuning
from nsmc_jax._status import Status, flag
from nsmc_jax._walks.base import Scene, Walk
from nsmc_jax._walks.facets import FacetWalk
from nsmc_jax._walks.points import PointWalk
from nsmc_jax._walks.sphere import SphereWalk

_SNAPSHOTS = 4  # final directions kept for each particle, one stage apart
_KNOTS = 16
_AIM, _TOO_SPREAD = 0.5, 2.0  # variances of the log weights
_WORTH_A_ROUND = 2**25  # arithmetic operations, roughly
_MAX_STAGES, _MAX_TRIALS = 20_000, 10


class _Schedule(NamedTuple):
    walk: Walk
    knots: jax.Array  # the powers at equal shares of the stages
    stages: jax.Array
    trials: jax.Array


class _Report(NamedTuple):
    """Sums over blocks."""

    blocks: jax.Array
    variance: jax.Array  # of the log weights
    lengths: jax.Array  # for each gap between knots: stages in it, and their weights' spread
    floor: jax.Array  # the variance that perfect mixing would leave
    accepted: jax.Array
    observed: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealed(Method):
    """Directions drawn in proportion to the volume they see. Each particle counts as a sample.

    Trial runs choose the schedule and, unless `stages` is given, its length.
    """

    stages: int | None = None

    _sides = 1
    _first, _default_cap, _cap = 2**9, 2**10, 2**20

    def __post_init__(self) -> None:
        if self.stages is not None:
            object.__setattr__(self, "stages", as_count("stages", self.stages, 1, 2**24))

    def _layout(self, part: Part, num_samples: int | None) -> Layout:
        most = (256 if part.body._width <= 512 else 128) if on_cpu() else 4096
        return Layout(power_of_two(2 * (num_samples or most) - 1, 128, most), _SNAPSHOTS, 1)

    def _work(self, tuning: Tuning, layout: Layout) -> float:
        return 4.0 * int(tuning.state.stages)

    def _opening(self, part: Part, tuning: Tuning) -> jax.Array:
        """Very cheap particles come in greater numbers, to repay the rounding and the trial."""
        worthwhile = _WORTH_A_ROUND // (part.body.dim * part.body._width) // tuning.state.stages
        return jnp.clip(worthwhile // self._first, 1, 4) * self._first

    def _start(self, part: Part, measure: Measure, survey: Survey) -> Tuning:
        n, frame, walk = part.body.dim, survey.frame, Walk()
        if not measure.fills_body:
            walk = SphereWalk(jnp.full((), 0.3))
        elif isinstance(part.body, Polytope) and survey.found.weights is not None:
            walk, frame = FacetWalk.fit(part.body, survey.found.frame, survey.found.weights)
        else:
            log_extent = (survey.log_mean - log_ball_volume(n) - part.log_det(frame)) / n
            walk = PointWalk(jnp.exp(log_extent) / n**0.5)
            frame = Frame(frame.origin, frame.dense())
        stages = jnp.clip(jnp.nan_to_num(survey.log_spread**2 / 6), 12, 12 + n / 2)
        stages = jnp.int32(stages if self.stages is None else self.stages)
        schedule = _Schedule(walk, jnp.linspace(0, n, _KNOTS + 1), stages, jnp.int32(0))
        return Tuning(frame, jnp.bool_(True), schedule)

    def _rays(
        self, key: jax.Array, part: Part, measure: Measure, tuning: Tuning, layout: Layout
    ) -> Rays:
        n = part.body.dim
        walk, knots, stages, _ = tuning.state
        scene = Scene(part, measure, tuning.frame)
        table = Table.draw(key, n + 3, layout.units)

        def power_at(stage: jax.Array) -> jax.Array:
            place = jnp.minimum(stage / stages, 1) * _KNOTS
            gap = jnp.minimum(place.astype(jnp.int32), _KNOTS - 1)
            power = knots[gap] + (place - gap) * (knots[gap + 1] - knots[gap])
            # Radii go with U^(1 / power), and would underflow below this.
            return jnp.where(stage >= stages, n, jnp.maximum(power, 0.5))

        def advance(stage: jax.Array, carry: Any) -> Any:
            particles, log_weight, kept, lengths, totals = carry
            power = power_at(stage)
            particles, accepted = walk.move(scene, particles, power, table.page(stage))
            mass = walk.log_mass(scene, particles, power)
            gain = walk.log_mass(scene, particles, power_at(stage + 1)) - mass
            gain = jnp.where(mass > -jnp.inf, gain, -jnp.inf)
            variance = _variance(gain)
            gap = jnp.floor((stage + 0.5) / stages * _KNOTS) == jnp.arange(_KNOTS)
            slot = jnp.maximum(stage - stages, 0)
            kept = jax.tree.map(lambda a, b: a.at[slot].set(b), kept, (particles.points, mass))
            lengths += gap * jnp.stack([jnp.ones(()), variance**0.5])[:, None]
            return particles, log_weight + gain, kept, lengths, totals + jnp.r_[variance, accepted]

        particles = walk.begin(scene, table.head(n).directions())
        first = walk.log_mass(scene, particles, power_at(jnp.int32(1)))
        kept = tuple(jnp.zeros((_SNAPSHOTS, *x.shape)) for x in (particles.points, first))
        start = (particles, first, kept, jnp.zeros((2, _KNOTS)), jnp.zeros(2))
        _, log_weight, (points, masses), lengths, (floor, accepted) = jax.lax.fori_loop(
            jnp.int32(1), stages + _SNAPSHOTS, advance, start
        )

        # Where rays can miss or graze the body, the first weights spread whatever the schedule.
        grazing = part.body.geometry == "general" or not measure.fills_body
        report = _Report(
            blocks=jnp.ones(()),
            variance=_bulk_variance(log_weight - first if grazing else log_weight),
            lengths=lengths,
            floor=floor,
            accepted=accepted / (stages + _SNAPSHOTS - 1),
            observed=walk.observe(scene, points),
        )
        log_weights = jnp.where(log_weight > -jnp.inf, log_weight - masses, -jnp.inf)
        return Rays(jax.vmap(walk.directions)(points), log_weights, report)

    def _review(
        self, part: Part, tuning: Tuning, report: _Report
    ) -> tuple[Tuning, jax.Array, jax.Array]:
        walk, knots, stages, trials = tuning.state
        report = jax.tree.map(lambda total: total / report.blocks, report)
        walk, frame, changed = walk.adapt(part, tuning.frame, report.accepted, report.observed)
        spread = report.variance > _TOO_SPREAD

        # The variance falls as 1 / stages once the run is long against the walk's memory.
        # A shorter one sees only part of that memory; the correction is fitted to polytopes.
        memory = report.variance / report.floor
        wanted = stages * report.variance / _AIM * jnp.clip(1 + 5 * (memory - 2) / stages, 1, 2)
        short = (stages * report.floor < 4 * report.variance) & spread
        wanted = jnp.where(short, jnp.minimum(wanted, 4 * stages), wanted)
        wanted = jnp.where(changed & ~short, jnp.minimum(wanted, stages), wanted)
        wanted = jnp.clip(jnp.nan_to_num(wanted), 4, _MAX_STAGES).astype(jnp.int32)
        free = (self.stages is None) & (stages < _MAX_STAGES) & (trials < _MAX_TRIALS)
        schedule = _Schedule(
            walk,
            _even_knots(knots, report.lengths),
            wanted if self.stages is None else stages,
            trials + 1,
        )
        again = (changed & (trials < _MAX_TRIALS // 2)) | (short & free)
        restart = tuning.trial | (spread & free)
        retuned = select(restart, Tuning(frame, again, schedule), tuning)
        return retuned, restart, flag(spread, Status.NOT_MIXED)


def _variance(values: jax.Array) -> jax.Array:
    """Of the finite values; a particle that missed the body has a log weight of -inf."""
    finite = jnp.isfinite(values)
    count = jnp.maximum(finite.sum(), 1)
    values = jnp.where(finite, values, 0)
    return jnp.sum(jnp.where(finite, values - values.sum() / count, 0) ** 2) / count


def _bulk_variance(values: jax.Array) -> jax.Array:
    """With the lowest eighth raised to the rest, and scaled so that it is right for normal values.

    A few particles stuck where the body is thin lose their weight, which harms nothing.
    """
    finite = jnp.isfinite(values)
    floor = jnp.sort(jnp.where(finite, values, jnp.inf))[finite.sum() // 8]
    return _variance(jnp.where(finite, jnp.maximum(values, floor), values)) / 0.8


def _even_knots(knots: jax.Array, lengths: jax.Array) -> jax.Array:
    """Knots at which every stage would add the same spread to the log weights."""
    visits, spreads = lengths
    typical = spreads.sum() / jnp.maximum(visits.sum(), 1) + 1e-9
    length = jnp.where(visits > 0, spreads / jnp.maximum(visits, 1), typical) + 0.1 * typical
    passed = jnp.r_[0, jnp.cumsum(length)] / length.sum()
    shares = jnp.linspace(0, 1, _KNOTS + 1)[:, None]
    return jnp.sum(jnp.diff(knots) * jnp.clip((shares - passed[:-1]) / jnp.diff(passed), 0, 1), 1)
