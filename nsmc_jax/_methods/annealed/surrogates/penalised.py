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
from nsmc_jax._measures.base import PartPilot
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._methods.annealed.surrogates.base import (
    NORMAL_ENTROPY,
    Surrogate,
    Tempering,
    Terms,
    log_normal,
)
from nsmc_jax._methods.importance.proposal import fit_proposal
from nsmc_jax._methods.importance.target import log_target_of, origin_of
from nsmc_jax._status import Status, flag

_INSIDE = 0.4  # the least fraction of the particles that the penalty must hold inside
# One change of stiffness separates the log weights at these two quantiles of the penalty by at most
# so much. They lie on both sides of `_INSIDE`, so they differ while the penalty is too soft.
_BULK, _MOST_SEPARATION = (0.15, 0.75), 1.5
_MOST_LOST = 0.002  # the fraction of the mass, beyond floats, that would show in the error bar
_COVERING_ESS = 1 / 20  # the trial's ESS, as a fraction, from which the start covers the mass
_CAPACITY = 8  # the most modes in the start; each is evaluated at every step


class GaussianSurrogate(Surrogate):
    """For a rare event, in whitened coordinates. The start is the Gaussian itself."""

    def __init__(self, part: Part, measure: Gaussian) -> None:
        self.shape, self.gaussian = part.shape, measure.normal.frame

    def terms(self, x: jax.Array) -> Terms:
        return Terms(log_normal(x), _constraint_penalty(self.shape, self.gaussian.point(x.T).T))

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        return _penalty_first(now, terms.penalty)


class IntegrandSurrogate(Surrogate):
    """The absolute value of an integrand. The start is a mixture that is fitted to its modes.

    A particle keeps the component that it was drawn from, and moves in that one's coordinates.
    """

    labels = 1
    may_hide_modes = False

    def __init__(
        self, key: jax.Array, part: Part, measure: Quadrature, part_pilot: PartPilot
    ) -> None:
        self.part, self.measure, self.origin = part, measure, origin_of(part, part_pilot)
        proposal = fit_proposal(key, log_target_of(part, measure, part_pilot), _CAPACITY)
        # The broad Cauchy component reaches the largest floats, too far for a penalty to draw in.
        shares = proposal.mixture.shares.at[0, 1].set(0)
        mixture = proposal.mixture._replace(shares=shares / shares.sum())
        self.proposal = proposal._replace(mixture=mixture)
        self.log_constant = -jnp.asarray((part.shape.dim + 1) * NORMAL_ENTROPY)

    @property
    def _has_penalty(self) -> bool:
        """A box is the map's range, and a body without constraints just rejects points outside."""
        return self.part.shape.traits.has_constraints and not self.part.shape.traits.is_box

    def point(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, log_density, _ = self.proposal.mixture.draw(y)
        return x, log_normal(y) - log_density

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
