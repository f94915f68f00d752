"""The surrogate for a volume: exp(−stiffness · V(level)), from a Gaussian fitted to it.

V, the `Ramp`, is a monotone function that undoes the way that the level was written. It is fitted
on a few rays so that V(level(t·x)) ≈ n (t² − 1) / 2 for x on the boundary. That makes exp(−V)
exactly normal for any ellipsoid, and about the same for f, exp(f) − 1, tanh f and f³.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import Array
from nsmc_jax._core.means import weighted_moments
from nsmc_jax._frame import Frame, is_dense, scales
from nsmc_jax._geometry.rounding.ellipsoids import shrunk_mean
from nsmc_jax._measures.base import Measure, PartPilot
from nsmc_jax._methods.annealed.surrogates.base import Surrogate, Tempering, Terms

# Where V is read, in standard deviations of ln t from the boundary, which is node `_BOUNDARY`.
_NODES, _BOUNDARY = np.array([-6, -4, -2.5, -1, 0, 1, 2.5, 4, 6]), 4
_WIDEST = 0.12  # the limit on that deviation, which keeps t within a factor of 2
# A level like f³ is flat at the boundary, and a root of it is used. An estimated power is taken
# only if its log lies between these in size: a smaller one is curvature, and a larger one a jump.
_LOG_POWERS = 0.3, np.log(10)

_OFF_CENTRE = 0.3  # standard deviations by which the mean level may miss the boundary's
_FIRST_STIFFNESS = 0.5  # the least that the first change aims at; an ellipsoid ends at 1
_MARGIN = 0.6  # added to the start's log width, in the few coordinates that are unlike the rest
_USUAL_EXTREME = 10.0  # the largest squared deviation in a normal sample of the pilot's size
_SIGNIFICANT = 3  # an entry is not noise if it is so many times the median gap between estimates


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
    def fit(cls, shape: Shape, origin: jax.Array, boundary: jax.Array) -> "Ramp":
        """`boundary` holds the offsets of boundary points as rows, or NaN."""
        n = shape.dim
        logs = _NODES * min((2 * n) ** -0.5, _WIDEST)
        # Two more readings, just outside the boundary, give the power.
        t = np.exp(np.r_[logs, logs[_BOUNDARY + 1] / 8, logs[_BOUNDARY + 1] / 4])
        levels = jax.lax.map(lambda t: _level_of(shape, (origin + t * boundary).T), jnp.asarray(t))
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


def _level_of(shape: Shape, x: jax.Array) -> jax.Array:
    """The largest constraint at each column of `x`."""
    return jax.vmap(shape.constraints, 1, 1)(x).max(axis=0)


def _signed_power(x: jax.Array, power: jax.Array) -> jax.Array:
    return jnp.where(power == 1, x, jnp.sign(x) * jnp.abs(jnp.where(x == 0, 1, x)) ** power)


class VolumeSurrogate(Surrogate):
    static = ("settling",)
    fitted_start, shortened = True, 0.0
    trajectory = 1.0  # The weights depend on even powers of y, which decorrelate sooner.

    def __init__(self, part: Part, part_pilot: PartPilot) -> None:
        boundary = part_pilot.boundary_points
        assert boundary is not None
        self.shape, self.frame, n = part.shape, part_pilot.frame, part.shape.dim
        # Particles take long to find the ends of arms that the start does not reach.
        self.settling = 24 if self.shape.geometry == "general" else 3
        self.ramp = Ramp.fit(self.shape, self.frame.origin, self.frame.vector(boundary))
        extent = jnp.nanmedian(jnp.linalg.norm(boundary, axis=1))
        # The start, in the frame's coordinates.
        self.centre, self.spread = jnp.zeros(n), jnp.full(n, extent / n**0.5)
        self.log_constant = self.frame.log_det() + n * jnp.log(extent / n**0.5)
        # A full matrix often holds only a diagonal, and a product with it would be most of a step.
        matrix = self.frame.matrix if is_dense(self.frame) else None
        self.oblique = None if matrix is None else jnp.any(matrix != jnp.diag(jnp.diag(matrix)))
        self.diagonal = scales(self.frame) if matrix is None else jnp.diag(matrix)

    def point(self, y: jax.Array) -> tuple[jax.Array, float]:
        z = self.centre[:, None] + self.spread[:, None] * y

        def upright() -> jax.Array:
            return self.diagonal[:, None] * z

        if self.oblique is None:
            return self.frame.origin[:, None] + upright(), 0.0
        offsets = jax.lax.cond(self.oblique, lambda: self.frame.dense() @ z, upright)
        return self.frame.origin[:, None] + offsets, 0.0

    def terms(self, x: jax.Array) -> Terms:
        return Terms(jnp.zeros(x.shape[1]), self.ramp(_level_of(self.shape, x)))

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        """Aim for the stiffness at which, by linear response, the mean penalty ends at 0."""
        finite, left = jnp.isfinite(terms.log_size + terms.penalty), 1 - now.power
        (_, mean), (_, (covariance, variance)) = weighted_moments(jnp.stack(terms), finite)
        # The normal start must not be given up before the level can hold the particles.
        least = jnp.where(now.stiffness > 0, -now.stiffness / 2, _FIRST_STIFFNESS)
        stiffer = jnp.maximum((left * covariance + mean) / variance, least)
        return Tempering(left, stiffer), (left <= 0) & (mean**2 < _OFF_CENTRE**2 * variance)

    def inspect(self, y: jax.Array) -> tuple[Frame, Array]:
        origin = self.frame.origin
        distance = jnp.linalg.norm(self.point(y)[0] - origin[:, None], axis=0).mean()
        return Frame(origin, jnp.full_like(origin, distance)), jnp.int32(0)

    def kept(self) -> Surrogate:
        return self.replace(shape=None)

    def resumed(self, part: Part, measure: Measure, part_pilot: PartPilot) -> Surrogate:
        return self.replace(shape=part.shape, frame=self.frame_from(part_pilot, self.frame))

    def frame_from(self, part_pilot: PartPilot, kept: Frame) -> Frame:
        return kept.replace(origin=part_pilot.frame.origin)

    def refitted(self, y: jax.Array) -> tuple[Surrogate, jax.Array]:
        halves = jnp.stack(jnp.split(y, 2, axis=1))
        deviations = halves - y.mean(axis=1, keepdims=True)
        variance = jnp.mean(deviations**2, axis=2)
        logs, margin = jnp.log(variance) / 2, 0.0
        if self.shape.geometry == "general":
            # A start that is narrower than a long arm of the body would never find its end.
            extreme = jnp.max(deviations**2, axis=2) / variance / _USUAL_EXTREME
            logs, margin = logs + jnp.log(jnp.maximum(extreme, 1)), _MARGIN
        estimates = jnp.stack([halves.mean(axis=2), logs])
        shift, stretch = jax.vmap(_beyond_noise)(estimates, jnp.array([0, margin]))
        fitted = self.replace(
            centre=self.centre + self.spread * shift,
            spread=self.spread * jnp.exp(stretch),
            log_constant=self.log_constant + stretch.sum(),
        )
        return fitted, jnp.sum(shift**2 + 2 * stretch**2)


def _beyond_noise(halves: jax.Array, margin: jax.Array) -> jax.Array:
    """From two estimates of a vector: its common part, its large entries, and the rest shrunk."""
    common = halves.mean()
    rest = halves - common
    large = jnp.abs(rest.mean(axis=0)) > _SIGNIFICANT * jnp.median(jnp.abs(rest[0] - rest[1]))
    shrunk = shrunk_mean(jnp.where(large, 0, rest))
    return common + jnp.where(large, rest.mean(axis=0) + margin, shrunk)
