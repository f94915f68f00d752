"""From a problem to its estimate, with derivatives."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from nsmc_jax._core.arrays import PyTree, is_float, is_traced, matmul, narrowed, own_settings
from nsmc_jax._core.closures import refuse_derivative
from nsmc_jax._core.cpu import fenced, quiet_blas
from nsmc_jax._core.devices import at_home, is_staged, member_by_member
from nsmc_jax._core.xla import on_device, on_host
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.driver import Driver
from nsmc_jax._engine.host import run_on_host
from nsmc_jax._engine.interface import Config, Problem
from nsmc_jax._engine.result import Result
from nsmc_jax._engine.run import run
from nsmc_jax._engine.watch import report, unwatched
from nsmc_jax._estimate import Estimate
from nsmc_jax._frame import Frame

_first_order_only = refuse_derivative(
    "Second derivatives of an estimate are not supported: taken along rays they are wrong for "
    "bodies with edges. Difference the gradient at a fixed key instead."
)


class Inputs(NamedTuple):
    """Those that a result is not differentiated in."""

    key: jax.Array
    frame: Frame | None
    budget: Budget


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(config: Config, progress: bool, problem: Problem, inputs: Inputs) -> Estimate:
    return _run(config, progress, problem, inputs).estimate


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(
    config: Config, progress: bool, primals: tuple[Problem, Inputs], tangents: PyTree
) -> tuple[Estimate, Estimate]:
    """The Jacobian is summed block by block beside the value, and then applied.

    So memory does not grow with the samples, loops may end when they like, and nothing is
    differentiated through a walk or a frame.
    """
    problem, inputs = _first_order_only(primals) if is_traced(primals) else primals
    leaves = jax.tree.leaves(tangents[0])
    perturbed = tuple(
        not isinstance(x, SymbolicZero) and is_float(jax.typeof(x)) and jnp.size(x) > 0
        for x in leaves
    )
    moves = [x for x, is_moved in zip(leaves, perturbed, strict=True) if is_moved]
    result = _run(config, progress, problem.replace(perturbed=perturbed if moves else ()), inputs)
    changes = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), result.estimate)
    if moves:
        value, log_value = _apply(*result[1:], moves, problem.shape)
        changes = dataclasses.replace(changes, value=value, log_value=log_value)
    return result.estimate, changes


@functools.partial(jax.jit, static_argnums=4)
def _apply(
    jacobian: jax.Array,
    to_value: jax.Array,
    to_log: jax.Array,
    moves: list[jax.Array],
    shape: tuple[int, ...],
) -> tuple[jax.Array, jax.Array]:
    flat = jnp.concatenate([move.reshape(-1).astype(jacobian.dtype) for move in moves])
    change = matmul(flat, jacobian)
    return (change * to_value).reshape(shape), (change * to_log).reshape(shape)


def _run(config: Config, progress: bool, problem: Problem, inputs: Inputs) -> Result:
    with own_settings(), unwatched():
        # Python's numbers come from a user's own class, and from `grad` of a float.
        problem, (key, frame, budget) = narrowed(problem), inputs
        if is_staged((problem, inputs)):
            traced = functools.partial(_run_traced, config)
            result = member_by_member(traced, key, problem, frame, budget)
        else:
            with (
                at_home((problem, frame), config.mesh) as (problem, frame),
                quiet_blas(problem.dim),
            ):
                found = run_on_host(config, key, problem, frame, on_host(budget), progress)
                result = on_device(found)
    report(result.estimate)
    return result


@functools.partial(jax.jit, static_argnums=0)
@fenced
def _run_traced(
    config: Config, key: jax.Array, problem: Problem, frame: Frame | None, budget: Budget
) -> Result:
    return run(Driver(config, key, problem, budget), frame)
