"""A smooth map from u on the real line onto the whole range of each coordinate x.

The bounds of a box are then never met, and a heavy tail in x is a light one in u.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import epsilon, real

# Two distances from a bound, in units of the least that floats resolve: the width of the band whose
# mass is extrapolated to the bound, and where the exponent of a singularity is measured.
_BAND, _READING = 2.0**14, 16.0
_MARGIN = 1e-4  # within this fraction of a range from its bound, a NaN is put down to underflow


def farthest() -> float:
    """The largest |u|, at which exp(-|u|) is still a normal float."""
    return -float(np.log(np.finfo(real()).tiny))


class RangeMap(NamedTuple):
    """A logistic between two bounds, exp from one, and otherwise sinh.

    Points are columns, and so is each field.
    """

    lower: jax.Array
    upper: jax.Array
    bounded: jax.Array  # whether it has two bounds
    free: jax.Array  # whether it has none
    base: jax.Array  # the lower bound, or else the upper one, or else the origin
    scale: jax.Array  # negative from an upper bound alone, and 1 where the bounds meet

    @classmethod
    def of(
        cls, lower: jax.Array, upper: jax.Array, origin: jax.Array, size: jax.Array
    ) -> "RangeMap":
        """`size` is the scale of an unbounded range."""
        has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
        bounded, free = has_lower & has_upper, ~has_lower & ~has_upper
        base = jnp.where(has_lower, lower, jnp.where(has_upper, upper, origin))
        width = jnp.where(upper > lower, upper - lower, 1)
        scale = jnp.where(bounded, width, jnp.where(has_upper, -size, size))
        return cls(*(row[:, None] for row in (lower, upper, bounded, free, base, scale)))

    def with_bounds(self, lower: jax.Array, upper: jax.Array) -> "RangeMap":
        """The map onto other ranges. Those that are unbounded keep their origin and scale."""
        return self.of(lower, upper, self.base[:, 0], jnp.abs(self.scale[:, 0]))

    def __call__(self, u: jax.Array) -> jax.Array:
        """Between two bounds x is measured from the nearer, so that mass at either is resolved."""
        # sinh is taken of |u|, for the derivative of a division by a tiny exp(u) would overflow.
        sign = jnp.where(self.free & (u < 0), -1, 1).astype(u.dtype)
        u = jnp.clip(sign * u, -farthest(), farthest())
        exp, above = jnp.exp(u), self.bounded & (u > 0)
        # All three maps are ratios in exp(u), so one division serves them.
        numerator = jnp.where(self.free, jnp.expm1(u), jnp.where(above, -1, exp))
        offset = numerator / jnp.where(self.free, exp, 1 + self.bounded * exp)
        offset *= sign * (1 + self.free * exp)
        return self.inside_bounds(jnp.where(above, self.upper, self.base) + self.scale * offset)

    def inverse(self, x: jax.Array) -> jax.Array:
        offset, rest = (x - self.base) / self.scale, (self.upper - x) / self.scale
        least = np.finfo(real()).tiny
        logit = jnp.log(jnp.maximum(offset, least) / jnp.where(self.bounded, rest + least, 1))
        return jnp.where(self.free, jnp.arcsinh(offset / 2), logit)

    def log_jacobians(self, u: jax.Array) -> jax.Array:
        """The log of |dx/du| for each coordinate."""
        size = jnp.abs(u)
        soft = jnp.log1p(jnp.exp(-size * jnp.where(self.free, 2, 1)))
        logs = jnp.where(self.free, size + soft, jnp.where(self.bounded, -size - 2 * soft, u))
        return logs + jnp.log(jnp.abs(self.scale))

    def inside_bounds(self, x: jax.Array, steps: float = 1) -> jax.Array:
        """`x`, kept from each bound by so many times the least distance that floats resolve."""
        bounds = jnp.stack([self.lower, self.upper])
        gaps = steps * (epsilon() * jnp.abs(bounds) + np.finfo(real()).tiny)
        gaps = jnp.where(jnp.isfinite(bounds), jnp.minimum(gaps, (bounds[1] - bounds[0]) / 2), 0)
        return jnp.clip(x, bounds[0] + gaps[0], bounds[1] - gaps[1])


def ranges_of_box(box: Shape) -> RangeMap:
    assert isinstance(box, Facets)
    return RangeMap.of(-box.b[box.dim :], box.b[: box.dim], jnp.zeros(box.dim), jnp.ones(box.dim))


def near_bound(ranges: RangeMap, x: jax.Array) -> jax.Array:
    """Which points are within the margin of a bound."""
    distance = jnp.minimum(x - ranges.lower, ranges.upper - x)
    return jnp.any(ranges.bounded & (distance > 0) & (distance < _MARGIN * ranges.scale), axis=0)


def has_no_value(sizes: jax.Array, near_bound: jax.Array) -> jax.Array:
    return (sizes == jnp.inf) | (jnp.isnan(sizes) & ~near_bound)


def lost_at_bounds(
    log_size: Callable[[jax.Array], jax.Array], ranges: RangeMap, x: jax.Array, weights: jax.Array
) -> jax.Array:
    """Twice the fraction of the mass that a singularity has nearer its bound than floats resolve.

    If the integrand goes as the distance to the power -p, that fraction is p / (B^(1 - p) - p)
    times the mass within B times the least distance.
    """
    banded = ranges.inside_bounds(x, _BAND)
    bound = jnp.where(banded > x, ranges.lower, ranges.upper)
    probes = (ranges.inside_bounds(bound, steps) for steps in (1, _READING))
    both = [jnp.where(banded != x, probe, x) for probe in probes]
    nearest, near = jnp.split(log_size(jnp.hstack(both)), 2)
    power = jnp.clip(jnp.nan_to_num((nearest - near) / math.log(_READING)), 0, 1)
    return 2 * weights @ (power / jnp.maximum(_BAND ** (1 - power) - power, epsilon()))
