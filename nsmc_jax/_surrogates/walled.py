"""The surrogates for an integral and a Gaussian probability: a density within soft walls.

The walls stiffen until about half of the particles are inside the body. Before that, and whenever
too many have left again, nothing else changes.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._bodies.traits import (
    coordinate_bounds,
    has_constraints,
)
from nsmc_jax._core.arrays import quantiles
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Survey
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._status import Status, flag
from nsmc_jax._surrogates.base import Stage, Surrogate, Terms

_INSIDE = 0.4  # the least share of the particles
# In y, where x grows like exp |y|: particles beyond the first show that the integral diverges.
_ESCAPED, _FARTHEST = 25.0, 35.0
_FAR = 1e6  # times a particle's distance, by which its ray's mass must have died away


class _Walled(Surrogate):
    def heading(self, stage: Stage, terms: Terms) -> tuple[Stage, jax.Array]:
        low, inner, high = quantiles(terms.penalty, 0.15, _INSIDE, 0.75)
        left = jnp.where(inner > 0, 0, 1 - stage.share)
        return Stage(left, jnp.where(inner > 0, 1.5 / (high - low), 0)), (inner <= 0) & (left <= 0)

    @staticmethod
    def _squared_excess(walls: jax.Array) -> jax.Array:
        return jnp.sum(jnp.maximum(walls, 0) ** 2, axis=0) / 2


class Tail(_Walled):
    """A rare event, in whitened coordinates. The start is the Gaussian itself."""

    def __init__(self, part: Part, measure: Gaussian) -> None:
        self.shape, self.law = part.shape, measure.normal.law

    def point(self, y: jax.Array) -> tuple[jax.Array, Any]:
        return y, 0.0

    def log_size(self, x: jax.Array) -> Any:
        return -jnp.sum(x * x + math.log(2 * math.pi), axis=0) / 2

    def penalty(self, x: jax.Array) -> jax.Array:
        return self._squared_excess(jax.vmap(self.shape.constraints, 1, 1)(self.law.point(x.T).T))

    def terms(self, y: jax.Array) -> Terms:
        return Terms(jnp.zeros(y.shape[1]), self.penalty(y))

    def log_offset(self, dim: int) -> Any:
        return 0.0

    def rays(self, x: jax.Array) -> Frame:
        return Frame(jnp.zeros(len(x)))


class Peak(_Walled):
    """The size of an integrand, from a start that is spread over all of the body.

    Each coordinate is mapped onto its whole range, so that the walls of a box are never met, and
    a heavy tail in x is a light one in y.
    """

    def __init__(self, part: Part, measure: Quadrature, survey: Survey) -> None:
        self.part, self.measure, shape = part, measure, part.shape
        self.lower, self.upper = coordinate_bounds(shape)
        endless = survey.endless
        rim = survey.frame.point(survey.rim)
        # Fitting a frame to an unbounded body runs off to infinity, unless the origin is a star's.
        self.origin = jnp.where(endless & (shape.geometry != "star"), 0, survey.found.frame.origin)
        reach = jnp.sqrt(jnp.nanmean((rim - self.origin) ** 2, axis=0))
        known = ~endless & (reach > 0)
        room = jnp.minimum(self.origin - self.lower, self.upper - self.origin)
        one_sided = jnp.isfinite(self.lower) != jnp.isfinite(self.upper)
        # The distance from the one wall at y = 0, or where there is none, the slope there.
        self.scale = jnp.where(known, jnp.where(one_sided & (room > 0), room, reach), 1)
        width = self.upper - self.lower
        place = jnp.clip((self.origin - self.lower) / width, 1e-6, 1 - 1e-6)
        self.shift = jnp.where(jnp.isfinite(width) & known, jnp.log(place / (1 - place)), 0)
        self.spread = jnp.where(jnp.isfinite(width), 1.8, jnp.where(known, 1.1, 2.5))

    def point(self, y: jax.Array) -> tuple[jax.Array, Any]:
        lower, upper, origin, scale, shift, spread = (
            x[:, None]
            for x in (self.lower, self.upper, self.origin, self.scale, self.shift, self.spread)
        )
        below, above = jnp.isfinite(lower), jnp.isfinite(upper)
        lower, upper = jnp.where(below, lower, 0), jnp.where(above, upper, 0)
        u = shift + spread * y
        grown = jnp.exp(jnp.clip(u, -_FARTHEST, _FARTHEST))
        inverse = 1 / (grown + (below & above))
        # Between two walls, from the nearer one, so that a peak against either is resolved.
        between = jnp.where(u < 0, lower, upper) + (upper - lower) * inverse * jnp.where(
            u < 0, grown, -1
        )
        cases = [below & above, below, above]
        x = jnp.select(
            cases,
            [between, lower + scale * grown, upper - scale * inverse],
            origin + scale * (grown - inverse) / 2,
        )
        slope = jnp.select(cases, [grown * inverse**2, grown, inverse], (grown + inverse) / 2)
        return x, jnp.sum(jnp.where(jnp.abs(u) < _FARTHEST, jnp.log(slope), -jnp.inf), axis=0)

    def log_constant(self) -> Any:
        width = self.upper - self.lower
        return jnp.log(jnp.where(jnp.isfinite(width), width, self.scale) * self.spread).sum()

    def log_size(self, x: jax.Array) -> Any:
        size = self.measure.log_sizes(self.part, x.T)
        return (
            size if has_constraints(self.part.shape) else jnp.where(self._inside(x), size, -jnp.inf)
        )

    def penalty(self, x: jax.Array) -> jax.Array:
        if not has_constraints(self.part.shape):
            return jnp.zeros(x.shape[1])
        return self._squared_excess(jax.vmap(self.part.shape.constraints, 1, 1)(x))

    def log_density(self, x: jax.Array, stiffness: jax.Array) -> jax.Array:
        """There is none beyond the range of the map, though no wall says so."""
        mapped = jnp.all((x >= self.lower[:, None]) & (x <= self.upper[:, None]), axis=0)
        return jnp.where(mapped, super().log_density(x, stiffness), -jnp.inf)

    def _inside(self, x: jax.Array) -> jax.Array:
        return jax.vmap(self.part.shape.inside, 1)(x)

    def rays(self, x: jax.Array) -> Frame:
        """From amid the peak, where the body allows it."""
        if self.part.shape.geometry != "convex":
            return Frame(self.origin)
        return Frame(x.mean(axis=1, where=self._inside(x)))

    def faults(self, first: jax.Array, last: jax.Array) -> Any:
        start, (x, _) = self.point(first)[0], self.point(last)
        spoilt = ~(self.measure.log_sizes(self.part, start.T) < jnp.inf)
        spoilt &= self._inside(start) & jnp.all(jnp.abs(first) < 3, axis=0)
        free = ~jnp.isfinite(self.upper - self.lower)[:, None]
        middle = jnp.where(
            jnp.isfinite(self.lower), self.lower, jnp.minimum(self.upper, self.origin)
        )
        escaped = free & (jnp.abs(x - middle[:, None]) > self.scale[:, None] * math.exp(_ESCAPED))
        far = jnp.where(free, middle[:, None] + _FAR * (x - middle[:, None]), x)
        growth = self.log_size(far) - self.log_size(x) + free.sum() * math.log(_FAR)
        lasting = free.any() & (jnp.mean(self._inside(far) & (growth > -2)) > 0.25)
        return flag(spoilt.any(), Status.INVALID) | flag(escaped.any() | lasting, Status.UNBOUNDED)
