"""From an estimator's arguments to its estimate, with derivatives."""

import dataclasses
import functools
import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from nsmc_jax._bodies.base import Body, as_body
from nsmc_jax._core.arrays import is_float, is_traced, matmul, real, select
from nsmc_jax._core.closures import refuse_derivative
from nsmc_jax._engine.compiled import run_compiled
from nsmc_jax._engine.host import quiet_blas, run_on_host
from nsmc_jax._engine.problem import Budget, Config, Problem
from nsmc_jax._engine.rounds import Result
from nsmc_jax._engine.survey import Findings, survey
from nsmc_jax._estimate import Estimate
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.independent import Independent
from nsmc_jax._status import EstimateWarning, Status

_ALWAYS_EASY = 6  # dimensions up to which annealing is never chosen

_first_order_only = refuse_derivative(
    "Second derivatives of an estimate are not supported: taken along rays they are wrong for "
    "bodies with edges. Difference the gradient at a fixed key instead."
)


def prepare(key: Any, body: Any, frame: Any) -> tuple[jax.Array, Body, Frame | None]:
    """The arguments that every entry point takes, checked and in the working precision."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not jax.dtypes.issubdtype(getattr(key, "dtype", object), jax.dtypes.prng_key) or key.ndim:
        raise TypeError(
            f"`key` must be one key, such as jax.random.key(0), not {type(key).__name__}"
        )
    body = as_body("body", body)
    if frame is not None:
        if not isinstance(frame, Frame):
            raise TypeError(f"`frame` must be a Frame, not {type(frame).__name__}")
        shape = (body.ambient_dim, body.dim)
        if frame.origin.shape != shape[:1] or getattr(frame.matrix, "shape", shape) != shape:
            raise ValueError(
                f"`frame` needs an origin of shape {shape[:1]} and a matrix of {shape}"
            )
        frame = jax.lax.stop_gradient(frame) if is_traced(frame) else frame
    body, frame = jax.tree.map(
        lambda x: x.astype(real()) if is_float(x) and x.dtype != real() else x, (body, frame)
    )
    return key, body._prepare(), frame


def solve(
    key: jax.Array,
    body: Body,
    measure: Measure,
    frame: Frame | None,
    *,
    num_samples: Any,
    rtol: Any,
    atol: Any = None,
    method: Any,
    mesh: Any,
    progress: bool,
) -> Estimate:
    """Estimate the measure of a prepared body."""
    budget = Budget.of(num_samples, rtol, atol)
    config = Config.of(method, mesh, int(budget.samples))
    problem = Problem(measure.split(body), measure)
    with quiet_blas(problem.parts[0].body.dim):
        return _estimate(config, bool(progress), problem, (key, frame, budget))


def _run(config: Config, progress: bool, problem: Problem, options: Any) -> Result:
    key, frame, budget = options
    if config.method is None and problem.parts[0].body.dim <= _ALWAYS_EASY:
        config = config._replace(method=Independent())
    pilot = len(problem.parts) > 1 or not isinstance(config.method, Independent)
    pivot = bool(config.perturbed) and not problem.measure.fills_body
    findings = survey(key, problem, frame, pilot, pivot)
    traced = is_traced((findings, budget))

    def run(config: Config, enabled: Any = True) -> Result:
        if traced:
            return run_compiled(config, key, problem, findings, budget, enabled)
        return run_on_host(config, key, problem, findings, budget, progress)

    if config.method is not None:
        result = run(config)
    else:
        plain, annealed, hard = _choices(config, problem, findings, budget, jnp if traced else np)
        if traced:
            result = run(plain, ~hard)
            hard |= result.gave_up
            result = select(hard, run(annealed, hard), result)
        elif hard or (result := run(plain)).gave_up:
            result = run(annealed)
    if not traced:
        warn_unless_ok(result.estimate.status, result.estimate)
    return result


def _choices(
    config: Config, problem: Problem, findings: Findings, budget: Budget, xp: Any
) -> tuple[Config, Config, Any]:
    """Both methods, and whether annealing is cheaper or the only one sound within the budget."""
    cheaper = min(part.body._anneal_below for part in problem.parts)
    needed = xp.where(budget.samples > 0, xp.minimum(1000 / xp.maximum(budget.samples, 1), 0.3), 0)
    hard = xp.asarray(findings.useful) < xp.maximum(cheaper, needed)
    # A pilot can miss a heavy tail. Annealing is sure to cure one only in a body without gaps.
    curable = problem.measure.fills_body
    curable &= all(part.body.geometry != "general" for part in problem.parts)
    plain = config._replace(method=Independent(), give_up_below=curable * cheaper / 4)
    return plain, config._replace(method=Annealed()), hard


def warn_unless_ok(status: Any, subject: Any) -> None:
    """Warn at the caller's line."""
    if (status := Status(int(status))) == Status.OK:
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("nsmc_jax", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"{subject}: {status.message}", EstimateWarning, stacklevel=level)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _estimate(config: Config, progress: bool, problem: Problem, options: Any) -> Estimate:
    return _run(config, progress, problem, options).estimate


def _estimate_jvp(config: Config, progress: bool, primals: Any, tangents: Any) -> Any:
    """The Jacobian is summed block by block beside the value, and then applied.

    So memory does not grow with the samples, loops may end when they like, and nothing is
    differentiated through a walk or a frame.
    """
    problem, options = _first_order_only(primals) if is_traced(primals) else primals
    leaves = jax.tree.leaves(tangents[0])
    perturbed = tuple(
        not isinstance(x, SymbolicZero) and is_float(x) and x.size > 0 for x in leaves
    )
    moves = [x for x, is_moved in zip(leaves, perturbed, strict=True) if is_moved]
    config = config._replace(perturbed=perturbed if moves else ())
    estimate, *linear, _ = _run(config, progress, problem, options)
    changes = jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), estimate)
    if moves:
        value, log_value = _apply(*linear, moves, estimate.value.shape)
        changes = dataclasses.replace(changes, value=value, log_value=log_value)
    return estimate, changes


_estimate.defjvp(_estimate_jvp, symbolic_zeros=True)


@functools.partial(jax.jit, static_argnums=4)
def _apply(
    jacobian: jax.Array, to_value: jax.Array, to_log: jax.Array, moves: Any, shape: tuple[int, ...]
) -> tuple[jax.Array, jax.Array]:
    flat = jnp.concatenate([move.reshape(-1).astype(jacobian.dtype) for move in moves])
    change = matmul(jacobian, flat)
    return (change * to_value).reshape(shape), (change * to_log).reshape(shape)
