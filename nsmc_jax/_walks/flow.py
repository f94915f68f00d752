"""Carrying particles along as their law shifts and shrinks, so that it need not outrun them.

The map's Jacobian goes into the weights, so any flow leaves the estimate unbiased. A good one
takes most of the spread out of them; where there are several peaks the best is no flow at all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._walks.hamiltonian import Stride

_LEFT = 0.1  # the share of a step's deviation that is put down to errors in the flow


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
        return to.shift[:, None] + jnp.exp(change)[:, None] * (y - self.shift[:, None]), change.sum()

    def followed(self, y: Any, gains: Any, forces: Any, stride: Stride, moves: bool) -> Any:
        """The flow after a step of the pilot, and the deviation that it leaves in `gains`.

        `forces` are those before and after the step. A velocity v adds v · force + div v to the
        gains, so the best mix of a few velocities is a regression, made half way along the step.
        """
        sound = jnp.isfinite(gains) & jnp.isfinite(forces).all(axis=(0, 1))
        weights = jax.nn.softmax(jnp.where(sound, gains / 2, -jnp.inf))

        def centred(x: jax.Array) -> jax.Array:
            x = jnp.where(weights > 0, x, 0)
            return x - (x @ weights)[..., None]

        gains = centred(gains) * jnp.sqrt(weights)
        if not moves:
            return self, jnp.linalg.norm(gains)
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
