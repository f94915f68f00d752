"""Hamiltonian steps on a surrogate, for particles that are columns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, select
from nsmc_jax._core.random import to_normal
from nsmc_jax._surrogates.base import Stage, Surrogate, Terms

_MOST_LEAPS, _LONGEST_STEP, _ACCEPTED = 48, 0.75, 0.85
# Kicks come in pairs, with this share of a step before and after a pair. That keeps the energy far
# better than even spacing: Blanes, Casas and Sanz-Serna, "Numerical integrators for the Hybrid
# Monte Carlo method".
_OUTER = 2 * 0.21178


class Swarm(NamedTuple):
    y: jax.Array
    terms: Terms

    @classmethod
    def at(cls, surrogate: Surrogate, y: jax.Array) -> "Swarm":
        return cls(y, surrogate.terms(y))


class Stride(NamedTuple):
    """A step size, in the coordinates that `shape`, a matrix or its diagonal, makes round."""

    step: jax.Array
    shape: jax.Array
    reach: jax.Array  # the particles' typical deviation there: 1 if they are normal, else more

    def leaps(self, trajectory: float) -> jax.Array:
        pairs = jnp.round(trajectory * self.reach / self.step / 2)
        return 2 * jnp.clip(pairs, 1, _MOST_LEAPS // 2).astype(jnp.int32)

    def displacement(self, force: jax.Array) -> jax.Array:
        """The displacement that one force asks for."""
        shape = self.shape
        return shape**2 * force if shape.ndim == 1 else shape @ (force @ shape)

    def tuned(self, accepted: jax.Array) -> "Stride":
        step = self.step * jnp.exp(1.5 * (accepted - _ACCEPTED))
        return self._replace(step=jnp.minimum(step, _LONGEST_STEP))

    def matched(self, y: jax.Array, force: jax.Array) -> "Stride":
        """With the shape in which places and forces spread alike: exact for any normal sample."""
        force = jnp.where(jnp.isfinite(force), force, 0)
        y, force = (x - x.mean(axis=1, keepdims=True) for x in (y, force))
        spread, pull = jnp.linalg.norm(y, axis=1), jnp.linalg.norm(force, axis=1)
        if self.shape.ndim == 1:
            shape, widths = jnp.sqrt(spread / pull), jnp.sqrt(spread * pull)
        else:
            unit, ridge = y / spread[:, None], 30 * epsilon() * jnp.eye(len(y))
            root = spread[:, None] * jnp.linalg.cholesky(unit @ unit.T + ridge)
            values, vectors = jnp.linalg.eigh((root.T @ force) @ (root.T @ force).T)
            widths = jnp.maximum(values, 10 * epsilon() * values[-1]) ** 0.25
            shape = root @ vectors / widths
        sound = jnp.isfinite(shape).all() & (spread > 0).all()
        reach = jnp.clip(widths.mean() / y.shape[1] ** 0.5, 1, 8)
        return select(sound, self._replace(shape=shape, reach=reach), self)


def log_density(surrogate: Surrogate, stage: Stage, y: jax.Array) -> jax.Array:
    return stage.log_weight(surrogate.terms(y)) - jnp.sum(y * y, axis=0) / 2


def force_at(surrogate: Surrogate, stage: Stage, y: jax.Array) -> jax.Array:
    return jax.grad(lambda y: log_density(surrogate, stage, y).sum())(y)


def leap(
    surrogate: Surrogate, stage: Stage, stride: Stride, swarm: Swarm, uniform: Any, pace: Any = 1.0
) -> Any:
    """The swarm after one trajectory, and for each particle 1 if it moved, 0, or NaN if it is lost.

    `uniform` has dim + 2 rows, and `pace` scales each particle's steps.
    """
    shape = stride.shape

    def along(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
        return matrix[:, None] * vectors if matrix.ndim == 1 else matrix @ vectors

    # Steps of many lengths suit narrow and wide places alike, and cannot resonate.
    step = pace * stride.step * 2.5 ** (uniform[0] - 0.6)
    if surrogate.short_steps:
        step *= jnp.minimum(uniform[0] / surrogate.short_steps, 1) ** 1.5
    first, leaps = to_normal(uniform[2:]), stride.leaps(surrogate.trajectory)

    def kick_and_drift(count: jax.Array, state: Any) -> Any:
        y, momentum = state
        momentum += step * along(shape.T, force_at(surrogate, stage, y))
        drift = jnp.where(count % 2 == 0, 2 - 2 * _OUTER, _OUTER * (1 + (count < leaps - 1)))
        return y + drift * step * along(shape, momentum), momentum

    start = swarm.y + _OUTER * step * along(shape, first), first
    y, last = jax.lax.fori_loop(jnp.int32(0), leaps, kick_and_drift, start)
    new = Swarm.at(surrogate, y)
    before, after = stage.log_weight(swarm.terms), stage.log_weight(new.terms)
    odds = after - before - jnp.sum(y**2 + last**2 - swarm.y**2 - first**2, axis=0) / 2
    alive = before > -jnp.inf
    accept = alive & (jnp.log(uniform[1]) < odds)
    moved = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, swarm)
    return moved, jnp.where(alive, accept, jnp.nan)
