"""A monotone function V of a level function, which undoes the way that the level was written.

It is fitted on a few rays so that V(level(t·x)) ≈ n (t² − 1) / 2 for x on the boundary. That makes
exp(−V) exactly normal for any ellipsoid, and about the same for f, exp(f) − 1, tanh f and f³.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Shape

# Where V is read, in standard deviations of ln t from the boundary, which is node `_BOUNDARY`.
_NODES, _BOUNDARY = np.array([-6, -4, -2.5, -1, 0, 1, 2.5, 4, 6]), 4
_WIDEST = 0.12  # the limit on that deviation, which keeps t within a factor of 2
# A level like f³ is flat at the boundary, and a root of it is used. An estimated power is taken
# only if its log lies between these in size: a smaller one is curvature, and a larger one a jump.
_LOG_POWERS = 0.3, np.log(10)


class Ramp(NamedTuple):
    """V as a quadratic spline in a power of the level, which is linear beyond its outer nodes."""

    power: jax.Array
    first_slope: jax.Array
    # Columns, with a row for each interval between nodes. Over one, V' grows by its bend.
    starts: jax.Array
    widths: jax.Array
    bends: jax.Array
    offset: jax.Array | float = 0.0  # which makes V(0) = 0

    @classmethod
    def fit(cls, shape: Shape, origin: jax.Array, boundary_points: jax.Array) -> "Ramp":
        """`boundary_points` holds the offsets of boundary points as rows, or NaN."""
        n = shape.dim
        logs = _NODES * min((2 * n) ** -0.5, _WIDEST)
        # Two more readings, just outside the boundary, give the power.
        t = np.exp(np.r_[logs, logs[_BOUNDARY + 1] / 8, logs[_BOUNDARY + 1] / 4])
        levels = jax.lax.map(
            lambda t: level_of(shape, (origin + t * boundary_points).T), jnp.asarray(t)
        )
        levels, (near, twice) = jnp.split(jnp.nanmedian(levels, axis=1), [len(_NODES)])
        power = jnp.log(2) / jnp.log(twice / near)
        size = jnp.abs(jnp.log(power))
        power = jnp.where((size > _LOG_POWERS[0]) & (size < _LOG_POWERS[1]), power, 1)
        heights = _signed_power(jnp.where(_NODES == 0, 0, levels), power)
        slopes = np.diff(n / 2 * t[:-2] ** 2) / jnp.diff(heights)
        # Inside a thin body the level rises again, and far outside it may saturate.
        usable = (slopes > 0) & (slopes < jnp.inf) & (heights[1:] * np.sign(_NODES[1:]) >= 0)
        nodes = jax.lax.cummax(jnp.where(usable, heights[1:] + heights[:-1], -jnp.inf) / 2)
        slopes = jnp.where(usable, slopes, jnp.nan)
        widths, bends = jnp.diff(nodes), jnp.diff(slopes)
        bent = jnp.isfinite(bends) & (widths > 0)
        starts, widths, bends = (
            jnp.where(bent, x, other)[:, None]
            for x, other in ((nodes[:-1], 0), (widths, 1), (bends, 0))
        )
        first_slope = jnp.maximum(slopes[_BOUNDARY] - bends[:_BOUNDARY].sum(), 0)
        ramp = cls(power, first_slope, starts, widths, bends)
        return ramp._replace(offset=ramp(jnp.zeros(1)))

    def __call__(self, level: jax.Array) -> jax.Array:
        heights = _signed_power(level, self.power)
        beyond = jnp.maximum(heights - self.starts, 0)
        within = jnp.minimum(beyond, self.widths)
        areas = within**2 / (2 * self.widths) + (beyond - within)
        return self.first_slope * heights + jnp.sum(self.bends * areas, axis=0) - self.offset


def level_of(shape: Shape, x: jax.Array) -> jax.Array:
    """The largest constraint at each column of `x`."""
    return jax.vmap(shape.constraints, 1, 1)(x).max(axis=0)


def _signed_power(x: jax.Array, power: jax.Array) -> jax.Array:
    return jnp.where(power == 1, x, jnp.sign(x) * jnp.abs(jnp.where(x == 0, 1, x)) ** power)
