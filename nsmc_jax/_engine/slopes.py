"""Derivatives of the blocks: how they are taken, summed, and judged.

A derivative is noisier than its value, for each component rests on a few of the lines. So it gets
lines that the value does not: further laps of a walk, and further blocks.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from nsmc_jax._core.arrays import namespace, stacked
from nsmc_jax._engine.problem import Problem


class Slope(NamedTuple):
    """Sums over lines. The three that follow `scale` are in units of its exponential."""

    scale: Any  # for each component of the result
    jacobian: Any  # of the values, in the differentiated parameters
    gross: Any  # of the same lines
    squares: Any  # over blocks, of |jacobian|² / gross
    blocks: Any
    units: Any  # counted once for each lap

    def as_block(self) -> "Slope":
        """These lines as one independent block."""
        squares = jnp.sum(self.jacobian**2, axis=1) / jnp.where(self.gross > 0, self.gross, jnp.inf)
        return self._replace(squares=squares, blocks=jnp.minimum(self.units, 1))

    def summed(self) -> "Slope":
        """Over a first axis."""
        xp, scale = namespace(self), self.scale.max(axis=0)
        factors = xp.exp((self.scale - scale).astype(float))
        scaled = self.jacobian * factors[..., None], self.gross * factors, self.squares * factors
        return Slope(scale.astype(float), *(x.sum(axis=0) for x in (*scaled, *self[4:])))

    def merge(self, other: "Slope") -> "Slope":
        return stacked([self, other]).summed()

    def of_mean(self, scale: Any, gross: Any) -> Any:
        """The Jacobian of a mean whose own lines have this mean `gross`, and on its `scale`.

        Tied to the gross, what is exact on every line, such as a change of scale, stays exact.
        """
        xp, tied = namespace(self), (self.gross > 0) & (gross > 0)
        plain = xp.exp(self.scale - scale) / xp.maximum(self.units, 1)
        return self.jacobian * xp.where(tied, gross / self.gross, plain)[:, None]

    def noise(self, effective: Any) -> Any:
        """The squared error of the Jacobian over its squared norm, in the worst component.

        One block shows no spread. At worst each of its `effective` lines informs one parameter.
        """
        xp, norm = namespace(self), (self.jacobian**2).sum(axis=1)
        spread = (self.squares * self.gross / norm - 1) / (self.blocks - 1)
        found = xp.where(
            self.blocks > 1, spread, xp.minimum(self.jacobian[0].size / effective, 0.1)
        )
        return xp.where(xp.isfinite(found), found, 0).max()


def jacobian_of(
    total: Callable[[Problem], tuple[jax.Array, Any]], problem: Problem, perturbed: tuple[bool, ...]
) -> tuple[jax.Array, Any]:
    """Of `total` in the perturbed leaves, laid end to end, by whichever mode has fewer passes."""
    leaves, structure = jax.tree.flatten(problem)
    flat, unravel = ravel_pytree([x for x, moves in zip(leaves, perturbed, strict=True) if moves])

    def of_flat(flat: jax.Array) -> tuple[jax.Array, Any]:
        new = iter(unravel(flat))
        merged = (next(new) if moves else x for x, moves in zip(leaves, perturbed, strict=True))
        return total(jax.tree.unflatten(structure, merged))

    def columns(linear: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
        if len(like) == 1:
            return linear(jnp.ones_like(like))[None]
        return jax.lax.map(
            lambda i: linear(jnp.zeros_like(like).at[i].set(1)), jnp.arange(len(like))
        )

    outputs = math.prod(problem.measure.shape)
    if outputs > len(flat):
        _, push, found = jax.linearize(of_flat, flat, has_aux=True)
        return columns(push, flat).T, found
    value, pull, found = jax.vjp(of_flat, flat, has_aux=True)
    return columns(lambda row: pull(row)[0], value).astype(value.dtype), found
