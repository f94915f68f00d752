"""Carrying particles along as their law shifts and shrinks, so that it need not outrun them.

The map's Jacobian goes into the weights, and a good flow takes most of the spread out of them;
where there are several peaks the best is no flow at all. It must not draw particles away from a
cliff in the density, for none would come from beyond to fill the gap, and the result would be low.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._walks.hamiltonian import Stride

_LEFT = 0.1  # the share of a step's deviation that is put down to errors in the flow
_PROBE, _CLIFF = 3, 30  # a cliff is a fall by this in the log density, within so many steps


class Flow(NamedTuple):
    """y = shift + exp(stretch) · z, for the z that a particle keeps. Empty, it moves nothing."""

    shift: jax.Array
    stretch: jax.Array

    @classmethod
    def still(cls, dim: int) -> "Flow":
        return cls(jnp.zeros(dim), jnp.zeros(dim))

    def carry(self, y: jax.Array, to: "Flow") -> tuple[jax.Array, jax.Array]:
        """Where `y` is once the flow has become `to`, and the log Jacobian."""
        change = to.stretch - self.stretch
        return to.shift[:, None] + jnp.exp(change)[:, None] * (
            y - self.shift[:, None]
        ), change.sum()

    def meets_cliff(self, to: "Flow", y: jax.Array, log_density: Callable[[Any], Any]) -> jax.Array:
        """Whether particles that have arrived at `y` might have come from beyond one."""
        logs = log_density(y + _PROBE * (to.carry(y, self)[0] - y))
        return ~(logs.min() > logs.mean() - _CLIFF - 4 * len(y) ** 0.5)

    def followed(self, y: Any, gains: Any, forces: Any, stride: Stride) -> Any:
        """The flow after a step of the pilot, and the deviation that it leaves in `gains`.

        `forces` are those before and after the step. A velocity v adds v · force + div v to the
        gains, so the best mix of a few velocities is a regression, made half way along the step.
        """
        gains = jnp.where(jnp.isfinite(forces).all(axis=(0, 1)), gains, -jnp.inf)
        weights = jax.nn.softmax(gains / 2)
        centred = functools.partial(_centred, weights)
        gains = centred(gains) * jnp.sqrt(weights)
        before, after = jnp.where(weights > 0, forces, 0)
        force, offsets = (before + after) / 2, centred(y)
        drift = stride.displacement((after - before) @ weights)
        squeeze = ((after - before) * offsets) @ weights
        rates = jnp.stack([jnp.ones_like(squeeze), squeeze - squeeze.mean()])
        terms = centred(jnp.vstack([drift @ force, rates @ (offsets * force)])) * jnp.sqrt(weights)
        sizes = jnp.linalg.norm(terms, axis=1) + 1e-20
        terms /= sizes[:, None]
        mix = -jnp.linalg.solve(terms @ terms.T + 1e-3 * jnp.eye(3), terms @ gains)
        mix = jnp.where(jnp.isfinite(mix).all(), mix, 0)
        left = jnp.linalg.norm(gains + mix @ terms) + _LEFT * jnp.linalg.norm(gains)

        mix, mean = mix / sizes, jnp.where(weights > 0, y, 0) @ weights
        change = mix[1:] @ rates
        shift = mean + jnp.exp(change) * (self.shift - mean) + jnp.exp(change / 2) * mix[0] * drift
        return Flow(shift, self.stretch + change), left


def deviation(gains: jax.Array) -> jax.Array:
    """Of a step's gains, half way along it."""
    weights = jax.nn.softmax(gains / 2)
    return jnp.sqrt(_centred(weights, gains) ** 2 @ weights)


def _centred(weights: jax.Array, x: jax.Array) -> jax.Array:
    x = jnp.where(weights > 0, x, 0)
    return x - (x @ weights)[..., None]
