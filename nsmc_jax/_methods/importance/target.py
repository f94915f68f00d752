"""The log target of the search for modes: an integrand's log, with a barrier for the body."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import PartPilot
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._methods.importance.ascent import LogDensity
from nsmc_jax._methods.ranges import RangeMap

# The broad component's standard deviation in u: between two bounds, where this makes it about
# uniform; on an unbounded range whose scale is known; and on one whose scale is only a guess.
_SPREAD_BOUNDED, _SPREAD_SCALED, _SPREAD_GUESSED = 1.8, 1.1, 2.5
_MOST_SHIFT = 14  # of its mean in u, which keeps it a millionth of the range from a bound
_RELAXED = 0.5  # the fraction of a component's mean slack below which its barrier is relaxed
_LEAST_SLACK = 1e-30  # for a constraint that is 0 inside


class LogTarget(NamedTuple):
    """An integrand over a body. Points are columns."""

    log_size: LogDensity  # the log of the integrand's absolute value, also beyond the body
    # Rows of constraints, which are all at most 0 inside. A box has none, for it fills its ranges.
    constraints: Callable[[jax.Array], jax.Array] | None
    ranges: RangeMap
    broad: tuple[jax.Array, jax.Array]  # a mean and deviations in u that cover the body
    points: jax.Array  # the caller's
    numbers: int  # that an evaluation reads

    def log_within(self, x: jax.Array) -> jax.Array:
        return jnp.where(self.barrier(x) > -jnp.inf, self.log_size(x), -jnp.inf)

    def barrier(self, x: jax.Array) -> jax.Array:
        """The log barrier. Added to the integrand's log, it moves a mode off the boundary.

        It does for any constraint what the Jacobian of `ranges` does for a coordinate's bound.
        """
        if self.constraints is None:
            return jnp.zeros(x.shape[1])
        slacks = _LEAST_SLACK - self.constraints(x)
        return jnp.where((slacks > 0).all(axis=0), jnp.log(slacks).sum(axis=0), -jnp.inf)

    def log_with_barrier(self, x: jax.Array) -> jax.Array:
        """The integrand's log plus a relaxed barrier, for probes that may cross the boundary.

        The columns are the probes of one component. Near the boundary and beyond it the barrier
        goes on as a parabola, and beyond it the integrand is evaluated at the probes' centre.
        """
        if self.constraints is None:
            return self.log_size(x)
        slacks = _LEAST_SLACK - self.constraints(x)
        centre, usual = (jax.lax.stop_gradient(y).mean(axis=1, keepdims=True) for y in (x, slacks))
        beyond = jnp.minimum(slacks / (_RELAXED * usual) - 1, 0)
        logs = jnp.log(jnp.maximum(slacks, _RELAXED * usual)) + beyond - beyond**2 / 2
        sizes = self.log_size(jnp.where((slacks > 0).all(axis=0), x, centre))
        return jnp.where((usual > 0).all(), sizes + logs.sum(axis=0), -jnp.inf)

    def in_u(self, u: jax.Array) -> jax.Array:
        """What is ascended. It omits the Jacobian of sinh, which would split a wide mode at 0."""
        x, log_jacobians = self.ranges(u), self.ranges.log_jacobians(u)
        log_jacobian = jnp.sum(jnp.where(self.ranges.free, 0, log_jacobians), axis=0)
        return self.log_size(x) + self.barrier(x) + log_jacobian


def log_target_of(part: Part, measure: Quadrature, part_pilot: PartPilot) -> LogTarget:
    """The log target of one part, with a broad component that is spread over all of it."""
    shape, origin = part.shape, origin_of(part, part_pilot)
    (lower, upper), extent = shape.coordinate_bounds(), jnp.zeros(shape.dim)
    if part_pilot.boundary_points is not None:
        squares = (part_pilot.frame.point(part_pilot.boundary_points) - origin).T ** 2
        extent = jnp.sqrt(weighted_mean(squares, ~jnp.isnan(squares) & ~part_pilot.unbounded))
    known, margin = extent > 0, jnp.minimum(origin - lower, upper - origin)
    size = jnp.where(known, jnp.where((margin > 0) & (margin < jnp.inf), margin, extent / 2), 1)
    ranges, known = RangeMap.of(lower, upper, origin, size), known[:, None]
    centre = ranges.inverse(ranges.inside_bounds(origin[:, None])).clip(-_MOST_SHIFT, _MOST_SHIFT)
    spread = jnp.where(known, _SPREAD_SCALED, _SPREAD_GUESSED)
    broad = jnp.where(known, centre, 0), jnp.where(ranges.bounded, _SPREAD_BOUNDED, spread)

    def constraints(x: jax.Array) -> jax.Array:
        if shape.traits.has_constraints:
            return map_lines(shape.constraints, shape.width, x.T).T
        return jnp.where(map_lines(shape.inside, shape.width, x.T), -1.0, jnp.inf)[None]

    def log_size(x: jax.Array) -> jax.Array:
        return measure.log_sizes(part, x.T)

    points = jax.vmap(lambda x: part.inner(Frame(x)).origin, out_axes=1)(measure.points)
    unless_box = None if shape.traits.is_box else constraints
    return LogTarget(log_size, unless_box, ranges, broad, points, measure.evaluation_size)


def origin_of(part: Part, part_pilot: PartPilot) -> jax.Array:
    """The pilot's origin. In an unbounded body that is no star it runs off, so 0 is used."""
    lost = part_pilot.unbounded & (part.shape.geometry != "star")
    return jnp.where(lost, 0, part_pilot.fitted.frame.origin)
