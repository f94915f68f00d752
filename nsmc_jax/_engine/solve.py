"""From a problem to its estimate, with derivatives."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from nsmc_jax._core.arrays import is_float, is_traced, matmul, narrowed, own_settings
from nsmc_jax._core.closures import refuse_derivative
from nsmc_jax._core.cpu import quiet_blas
from nsmc_jax._core.devices import at_home, is_staged, per_device
from nsmc_jax._core.xla import on_device, on_host
from nsmc_jax._engine.compiled import run_compiled
from nsmc_jax._engine.host import run_on_host
from nsmc_jax._engine.problem import Config, Problem
from nsmc_jax._engine.result import Result
from nsmc_jax._engine.watch import report, unwatched
from nsmc_jax._estimate import Estimate

_first_order_only = refuse_derivative(
    "Second derivatives of an estimate are not supported: taken along rays they are wrong for "
    "bodies with edges. Difference the gradient at a fixed key instead."
)


@own_settings()
def _run(config: Config, progress: bool, problem: Problem, rest: Any) -> Result:
    # Python's numbers come from a user's own class, and from `grad` of a float.
    problem, (words, frame, budget) = narrowed(problem), rest
    with unwatched():
        if is_staged((problem, rest)):
            run = functools.partial(run_compiled, config)
            result = per_device(run, words, problem, frame, budget)
        else:
            with (
                at_home((problem, frame), config.mesh) as (problem, frame),
                quiet_blas(problem.parts[0].shape.dim),
            ):
                budget = on_host(budget)
                result = on_device(run_on_host(config, words, problem, frame, budget, progress))
    report(result.estimate)
    return result


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(config: Config, progress: bool, problem: Problem, rest: Any) -> Estimate:
    """`rest` is the key's words, the caller's frame and the budget."""
    return _run(config, progress, problem, rest).estimate


def _solve_jvp(config: Config, progress: bool, primals: Any, tangents: Any) -> Any:
    """The Jacobian is summed block by block beside the value, and then applied.

    So memory does not grow with the samples, loops may end when they like, and nothing is
    differentiated through a walk or a frame.
    """
    problem, rest = _first_order_only(primals) if is_traced(primals) else primals
    leaves = jax.tree.leaves(tangents[0])
    perturbed = tuple(
        not isinstance(x, SymbolicZero) and is_float(jax.typeof(x)) and jnp.size(x) > 0
        for x in leaves
    )
    moves = [x for x, is_moved in zip(leaves, perturbed, strict=True) if is_moved]
    config = config._replace(perturbed=perturbed if moves else ())
    estimate, *linear = _run(config, progress, problem, rest)
    changes = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), estimate)
    if moves:
        value, log_value = _apply(*linear, moves, estimate.value.shape)
        changes = dataclasses.replace(changes, value=value, log_value=log_value)
    return estimate, changes


solve.defjvp(_solve_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=4)
def _apply(
    jacobian: jax.Array, to_value: jax.Array, to_log: jax.Array, moves: Any, shape: tuple[int, ...]
) -> tuple[jax.Array, jax.Array]:
    flat = jnp.concatenate([move.reshape(-1).astype(jacobian.dtype) for move in moves])
    change = matmul(jacobian, flat)
    return (change * to_value).reshape(shape), (change * to_log).reshape(shape)
