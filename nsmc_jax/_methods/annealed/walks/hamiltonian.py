"""Hamiltonian Monte Carlo on a surrogate, for particles that are columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, select
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import to_normal
from nsmc_jax._methods.annealed.surrogates.base import Surrogate, Tempering, Terms
from nsmc_jax._methods.annealed.walks.base import Pair

_MOST_STEPS = 48  # in a trajectory, which bounds the cost of a move
_MOST_SPREAD = 8  # the factor by which a trajectory may be lengthened for a non-normal target
_LONGEST_STEP = 0.75  # in standard deviations: a pair of steps is then a quarter of an orbit
# The acceptance rate aimed at, and d ln(step) / d rate.
_TARGET_ACCEPTANCE, _TUNING_RATE = 0.85, 1.5
# Each trajectory's step size is log-uniform over a range with this ratio, of which this fraction
# lies below the tuned size. That suits narrow and wide regions alike, and cannot resonate.
_JITTER, _BELOW = 2.5, 0.6
_SHORTENING = 1.5  # a shortened step is multiplied by a uniform number to this power
# A two-stage integrator: kicks come in pairs, with a drift of this fraction of a step before and
# after each pair. That conserves energy far better than equal spacing; see Blanes, Casas and
# Sanz-Serna, "Numerical integrators for the Hybrid Monte Carlo method".
_OUTER = 2 * 0.21178


class HmcState(NamedTuple):
    y: jax.Array
    terms: Terms  # the `relative_terms` there


class Leapfrog(NamedTuple):
    """The integrator's parameters. It works in the z of y = preconditioner @ z."""

    step_size: jax.Array
    spread: jax.Array  # the particles' typical deviation in z: 1 if they are normal, else more
    preconditioner: jax.Array  # a matrix, or its diagonal

    @classmethod
    def for_normal(cls, dim: int, dense: bool) -> "Leapfrog":
        """Steps that shrink as dim^(-1/4) keep the error in the energy the same."""
        step_size = jnp.full((), min(0.8, 1.5 * dim**-0.25))
        return cls(step_size, jnp.ones(()), jnp.eye(dim) if dense else jnp.ones(dim))

    def newton_step(self, force: jax.Array) -> jax.Array:
        """For each column, the step to the mode of a normal distribution that is standard in z."""
        return _times(self.preconditioner, _times(self.preconditioner.T, force))

    def steps(self, trajectory: float) -> jax.Array:
        pairs = jnp.round(trajectory * self.spread / self.step_size / 2)
        return 2 * jnp.clip(pairs, 1, _MOST_STEPS // 2).astype(jnp.int32)

    def holding(self, labels: int) -> "Leapfrog":
        """An integrator that leaves the last `labels` rows of y as they are."""
        if not labels:
            return self
        return self._replace(preconditioner=self.preconditioner.at[-labels:].set(0))

    def tuned(self, acceptance: jax.Array) -> "Leapfrog":
        step_size = self.step_size * jnp.exp(_TUNING_RATE * (acceptance - _TARGET_ACCEPTANCE))
        return self._replace(step_size=jnp.minimum(step_size, _LONGEST_STEP))

    def fitted(self, y: jax.Array, force: jax.Array) -> "Leapfrog":
        """Precondition so that positions and forces have equal covariance: exact for a normal."""
        dim, count = y.shape
        both = jnp.stack([y, jnp.where(jnp.isfinite(force), force, 0)])
        both -= weighted_mean(both)[..., None]
        if self.preconditioner.ndim == 1:
            size, strength = jnp.linalg.norm(both, axis=2)
            matrix = jnp.sqrt(size / jnp.where(size > 0, strength, 0))
            widths = jnp.sqrt(size * strength)
        else:
            y, force = both
            ridge = 1 + 30 * epsilon() * np.eye(dim)  # more than the product's rounding
            root = jnp.linalg.cholesky(y @ y.T * ridge)
            whitened = root.T @ force
            values, vectors = jnp.linalg.eigh(whitened @ whitened.T)
            widths = jnp.maximum(values, 10 * epsilon() * values[-1]) ** 0.25
            matrix = root @ vectors / widths
        spread = jnp.clip(widths.mean() / count**0.5, 1, _MOST_SPREAD)
        fitted = self._replace(spread=spread, preconditioner=matrix)
        return select(jnp.isfinite(matrix).all(), fitted, self)


def hamiltonian_move(
    surrogate: Surrogate,
    tempering: Tempering,
    leapfrog: Leapfrog,
    particles: HmcState,
    uniform: jax.Array,
) -> tuple[HmcState, jax.Array]:
    """One trajectory for each particle, and the Metropolis test. `uniform` has dim + 2 rows.

    Also returns the acceptance rate among the particles that have any density.
    """
    matrix = leapfrog.holding(surrogate.labels).preconditioner
    steps = leapfrog.steps(surrogate.trajectory)
    step_size = leapfrog.step_size * _JITTER ** (uniform[0] - _BELOW)
    if surrogate.shortened:
        step_size *= jnp.minimum(uniform[0] / surrogate.shortened, 1) ** _SHORTENING

    def kick_and_drift(step: jax.Array, state: Pair) -> Pair:
        y, momentum = state
        momentum += step_size * _times(matrix.T, surrogate.linearize(y)[1](tempering))
        drift = jnp.where(step % 2 == 0, 2 - 2 * _OUTER, _OUTER * (1 + (step < steps - 1)))
        return y + drift * step_size * _times(matrix, momentum), momentum

    momentum = to_normal(uniform[2:])
    start = particles.y + _OUTER * step_size * _times(matrix, momentum), momentum
    y, last_momentum = jax.lax.fori_loop(jnp.int32(0), steps, kick_and_drift, start)
    proposal = HmcState(y, surrogate.relative_terms(y))
    before, after = tempering.log_weight(particles.terms), tempering.log_weight(proposal.terms)
    energy = jnp.sum(y**2 + last_momentum**2 - particles.y**2 - momentum**2, axis=0) / 2
    alive = before > -jnp.inf
    accepted = alive & (jnp.log(uniform[1]) < after - before - energy)
    share = jnp.nan_to_num(weighted_mean(accepted, alive))
    return select(accepted, proposal, particles), share


def _times(matrix: jax.Array, columns: jax.Array) -> jax.Array:
    return matrix[:, None] * columns if matrix.ndim == 1 else matrix @ columns
