"""Differentiating an estimator in the leaves of its problem that are perturbed.

`Problem.perturbed` has a mark for each leaf. For second derivatives another set of marks follows,
for the leaves that the first derivatives are differentiated in.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from nsmc_jax._core.arrays import Array, PyTree, T, namespace
from nsmc_jax._core.closures import Integrand
from nsmc_jax._engine.interface import P, Problem

Marks = tuple[bool, ...]


def _marks(problem: Problem) -> tuple[Marks, Marks]:
    """For the first derivative and the second. One that is not taken has no leaf marked."""
    count = len(jax.tree.leaves(problem))
    marks = problem.perturbed + (False,) * (2 * count - len(problem.perturbed))
    return marks[:count], marks[count:]


def marked(problem: Problem) -> PyTree:
    """A tree like `problem` that says, for each leaf, whether any derivative is taken in it."""
    either = map(any, zip(*_marks(problem), strict=True))
    return jax.tree.unflatten(jax.tree.structure(problem), either)


def moves_integrand(problem: Problem) -> bool:
    nodes = jax.tree.leaves(marked(problem), lambda x: isinstance(x, Integrand))
    return any(any(x.constants) for x in nodes if isinstance(x, Integrand))


def count_parameters(problem: Problem) -> int:
    """How many derivatives each component has."""
    return len(_is_second(problem))


def norms_by_order(problem: Problem, derivatives: Array) -> Array:
    """A row with the norm of each component's gradient, and one for its Hessian if it has one."""
    xp, is_second, norms = namespace(derivatives), _is_second(problem), []
    for rows in (
        (derivatives[~is_second], derivatives[is_second]) if is_second.any() else [derivatives]
    ):
        largest = xp.abs(rows).max(axis=0, keepdims=True)  # Without it, squares may underflow.
        norms.append(
            largest * xp.linalg.norm(rows / xp.where(largest > 0, largest, 1), axis=0)[None]
        )
    return xp.concatenate(norms)


def _is_second(problem: Problem) -> np.ndarray:
    """For each row of `value_and_derivatives`, whether it is a second derivative."""
    first, second = (
        sum(
            leaf.size
            for leaf, is_marked in zip(jax.tree.leaves(problem), marks, strict=True)
            if is_marked
        )
        for marks in _marks(problem)
    )
    return np.r_[np.zeros(first, bool), np.tile(np.arange(1 + first) > 0, second)]


def value_and_derivatives(
    estimator: Callable[[P], tuple[jax.Array, T]], problem: P
) -> tuple[jax.Array, T, jax.Array]:
    """Both results of `estimator`, and the derivatives of the first, in rows of components.

    The Jacobian comes first. For each second parameter follow the derivatives of mean and Jacobian.
    """
    first, second = _marks(problem)
    if not any(second):
        return _value_and_jacobian(estimator, problem, first)
    parameters, rebuild = _parameters(problem, second)

    def first_order(parameters: jax.Array) -> tuple[jax.Array, T]:
        mean, sample, jacobian = _value_and_jacobian(estimator, rebuild(parameters), first)
        return jnp.vstack([mean, jacobian]), sample

    table, push, sample = jax.linearize(first_order, parameters, has_aux=True)
    return table[0], sample, jnp.vstack([table[1:], jnp.concatenate(_on_basis(push, parameters))])


def _parameters(problem: P, marks: Marks) -> tuple[jax.Array, Callable[[jax.Array], P]]:
    """The marked leaves, end to end, and the problem as a function of them."""
    leaves, structure = jax.tree.flatten(problem)
    pairs = list(zip(leaves, marks, strict=True))
    parameters, unravel = ravel_pytree([leaf for leaf, is_marked in pairs if is_marked])

    def rebuild(parameters: jax.Array) -> P:
        moved = iter(unravel(parameters))
        return jax.tree.unflatten(
            structure, [next(moved) if is_marked else x for x, is_marked in pairs]
        )

    return parameters, rebuild


def _value_and_jacobian(
    estimator: Callable[[P], tuple[jax.Array, T]], problem: P, marks: Marks
) -> tuple[jax.Array, T, jax.Array]:
    """By forward or reverse mode, whichever takes fewer passes."""
    parameters, rebuild = _parameters(problem, marks)

    def of_parameters(parameters: jax.Array) -> tuple[jax.Array, T]:
        return estimator(rebuild(parameters))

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
