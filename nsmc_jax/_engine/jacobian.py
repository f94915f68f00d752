"""Differentiating an estimator in the leaves of its problem that are perturbed."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from nsmc_jax._core.arrays import T
from nsmc_jax._engine.interface import P, Problem


def count_parameters(problem: Problem) -> int:
    """How many numbers are differentiated in."""
    leaves = zip(jax.tree.leaves(problem), problem.perturbed, strict=False)
    return sum(leaf.size for leaf, moves in leaves if moves)


def value_and_jacobian(
    estimator: Callable[[P], tuple[jax.Array, T]], problem: P
) -> tuple[jax.Array, T, jax.Array]:
    """Both results of `estimator`, and the Jacobian of the first, by parameters and components.

    The parameters are the perturbed leaves, end to end. The mode is the one with fewer passes.
    """
    leaves, structure = jax.tree.flatten(problem)
    marked = list(zip(leaves, problem.perturbed, strict=True))
    parameters, unravel = ravel_pytree([leaf for leaf, moves in marked if moves])

    def of_parameters(parameters: jax.Array) -> tuple[jax.Array, T]:
        moved = iter(unravel(parameters))
        merged = (next(moved) if moves else leaf for leaf, moves in marked)
        return estimator(jax.tree.unflatten(structure, merged))

    if math.prod(problem.shape) > len(parameters):
        mean, push, sample = jax.linearize(of_parameters, parameters, has_aux=True)
        return mean, sample, _on_basis(push, parameters)
    mean, pull, sample = jax.vjp(of_parameters, parameters, has_aux=True)
    return mean, sample, _on_basis(lambda row: pull(row)[0], mean).T.astype(mean.dtype)


def _on_basis(linear: Callable[[jax.Array], jax.Array], like: jax.Array) -> jax.Array:
    """A linear map of each basis vector in turn, so that memory does not grow with their number."""
    if len(like) == 1:
        return linear(jnp.ones_like(like))[None]
    return jax.lax.map(lambda i: linear(jnp.zeros_like(like).at[i].set(1)), jnp.arange(len(like)))
