"""What the gradient walk needs from a surrogate. Points are columns throughout."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, Node
from nsmc_jax._engine.interface import NO
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, PartPilot

NORMAL_ENTROPY = (1 + math.log(2 * math.pi)) / 2  # for each dimension


class Terms(NamedTuple):
    """The two terms of a log density, at each point. NaN is a place that particles keep out of."""

    log_size: jax.Array
    penalty: jax.Array  # at most 0 inside the body, and above 0 outside


class Tempering(NamedTuple):
    """The factors of the `Terms` in a density on the way to the surrogate."""

    power: jax.Array  # rises from 0 to 1
    stiffness: jax.Array  # rises from 0 to wherever about half of the particles are inside

    def log_weight(self, terms: Terms) -> jax.Array:
        """power · log_size − stiffness · penalty. A factor of 0 cancels even an infinite term."""
        total = jnp.where(self.power > 0, self.power * terms.log_size, 0)
        total -= jnp.where(self.stiffness > 0, self.stiffness * terms.penalty, 0)
        return jnp.where(total < jnp.inf, total, -jnp.inf)


class Surrogate(Node):
    """A density exp(log_size(x) − stiffness · penalty(x)), and a map onto x from a normal y.

    Annealing starts from that normal. The estimate is unbiased however poor the resemblance to
    what is measured, for each particle is finished on its ray with the true mass.
    """

    # Whether the start is fitted to the surrogate, by `refitted`. If not, the path is long and may
    # split into several modes, so it gets a transport and a full preconditioner.
    fitted_start = False
    is_crowded: Array = NO  # as in `Walk`
    labels = 0  # further rows of y, which say where a particle came from and never change
    trajectory = 1.4  # in standard deviations: a quarter of an orbit, which decorrelates a particle
    # The fraction of trajectories whose steps are shortened by a random factor. Without them no
    # particle enters the neck of a funnel, and nothing shows the loss.
    shortened = 0.4
    settling = 2  # the stages that the pilot spends at the end of the path
    # The constant part of the map's log Jacobian. Added in float32, it would round away the rest.
    log_constant: jax.Array | float = 0.0

    def point(self, y: jax.Array) -> tuple[jax.Array, jax.Array | float]:
        """x, and the log of the map's Jacobian less `log_constant`."""
        return y, 0.0

    def terms(self, x: jax.Array) -> Terms:
        """Defined at any x, also beyond the map's range. A constant in `log_size` has no effect."""
        raise NotImplementedError

    def next_change(self, now: Tempering, terms: Terms) -> tuple[Tempering, jax.Array]:
        """The largest change to make to `now`, and whether none is needed.

        `terms` are the `relative_terms` of particles that follow `now`.
        """
        raise NotImplementedError

    def inspect(self, y: jax.Array) -> tuple[Frame, Array]:
        """From the pilot's last y: the final rays' frame, whose scales are equal, and statuses."""
        return Frame(jnp.zeros(len(y) - self.labels)), jnp.int32(0)

    def kept(self) -> "Surrogate":
        """Without whatever it holds of the problem."""
        return object.__new__(type(self))

    def resumed(self, part: Part, measure: Measure, part_pilot: PartPilot) -> "Surrogate":
        """One that was `kept`, for a problem that may have changed."""
        raise NotImplementedError

    def frame_from(self, part_pilot: PartPilot, kept: Frame) -> Frame:
        """The rays' frame for a resumed surrogate, from one relative to the pilot's origin."""
        return kept.replace(origin=jnp.zeros_like(kept.origin))

    def refitted(self, y: jax.Array) -> tuple["Surrogate", jax.Array]:
        """A copy whose start is fitted to the last y, and roughly the log weights' variance saved.

        Only a surrogate with a `fitted_start` is asked.
        """
        raise NotImplementedError

    @jax.jit  # so that it and its derivative are traced once for each number of particles
    def relative_terms(self, y: jax.Array) -> Terms:
        """The terms of the surrogate's density in y, relative to the standard normal."""
        x, log_jacobian = self.point(y)
        log_size, penalty = self.terms(x)
        return Terms(log_size + log_jacobian - log_normal(y), penalty)

    def linearize(self, y: jax.Array) -> tuple[Terms, Callable[[Tempering], jax.Array]]:
        """The `relative_terms`, and for any tempering the force: its log density's gradient."""
        terms, pullback = jax.vjp(self.relative_terms, y)

        def force(tempering: Tempering) -> jax.Array:
            ones = jnp.ones(y.shape[1])
            return pullback(Terms(tempering.power * ones, -tempering.stiffness * ones))[0] - y

        return terms, force

    def log_density(self, tempering: Tempering, y: jax.Array) -> jax.Array:
        """The tempered log density in y, up to a constant."""
        return tempering.log_weight(self.relative_terms(y)) + log_normal(y)


def log_normal(y: jax.Array) -> jax.Array:
    """The standard normal's log density less its mean, which in float32 would swamp the rest."""
    return jnp.sum(1 - y * y, axis=0) / 2
