"""Carrying particles along as their law shifts and shrinks, so that it need not outrun them.

The map's Jacobian goes into the weights, and a good transport takes most of the spread out of
them; where there are several peaks the best is none at all. It must not draw particles away from a
cliff in the density, for none would come from beyond to fill the gap, and the result would be low.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.means import weighted_mean, weighted_moments
from nsmc_jax._methods.annealed.walks.hamiltonian import Leapfrog

_UNEXPLAINED = 0.1  # the share of a stage's deviation that is put down to errors in the transport
_RIDGE = 1e-3  # of the regression, whose velocities may be nearly alike
# A cliff is a fall in the log density, within so many stages' transport, by this much more than
# `_BULK` √n, which is beyond the fall from the mean within a normal sample.
_LOOK_BACK, _CLIFF, _BULK = 3, 30, 4


class Transport(NamedTuple):
    """y = shift + exp(log_scale) · z, for the z that a particle keeps."""

    shift: jax.Array
    log_scale: jax.Array

    def carry(self, y: jax.Array, to: "Transport") -> tuple[jax.Array, jax.Array]:
        """Where `y` is once the map has become `to`, and the log Jacobian."""
        change = to.log_scale - self.log_scale
        offsets = y - self.shift[:, None]
        return to.shift[:, None] + jnp.exp(change)[:, None] * offsets, change.sum()

    def meets_cliff(
        self, to: "Transport", y: jax.Array, log_density: Callable[[jax.Array], jax.Array]
    ) -> jax.Array:
        """Whether particles that have arrived at `y` might have come from beyond one."""
        logs = log_density(y + _LOOK_BACK * (to.carry(y, self)[0] - y))
        total, depth = reduce_together(sums=(logs,), maxima=(-logs,))
        return ~(total / len(logs) + depth < _CLIFF + _BULK * len(y) ** 0.5)

    def following(
        self,
        y: jax.Array,
        gains: jax.Array,
        weights: jax.Array,
        forces: jax.Array,
        leapfrog: Leapfrog,
        labels: int = 0,
    ) -> tuple["Transport", jax.Array]:
        """The map after a stage that adds `gains` to the log weights, and the deviation it leaves.

        `forces` are those before and after the stage, and `weights` give the law half way. A
        velocity v adds v · force + div v to the gains, so the best mix of a few is a regression.
        They are a shift, an even scaling, and a scaling of each coordinate by its own force.
        """
        weights = jnp.where(jnp.isfinite(forces).all(axis=(0, 1)), weights, 0)
        force, change = (forces[0] + forces[1]) / 2, forces[1] - forces[0]
        mean, mean_change = weighted_mean(jnp.stack([y, change]), weights)
        moving = np.arange(len(y)) < len(y) - labels
        offsets = (y - mean[:, None]) * moving[:, None]
        drift = leapfrog.holding(labels).newton_step(mean_change[:, None])
        uneven = weighted_mean(change * offsets, weights)
        uneven -= uneven.mean()

        velocities = drift, offsets, uneven[:, None] * offsets
        effects = reduce_together(sums=tuple(velocity * force for velocity in velocities))
        _, covariance = weighted_moments(jnp.stack([gains, *effects]), weights)
        whole, cross, gram = covariance[0, 0], covariance[1:, 0], covariance[1:, 1:]
        # An effect that is 0 throughout, as the last is in one dimension, must leave it regular.
        regular = gram * (1 + _RIDGE * np.eye(3)) + 1e-30 * np.eye(3)
        root = jax.lax.linalg.cholesky(regular, symmetrize_input=False)
        mix = -jax.scipy.linalg.cho_solve((root, True), cross)
        left = jnp.maximum(whole + jnp.sum(mix * (2 * cross + gram @ mix)), 0)

        scaling = (mix[1] + mix[2] * uneven) * moving
        shift = jnp.exp(scaling) * (self.shift - mean) + jnp.exp(scaling / 2) * mix[0] * drift[:, 0]
        deviation = jnp.sqrt(left) + _UNEXPLAINED * jnp.sqrt(whole)
        return Transport(mean + shift, self.log_scale + scaling), deviation
