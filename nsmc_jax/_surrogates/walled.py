"""The surrogates for an integral and a Gaussian probability: a density within soft walls.

The walls stiffen until about half of the particles are inside the body. Before that, and whenever
too many have left again, nothing else changes.
"""

import math

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._bodies.traits import coordinate_bounds, has_constraints
from nsmc_jax._core.arrays import Array, quantiles
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Survey
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._status import Status, flag
from nsmc_jax._surrogates.base import Surrogate, Tempering, Terms, log_normal
from nsmc_jax._surrogates.ranges import RangeMap

_INSIDE = 0.4  # the least share of the particles that the walls must hold
# One change of stiffness parts the log weights at these two quantiles of the penalty by at most
# so much. They lie on both sides of `_INSIDE`, so that they differ while the walls are too soft.
_BULK, _MOST_PARTED = (0.15, 0.75), 1.5
_ORDINARY = 3  # deviations of the start, beyond which a NaN may be an overflow and is no fault
_ESCAPED = math.exp(25)  # times the map's scale: particles get so far only if the integral diverges
# It also diverges if, along the rays of this share of the particles, the mass per unit of ln ρ
# falls by less than this factor over so many times their distance.
_LASTING_SHARE, _LEAST_FALL, _FAR = 0.25, math.exp(2), 1e6


class GaussianSurrogate(Surrogate):
    """For a rare event, in whitened coordinates. The start is the Gaussian itself."""

    def __init__(self, part: Part, measure: Gaussian) -> None:
        self.shape, self.law = part.shape, measure.normal.law

    def terms(self, x: jax.Array) -> Terms:
        return Terms(log_normal(x), _wall_penalty(self.shape, self.law.point(x.T).T))

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        return _walls_first(now, terms.penalty)


class IntegrandSurrogate(Surrogate):
    """The size of an integrand, from a start that is spread over all of the body."""

    def __init__(self, part: Part, measure: Quadrature, survey: Survey) -> None:
        assert survey.rim is not None
        self.part, self.measure = part, measure
        self.lower, self.upper = coordinate_bounds(part.shape)
        # Fitting a frame to an unbounded body runs off to infinity, unless the origin is a star's.
        lost = survey.endless & (part.shape.geometry != "star")
        self.origin = jnp.where(lost, 0, survey.found.frame.origin)
        squares = (survey.frame.point(survey.rim) - self.origin).T ** 2
        extent = jnp.sqrt(weighted_mean(squares, ~jnp.isnan(squares) & ~survey.endless))
        self.map = RangeMap.around(self.origin, extent, self.lower, self.upper)
        self.log_constant = self.map.log_constant()

    @property
    def _soft_walls(self) -> bool:
        """A box needs none, for it is the map's range. A body without constraints has hard ones."""
        shape = self.part.shape
        return has_constraints(shape) and not (isinstance(shape, Facets) and shape.boxed)

    def point(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.map(y)

    def terms(self, x: jax.Array) -> Terms:
        shape, log_size = self.part.shape, self.measure.log_sizes(self.part, x.T)
        allowed = jnp.all((x >= self.lower[:, None]) & (x <= self.upper[:, None]), axis=0)
        if not has_constraints(shape):
            allowed &= jax.vmap(shape.inside, 1)(x)
        penalty = _wall_penalty(shape, x) if self._soft_walls else jnp.zeros_like(log_size)
        return Terms(_restricted(log_size, allowed), penalty)

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        if self._soft_walls:
            return _walls_first(now, terms.penalty)
        return Tempering(1 - now.power, jnp.zeros(())), now.power >= 1

    def inspect(self, first: jax.Array, last: jax.Array) -> tuple[Frame, Array]:
        """Rays start amid the peak, where the body allows it."""
        endless, base = ~self.map.bounded, self.map.base
        start, x = self.map(first)[0], self.map(last)[0]
        far = jnp.where(endless, base + _FAR * (x - base), x)
        # One evaluation, so that the integrand is compiled once.
        log_size, penalty = self.terms(jnp.hstack([x, far, start]))
        cuts = [x.shape[1], 2 * x.shape[1]]
        at_x, at_far, at_start = jnp.split(log_size, cuts)
        x_inside, far_inside, start_inside = jnp.split(penalty <= 0, cuts)

        ordinary = start_inside & jnp.all(jnp.abs(first) < _ORDINARY, axis=0)
        invalid = weighted_mean(~(at_start < jnp.inf), ordinary) > 0
        escaped = endless & (jnp.abs(x - base) > _ESCAPED * jnp.abs(self.map.scale))
        fall = at_x - at_far - endless.sum() * math.log(_FAR)
        lasting = endless.any() & far_inside & (fall < math.log(_LEAST_FALL))
        shares = weighted_mean(jnp.stack([escaped.any(axis=0), lasting]))
        diverges = (shares[0] > 0) | (shares[1] > _LASTING_SHARE)
        faults = flag(invalid, Status.INVALID) | flag(diverges, Status.UNBOUNDED)
        if self.part.shape.geometry != "convex":
            return Frame(self.origin), faults
        return Frame(weighted_mean(x, x_inside & (at_x != -jnp.inf))), faults


@jax.custom_jvp
def _restricted(log_size: jax.Array, allowed: jax.Array) -> jax.Array:
    """-inf where it is not `allowed`. The gradient is the same anywhere, and skips that test."""
    return jnp.where(allowed, log_size, -jnp.inf)


_restricted.defjvps(lambda change, *_: change, None)


def _wall_penalty(shape: Shape, x: jax.Array) -> jax.Array:
    excess = jnp.maximum(jax.vmap(shape.constraints, 1, 1)(x), 0)
    return jnp.sum(excess**2, axis=0) / 2


def _walls_first(now: Tempering, penalty: jax.Array) -> tuple[Tempering, jax.Array]:
    """A `next_change` that stiffens the walls if they hold too few, and else raises the power."""
    threshold, low, high = quantiles(penalty, _INSIDE, *_BULK)
    stiffer = jnp.where(threshold > 0, _MOST_PARTED / (high - low), 0)
    change = Tempering(jnp.where(threshold > 0, 0, 1 - now.power), stiffer)
    return change, (threshold <= 0) & (now.power >= 1)
