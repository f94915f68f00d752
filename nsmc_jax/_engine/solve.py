"""From a problem to its estimate, with derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.typing import DTypeLike

from nsmc_jax._core.arrays import (
    Array,
    PyTree,
    T,
    is_float,
    is_traced,
    library_settings,
    matmul,
    to_working_precision,
)
from nsmc_jax._core.batching import is_staged, sequentially
from nsmc_jax._core.closures import refuse_derivative
from nsmc_jax._core.compilation import on_device
from nsmc_jax._core.workarounds import guarded
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.driver import Driver, Kept
from nsmc_jax._engine.host import hosting
from nsmc_jax._engine.interface import NO, Config, Problem, Selection
from nsmc_jax._engine.jacobian import Marks, count_parameters
from nsmc_jax._engine.reporting import is_watched, log_method, report, unwatched
from nsmc_jax._engine.result import Result
from nsmc_jax._engine.run import run
from nsmc_jax._estimate import Estimate, with_flags
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, flag

_STALE = "If the problem has changed much since its plan was made, tune it again."
_second_order_only = refuse_derivative(
    "Third derivatives of an estimate are not supported. Difference the Hessian at a fixed key."
)


class Inputs(NamedTuple):
    """The arguments that a result is not differentiated in."""

    key: jax.Array
    frame: Frame | None
    budget: Budget
    domain: PyTree = None  # of an integral, for the checks in `Settings`
    kept: Kept | None = None  # by a plan


class Settings(NamedTuple):
    config: Config
    progress: bool
    # Called after any derivative: whether it lacks the term of a moving discontinuity.
    misses_jump: Callable[[Problem, Inputs], Array]
    # Called before second derivatives: the methods that give them, and whether they would be wrong.
    validate: Callable[[Problem, Inputs, Selection], tuple[Selection, Array]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve(settings: Settings, problem: Problem, inputs: Inputs) -> Estimate:
    return _run(settings, problem, inputs).estimate


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(
    settings: Settings, primals: tuple[Problem, Inputs], tangents: PyTree
) -> tuple[Estimate, Estimate]:
    """The Jacobian is summed block by block beside the value, and then applied.

    So memory does not grow with the samples, loops may end when they like, and nothing is
    differentiated through a walk or a frame.
    """
    (problem, inputs), (marks, tangent_leaves) = primals, _perturbations(tangents[0])
    if not tangent_leaves:
        return (estimate := solve(settings, *primals)), _unchanged(estimate)
    result = _linearised(settings, problem.replace(perturbed=marks), inputs)
    return result.estimate, _change(result, tangent_leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _linearised(settings: Settings, problem: Problem, inputs: Inputs) -> Result:
    return _run(settings, problem, inputs)


@functools.partial(_linearised.defjvp, symbolic_zeros=True)
def _linearised_jvp(
    settings: Settings, primals: tuple[Problem, Inputs], tangents: PyTree
) -> tuple[Result, Result]:
    """Second derivatives are further rows of the same sum; see `value_and_derivatives`."""
    marks, tangent_leaves = _perturbations(tangents[0])
    if not tangent_leaves:
        return (result := _linearised(settings, *primals)), _unchanged(result)
    problem, inputs = _second_order_only(primals) if is_traced(primals) else primals
    count = count_parameters(problem := to_working_precision(problem))
    problem = problem.replace(perturbed=problem.perturbed + marks)
    with library_settings():
        selection, wrong = settings.validate(problem, inputs, settings.config.selection)
        config = settings.config._replace(selection=selection)
        result = _run(settings._replace(config=config), problem, inputs)
        assert result.jacobian is not None
        rows = result.jacobian[count:].reshape(-1, 1 + count, result.to_log.size)
        change = jnp.tensordot(_flat(tangent_leaves, rows.dtype), rows, 1, precision="highest")
        changes = _unchanged(result)._replace(
            estimate=_change(result._replace(jacobian=rows[:, 0]), tangent_leaves),
            jacobian=change[1:] * jnp.where(wrong, jnp.nan, 1),
            to_log=-change[0] * _finite(result.to_log) ** 2,
        )
        return result._replace(jacobian=result.jacobian[:count]), changes


def _perturbations(tangent: Problem) -> tuple[Marks, list[jax.Array]]:
    """For each leaf, whether it is perturbed; and the tangents of those that are."""
    leaves = jax.tree.leaves(tangent)
    marks = tuple(
        not isinstance(x, SymbolicZero) and is_float(jax.typeof(x)) and jnp.size(x) > 0
        for x in leaves
    )
    return marks, [x for x, is_moved in zip(leaves, marks, strict=True) if is_moved]


def _unchanged(tree: T) -> T:
    return jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), tree)


def _change(result: Result, tangent_leaves: list[jax.Array]) -> Estimate:
    value, log_value = _apply(*result[1:4], tangent_leaves, result.estimate.value.shape)
    return dataclasses.replace(_unchanged(result.estimate), value=value, log_value=log_value)


def _flat(tangent_leaves: list[jax.Array], dtype: DTypeLike) -> jax.Array:
    return jnp.concatenate([jnp.ravel(move).astype(dtype) for move in tangent_leaves])


def _finite(to_log: Array) -> Array:
    """In reverse mode, the log of a component that is 0 would spoil the others' derivatives."""
    return jnp.where(jnp.isinf(to_log), 0, to_log) if to_log.size > 1 else to_log


@functools.partial(jax.jit, static_argnums=4)
def _apply(
    jacobian: jax.Array,
    to_value: jax.Array,
    to_log: jax.Array,
    tangent_leaves: list[jax.Array],
    shape: tuple[int, ...],
) -> tuple[jax.Array, jax.Array]:
    change = matmul(_flat(tangent_leaves, jacobian.dtype), jacobian)
    return (change * to_value).reshape(shape), (change * _finite(to_log)).reshape(shape)


def _run(settings: Settings, problem: Problem, inputs: Inputs) -> Result:
    config, progress, averaged = settings.config, settings.progress, is_watched()
    with library_settings(), unwatched():
        # Python's numbers come from a user's own class, and from `grad` of a float.
        problem, (key, frame, budget, _, kept) = to_working_precision(problem), inputs
        note = "" if kept is None else _STALE
        if is_staged((problem, inputs)):
            traced = functools.partial(_run_traced, config)
            result = sequentially(traced, key, problem, frame, budget, kept)
        else:
            with hosting(config, key, problem, (frame, kept), budget, progress) as (host, given):
                result = on_device(found := run(host, *given))
            if kept is None and found.estimate.status == Status.INVALID:
                note = host.problem.explain(host.pilot)
        if problem.perturbed:
            # `gradient` averages over keys, and measures the noise itself.
            noisy = NO if averaged else result.noisy
            lacking = settings.misses_jump(problem, inputs)
            estimate = sequentially(_with_caveats, result.estimate, lacking, noisy)
            result = result._replace(estimate=estimate)
    log_method([method.name for method in config.methods], result.method)
    report(result.estimate, note)
    return result


@jax.jit
def _with_caveats(estimate: Estimate, lacking: Array, noisy: Array) -> Estimate:
    """With the statuses of its derivative. Noise is reported only if nothing else explains it."""
    noisy = noisy & estimate.ok & ~lacking
    return with_flags(estimate, flag(lacking, Status.NO_SLOPE) | flag(noisy, Status.MAX_SAMPLES))


@functools.partial(jax.jit, static_argnums=0)
@guarded
def _run_traced(
    config: Config,
    key: jax.Array,
    problem: Problem,
    frame: Frame | None,
    budget: Budget,
    kept: Kept | None,
) -> Result:
    return run(Driver(config, key, problem, budget), frame, kept)
