"""The normal components that are fitted at an integrand's modes."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, real, select
from nsmc_jax._core.random import subkey
from nsmc_jax._methods.importance.ascent import draw_probes, fit_normal
from nsmc_jax._methods.importance.mixture import Component, Skew
from nsmc_jax._methods.importance.modes import NEGLIGIBLE_LOG, find_modes
from nsmc_jax._methods.importance.target import IntegrandTarget
from nsmc_jax._methods.ranges import RangeMap

MAX_FITTED_DIM = 128  # dimensions; beyond them there is only the broad component
CAPACITY = 32  # the most modes that are fitted
_CROWDED = 3 / 4  # if a larger fraction of those prove distinct, the rest are taken to be so too
# A narrow fit starts this many times wider than the spacing of floats, and a wide fit this many
# times wider than the first fit.
_WIDER = 16
_CLEAR = 2.5  # a coordinate this many deviations from both bounds is also fitted without its map
_COARSE = 1e-3  # the rounding error from which a fit in u is not used
# A fit lies on a ridge, such as a banana or a funnel, if in some direction the gradient differs
# from its own by this mean square. That of a logistic distribution differs by a tenth as much.
_MISFIT = 0.25
# Further components follow the ridge in strides of so many deviations, until their mass is
# negligible, or for this many strides each way.
_STRIDE, _MOST_STRIDES = 2.0, 24
# The widths in u of the Cauchy components at a named point. Together they cover every scale.
_POINT_WIDTHS = 2.0**-3, 2.0**-7, 2.0**-11


class _FitKind(enum.IntEnum):
    """The fits that are made at each mode, in their order."""

    NARROW = 0  # starts at the mode itself, and widens
    LINEAR = 1  # in x, because the map bends a long, thin mode; but skewed where a bound is near
    WIDE = 2  # starts far too wide and narrows, which finds the slab of a spike-and-slab
    UP = 3  # along a ridge
    DOWN = 4  # and the other way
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


class _Fitting(NamedTuple):
    table: _ComponentTable
    tried: jax.Array  # how many modes have been fitted
    distinct: jax.Array  # how many of those were new
    # The rest concerns the present mode.
    kind: jax.Array  # of its next fit
    first: tuple[Component, jax.Array]  # its first component, and that one's log mass
    last: Component  # the component that the next fit starts from
    ridge: jax.Array  # the linear function that rises along its ridge, or 0
    strides: jax.Array  # along that ridge, so far


def fit_components(
    key: jax.Array, target: IntegrandTarget
) -> tuple[Component, jax.Array, jax.Array]:
    """Stacked components, which of them are in use, and whether there are too many modes.

    The first is the broad one. The caller's points are fitted before the modes.
    """
    ranges, (centre, spread), (n, named) = target.ranges, target.broad, target.points.shape
    skew = Skew.none(centre)
    broad = Component(skew.low, skew, centre, spread, 1 / spread, jnp.log(spread).sum())
    if n > MAX_FITTED_DIM:
        return jax.tree.map(lambda x: x[None], broad), jnp.ones(1, bool), jnp.bool_(False)
    broad = broad._replace(root=spread * jnp.eye(n), inverse=jnp.eye(n) / spread)
    modes, probes = find_modes(subkey(key, 0), target, CAPACITY), draw_probes(subkey(key, 1), n)
    points = jnp.hstack([ranges.inverse(ranges.inside_bounds(target.points)), modes.points])
    high = jnp.append(jnp.ones(named, bool), modes.heights > modes.heights[0] - NEGLIGIBLE_LOG)

    def fit_next(now: _Fitting) -> _Fitting:
        now = _after_fit(target, probes, now, points[:, now.tried, None], high[now.tried])
        done = now.kind == _FitKind.DONE
        return now._replace(tried=now.tried + done, kind=now.kind * ~done)

    rows, zero = 1 + 2 * (CAPACITY + named), jnp.int32(0)
    components = jax.tree.map(lambda x: jnp.broadcast_to(x, (rows, *x.shape)), broad)
    marks = jnp.asarray(np.where(np.arange(rows) == 0, np.inf, -np.inf), real())
    table, first = _ComponentTable(components, marks, marks), (broad, jnp.zeros(()))
    start = _Fitting(table, zero, zero, zero, first, broad, jnp.zeros(n), zero)
    end = jax.lax.while_loop(lambda now: now.tried < named + modes.found, fit_next, start)

    # If there are too many modes, only the broad component is used. A fit to some of them would
    # give even weights, and so hide the loss of the rest.
    crowded = (end.distinct > named + _CROWDED * CAPACITY) & modes.crowded
    least_mass = jnp.where(crowded, np.finfo(real()).max, -jnp.inf)
    return end.table.components, end.table.log_masses > least_mass, crowded


def point_components(target: IntegrandTarget) -> Component:
    """Ever narrower components at each of the caller's points, since a singularity has no width."""
    ranges, n = target.ranges, len(target.points)
    centres = ranges.inverse(ranges.inside_bounds(target.points)).T[..., None]
    widths = jnp.asarray(np.tile(_POINT_WIDTHS, len(centres)), real())
    roots = widths[:, None, None] * jnp.eye(n)
    centres = jnp.repeat(centres, len(_POINT_WIDTHS), axis=0)
    inverses = jnp.eye(n) / widths[:, None, None]
    skew = Skew.none(centres)
    return Component(skew.low, skew, centres, roots, inverses, n * jnp.log(widths))


def _after_fit(
    target: IntegrandTarget, probes: jax.Array, now: _Fitting, top: jax.Array, high: jax.Array
) -> _Fitting:
    """Make the next fit at the mode `top`, and choose the one after it.

    A ridge is followed only from a `high` mode that lies on no earlier one, while there is room.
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
    # In a very wide range u may not resolve a mode, which is then left to the fit in x.
    is_coarse = (component.rounding() > _COARSE) & (now.kind != _FitKind.LINEAR)
    table, is_new = now.table.entered(ranges, component, jnp.where(is_coarse, -jnp.inf, log_mass))

    squares, axes = jnp.linalg.eigh(jnp.nan_to_num(fit.misfit @ fit.misfit.T / probes.shape[1]))
    apart = now.table.distances(ranges, component.place(ranges, component.centre)[0])[1:].min()
    has_room = jnp.sum(table.log_masses > -jnp.inf) < CAPACITY
    follows = high & has_room & (apart > _STRIDE**2) & (squares[-1] > _MISFIT)
    ridge = jnp.where(is_first, jnp.where(follows, axes[:, -1] @ component.inverse, 0), now.ridge)
    first = select(is_first, (component, log_mass), now.first)
    onward = on_ridge & (log_mass > first[1] - NEGLIGIBLE_LOG) & (now.strides + 1 < _MOST_STRIDES)
    kind = jnp.where((now.kind == _FitKind.WIDE) & ~ridge.any(), _FitKind.DONE, now.kind + ~onward)
    distinct, last = (
        now.distinct + (is_first & (is_new | is_coarse)),
        select(onward, component, first[0]),
    )
    strides = (now.strides + 1) * onward
    return _Fitting(table, now.tried, distinct, kind, first, last, ridge, strides)


def _start(ranges: RangeMap, now: _Fitting, top: jax.Array) -> Component:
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
