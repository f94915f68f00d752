"""The search for an integrand's modes, and the normal components that are fitted to them."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, power_of_two, real, select
from nsmc_jax._core.random import draw_normal, draw_uniform, subkey
from nsmc_jax._methods.importance.ascent import Ascents, ascend, draw_probes, fit_normal
from nsmc_jax._methods.importance.mixture import Component, Skew
from nsmc_jax._methods.importance.target import LogTarget
from nsmc_jax._methods.ranges import RangeMap

MAX_FITTED_DIM = 128  # dimensions; beyond them there is only the broad component
# The numbers that all starts together may read in a step, and the limits on their count. The most
# starts miss a basin of probability 1/1000 in one run of 3,000.
_START_NUMBERS, _STARTS = 2**22, (256, 8192)
_STEP_NUMBERS = 32  # that a step itself reads for each coordinate, however cheap the integrand
_START_SPREADS = 0.2, 4.0  # each start's spread is log-uniform in this range, times the broad one's
_GOLDEN = (5**0.5 - 1) / 2  # the number whose multiples are most evenly spread modulo 1
_INWARD = 0.3  # to reach small scales too, every other start is shrunk by a power of this
_CROWDED = 3 / 4  # if a larger fraction of the tries finds new modes, the rest are taken as new too
_VALLEY = 1.0  # the least dip in the log density between two separate modes
# A narrow fit starts this many times wider than the spacing of floats, and a wide fit this many
# times wider than the first fit.
_WIDER = 16
_CLEAR = 2.5  # a coordinate this many deviations from both bounds is also fitted without its map
# A mode that is this many standard deviations from its own component is taken for the end of a
# ridge, such as the neck of a funnel.
_OFF_CENTRE = 3.0
# Further components follow the ridge in strides of so many deviations, until their log mass is this
# far below the first one's, or for this many strides each way.
_STRIDE, _NEGLIGIBLE_LOG, _MOST_STRIDES = 2.0, 7.0, 12
# The widths in u of the Cauchy components at a named point. Together they cover every scale.
_POINT_WIDTHS = 2.0**-3, 2.0**-7, 2.0**-11


class _FitKind(enum.IntEnum):
    """The fits that are made at each mode, in their order."""

    NARROW = 0  # starts at the mode itself, and widens
    LINEAR = 1  # in x, because the map bends a long, thin mode; but skewed where a bound is near
    WIDE = 2  # starts far too wide and narrows, which finds the slab of a spike-and-slab
    UP = 3  # along a ridge towards the mode
    DOWN = 4  # and away from it
    DONE = 5


class _ComponentTable(NamedTuple):
    """The components so far, stacked. A row that is not in use has no mass."""

    components: Component
    log_masses: jax.Array
    log_volumes: jax.Array  # in x

    def distances(self, ranges: RangeMap, x: jax.Array) -> jax.Array:
        """The squared Mahalanobis distance of a point from each component."""
        squares = jnp.sum(self.components.standardised(x, ranges.inverse(x))[0] ** 2, axis=(1, 2))
        return jnp.where(self.log_masses > -jnp.inf, squares, jnp.inf)

    def entered(
        self, ranges: RangeMap, component: Component, log_mass: jax.Array
    ) -> tuple["_ComponentTable", jax.Array]:
        """The table with a component entered, and whether that was new.

        A duplicate replaces its twin, and a new component the row of least mass, if it has more.
        """
        x, log_jacobians = component.place(ranges, component.centre)
        log_volume = component.log_det + log_jacobians.sum()
        apart = self.distances(ranges, x)
        same = (apart < 1) & (jnp.abs(self.log_volumes - log_volume) < 1)
        same &= np.arange(len(apart)) > 0  # The broad component is never replaced.
        row = jnp.argmin(jnp.where(same, -jnp.inf, jnp.nan_to_num(self.log_masses)))
        finite = jnp.isfinite(component.inverse.sum() + log_volume)
        kept = finite & (log_mass > self.log_masses[row])
        entry = _ComponentTable(component, log_mass, log_volume)
        table = jax.tree.map(lambda old, new: old.at[row].set(new), self, entry)
        return select(kept, table, self), kept & ~same[row]


class _ModeSearch(NamedTuple):
    table: _ComponentTable
    left: jax.Array  # which ascents may have ended at a mode that has no component yet
    tried: jax.Array  # how many modes have been fitted
    distinct: jax.Array  # how many of those were new
    # The rest concerns the present mode.
    kind: jax.Array  # of its next fit
    first: tuple[Component, jax.Array]  # its first component, and that one's log mass
    last: Component  # the component that the next fit starts from
    ridge: jax.Array  # the linear function that rises along its ridge, or 0
    strides: jax.Array  # along that ridge, so far


def fit_modes(key: jax.Array, target: LogTarget, capacity: int) -> tuple[Component, jax.Array]:
    """Stacked components, of which the first is the broad one, and which of them are in use.

    The caller's points are fitted first. Then, up to `capacity` times, comes the highest end of an
    ascent that a valley separates from the modes before it.
    """
    ranges, (centre, spread), (n, named) = target.ranges, target.broad, target.points.shape
    skew = Skew.none(centre)
    broad = Component(skew.low, skew, centre, spread, 1 / spread, jnp.log(spread).sum())
    if n > MAX_FITTED_DIM:
        return jax.tree.map(lambda x: x[None], broad), jnp.ones(1, bool)
    broad = broad._replace(root=spread * jnp.eye(n), inverse=jnp.eye(n) / spread)
    ascents = _ascend_from_starts(subkey(key, 0), target)
    points = jnp.hstack([ranges.inverse(ranges.inside_bounds(target.points)), ascents.points])
    fractions = (1 + 2 * draw_uniform(subkey(key, 1), ascents.heights.shape)) / 4
    probes = draw_probes(subkey(key, 2), n)
    lowest = ascents.heights.max() - _NEGLIGIBLE_LOG

    def fit_next(now: _ModeSearch) -> _ModeSearch:
        highest = named + jnp.argmax(jnp.where(now.left, ascents.heights, -jnp.inf))
        top = points[:, jnp.where(now.tried < named, now.tried, highest), None]
        now = _after_fit(target, probes, now, top, ascents.heights[highest - named] > lowest)
        done = now.kind == _FitKind.DONE

        def separated() -> jax.Array:
            between = target.in_u(top + fractions * (ascents.points - top))
            return now.left & ~(between >= ascents.heights - _VALLEY)

        left = jax.lax.cond(done & (now.tried >= named), separated, lambda: now.left)
        return now._replace(left=left, tried=now.tried + done, kind=now.kind * ~done)

    def unfinished(now: _ModeSearch) -> jax.Array:
        return (now.left.any() | (now.tried < named)) & (now.tried < named + capacity)

    rows, zero = 1 + 2 * (capacity + named), jnp.int32(0)
    components = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), broad)
    marks = jnp.asarray(np.where(np.arange(rows) == 0, np.inf, -np.inf), real())
    left, first = ascents.heights > -jnp.inf, (broad, jnp.zeros(()))
    table = _ComponentTable(components, marks, marks)
    start = _ModeSearch(table, left, zero, zero, zero, first, broad, jnp.zeros(n), zero)
    end = jax.lax.while_loop(unfinished, fit_next, start)

    # If there are too many modes, only the broad component is used. A fit to some of them would
    # give even weights, and so hide the loss of the rest.
    remaining = jnp.any(end.left & (ascents.heights > lowest))
    crowded = (end.distinct > named + _CROWDED * capacity) & remaining
    least_mass = jnp.where(crowded, np.finfo(real()).max, -jnp.inf)
    return end.table.components, end.table.log_masses > least_mass


def point_components(target: LogTarget) -> Component:
    """Ever narrower components at each of the caller's points, since a singularity has no width."""
    ranges, n = target.ranges, len(target.points)
    centres = ranges.inverse(ranges.inside_bounds(target.points)).T[..., None]
    widths = jnp.asarray(np.tile(_POINT_WIDTHS, len(centres)), real())
    roots = widths[:, None, None] * jnp.eye(n)
    centres = jnp.repeat(centres, len(_POINT_WIDTHS), axis=0)
    inverses = jnp.eye(n) / widths[:, None, None]
    skew = Skew.none(centres)
    return Component(skew.low, skew, centres, roots, inverses, n * jnp.log(widths))


def _ascend_from_starts(key: jax.Array, target: LogTarget) -> Ascents:
    (centre, spread), (least, most) = target.broad, _START_SPREADS
    numbers = max(target.numbers, _STEP_NUMBERS * len(centre))
    count = power_of_two(_START_NUMBERS / numbers, *_STARTS)
    phases = draw_uniform(subkey(key, 0), (count,))
    offsets = spread * least * draw_normal(subkey(key, 1), (len(centre), count))

    two_sided = target.ranges.free | target.ranges.bounded

    def starts(step: jax.Array) -> jax.Array:
        spreads = (most / least) ** ((phases + _GOLDEN * step) % 1)
        shrinkage = jnp.where(two_sided & (step % 2 == 1), _INWARD**step, 1)
        return centre + offsets * spreads * shrinkage

    return ascend(target.in_u, starts)


def _after_fit(
    target: LogTarget, probes: jax.Array, now: _ModeSearch, top: jax.Array, high: jax.Array
) -> _ModeSearch:
    """Make the next fit at the mode `top`, and choose the one after it.

    If the mode is `high` and no component covers it, it lies on a ridge even when its fit only
    duplicates a known component.
    """
    ranges, start = target.ranges, _start(target.ranges, now, top)
    is_first, on_ridge = now.kind == _FitKind.NARROW, now.kind >= _FitKind.UP

    def log_density(v: jax.Array) -> jax.Array:
        x, log_jacobians = start.place(ranges, v)
        within = jnp.all((x >= ranges.lower) & (x <= ranges.upper), axis=0)
        return jnp.where(within, target.log_with_barrier(x), -jnp.inf) + log_jacobians.sum(axis=0)

    fit = fit_normal(log_density, probes, start.centre, start.root, now.ridge * on_ridge)
    component = start.moved(fit.centre, fit.root)
    barrier = target.barrier(component.place(ranges, component.centre)[0])[0]
    log_mass = fit.log_mass - fit.log_growth + component.log_det - barrier
    log_mass = jnp.where(barrier > -jnp.inf, log_mass, -jnp.inf)
    table, is_new = now.table.entered(ranges, component, log_mass)

    z = component.standardised(ranges(top), top)[0]
    uncovered = high & (table.distances(ranges, ranges(top))[1:].min() > _OFF_CENTRE**2)
    off_centre = jnp.where(is_new, jnp.sum(z * z) > _OFF_CENTRE**2, uncovered)
    ridge = jnp.where(is_first, jnp.where(off_centre, z[:, 0] @ component.inverse, 0), now.ridge)
    first = select(is_first, (component, log_mass), now.first)
    onward = on_ridge & (log_mass > first[1] - _NEGLIGIBLE_LOG) & (now.strides + 1 < _MOST_STRIDES)
    kind = jnp.where((now.kind == _FitKind.WIDE) & ~ridge.any(), _FitKind.DONE, now.kind + ~onward)
    distinct, last = now.distinct + (is_first & is_new), select(onward, component, first[0])
    strides = (now.strides + 1) * onward
    return _ModeSearch(table, now.left, now.tried, distinct, kind, first, last, ridge, strides)


def _start(ranges: RangeMap, now: _ModeSearch, top: jax.Array) -> Component:
    """Where the next fit begins. Only its coordinates, its centre and its root are valid."""
    root = _WIDER * epsilon() * (1 + jnp.abs(top)) * jnp.eye(len(top))
    point = now.last._replace(linear=jnp.zeros_like(ranges.free), centre=top, root=root)
    component = select(now.kind == _FitKind.NARROW, point, now.last)._replace(skew=Skew.none(top))

    x, log_jacobians = component.place(ranges, component.centre)
    dx_dv = jnp.exp(log_jacobians) * jnp.where(component.linear, 1, jnp.sign(ranges.scale))
    deviations = jnp.linalg.norm(component.root, axis=1, keepdims=True) * jnp.abs(dx_dv)
    near = jnp.stack([x - ranges.lower, ranges.upper - x]) < _CLEAR * deviations
    near = jnp.where(ranges.scale < 0, near[::-1], near) & (now.kind == _FitKind.LINEAR)
    linear = ranges.free | (~near.any(axis=0) & (now.kind == _FitKind.LINEAR))
    widening = jnp.where(now.kind == _FitKind.WIDE, _WIDER, 1)
    root = component.root * jnp.where(linear, dx_dv, 1) * widening

    along = now.ridge @ root
    stride = _STRIDE * root @ along[:, None] / jnp.linalg.norm(along)
    stride = jnp.select([now.kind == _FitKind.UP, now.kind > _FitKind.UP], [stride, -stride])
    centre = jnp.where(linear, x, component.centre) + stride
    return component._replace(linear=linear, skew=Skew(centre, *near), centre=centre, root=root)
