"""The trial sample, which sets the shares of the mixture's components and looks for NaNs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import first_where
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import draw_normal, subkey
from nsmc_jax._methods.importance.components import fit_components, point_components
from nsmc_jax._methods.importance.mixture import Component, Mixture
from nsmc_jax._methods.importance.target import IntegrandTarget
from nsmc_jax._methods.points import is_stand_in
from nsmc_jax._methods.ranges import farthest, has_no_value, lost_at_bounds, near_bound
from nsmc_jax._status import Status, flag

TRIAL = 2048  # points
_NEGLIGIBLE = 1e-6  # the fraction of the mass below which a mode is dropped
_BROAD_SHARE, _TAIL_SHARE = 0.1, 0.1  # reserved for the broad component, and the modes' Cauchy ones
_ESCAPED, _LASTING = 0.05, 0.25  # fractions of the mass that show a divergence; see `_divergence`
_LEAST_FALL = 4  # the fall in the log of a ray's mass density below which it has not decayed


class Proposal(NamedTuple):
    mixture: Mixture
    broad: tuple[jax.Array, jax.Array]  # as in the target
    mean: jax.Array  # of the mass
    ess: jax.Array  # the trial's effective sample size, as a fraction
    lost: jax.Array  # the fraction of the mass that floats cannot resolve
    statuses: jax.Array
    nan_point: jax.Array  # one where there is mass but the integrand has no value, or else NaN


def fit_proposal(key: jax.Array, target: IntegrandTarget) -> Proposal:
    """Fit a mixture to the modes, and to the caller's points."""
    ranges, n = target.ranges, len(target.points)
    components, live, crowded = fit_components(subkey(key, 0), target)
    at_points = point_components(target)
    kinds = jnp.vstack([jnp.outer(live, jnp.ones(2)), np.tile([0, 1], (len(at_points.root), 1))])
    if at_points.root.size:
        components = jax.tree.map(lambda *rows: jnp.concatenate(rows), components, at_points)
    mixture, is_broad = (
        Mixture(ranges, components, kinds / kinds.sum(), crowded),
        np.arange(len(kinds)) == 0,
    )
    trial = mixture.draw(draw_normal(subkey(key, 2), (n + 1, TRIAL)))
    sizes = target.log_within(trial.x)
    logs = jnp.where(sizes < jnp.inf, sizes - trial.log_density, -jnp.inf)
    weights = jnp.where(logs > -jnp.inf, jnp.exp(logs - logs.max()), 0)
    total, squares = weights.sum(), jnp.sum(weights**2)
    weights /= jnp.maximum(total, 1)
    masses = jnp.where(weights > 0, jnp.exp(trial.logs - trial.log_density), 0) @ weights
    modes = ~is_broad & (masses.sum(axis=1) > _NEGLIGIBLE)
    shares = jnp.where((modes | is_broad)[:, None], masses, 0)
    shares += np.outer(is_broad, [_BROAD_SHARE, _BROAD_SHARE / 4])
    shares += jnp.outer(modes / jnp.maximum(modes.sum(), 1), jnp.array([0, _TAIL_SHARE]))
    mixture = mixture._replace(shares=shares / shares.sum())

    escaped, diverges = _divergence(target, trial.x, sizes, weights)
    lost = escaped + lost_at_bounds(target.log_within, ranges, trial.x, weights)
    lost += jnp.sum(
        jnp.where(modes, masses.sum(axis=1) * jax.vmap(Component.rounding)(components), 0)
    )
    invalid = has_no_value(sizes, near_bound(ranges, trial.x)) & mixture.in_core(trial)
    statuses = flag(invalid.any() & ~diverges, Status.INVALID) | flag(diverges, Status.UNBOUNDED)
    statuses |= flag(is_stand_in(logs.max()) & (logs.max() > -jnp.inf), Status.MISSED_PEAK)
    ess, mean = total**2 / jnp.maximum(squares, 1) / TRIAL, weighted_mean(trial.x, weights)
    return Proposal(mixture, target.broad, mean, ess, lost, statuses, first_where(invalid, trial.x))


def _divergence(
    target: IntegrandTarget, x: jax.Array, sizes: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The fraction of the mass that lies where x³ overflows, and whether the integral diverges.

    It diverges if that fraction is large, or if on many rays the mass per unit of ln ρ has not
    decayed by then.
    """
    ranges, horizon = target.ranges, math.exp(min(farthest() / 3, 100))
    offsets = jnp.where(ranges.bounded, 0, x - ranges.base)
    stretch = horizon / jnp.abs(offsets / ranges.scale).max(axis=0)
    far = target.log_within(jnp.where(ranges.bounded, x, ranges.base + stretch * offsets))
    fall = sizes - far - jnp.sum(~ranges.bounded) * jnp.log(stretch)
    lasts = (fall < _LEAST_FALL) & (far < jnp.inf)
    escaped, lasting = weights.sum(where=stretch < 1), weights.sum(where=lasts)
    return escaped, (escaped > _ESCAPED) | (lasting > _LASTING)
