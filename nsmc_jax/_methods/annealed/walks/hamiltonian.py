"""Hamiltonian Monte Carlo on a surrogate, for particles that are columns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, select
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import to_normal
from nsmc_jax._methods.annealed.surrogates.base import (
    Surrogate,
    Tempering,
    Terms,
    linearize,
    relative_terms,
)

_MOST_STEPS = 48  # in a trajectory, which bounds the cost of a move
_MOST_SPREAD = 8  # the factor by which a trajectory may be lengthened where the law is not normal
_LONGEST_STEP = 0.75  # in standard deviations: a pair of steps is then a quarter of an orbit
_ACCEPTED, _TUNING_RATE = 0.85, 1.5  # the share of moves aimed at, and d ln(step) / d share
# A step size is drawn for each trajectory, evenly in its log, from a range of this ratio that has
# this share below the tuned size. That suits narrow and wide places alike, and cannot resonate.
_JITTER, _BELOW = 2.5, 0.6
_SHORTENING = 1.5  # the power of a uniform number by which a shortened step is multiplied
# Kicks come in pairs, with this share of a step before and after a pair. That keeps the energy far
# better than even spacing: Blanes, Casas and Sanz-Serna, "Numerical integrators for the Hybrid
# Monte Carlo method".
_OUTER = 2 * 0.21178


class Particles(NamedTuple):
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
        """For each column, the way to the summit of a normal law that is standard in z."""
        return _times(self.preconditioner, _times(self.preconditioner.T, force))

    def steps(self, trajectory: float) -> jax.Array:
        pairs = jnp.round(trajectory * self.spread / self.step_size / 2)
        return 2 * jnp.clip(pairs, 1, _MOST_STEPS // 2).astype(jnp.int32)

    def holding(self, labels: int) -> "Leapfrog":
        """One that leaves the last rows of y as they are."""
        if not labels:
            return self
        return self._replace(preconditioner=self.preconditioner.at[-labels:].set(0))

    def tuned(self, acceptance: jax.Array) -> "Leapfrog":
        step_size = self.step_size * jnp.exp(_TUNING_RATE * (acceptance - _ACCEPTED))
        return self._replace(step_size=jnp.minimum(step_size, _LONGEST_STEP))

    def fitted(self, y: jax.Array, force: jax.Array) -> "Leapfrog":
        """With the z in which positions and forces spread alike: exact for any normal sample."""
        dim, count = y.shape
        both = jnp.stack([y, jnp.where(jnp.isfinite(force), force, 0)])
        both -= weighted_mean(both)[..., None]
        if self.preconditioner.ndim == 1:
            size, pull = jnp.linalg.norm(both, axis=2)
            matrix, widths = jnp.sqrt(size / jnp.where(size > 0, pull, 0)), jnp.sqrt(size * pull)
        else:
            y, force = both
            ridge = 1 + 30 * epsilon() * np.eye(dim)  # more than the product's rounding
            root = jax.lax.linalg.cholesky(y @ y.T * ridge, symmetrize_input=False)
            whitened = root.T @ force
            vectors, values = jax.lax.linalg.eigh(whitened @ whitened.T, symmetrize_input=False)
            widths = jnp.maximum(values, 10 * epsilon() * values[-1]) ** 0.25
            matrix = root @ vectors / widths
        spread = jnp.clip(widths.mean() / count**0.5, 1, _MOST_SPREAD)
        fitted = self._replace(spread=spread, preconditioner=matrix)
        return select(jnp.isfinite(matrix).all(), fitted, self)


def hamiltonian_move(
    surrogate: Surrogate,
    tempering: Tempering,
    leapfrog: Leapfrog,
    particles: Particles,
    uniform: jax.Array,
    step_scale: jax.Array | float = 1.0,
    count: int | None = None,
) -> tuple[Particles, jax.Array, jax.Array]:
    """One trajectory for each particle, and Metropolis's test. `uniform` has dim + 2 rows.

    Also gives which were accepted, and their share among the first `count` that have any density.
    """
    matrix = leapfrog.holding(surrogate.labels).preconditioner
    steps = leapfrog.steps(surrogate.trajectory)
    step_size = step_scale * leapfrog.step_size * _JITTER ** (uniform[0] - _BELOW)
    if surrogate.shortened:
        step_size *= jnp.minimum(uniform[0] / surrogate.shortened, 1) ** _SHORTENING

    def kick_and_drift(
        step: jax.Array, state: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        y, momentum = state
        momentum += step_size * _times(matrix.T, linearize(surrogate, y)[1](tempering))
        drift = jnp.where(step % 2 == 0, 2 - 2 * _OUTER, _OUTER * (1 + (step < steps - 1)))
        return y + drift * step_size * _times(matrix, momentum), momentum

    momentum = to_normal(uniform[2:])
    start = particles.y + _OUTER * step_size * _times(matrix, momentum), momentum
    y, last_momentum = jax.lax.fori_loop(jnp.int32(0), steps, kick_and_drift, start)
    proposal = Particles(y, relative_terms(surrogate, y))
    before, after = tempering.log_weight(particles.terms), tempering.log_weight(proposal.terms)
    energy = jnp.sum(y**2 + last_momentum**2 - particles.y**2 - momentum**2, axis=0) / 2
    alive = before > -jnp.inf
    accepted = alive & (jnp.log(uniform[1]) < after - before - energy)
    share = jnp.nan_to_num(weighted_mean(accepted[:count], alive[:count]))
    return select(accepted, proposal, particles), accepted, share


def _times(matrix: jax.Array, columns: jax.Array) -> jax.Array:
    return matrix[:, None] * columns if matrix.ndim == 1 else matrix @ columns
