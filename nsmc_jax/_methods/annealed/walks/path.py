"""The path of distributions from the standard normal to a surrogate, as the pilot recorded it.

Its transport is an affine flow that carries particles along as their distribution shifts and
shrinks. The map's Jacobian goes into the weights, and a good transport removes most of their
variance. Where there are several modes, the best is none at all. It must not draw particles away
from a cliff (a sudden fall to no density), because none would come from beyond to fill the gap, and
the estimate would be low.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array
from nsmc_jax._core.means import weighted_mean, weighted_moments
from nsmc_jax._methods.annealed.surrogates.base import Tempering
from nsmc_jax._methods.annealed.walks.hamiltonian import Leapfrog

_UNEXPLAINED = 0.1  # the share of a stage's deviation that is put down to errors in the transport
_RIDGE = 1e-3  # of the regression, whose velocities may be nearly alike
# A cliff is a fall in the log density, within `_LOOK_BACK` stages of transport, by more than
# `_CLIFF` + `_BULK` √n. The second term is more than a normal sample falls below its mean.
_LOOK_BACK, _CLIFF, _BULK = 3, 30, 4


class Transport(NamedTuple):
    """The map y = shift + exp(log_scale) · z. A particle keeps its z while the map changes."""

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
        """Whether particles that have arrived at `y` might have come from beyond a cliff."""
        logs = log_density(y + _LOOK_BACK * (to.carry(y, self)[0] - y))
        return ~(logs.mean() - logs.min() < _CLIFF + _BULK * len(y) ** 0.5)

    def following(
        self,
        y: jax.Array,
        increments: jax.Array,
        weights: jax.Array,
        forces: jax.Array,
        leapfrog: Leapfrog,
        labels: int = 0,
    ) -> tuple["Transport", jax.Array]:
        """The map after a stage with these log weight increments, and the deviation that remains.

        `forces` are those before and after the stage, and `weights` give the distribution half way.
        A velocity field v adds v · force + div v to the increments, so the best mix of a few fields
        is a linear regression. They are a shift, an isotropic scaling, and a scaling of each
        coordinate by its own force.
        """
        weights = jnp.where(jnp.isfinite(forces).all(axis=(0, 1)), weights, 0)
        force, change = (forces[0] + forces[1]) / 2, forces[1] - forces[0]
        mean, mean_change = weighted_mean(jnp.stack([y, change]), weights)
        moving = np.arange(len(y)) < len(y) - labels
        offsets = (y - mean[:, None]) * moving[:, None]
        drift = leapfrog.holding(labels).newton_step(mean_change[:, None])
        anisotropy = weighted_mean(change * offsets, weights)
        anisotropy -= anisotropy.mean()

        velocities = drift, offsets, anisotropy[:, None] * offsets
        effects = [jnp.sum(velocity * force, axis=0) for velocity in velocities]
        _, covariance = weighted_moments(jnp.stack([increments, *effects]), weights)
        whole, cross, gram = covariance[0, 0], covariance[1:, 0], covariance[1:, 1:]
        # The matrix must stay regular where an effect is 0 throughout, as the last is in 1-D.
        regular = gram * (1 + _RIDGE * np.eye(3)) + 1e-30 * np.eye(3)
        mix = -jax.scipy.linalg.solve(regular, cross, assume_a="pos")
        left = jnp.maximum(whole + jnp.sum(mix * (2 * cross + gram @ mix)), 0)

        scaling = (mix[1] + mix[2] * anisotropy) * moving
        shift = jnp.exp(scaling) * (self.shift - mean) + jnp.exp(scaling / 2) * mix[0] * drift[:, 0]
        deviation = jnp.sqrt(left) + _UNEXPLAINED * jnp.sqrt(whole)
        return Transport(mean + shift, self.log_scale + scaling), deviation


class Knot(NamedTuple):
    # The thermodynamic length so far: the sum of the standard deviations that the stages have
    # added to the log weights.
    length: jax.Array
    tempering: Tempering
    transport: Transport | None
    leapfrog: Leapfrog  # for the interval that ends at this knot


class Path(NamedTuple):
    knots: Knot  # stacked along a first axis of fixed capacity
    last: jax.Array  # the index of the last one in use

    @classmethod
    def starting_at(cls, first: Knot, capacity: int) -> "Path":
        knots = jax.tree.map(lambda x: jnp.full((capacity, *jnp.shape(x)), x, float), first)
        return cls(knots, jnp.int32(0))

    @property
    def end(self) -> Knot:
        return self._knot(self.last)

    def ending_in(self, knot: Knot, index: jax.Array) -> "Path":
        """This path with `knot` as its last, at `index`."""
        return Path(jax.tree.map(lambda old, new: old.at[index].set(new), self.knots, knot), index)

    def at(self, progress: Array) -> Knot:
        """Interpolate linearly between the knots, at this fraction of the total length."""
        length = jnp.minimum(progress, 1) * self.end.length
        index = jnp.argmax(self.knots.length[1:] >= length) + 1
        before, after = self._knot(index - 1), self._knot(index)
        remaining = (after.length - length) / (after.length - before.length)
        between = jax.tree.map(lambda a, b: b + remaining * (a - b), before, after)
        return between._replace(leapfrog=after.leapfrog)

    def _knot(self, index: jax.Array) -> Knot:
        return jax.tree.map(lambda x: x[index], self.knots)
