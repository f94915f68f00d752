"""The surrogates for an integral and a Gaussian probability: a density within soft walls.

The walls stiffen until about half of the particles are inside the body. Before that, and whenever
too many have left again, nothing else changes.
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
from nsmc_jax._methods.importance.proposal import find_mass
from nsmc_jax._methods.importance.target import origin_of, terrain_of
from nsmc_jax._status import Status, flag

_INSIDE = 0.4  # the least share of the particles that the walls must hold
# One change of stiffness parts the log weights at these two quantiles of the penalty by at most
# so much. They lie on both sides of `_INSIDE`, so that they differ while the walls are too soft.
_BULK, _MOST_PARTED = (0.15, 0.75), 1.5
_MOST_LOST = 0.002  # a share that floats cannot resolve, which annealing's error bar would show
_COVERED = 1 / 20  # the effective share of a trial from which the start is taken to cover the mass
_SUMMITS = 8  # that the start has room for; each is evaluated at every step


class GaussianSurrogate(Surrogate):
    """For a rare event, in whitened coordinates. The start is the Gaussian itself."""

    def __init__(self, part: Part, measure: Gaussian) -> None:
        self.shape, self.law = part.shape, measure.normal.law

    def terms(self, x: jax.Array) -> Terms:
        return Terms(log_normal(x), _wall_penalty(self.shape, self.law.point(x.T).T))

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        return _walls_first(now, terms.penalty)


class IntegrandSurrogate(Surrogate):
    """The size of an integrand, from a mixture that is fitted to its summits.

    A particle keeps the law that it was drawn from, and moves in that law's own coordinates.
    """

    labels = 1
    scouted = False

    def __init__(
        self, key: jax.Array, part: Part, measure: Quadrature, part_pilot: PartPilot
    ) -> None:
        self.part, self.measure, self.origin = part, measure, origin_of(part, part_pilot)
        found = find_mass(key, terrain_of(part, measure, part_pilot), _SUMMITS)
        # The broad Cauchy law reaches the ends of the floats, from where no wall could draw it in.
        shares = found.mixture.shares.at[0, 1].set(0)
        self.found = found._replace(mixture=found.mixture._replace(shares=shares / shares.sum()))
        self.log_constant = -jnp.asarray((part.shape.dim + 1) * NORMAL_ENTROPY)

    @property
    def _soft_walls(self) -> bool:
        """A box needs none, for it is the map's range. A body without constraints has hard ones."""
        return self.part.shape.traits.has_constraints and not self.part.shape.traits.is_box

    def point(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        x, log_density, _ = self.found.mixture.draw(y)
        return x, log_normal(y) - log_density

    def terms(self, x: jax.Array) -> Terms:
        shape, log_size = self.part.shape, self.measure.log_sizes(self.part, x.T)
        ranges = self.found.mixture.ranges
        allowed = jnp.all((x >= ranges.lower) & (x <= ranges.upper), axis=0)
        if not shape.traits.has_constraints:
            allowed &= jax.vmap(shape.inside, 1)(x)
        penalty = _wall_penalty(shape, x) if self._soft_walls else jnp.zeros_like(log_size)
        # A start that covers the mass needs no drawing in, and soft walls would let it drift out.
        covered = self.found.even > _COVERED
        allowed &= ~covered | (penalty <= 0)
        return Terms(_restricted(log_size, allowed), jnp.where(covered, 0, penalty))

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        if self._soft_walls:
            return _walls_first(now, terms.penalty)
        return Tempering(1 - now.power, jnp.zeros(())), now.power >= 1

    def inspect(self, first: jax.Array, last: jax.Array) -> tuple[Frame, Array]:
        """Rays start amid the peak, where the body allows it."""
        faults = self.found.faults | flag(self.found.lost > _MOST_LOST, Status.PRECISION)
        if self.part.shape.geometry != "convex":
            return Frame(self.origin), faults
        x = self.point(last)[0]
        log_size, penalty = self.terms(x)
        return Frame(weighted_mean(x, (penalty <= 0) & (log_size > -jnp.inf))), faults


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
