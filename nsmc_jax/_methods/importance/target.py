"""An integrand over a body, as the search for its summits sees it."""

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

# The broad law's deviation in u: between two walls, where that makes it about uniform; on an
# endless range whose scale is known; and on one whose scale is a guess, and may be far off.
_SPREAD_BOUNDED, _SPREAD_SCALED, _SPREAD_GUESSED = 1.8, 1.1, 2.5
_MOST_SHIFT = 14  # of its mean in u, which keeps it a millionth of the range from a wall
_RELAXED = 0.5  # the share of a law's mean slack below which its barrier is relaxed
_LEAST_SLACK = 1e-30  # for a constraint that is 0 inside


class Terrain(NamedTuple):
    """An integrand over a body. Points are columns."""

    log_size: LogDensity  # of the integrand, also beyond the body
    # Rows of constraints, which are all at most 0 inside. A box has none, for it fills its ranges.
    walls: Callable[[jax.Array], jax.Array] | None
    ranges: RangeMap
    broad: tuple[jax.Array, jax.Array]  # a mean and deviations in u that cover the body
    points: jax.Array  # the caller's
    numbers: int  # that an evaluation reads

    def log_within(self, x: jax.Array) -> jax.Array:
        return jnp.where(self.barrier(x) > -jnp.inf, self.log_size(x), -jnp.inf)

    def barrier(self, x: jax.Array) -> jax.Array:
        """The logs of the slacks. Added to the integrand's, they part a summit from a wall.

        They do for any wall what the slope of the ranges' map does for a coordinate's limit.
        """
        if self.walls is None:
            return jnp.zeros(x.shape[1])
        slacks = _LEAST_SLACK - self.walls(x)
        return jnp.where((slacks > 0).all(axis=0), jnp.log(slacks).sum(axis=0), -jnp.inf)

    def log_with_barrier(self, x: jax.Array) -> jax.Array:
        """The integrand's log and the barrier, for the probes of one law, which may cross a wall.

        Near it and beyond, the barrier goes on as a parabola, and the integrand is the centre's.
        """
        if self.walls is None:
            return self.log_size(x)
        slacks = _LEAST_SLACK - self.walls(x)
        centre, usual = (jax.lax.stop_gradient(y).mean(axis=1, keepdims=True) for y in (x, slacks))
        beyond = jnp.minimum(slacks / (_RELAXED * usual) - 1, 0)
        logs = jnp.log(jnp.maximum(slacks, _RELAXED * usual)) + beyond - beyond**2 / 2
        sizes = self.log_size(jnp.where((slacks > 0).all(axis=0), x, centre))
        return jnp.where((usual > 0).all(), sizes + logs.sum(axis=0), -jnp.inf)

    def log_slope(self, u: jax.Array) -> jax.Array:
        """Without that of sinh, which would split a wide peak about the origin in two."""
        return jnp.sum(jnp.where(self.ranges.free, 0, self.ranges.log_slopes(u)), axis=0)

    def height(self, u: jax.Array) -> jax.Array:
        x = self.ranges(u)
        return self.log_size(x) + self.barrier(x) + self.log_slope(u)


def terrain_of(part: Part, measure: Quadrature, part_pilot: PartPilot) -> Terrain:
    """With a broad law that is spread over all of the body."""
    shape, origin = part.shape, origin_of(part, part_pilot)
    (lower, upper), extent = shape.coordinate_bounds(), jnp.zeros(shape.dim)
    if part_pilot.boundary_points is not None:
        squares = (part_pilot.frame.point(part_pilot.boundary_points) - origin).T ** 2
        extent = jnp.sqrt(weighted_mean(squares, ~jnp.isnan(squares) & ~part_pilot.unbounded))
    known, room = extent > 0, jnp.minimum(origin - lower, upper - origin)
    size = jnp.where(known, jnp.where((room > 0) & (room < jnp.inf), room, extent / 2), 1)
    ranges, known = RangeMap.of(lower, upper, origin, size), known[:, None]
    centre = jnp.clip(ranges.inverse(ranges.off_walls(origin[:, None])), -_MOST_SHIFT, _MOST_SHIFT)
    spread = jnp.where(known, _SPREAD_SCALED, _SPREAD_GUESSED)
    broad = jnp.where(known, centre, 0), jnp.where(ranges.bounded, _SPREAD_BOUNDED, spread)

    def walls(x: jax.Array) -> jax.Array:
        if shape.traits.has_constraints:
            return map_lines(shape.constraints, shape.width, x.T).T
        return jnp.where(map_lines(shape.inside, shape.width, x.T), -1.0, jnp.inf)[None]

    def log_size(x: jax.Array) -> jax.Array:
        return measure.log_sizes(part, x.T)

    points = jax.vmap(lambda x: part.inner(Frame(x)).origin, out_axes=1)(measure.points)
    return Terrain(
        log_size, None if shape.traits.is_box else walls, ranges, broad, points, measure.numbers
    )


def origin_of(part: Part, part_pilot: PartPilot) -> jax.Array:
    """Fitting a frame to an unbounded body runs off to infinity, unless the origin is a star's."""
    lost = part_pilot.unbounded & (part.shape.geometry != "star")
    return jnp.where(lost, 0, part_pilot.found.frame.origin)
