"""What the gradient walk needs from a surrogate."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Node
from nsmc_jax._frame import Frame
from nsmc_jax._status import bits


class Stage(NamedTuple):
    """A density on the way: the standard normal times exp(share · lure − stiffness · penalty)."""

    share: Any  # rises from 0 to 1
    stiffness: Any  # rises from 0 to wherever about half of the particles are inside the body

    def log_weight(self, terms: "Terms") -> jax.Array:
        lure = jnp.where(self.share > 0, self.share * terms.lure, 0)
        total = lure - jnp.where(self.stiffness > 0, self.stiffness * terms.penalty, 0)
        return jnp.where(total < jnp.inf, total, -jnp.inf)


class Terms(NamedTuple):
    """For each particle. NaN is a place that particles keep out of."""

    lure: jax.Array
    penalty: jax.Array


class Surrogate(Node):
    """A path from a standard normal y to the density exp(log_size(x) − stiffness · penalty(x)).

    Points are columns. The estimate is unbiased however poor the resemblance, for each particle
    is finished on its ray with the true mass.
    """

    # Whether the path is long, as one from a start that is not fitted is, and worth a flow.
    flows: ClassVar[bool] = True
    trajectory = 1.4  # about a quarter of an orbit, in which a normal particle forgets its start
    # The share of trajectories whose steps are shortened, by any factor. Without them particles
    # never enter the neck of a funnel, and nothing shows that its mass is missing.
    short_steps = 0.4
    settling = 2  # the pilot's stages without change at the end

    def point(self, y: jax.Array) -> tuple[jax.Array, Any]:
        """x, and the log of the map's Jacobian without `log_constant`."""
        raise NotImplementedError

    def log_constant(self) -> Any:
        return 0.0

    def log_size(self, x: jax.Array) -> Any:
        return 0.0

    def penalty(self, x: jax.Array) -> jax.Array:
        """At most 0 inside the body, and above it outside."""
        raise NotImplementedError

    def heading(self, stage: Stage, terms: Terms) -> tuple[Stage, jax.Array]:
        """The change that the pilot should make at most, and whether none is needed."""
        raise NotImplementedError

    def rays(self, x: jax.Array) -> Frame:
        """The frame that final particles like `x` are finished in. Its scales are all the same."""
        raise NotImplementedError

    def refitted(self, y: jax.Array) -> tuple["Surrogate", jax.Array]:
        """With a start that suits the final particles `y`, and about the variance that it saves."""
        return self, jnp.zeros(())

    def faults(self, first: jax.Array, last: jax.Array) -> Any:
        """The statuses that the pilot's first and last y reveal."""
        return bits()

    def terms(self, y: jax.Array) -> Terms:
        x, log_jacobian = self.point(y)
        # Without the typical size of its last term, which float32 would round the rest to.
        lure = self.log_size(x) + log_jacobian + jnp.sum(y * y - 1, axis=0) / 2
        return Terms(lure, self.penalty(x))

    def log_density(self, x: jax.Array, stiffness: jax.Array) -> jax.Array:
        """At the end of the path."""
        return self.log_size(x) - jnp.where(stiffness > 0, stiffness * self.penalty(x), 0)

    def log_offset(self, dim: int) -> Any:
        """What `terms` leaves out of the lure."""
        return self.log_constant() + dim / 2 * (1 + math.log(2 * math.pi))
