"""Where an integrand's mass lies: a trial weighs the laws of its summits, and looks for faults."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon
from nsmc_jax._core.kernels import any_of, reduce_together
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import draw_normal, subkey
from nsmc_jax._methods.importance.mixture import Draws, Law, Mixture
from nsmc_jax._methods.importance.modes import fit_summits, pinpoints
from nsmc_jax._methods.importance.target import Terrain
from nsmc_jax._methods.ranges import at_wall, farthest, has_no_value, lost_at_walls
from nsmc_jax._status import Status, flag

_TRIAL = 2048  # points that weigh the laws
_NEGLIGIBLE = 1e-6  # a share of the mass for which a summit is dropped
_BROAD_SHARE, _TAIL_SHARE = 0.1, 0.1  # kept for the broad law, and for the summits' Cauchy laws
_ESCAPED, _LASTING = 0.05, 0.25  # shares of the mass that show a divergence; see `_divergence`
_LEAST_FALL = 4  # in the log
# A point is among the mass if the summits' normal laws have this share of its density.
_CORE = 1 / 50


class Found(NamedTuple):
    mixture: Mixture
    mean: jax.Array  # of the mass
    even: jax.Array  # the effective share of the trial's points
    lost: jax.Array  # the share of it that floats cannot resolve
    faults: jax.Array


def find_mass(key: jax.Array, terrain: Terrain, room: int) -> Found:
    """`room` is for so many summits, beside the caller's."""
    ranges, n = terrain.ranges, len(terrain.points)
    laws, live = fit_summits(subkey(key, 0), terrain, room)
    pins = pinpoints(terrain)
    kinds = jnp.vstack([jnp.outer(live, jnp.ones(2)), np.tile([0, 1], (len(pins.root), 1))])
    laws = jax.tree.map(lambda *rows: jnp.concatenate(rows), laws, pins) if pins.root.size else laws
    mixture, is_broad = Mixture(ranges, laws, kinds / kinds.sum()), np.arange(len(kinds)) == 0
    trial = mixture.draw(draw_normal(subkey(key, 2), (n + 1, _TRIAL)))
    sizes = terrain.log_within(trial.x)
    logs = jnp.where(sizes < jnp.inf, sizes - trial.log_density, -jnp.inf)
    top = logs[jnp.argmax(logs)]
    weights = jnp.where(logs > -jnp.inf, jnp.exp(logs - top), 0)
    total, squares = reduce_together((weights, weights**2))
    weights /= jnp.maximum(total, 1)
    masses = trial.responsibilities @ weights
    summits = ~is_broad & (masses.sum(axis=1) > _NEGLIGIBLE)
    shares = jnp.where((summits | is_broad)[:, None], masses, 0)
    shares += np.outer(is_broad, [_BROAD_SHARE, _BROAD_SHARE / 4])
    shares += jnp.outer(summits / jnp.maximum(summits.sum(), 1), jnp.array([0, _TAIL_SHARE]))
    mixture = mixture._replace(shares=shares / shares.sum())

    escaped, diverges = _divergence(terrain, trial.x, sizes, weights)
    lost = escaped + lost_at_walls(terrain.log_within, ranges, trial.x, weights)
    lost += jnp.sum(jnp.where(summits, masses.sum(axis=1) * jax.vmap(_rounding)(laws), 0))
    invalid = any_of(has_no_value(sizes, at_wall(ranges, trial.x)) & in_core(mixture, trial))
    faults = flag(invalid & ~diverges, Status.INVALID) | flag(diverges, Status.UNBOUNDED)
    even = total**2 / jnp.maximum(squares, 1) / _TRIAL
    return Found(mixture, weighted_mean(trial.x, weights), even, lost, faults)


def in_core(mixture: Mixture, draws: Draws) -> jax.Array:
    """Which points are among the mass. A NaN elsewhere is an overflow, and no fault."""
    summits = jnp.any(mixture.shares[1:, 0] > 0)
    cores = jnp.where(
        summits, draws.responsibilities[1:, 0].sum(axis=0), draws.responsibilities[0, 0]
    )
    return cores > _CORE


def _rounding(law: Law) -> jax.Array:
    """The relative error from the inverse, and from the grain of floats across the law's width."""
    steepness = epsilon() * jnp.abs(law.inverse).max(axis=0)
    grain = steepness * (jnp.abs(law.centre) + ~law.linear)[:, 0]
    return jnp.sum(steepness * jnp.abs(law.root).max(axis=1) + grain**2)


def _divergence(
    terrain: Terrain, x: jax.Array, sizes: jax.Array, weights: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The share of the mass that lies where cubes overflow, and whether the integral diverges.

    It does if that share is large, or if on many rays the mass per unit of ln ρ lasts that far.
    """
    ranges, horizon = terrain.ranges, math.exp(min(farthest() / 3, 100))
    offsets = jnp.where(ranges.bounded, 0, x - ranges.base)
    stretch = horizon / jnp.abs(offsets / ranges.scale).max(axis=0)
    far = terrain.log_within(jnp.where(ranges.bounded, x, ranges.base + stretch * offsets))
    fall = sizes - far - jnp.sum(~ranges.bounded) * jnp.log(stretch)
    lasts = (fall < _LEAST_FALL) & (far < jnp.inf)
    escaped, lasting = reduce_together([jnp.where(x, weights, 0) for x in (stretch < 1, lasts)])
    return escaped, (escaped > _ESCAPED) | (lasting > _LASTING)
