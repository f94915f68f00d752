"""The trial sample, which sets the shares of the mixture's components and looks for NaNs."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import draw_normal, subkey
from nsmc_jax._methods.importance.mixture import Component, Mixture, MixtureDraws
from nsmc_jax._methods.importance.modes import fit_modes, point_components
from nsmc_jax._methods.importance.target import LogTarget
from nsmc_jax._methods.ranges import farthest, has_no_value, lost_at_bounds, near_bound
from nsmc_jax._status import Status, flag

TRIAL = 2048  # points
_NEGLIGIBLE = 1e-6  # the fraction of the mass below which a mode is dropped
_BROAD_SHARE, _TAIL_SHARE = 0.1, 0.1  # reserved for the broad component, and the modes' Cauchy ones
_ESCAPED, _LASTING = 0.05, 0.25  # fractions of the mass that show a divergence; see `_divergence`
_LEAST_FALL = 4  # the fall in the log of a ray's mass density below which it has not decayed
# A point is in the core of the mass if the modes' normal components give this part of its density.
_CORE = 1 / 50


class Proposal(NamedTuple):
    mixture: Mixture
    mean: jax.Array  # of the mass
    ess: jax.Array  # the trial's effective sample size, as a fraction
    lost: jax.Array  # the fraction of the mass that floats cannot resolve
    statuses: jax.Array


def fit_proposal(key: jax.Array, target: LogTarget, capacity: int) -> Proposal:
    """Fit a mixture to at most `capacity` modes, and to the caller's points."""
    ranges, n = target.ranges, len(target.points)
    components, live = fit_modes(subkey(key, 0), target, capacity)
    at_points = point_components(target)
    kinds = jnp.vstack([jnp.outer(live, jnp.ones(2)), np.tile([0, 1], (len(at_points.root), 1))])
    if at_points.root.size:
        components = jax.tree.map(lambda *rows: jnp.concatenate(rows), components, at_points)
    mixture, is_broad = Mixture(ranges, components, kinds / kinds.sum()), np.arange(len(kinds)) == 0
    trial = mixture.draw(draw_normal(subkey(key, 2), (n + 1, TRIAL)))
    sizes = target.log_within(trial.x)
    logs = jnp.where(sizes < jnp.inf, sizes - trial.log_density, -jnp.inf)
    weights = jnp.where(logs > -jnp.inf, jnp.exp(logs - logs.max()), 0)
    total, squares = weights.sum(), jnp.sum(weights**2)
    weights /= jnp.maximum(total, 1)
    masses = trial.responsibilities @ weights
    modes = ~is_broad & (masses.sum(axis=1) > _NEGLIGIBLE)
    shares = jnp.where((modes | is_broad)[:, None], masses, 0)
    shares += np.outer(is_broad, [_BROAD_SHARE, _BROAD_SHARE / 4])
    shares += jnp.outer(modes / jnp.maximum(modes.sum(), 1), jnp.array([0, _TAIL_SHARE]))
    mixture = mixture._replace(shares=shares / shares.sum())

    escaped, diverges = _divergence(target, trial.x, sizes, weights)
    lost = escaped + lost_at_bounds(target.log_within, ranges, trial.x, weights)
    lost += jnp.sum(jnp.where(modes, masses.sum(axis=1) * jax.vmap(_rounding)(components), 0))
    invalid = jnp.any(has_no_value(sizes, near_bound(ranges, trial.x)) & in_core(mixture, trial))
    statuses = flag(invalid & ~diverges, Status.INVALID) | flag(diverges, Status.UNBOUNDED)
    ess = total**2 / jnp.maximum(squares, 1) / TRIAL
    return Proposal(mixture, weighted_mean(trial.x, weights), ess, lost, statuses)


def in_core(mixture: Mixture, draws: MixtureDraws) -> jax.Array:
    """Which points are in the core of the mass. A NaN elsewhere is an overflow, and not a fault."""
    normals, has_modes = draws.responsibilities[:, 0], jnp.any(mixture.shares[1:, 0] > 0)
    return jnp.where(has_modes, normals[1:].sum(axis=0), normals[0]) > _CORE


def _rounding(component: Component) -> jax.Array:
    """The relative error from the inverse, and from the spacing of floats across a component."""
    steepness = epsilon() * jnp.abs(component.inverse).max(axis=0)
    spacing = steepness * (jnp.abs(component.centre) + ~component.linear)[:, 0]
    return jnp.sum(steepness * jnp.abs(component.root).max(axis=1) + spacing**2)


def _divergence(
    target: LogTarget, x: jax.Array, sizes: jax.Array, weights: jax.Array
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
