"""The summits of an integrand, and the normal laws that fit them."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, power_of_two, real, select
from nsmc_jax._core.kernels import any_of
from nsmc_jax._core.random import draw_normal, draw_uniform, subkey
from nsmc_jax._methods.importance.ascent import Climbers, climb, draw_probes, fit_normal
from nsmc_jax._methods.importance.mixture import Law, Skew
from nsmc_jax._methods.importance.target import Terrain
from nsmc_jax._methods.ranges import RangeMap

MOST_FITTED = 128  # dimensions; beyond them there is only the broad law
# Starts: the numbers that all of them may read in a step, and the limits on how many they are.
# The most miss a basin that holds a thousandth of them in one run of 3,000.
_START_NUMBERS, _STARTS = 2**22, (256, 8192)
_STEP_NUMBERS = 32  # that a step itself reads for each coordinate, however cheap the integrand
_START_SPREADS = 0.2, 4.0  # times the broad law's: each start has its own, evenly in the log
_GOLDEN = (5**0.5 - 1) / 2  # the turn whose multiples are spread most evenly
_INWARD = 0.3  # to reach small scales too, every other start is drawn in by a power of this
_CROWDED = 3 / 4  # of the tries: if more find new summits, those left untried are distinct too
_VALLEY = 1.0  # the dip in the log density that parts two summits
_WIDER = 16  # times a width: where a fit starts, above the grain of floats and beneath a spike
_CLEAR = 2.5  # deviations from both walls, at which a coordinate is also tried without its map
# A summit so many deviations from its law ends a ridge. Laws follow that in strides of so many,
# until their log mass is this far below the first's, or for this many strides each way.
_ASKEW, _STRIDE, _FADED, _MOST_STRIDES = 3.0, 2.0, 7.0, 12
_PINPOINTS = 2.0**-3, 2.0**-7, 2.0**-11  # widths in u, between which Cauchy laws leave no gap


class _Kind(enum.IntEnum):
    """The fits at a summit, in their order."""

    NARROW = 0  # growing from the summit itself
    STRAIGHT = 1  # in x, for the map bends what is long and thin; but skewed where walls are near
    WIDE = 2  # shrinking from well beyond, which finds a slab beneath a spike
    UP = 3  # along a ridge towards the summit, as into the neck of a funnel
    DOWN = 4  # and away from it
    DONE = 5


class _Table(NamedTuple):
    """Stacked laws. A row that is not in use has no mass."""

    laws: Law
    log_masses: jax.Array
    log_volumes: jax.Array  # in x

    def distances(self, ranges: RangeMap, x: jax.Array) -> jax.Array:
        """Of a point from each law, squared and in its deviations."""
        squares = jnp.sum(self.laws.standardised(x, ranges.inverse(x))[0] ** 2, axis=(1, 2))
        return jnp.where(self.log_masses > -jnp.inf, squares, jnp.inf)

    def entered(
        self, ranges: RangeMap, law: Law, log_mass: jax.Array
    ) -> tuple["_Table", jax.Array]:
        """Also whether it is new. A repeat competes for its own row, a new law for the worst."""
        x, log_slopes = law.place(ranges, law.centre)
        log_volume = law.log_det + log_slopes.sum()
        apart = self.distances(ranges, x)
        rows = np.arange(len(apart))
        same = (apart < 1) & (jnp.abs(self.log_volumes - log_volume) < 1) & (rows > 0)
        row = jnp.argmin(jnp.where(same, -jnp.inf, jnp.nan_to_num(self.log_masses)))
        kept = (log_mass > self.log_masses[row]) & jnp.isfinite(law.inverse.sum() + log_volume)

        def put(new: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where((kept & (rows == row)).reshape(-1, *[1] * new.ndim), new, old)

        return jax.tree.map(put, _Table(law, log_mass, log_volume), self), kept & ~same[row]


class _Search(NamedTuple):
    table: _Table
    left: jax.Array  # which climbers may be on a summit that has no law yet
    tried: jax.Array  # summits so far,
    distinct: jax.Array  # and how many of them were new
    # At the present summit: the next fit, the first with its log mass, and the last.
    kind: jax.Array
    first: tuple[Law, jax.Array]
    last: Law
    ridge: jax.Array  # the linear function that rises along its ridge, or 0
    strides: jax.Array


def fit_summits(key: jax.Array, terrain: Terrain, room: int) -> tuple[Law, jax.Array]:
    """Stacked laws, of which the first is the broad one, and which of them are in use.

    The caller's points come first. Then, up to `room` times, comes the highest climber that a
    valley parts from those before.
    """
    ranges, (centre, spread), (n, named) = terrain.ranges, terrain.broad, terrain.points.shape
    skew = Skew.none(centre)
    broad = Law(skew.low, skew, centre, spread, 1 / spread, jnp.log(spread).sum())
    if n > MOST_FITTED:
        return jax.tree.map(lambda x: x[None], broad), jnp.ones(1, bool)
    broad = broad._replace(root=spread * jnp.eye(n), inverse=jnp.eye(n) / spread)
    climbers = _climbers(subkey(key, 0), terrain)
    places = jnp.hstack([ranges.inverse(ranges.off_walls(terrain.points)), climbers.places])
    fractions = (1 + 2 * draw_uniform(subkey(key, 1), climbers.heights.shape)) / 4
    probes = draw_probes(subkey(key, 2), n)
    lowest = climbers.heights[jnp.argmax(climbers.heights)] - _FADED

    def fit_next(now: _Search) -> _Search:
        highest = named + jnp.argmax(jnp.where(now.left, climbers.heights, -jnp.inf))
        top = places[:, jnp.where(now.tried < named, now.tried, highest), None]
        now = _after_fit(terrain, probes, now, top, climbers.heights[highest - named] > lowest)
        done = now.kind == _Kind.DONE

        def parted() -> jax.Array:
            between = terrain.height(top + fractions * (climbers.places - top))
            return now.left & ~(between >= climbers.heights - _VALLEY)

        left = jax.lax.cond(done & (now.tried >= named), parted, lambda: now.left)
        return now._replace(left=left, tried=now.tried + done, kind=now.kind * ~done)

    def unfinished(now: _Search) -> jax.Array:
        return (any_of(now.left) | (now.tried < named)) & (now.tried < named + room)

    rows, zero = 1 + 2 * (room + named), jnp.int32(0)
    laws = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), broad)
    marks = jnp.asarray(np.where(np.arange(rows) == 0, np.inf, -np.inf), real())
    left, first = climbers.heights > -jnp.inf, (broad, jnp.zeros(()))
    start = _Search(
        _Table(laws, marks, marks), left, zero, zero, zero, first, broad, jnp.zeros(n), zero
    )
    end = jax.lax.while_loop(unfinished, fit_next, start)

    # With more summits than room, a fit to some would hide the rest behind even weights.
    crowded = (end.distinct > named + _CROWDED * room) & any_of(
        end.left & (climbers.heights > lowest)
    )
    return end.table.laws, end.table.log_masses > jnp.where(crowded, np.finfo(real()).max, -jnp.inf)


def pinpoints(terrain: Terrain) -> Law:
    """Ever narrower laws about each of the caller's points, for a singularity has no best fit."""
    ranges, n = terrain.ranges, len(terrain.points)
    centres = ranges.inverse(ranges.off_walls(terrain.points)).T[..., None]
    widths = jnp.asarray(np.tile(_PINPOINTS, len(centres)), real())
    roots = widths[:, None, None] * jnp.eye(n)
    centres = jnp.repeat(centres, len(_PINPOINTS), axis=0)
    inverses = jnp.eye(n) / widths[:, None, None]
    skew = Skew.none(centres)
    return Law(skew.low, skew, centres, roots, inverses, n * jnp.log(widths))


def _climbers(key: jax.Array, terrain: Terrain) -> Climbers:
    (centre, spread), (least, most) = terrain.broad, _START_SPREADS
    numbers = max(terrain.numbers, _STEP_NUMBERS * len(centre))
    count = power_of_two(_START_NUMBERS / numbers, *_STARTS)
    phases = draw_uniform(subkey(key, 0), (count,))
    offsets = spread * least * draw_normal(subkey(key, 1), (len(centre), count))

    two_sided = terrain.ranges.free | terrain.ranges.bounded

    def starts(step: jax.Array) -> jax.Array:
        spreads = (most / least) ** ((phases + _GOLDEN * step) % 1)
        shrinkage = jnp.where(two_sided & (step % 2 == 1), _INWARD**step, 1)
        return centre + offsets * spreads * shrinkage

    return climb(terrain.height, starts)


def _after_fit(
    terrain: Terrain, probes: jax.Array, now: _Search, top: jax.Array, high: jax.Array
) -> _Search:
    """With the next fit at the summit `top` made, and the one after it chosen.

    One that is `high`, and that no law covers, lies on a ridge even if it leads to a known law.
    """
    ranges, start = terrain.ranges, _start(terrain.ranges, now, top)
    is_first, on_ridge = now.kind == _Kind.NARROW, now.kind >= _Kind.UP

    def log_density(v: jax.Array) -> jax.Array:
        x, log_slopes = start.place(ranges, v)
        within = jnp.all((x >= ranges.lower) & (x <= ranges.upper), axis=0)
        return jnp.where(within, terrain.log_with_barrier(x), -jnp.inf) + log_slopes.sum(axis=0)

    fit = fit_normal(log_density, probes, start.centre, start.root, now.ridge * on_ridge)
    law = start.moved(fit.centre, fit.root)
    barrier = terrain.barrier(law.place(ranges, law.centre)[0])[0]
    log_mass = fit.log_mass - fit.log_growth + law.log_det - barrier
    log_mass = jnp.where(barrier > -jnp.inf, log_mass, -jnp.inf)
    table, is_new = now.table.entered(ranges, law, log_mass)

    z = law.standardised(ranges(top), top)[0]
    uncovered = high & (table.distances(ranges, ranges(top))[1:].min() > _ASKEW**2)
    askew = jnp.where(is_new, jnp.sum(z * z) > _ASKEW**2, uncovered)
    ridge = jnp.where(is_first, jnp.where(askew, z[:, 0] @ law.inverse, 0), now.ridge)
    first = select(is_first, (law, log_mass), now.first)
    onward = on_ridge & (log_mass > first[1] - _FADED) & (now.strides + 1 < _MOST_STRIDES)
    kind = jnp.where((now.kind == _Kind.WIDE) & ~ridge.any(), _Kind.DONE, now.kind + ~onward)
    distinct, last = now.distinct + (is_first & is_new), select(onward, law, first[0])
    strides = (now.strides + 1) * onward
    return _Search(table, now.left, now.tried, distinct, kind, first, last, ridge, strides)


def _start(ranges: RangeMap, now: _Search, top: jax.Array) -> Law:
    """Where the next fit begins. Only its coordinates, its centre and its root are meant."""
    root = _WIDER * epsilon() * (1 + jnp.abs(top)) * jnp.eye(len(top))
    point = now.last._replace(linear=jnp.zeros_like(ranges.free), centre=top, root=root)
    law = select(now.kind == _Kind.NARROW, point, now.last)._replace(skew=Skew.none(top))

    x, log_slopes = law.place(ranges, law.centre)
    slopes = jnp.exp(log_slopes) * jnp.where(law.linear, 1, jnp.sign(ranges.scale))
    deviations = jnp.linalg.norm(law.root, axis=1, keepdims=True) * jnp.abs(slopes)
    near = jnp.stack([x - ranges.lower, ranges.upper - x]) < _CLEAR * deviations
    near = jnp.where(ranges.scale < 0, near[::-1], near) & (now.kind == _Kind.STRAIGHT)
    linear = ranges.free | (~near.any(axis=0) & (now.kind == _Kind.STRAIGHT))
    root = law.root * jnp.where(linear, slopes, 1) * jnp.where(now.kind == _Kind.WIDE, _WIDER, 1)

    along = now.ridge @ root
    stride = _STRIDE * root @ along[:, None] / jnp.linalg.norm(along)
    stride = jnp.where(now.kind < _Kind.UP, 0, jnp.where(now.kind == _Kind.UP, stride, -stride))
    centre = jnp.where(linear, x, law.centre) + stride
    return law._replace(linear=linear, skew=Skew(centre, *near), centre=centre, root=root)
