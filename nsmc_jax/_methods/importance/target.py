"""What the search for modes ascends: a log density, with a barrier for the body.

Points are columns.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import GOLDEN, power_of_two
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import draw_normal, draw_uniform, subkey
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import PartPilot
from nsmc_jax._measures.normal import Normal
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._methods.importance.ascent import LogDensity, ascend, descend_to_boundary
from nsmc_jax._methods.ranges import RangeMap

# The numbers that all starts together may read in a step, and the limits on their count. The most
# starts miss a basin of probability 1/1000 in one run of 3,000.
_START_NUMBERS, _STARTS = 2**22, (256, 8192)
_STEP_NUMBERS = 32  # that a step itself reads for each coordinate, however cheap the integrand
_START_SPREADS = 0.2, 4.0  # each start's spread is log-uniform in this range, times the broad one's
_INWARD = 0.3  # to reach small scales too, every other start is shrunk by a power of this
# For an event: the coordinates of all starts, and the limits on their count. All but one in so many
# are moved outwards until they are inside, by this factor at a time and at most so often.
_EVENT_NUMBERS, _EVENT_STARTS = 2**17, (64, 1024)
_UNMOVED, _OUTWARD, _MOST_OUTWARD = 4, 1.2, 16
_TILT_BARRIER = 1.0  # the weight at which the fit to a small ball has its variance
# The broad component's standard deviation in u: between two bounds, where this makes it about
# uniform; on an unbounded range whose scale is known; and on one whose scale is only a guess.
_SPREAD_BOUNDED, _SPREAD_SCALED, _SPREAD_GUESSED = 1.8, 1.1, 2.5
_MOST_SHIFT = 14  # of its mean in u, which keeps it a millionth of the range from a bound
_RELAXED = 0.5  # the fraction of a component's mean slack below which its barrier is relaxed
_LEAST_SLACK = 1e-30  # for a constraint that is 0 inside


@dataclasses.dataclass(frozen=True)
class LogTarget:
    """A density over a body. The search has coordinates of its own."""

    log_size: LogDensity  # the log of the density's absolute value, also beyond the body
    # Rows of constraints, which are all at most 0 inside. A box has none, for it fills its ranges.
    constraints: Callable[[jax.Array], jax.Array] | None
    starts: int  # how many ascents a search makes

    def height(self, points: jax.Array) -> jax.Array:
        """What modes and valleys are judged by."""
        raise NotImplementedError

    def ascend(self, key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        """The ends of ascents from random starts, and their heights."""
        raise NotImplementedError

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


@dataclasses.dataclass(frozen=True)
class IntegrandTarget(LogTarget):
    """It is searched in the u of `ranges`."""

    ranges: RangeMap
    broad: tuple[jax.Array, jax.Array]  # a mean and deviations in u that cover the body
    points: jax.Array  # the caller's

    def height(self, u: jax.Array) -> jax.Array:
        """It omits the Jacobian of sinh, which would split a wide mode at 0."""
        x, log_jacobians = self.ranges(u), self.ranges.log_jacobians(u)
        log_jacobian = jnp.sum(jnp.where(self.ranges.free, 0, log_jacobians), axis=0)
        return self.log_size(x) + self.barrier(x) + log_jacobian

    def ascend(self, key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        (centre, spread), (least, most) = self.broad, _START_SPREADS
        phases = draw_uniform(subkey(key, 0), (count,))
        offsets = spread * least * draw_normal(subkey(key, 1), (len(centre), count))
        two_sided = self.ranges.free | self.ranges.bounded

        def starts(step: jax.Array) -> jax.Array:
            spreads = (most / least) ** ((phases + GOLDEN * step) % 1)
            shrinkage = jnp.where(two_sided & (step % 2 == 1), _INWARD**step, 1)
            return centre + offsets * spreads * shrinkage

        return ascend(self.height, starts)[:2]


@dataclasses.dataclass(frozen=True)
class EventTarget(LogTarget):
    """A standard normal density over a body. Its modes are the design points."""

    anchor: jax.Array  # a point of the body, perhaps, from which a small one is found

    @classmethod
    def of(cls, shape: Shape, normal: Normal) -> "EventTarget":
        def constraints(z: jax.Array) -> jax.Array:
            return map_lines(lambda z: shape.constraints(normal.frame.point(z)), shape.dim, z.T).T

        starts = power_of_two(_EVENT_NUMBERS / shape.dim, *_EVENT_STARTS)
        anchor = jnp.nan_to_num(normal.whiten(shape.anchor()), posinf=0, neginf=0)
        return cls(lambda z: -jnp.sum(z * z, axis=0) / 2, constraints, starts, anchor)

    def height(self, z: jax.Array) -> jax.Array:
        return self.log_within(z)

    def log_tilted(self, z: jax.Array) -> jax.Array:
        """For the probes of one component: the density, with a barrier on their mean level.

        Its fit is the exponential tilt by the level that puts that mean just inside. Such a tilt
        has about the moments of the event. A barrier on each probe would make it far too narrow.
        """
        assert self.constraints is not None
        slack = -self.constraints(z).max(axis=0).mean()
        return self.log_size(z) + _TILT_BARRIER * jnp.log(slack)

    def ascend(self, key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
        """Most start where a ray first meets the body, whatever the scale of its constraints."""
        assert self.constraints is not None
        draws, index = draw_normal(key, (len(self.anchor), count)), jnp.arange(count)

        def move_out(step: jax.Array, factors: jax.Array) -> jax.Array:
            enters = self.barrier(_OUTWARD**step * draws) > -jnp.inf
            return jnp.where(enters & (factors == 0), _OUTWARD**step, factors)

        factors = jax.lax.fori_loop(jnp.int32(0), _MOST_OUTWARD, move_out, jnp.zeros(count))
        starts = draws * jnp.where((factors > 0) & (index % _UNMOVED > 0), factors, 1)
        ends, inside = descend_to_boundary(self.constraints, starts.at[:, 0].set(self.anchor))
        return ends, jnp.where(inside, self.log_size(ends), -jnp.inf)


def log_target_of(part: Part, measure: Quadrature, part_pilot: PartPilot) -> IntegrandTarget:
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
    numbers = max(measure.evaluation_size, _STEP_NUMBERS * shape.dim)
    starts = power_of_two(_START_NUMBERS / numbers, *_STARTS)
    return IntegrandTarget(log_size, unless_box, starts, ranges, broad, points)


def origin_of(part: Part, part_pilot: PartPilot) -> jax.Array:
    """The pilot's origin. In an unbounded body that is no star it runs off, so 0 is used."""
    lost = part_pilot.unbounded & (part.shape.geometry != "star")
    return jnp.where(lost, 0, part_pilot.fitted.frame.origin)
