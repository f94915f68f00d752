"""The surrogate for a volume: exp(−stiffness · V(level)), from a Gaussian fitted to it."""

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array
from nsmc_jax._core.means import weighted_moments
from nsmc_jax._frame import Frame, is_dense, scales
from nsmc_jax._geometry.rounding.ellipsoids import shrunk_mean
from nsmc_jax._measures.base import PartPilot
from nsmc_jax._methods.annealed.surrogates.base import Surrogate, Tempering, Terms
from nsmc_jax._methods.annealed.surrogates.ramp import Ramp, level_of

_OFF_CENTRE = 0.3  # standard deviations by which the mean level may miss the boundary's
_FIRST_STIFFNESS = 0.5  # the least that the first change aims at; an ellipsoid ends at 1
_MARGIN = 0.6  # added to the start's log width, in the few coordinates that are unlike the rest
_USUAL_EXTREME = 10.0  # the largest squared deviation in a normal sample of the pilot's size
_SIGNIFICANT = 3  # an entry is not noise if it is so many times the median gap between estimates


class VolumeSurrogate(Surrogate):
    static = ("settling",)
    fitted_start, shortened = True, 0.0
    trajectory = 1.0  # The weights depend on even powers of y, which decorrelate sooner.

    def __init__(self, part: Part, part_pilot: PartPilot) -> None:
        assert part_pilot.boundary_points is not None
        self.shape, self.frame, n = part.shape, part_pilot.frame, part.shape.dim
        # Particles take long to find the ends of arms that the start does not reach.
        self.settling = 24 if self.shape.geometry == "general" else 3
        self.ramp = Ramp.fit(
            self.shape, self.frame.origin, self.frame.vector(part_pilot.boundary_points)
        )
        extent = jnp.nanmedian(jnp.linalg.norm(part_pilot.boundary_points, axis=1))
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
        return Terms(jnp.zeros(x.shape[1]), self.ramp(level_of(self.shape, x)))

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        """Aim for the stiffness at which, by linear response, the mean penalty ends at 0."""
        finite, left = jnp.isfinite(terms.log_size + terms.penalty), 1 - now.power
        (_, mean), (_, (covariance, variance)) = weighted_moments(jnp.stack(terms), finite)
        # The normal start must not be given up before the level can hold the particles.
        least = jnp.where(now.stiffness > 0, -now.stiffness / 2, _FIRST_STIFFNESS)
        stiffer = jnp.maximum((left * covariance + mean) / variance, least)
        return Tempering(left, stiffer), (left <= 0) & (mean**2 < _OFF_CENTRE**2 * variance)

    def inspect(self, first: jax.Array, last: jax.Array) -> tuple[Frame, Array]:
        origin = self.frame.origin
        distance = jnp.linalg.norm(self.point(last)[0] - origin[:, None], axis=0).mean()
        return Frame(origin, jnp.full_like(origin, distance)), jnp.int32(0)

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
    return common + jnp.where(
        large, rest.mean(axis=0) + margin, shrunk_mean(jnp.where(large, 0, rest))
    )
