"""The proposal for a Gaussian probability: normal components at the design points.

A design point is a point of the body that is locally the most probable. In whitened coordinates a
standard normal about it suits a boundary that is nearly flat, in any dimension. Where little of
that would lie inside, a further component is fitted to the body. Points are columns.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, epsilon, power_of_two, select
from nsmc_jax._core.loops import if_needed
from nsmc_jax._core.random import draw_normal, subkey
from nsmc_jax._engine.interface import NO
from nsmc_jax._methods.importance.ascent import draw_probes, fit_normal
from nsmc_jax._methods.importance.components import MAX_FITTED_DIM
from nsmc_jax._methods.importance.modes import NEGLIGIBLE_LOG, find_modes
from nsmc_jax._methods.importance.proposal import TRIAL
from nsmc_jax._methods.importance.target import EventTarget

_STARTS_EACH = 8  # for each design point that there is capacity for, so that hardly any is missed
_FITTED_NUMBERS, _MOST_FITTED = 2**13, 32  # in the matrices of all fits, and the limit on them
# Of so many standard normal probes about a design point, this many lie inside a flat boundary.
_PROBES, _FLAT_HITS = 32, 8
_NARROWEST = 16  # a fit starts this many times wider than the spacing of floats
# The shares that are given out by the trial's masses, by the densities at the centres, and evenly.
_BY_MASS, _BY_DENSITY, _EVEN = 0.7, 0.2, 0.1
_REACH = 3  # the distance within which a standard normal's samples reach a design point


class DesignPoints(NamedTuple):
    """A mixture whose first components have `roots`. The others have unit covariance."""

    centres: jax.Array  # rows
    roots: jax.Array
    inverses: jax.Array
    log_dets: jax.Array
    shares: jax.Array
    crowded: Array = NO  # whether there were too many, so that only the last is in use

    def draw(self, y: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """From standard normal columns, whose last row picks a component.

        Returns the points, their log densities, and `log_ratios`.
        """
        edges, fitted = jnp.cumsum(self.shares), len(self.roots)
        pick = jax.lax.stop_gradient(jax.scipy.special.ndtr(y[-1]))
        slot = jnp.searchsorted(edges, jnp.clip(pick, epsilon(), 1 - epsilon()) * edges[-1])

        def place(z: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
            def placed() -> jax.Array:
                return jnp.where(slot == index, self.roots[index] @ y[:-1], z)

            return if_needed(self.shares[index] > 0, placed, z), None

        offsets = jax.lax.scan(place, y[:-1], jnp.arange(fitted))[0] if fitted else y[:-1]
        z = self.centres[slot].T + offsets
        ratios = self.log_ratios(z)
        log_normal = -jnp.sum(z * z, axis=0) / 2 - len(z) / 2 * math.log(2 * math.pi)
        return z, log_normal + jax.nn.logsumexp(ratios, axis=0), ratios

    def log_ratios(self, z: jax.Array) -> jax.Array:
        """For each component, the log of its share times its density over the standard normal's."""
        centres, fitted = self.centres[len(self.roots) :], len(self.roots)

        def of_fit(index: jax.Array) -> jax.Array:
            def ratio() -> jax.Array:
                own = self.inverses[index] @ (z - self.centres[index, :, None])
                return jnp.sum(z * z - own * own, axis=0) / 2 - self.log_dets[index]

            return if_needed(self.shares[index] > 0, ratio, 0 * z[0])

        shifted = centres @ z - jnp.sum(centres**2, axis=1, keepdims=True) / 2
        logs = jnp.vstack([jax.lax.map(of_fit, jnp.arange(fitted)), shifted]) if fitted else shifted
        return logs + jnp.log(self.shares)[:, None]

    def nearest(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """As `highest_uncovered` asks. With no design point in use, the last one covers all."""
        centres, used = self.centres[:-1], self.shares[:-1] > 0
        squares = jnp.sum(centres**2, axis=1, keepdims=True) - 2 * centres @ z
        nearest = centres[jnp.argmin(jnp.where(used[:, None], squares, jnp.inf), axis=0)].T
        return nearest, (jnp.linalg.norm(z - nearest, axis=0) < _REACH) | ~used.any()


class EventProposal(NamedTuple):
    mixture: DesignPoints
    ess: jax.Array  # the trial's effective sample size, as a fraction
    steepness: jax.Array  # 1 over the least width of the fitted components, weighted by their mass
    nan_point: None = None


def fit_design_points(key: jax.Array, target: EventTarget) -> EventProposal:
    """The last component is the standard normal itself. With too many modes it is the only one."""
    modes = find_modes(subkey(key, 0), target, target.starts // _STARTS_EACH)
    n, used = len(modes.points), (modes.heights > -jnp.inf) & ~modes.crowded
    probes = modes.points[..., None] + draw_normal(subkey(key, 1), (n, 1, _PROBES))
    hits = jnp.sum(target.barrier(probes.reshape(n, -1)).reshape(-1, _PROBES) > -jnp.inf, axis=1)
    capacity = min(power_of_two(_FITTED_NUMBERS / n**2, 1, _MOST_FITTED), len(used))
    curved = used & (hits < _FLAT_HITS)
    chosen = jnp.argsort(~curved)[: capacity * (n <= MAX_FITTED_DIM)]
    fits = _fit(subkey(key, 2), target, modes.points.T[chosen], curved[chosen])

    centres = jnp.vstack([fits.centres, modes.points.T * used[:, None], jnp.zeros(n)])
    live = jnp.r_[fits.shares > 0, used, True]
    heights = jnp.r_[modes.heights[chosen], modes.heights, -np.inf]
    by_density = jnp.nan_to_num(jax.nn.softmax(jnp.where(live, heights, -jnp.inf)))
    reserved = _BY_DENSITY * by_density + _EVEN * live / live.sum()
    mixture = fits._replace(
        centres=centres, shares=reserved / reserved.sum(), crowded=modes.crowded
    )

    z, _, ratios = mixture.draw(draw_normal(subkey(key, 3), (n + 1, TRIAL)))
    logs = jnp.where(target.barrier(z) > -jnp.inf, -jax.nn.logsumexp(ratios, axis=0), -jnp.inf)
    weights = jnp.nan_to_num(jax.nn.softmax(logs))
    masses = jax.nn.softmax(ratios, axis=0) @ weights
    shares = reserved + _BY_MASS * masses
    # A design point that no sample meets would be lost, and nothing would show it.
    unfitted = (used & (hits == 0)).at[chosen].min(~live[: len(chosen)])
    is_lost = jnp.any(unfitted & (modes.heights > modes.heights[0] - NEGLIGIBLE_LOG))
    ess = jnp.where(weights.any() & ~is_lost, 1 / jnp.sum(weights**2) / TRIAL, 0)
    steepness = masses[: len(chosen)] @ jnp.abs(fits.inverses).max(axis=(1, 2), initial=0)
    return EventProposal(mixture._replace(shares=shares / shares.sum()), ess, steepness)


def _fit(key: jax.Array, target: EventTarget, tops: jax.Array, wanted: jax.Array) -> DesignPoints:
    """Variational fits at some rows of design points. The share of one that failed is 0."""
    n = tops.shape[1]
    if not len(tops):
        matrices, numbers = jnp.zeros((0, n, n)), jnp.zeros(0)
        return DesignPoints(tops, matrices, matrices, numbers, numbers)
    probes, eye = draw_probes(key, n), jnp.eye(n)

    def fit(top: jax.Array) -> tuple[jax.Array, ...]:
        start = _NARROWEST * epsilon() * (1 + jnp.abs(top)) * eye
        found = fit_normal(target.log_tilted, probes, top[:, None], start, jnp.zeros(n))
        inverse, log_det = jnp.linalg.inv(found.root), jnp.linalg.slogdet(found.root)[1]
        return found.centre[:, 0], found.root, inverse, log_det, found.log_mass + inverse.sum()

    def if_wanted(row: tuple[jax.Array, jax.Array]) -> DesignPoints:
        none: tuple[jax.Array, ...] = row[0], eye, eye, jnp.zeros(()), jnp.full((), jnp.nan)
        found = if_needed(row[1], lambda: fit(row[0]), none)
        is_sound = row[1] & jnp.isfinite(found[-1])
        centre, root, inverse, log_det, _ = select(is_sound, found, none)
        return DesignPoints(centre, root, inverse, log_det, 1.0 * is_sound)

    return jax.lax.map(if_wanted, (tops, wanted))
