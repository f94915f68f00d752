"""The steps from an estimator's arguments to the engine."""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh

from nsmc_jax._bodies.base import Body, as_body, shape_of
from nsmc_jax._bodies.shape import Shape, for_any_frame
from nsmc_jax._core.arrays import PyTree, is_float, is_traced, real
from nsmc_jax._core.batching import is_staged
from nsmc_jax._core.black_box import Function, as_function
from nsmc_jax._core.closures import Integrand, as_args
from nsmc_jax._core.random import as_key
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import Config, Problem
from nsmc_jax._engine.planning import fit_plan, refit_plan
from nsmc_jax._engine.solve import Inputs, Settings, solve
from nsmc_jax._estimate import Estimate
from nsmc_jax._estimators.derivatives import misses_jump, validate_hessian
from nsmc_jax._estimators.values import Flattened
from nsmc_jax._frame import Frame
from nsmc_jax._methods.plan import Plan, Tuned
from nsmc_jax._methods.select import reason_for, select
from nsmc_jax._methods.task import Task

_MOST_DIMENSIONS = 2**18  # at which the smallest block of directions takes 64 MB


def prepare(
    key: jax.Array, body: Body, frame: Frame | None
) -> tuple[jax.Array, Shape, Frame | None]:
    """The arguments that every entry point takes, checked and in the working precision."""
    key, body = as_key(key), as_body("body", body)
    if body.dim > _MOST_DIMENSIONS:
        raise ValueError(f"`body` has {body.dim} dimensions; the limit is {_MOST_DIMENSIONS}")
    if frame is not None:
        if not isinstance(frame, Frame):
            raise TypeError(f"`frame` must be a Frame, not {type(frame).__name__}")
        full = (body.ambient_dim, body.dim)
        forms = [full, full[:1]] if body.dim == body.ambient_dim else [full]
        if frame.origin.shape != full[:1] or getattr(frame.matrix, "shape", full) not in forms:
            raise ValueError(f"`frame` needs an origin of shape {full[:1]} and a matrix of {full}")
        frame = jax.lax.stop_gradient(frame) if is_traced(frame) else frame
    body, frame = jax.tree.map(
        lambda x: x.astype(real()) if is_float(x) and x.dtype != real() else x, (body, frame)
    )
    shape = shape_of(body)
    return key, shape if frame is None or _is_centred(shape, frame) else for_any_frame(shape), frame


def _is_centred(shape: Shape, frame: Frame) -> bool:
    """Whether rays are known to start at the centre of a `StarBody`, and so need no search."""
    return (
        shape.traits.has_extent_function
        and not is_traced(frame.origin)
        and not np.asarray(frame.origin).any()
    )


def as_integrand(
    fn: Callable[..., PyTree], args: PyTree, dim: int, vectors: int = 1, name: str = "fn"
) -> Function:
    """`fn` takes this many vectors before its `args`, and the result takes them end to end."""
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function, not {type(fn).__name__}")
    traced = as_function(name, fn, as_args(args), dim, "number", vectors, Integrand)
    if traced.output.size == 0:
        raise TypeError(f"`{name}` must return one or more real numbers")
    if isinstance(traced, Integrand):
        traced.is_complex = isinstance(fn, Flattened) and fn.is_complex
    return traced


def estimate(
    key: jax.Array, task: Task, frame: Frame | None, mesh: Mesh | None, progress: bool
) -> Estimate:
    """Select the task's methods, and have the engine run them."""
    (problem, selection), budget = select(task), task.budget
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    nodes = jax.tree.leaves(problem, lambda x: isinstance(x, Integrand))
    if budget.tolerance and any(isinstance(x, Integrand) and x.is_complex for x in nodes):
        budget = budget.replace(tolerance=budget.tolerance._replace(paired=True))
    if task.makes_plan:
        config = Config(selection, mesh, makes_plan=True)
        raise Tuned(_plan(config, key, task, problem, frame, budget, bool(progress)))
    settings = Settings(Config(selection, mesh), bool(progress), misses_jump, validate_hessian)
    kept = None if task.plan is None else task.plan.kept
    domain = task.shape if task.is_integral else None
    return solve(settings, problem, Inputs(key, frame, budget, domain, kept))


def _plan(
    config: Config,
    key: jax.Array,
    task: Task,
    problem: Problem,
    frame: Frame | None,
    budget: Budget,
    progress: bool,
) -> Plan:
    problem = jax.lax.stop_gradient(problem) if is_traced(problem) else problem
    if task.plan is not None:
        kept = refit_plan(config, key, problem, frame, budget)
        return task.plan.replace(kept=kept, num_samples=budget.num_samples)
    if is_staged((key, problem, frame, budget)):
        raise TypeError(
            "`tune` chooses a method from concrete values, so call it outside jit and vmap. Within "
            "them it can refit a plan, given as `method`."
        )
    method, num_samples, kept = fit_plan(config, key, problem, frame, budget, progress)
    about = reason_for(method, task), task.kind, task.method, task.is_box_integral
    return Plan(method, num_samples, kept, *about)
