"""The checks on the public functions' arguments, and the steps from those to the engine.

Complex integrands and dicts of integrands go in as one real array, whose estimate is taken apart.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body, as_body, shape_of
from nsmc_jax._bodies.shape import Shape, for_any_frame
from nsmc_jax._core.arrays import PyTree, is_float, is_traced, library_settings, real
from nsmc_jax._core.black_box import BlackBox, Function, as_function, with_any_shape
from nsmc_jax._core.closures import Integrand, as_args
from nsmc_jax._core.random import as_key
from nsmc_jax._engine.interface import Config
from nsmc_jax._engine.solve import Inputs, Settings, solve
from nsmc_jax._estimate import Estimate, from_parts
from nsmc_jax._estimators.derivatives import misses_jump, validate_hessian
from nsmc_jax._frame import Frame
from nsmc_jax._methods.select import select
from nsmc_jax._methods.task import Task

_MOST_DIMENSIONS = 2**18  # at which the smallest block of directions takes 64 MB
_SHARED = ("num_samples", "status", "_flags")  # the fields that all components have in common
_Leaves: TypeAlias = tuple[tuple[tuple[int, ...], bool], ...]  # each shape, and whether complex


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
    if frame is None:
        return key, shape, None
    # Rays that are known to start at the centre of a `StarBody` need no search.
    is_known = shape.traits.has_extent_function and not is_traced(frame.origin)
    is_centred = is_known and not np.asarray(frame.origin).any()
    return key, shape if is_centred else for_any_frame(shape), frame


def as_integrand(fn: Callable[..., PyTree], args: PyTree, dim: int, vectors: int = 1) -> Function:
    """`fn` takes this many vectors before its `args`, and the result takes them end to end."""
    if not callable(fn):
        raise TypeError(f"`fn` must be a function, not {type(fn).__name__}")
    traced = as_function("fn", fn, as_args(args), dim, "number", vectors, Integrand)
    if traced.output.size == 0:
        raise TypeError("`fn` must return one or more real numbers")
    if isinstance(traced, Integrand):
        traced.is_complex = isinstance(fn, _Flattened) and fn.is_complex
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
    settings = Settings(Config(selection, mesh), bool(progress), misses_jump, validate_hessian)
    domain = task.shape if task.is_integral else None
    return solve(settings, problem, Inputs(key, frame, budget, domain))


class _Flattened:
    """`fn` with its results end to end, and their imaginary parts, if any, in a second row.

    A single real array stays as it is. The attributes are known once it has been traced.
    """

    structure: jax.tree_util.PyTreeDef
    leaves: _Leaves

    def __init__(self, fn: Callable[..., PyTree]) -> None:
        self.fn = fn

    @property
    def is_complex(self) -> bool:
        return any(is_complex for _, is_complex in self.leaves)

    @property
    def is_plain(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and not self.is_complex

    def __call__(self, *args: PyTree) -> jax.Array:
        found, self.structure = jax.tree.flatten(self.fn(*args), lambda x: not isinstance(x, dict))
        if not found or any(x is None or isinstance(x, str) for x in found):
            raise TypeError("`fn` must return a number, an array, or a dict that holds some")
        arrays = [jnp.asarray(x) for x in found]
        self.leaves = tuple((x.shape, jnp.iscomplexobj(x)) for x in arrays)
        if self.is_plain:
            return arrays[0]
        parts = (jnp.real, jnp.imag) if self.is_complex else (jnp.real,)
        return jnp.stack([jnp.hstack([f(x).astype(real()).ravel() for x in arrays]) for f in parts])

    def restore(self, estimate: Estimate) -> PyTree:
        """From the estimate of this function's integral, that of `fn`."""
        if self.is_plain:
            return estimate
        return jax.tree.unflatten(self.structure, _split(estimate, self.leaves))


@functools.partial(jax.jit, static_argnums=1)
@library_settings()
def _split(estimate: Estimate, leaves: _Leaves) -> list[Estimate]:
    own = {name: x for name, x in vars(estimate).items() if name not in _SHARED}

    def part(row: int, start: int, shape: tuple[int, ...]) -> Estimate:
        columns = slice(start, start + math.prod(shape))
        fields = {name: x[row, columns].reshape(shape) for name, x in own.items()}
        return dataclasses.replace(estimate, **fields)

    found, start = [], 0
    for shape, is_complex in leaves:
        first = part(0, start, shape)
        found.append(from_parts(first, part(1, start, shape)) if is_complex else first)
        start += math.prod(shape)
    return found


def with_any_values(
    run: Callable[[Callable[..., ArrayLike]], Estimate], fn: Callable[..., PyTree]
) -> PyTree:
    """`run(fn)`, for a `run` that takes real arrays. A dict gets an `Estimate` at each leaf."""
    if isinstance(fn, BlackBox) or not callable(fn):
        return with_any_shape(run, fn)
    flattened = _Flattened(fn)
    try:
        return flattened.restore(run(flattened))
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "estimate"):
            interrupt.estimate = flattened.restore(interrupt.estimate)
        raise


def check_loss(
    caller: str, name: str, key: object, loss: object, params: PyTree, *more: str
) -> None:
    """Check a user's scalar function of a key, parameters, and any arguments named in `more`."""
    if not hasattr(key, "dtype"):
        raise TypeError(f"`key` must be a key, such as jax.random.key(0), not {type(key).__name__}")
    if not callable(loss):
        raise TypeError(f"`{name}` must be a function, not {type(loss).__name__}")
    if is_traced((key, params)):
        raise TypeError(f"`{caller}` runs a Python loop, so it cannot go under jit, vmap or grad")
    if not jax.tree.leaves(params):
        raise ValueError("`params` holds no arrays")
    for path, leaf in jax.tree.leaves_with_path(params):
        if not isinstance(leaf, float) and not is_float(leaf):
            raise TypeError(
                f"`params{jax.tree_util.keystr(path)}` must be floating-point, not {leaf!r}. "
                "Close over whatever is not to be optimised."
            )
    try:
        signature = inspect.signature(loss, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    names = ("key", "params", *more)
    call = f"`{name}` is called as {name}({', '.join(names)})"
    try:
        bound = signature.bind(*names).arguments
    except TypeError as error:
        raise TypeError(f"{call}: {error}") from None
    if bound.get("key") == "params":
        raise TypeError(f"{call}, with the key first, but its signature is {signature}")


def as_scalar(name: str, value: jax.Array) -> jax.Array:
    if not is_float(value) or value.shape:
        found = describe(value) if hasattr(value, "dtype") else type(value).__name__
        raise TypeError(
            f"`{name}` must return a real scalar, such as an estimate's `log_value`, not {found}"
        )
    return value


def strongly_typed(tree: PyTree) -> PyTree:
    """Arrays with no weak types, which would change after a step and compile the loop again."""
    arrays = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, arrays)


def describe(array: jax.Array) -> str:
    return f"{array.dtype}{list(array.shape)}"
