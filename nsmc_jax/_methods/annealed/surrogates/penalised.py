"""The surrogates for an integral and a Gaussian probability: a density with a quadratic penalty.

The penalty on the constraints stiffens until about half of the particles are inside the body. Until
then, and whenever too many have left again, nothing else changes.
"""

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import Array, quantiles
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, PartPilot
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._methods.annealed.surrogates.base import (
    NORMAL_ENTROPY,
    Surrogate,
    Tempering,
    Terms,
    log_normal,
)
from nsmc_jax._methods.importance.target import origin_of
from nsmc_jax._status import Status, flag

_INSIDE = 0.4  # the least fraction of the particles that the penalty must hold inside
# One change of stiffness separates the log weights at these two quantiles of the penalty by at most
# so much. They lie on both sides of `_INSIDE`, so they differ while the penalty is too soft.
_BULK, _MOST_SEPARATION = (0.15, 0.75), 1.5
_MOST_LOST = 0.002  # the fraction of the mass, beyond floats, that would show in the error bar
_COVERING_ESS = 1 / 20  # the trial's ESS, as a fraction, from which the start covers the mass


class _FromMixture(Surrogate):
    """The start is the mixture at the modes, which `PartPilot.proposal` holds.

    A particle keeps the component that it was drawn from, and moves in that one's coordinates.
    """

    labels = 1

    def __init__(self, part: Part, measure: Measure, part_pilot: PartPilot) -> None:
        self.part, self.proposal = part, part_pilot.proposal
        self.is_crowded = self.proposal.mixture.crowded
        self.log_constant = -jnp.asarray((part.shape.dim + 1) * NORMAL_ENTROPY)

    def resumed(self, part: Part, measure: Measure, part_pilot: PartPilot) -> Surrogate:
        return type(self)(part, measure, part_pilot)

    def point(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, log_density = self.proposal.mixture.draw(y)[:2]
        return x, log_normal(y) - log_density


class GaussianSurrogate(_FromMixture):
    """For a rare event, in whitened coordinates."""

    def __init__(self, part: Part, measure: Measure, part_pilot: PartPilot) -> None:
        assert isinstance(measure, Gaussian)
        super().__init__(part, measure, part_pilot)
        self.gaussian = measure.normal.frame

    def terms(self, x: jax.Array) -> Terms:
        penalty = _constraint_penalty(self.part.shape, self.gaussian.point(x.T).T)
        return Terms(log_normal(x) - len(x) * NORMAL_ENTROPY, penalty)

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        return _penalty_first(now, terms.penalty)


class IntegrandSurrogate(_FromMixture):
    """The absolute value of an integrand."""

    def __init__(self, part: Part, measure: Measure, part_pilot: PartPilot) -> None:
        assert isinstance(measure, Quadrature)
        super().__init__(part, measure, part_pilot)
        self.measure, self.origin = measure, origin_of(part, part_pilot)
        # The broad Cauchy component reaches the largest floats, too far for a penalty to draw in.
        shares = self.proposal.mixture.shares.at[0, 1].set(0)
        mixture = self.proposal.mixture._replace(shares=shares / shares.sum())
        self.proposal = self.proposal._replace(mixture=mixture)

    def frame_from(self, part_pilot: PartPilot, kept: Frame) -> Frame:
        moved, shape = part_pilot.frame.origin + kept.origin, self.part.shape
        return Frame(
            jnp.where(shape.geometry == "convex" and shape.inside(moved), moved, self.origin)
        )

    @property
    def _has_penalty(self) -> bool:
        """A box is the map's range, and a body without constraints just rejects points outside."""
        return self.part.shape.traits.has_constraints and not self.part.shape.traits.is_box

    def terms(self, x: jax.Array) -> Terms:
        shape, log_size = self.part.shape, self.measure.log_sizes(self.part, x.T)
        ranges = self.proposal.mixture.ranges
        allowed = jnp.all((x >= ranges.lower) & (x <= ranges.upper), axis=0)
        if not shape.traits.has_constraints:
            allowed &= jax.vmap(shape.inside, 1)(x)
        penalty = _constraint_penalty(shape, x) if self._has_penalty else jnp.zeros_like(log_size)
        # A start that covers the mass needs no drawing in, and a mere penalty would let it out.
        covered = self.proposal.ess > _COVERING_ESS
        allowed &= ~covered | (penalty <= 0)
        return Terms(_restricted(log_size, allowed), jnp.where(covered, 0, penalty))

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        if self._has_penalty:
            return _penalty_first(now, terms.penalty)
        return Tempering(1 - now.power, jnp.zeros(())), now.power >= 1

    def inspect(self, y: jax.Array) -> tuple[Frame, Array]:
        """Rays start at the mean of the particles, if the body is convex."""
        statuses = self.proposal.statuses | flag(self.proposal.lost > _MOST_LOST, Status.PRECISION)
        if self.part.shape.geometry != "convex":
            return Frame(self.origin), statuses
        x = self.point(y)[0]
        log_size, penalty = self.terms(x)
        return Frame(weighted_mean(x, (penalty <= 0) & (log_size > -jnp.inf))), statuses


@jax.custom_jvp
def _restricted(log_size: jax.Array, allowed: jax.Array) -> jax.Array:
    """-inf where it is not `allowed`. The gradient is the same anywhere, and skips that test."""
    return jnp.where(allowed, log_size, -jnp.inf)


_restricted.defjvps(lambda change, *_: change, None)


def _constraint_penalty(shape: Shape, x: jax.Array) -> jax.Array:
    excess = jnp.maximum(jax.vmap(shape.constraints, 1, 1)(x), 0)
    return jnp.sum(excess**2, axis=0) / 2


def _penalty_first(now: Tempering, penalty: jax.Array) -> tuple[Tempering, jax.Array]:
    """A `next_change`: stiffen the penalty if too few are inside, and else raise the power."""
    threshold, low, high = quantiles(penalty, _INSIDE, *_BULK)
    stiffer = jnp.where(threshold > 0, _MOST_SEPARATION / (high - low), 0)
    change = Tempering(jnp.where(threshold > 0, 0, 1 - now.power), stiffer)
    return change, (threshold <= 0) & (now.power >= 1)
