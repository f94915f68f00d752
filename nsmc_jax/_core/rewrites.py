"""Rewrites of jaxprs for the CPU compiler of jaxlib 0.10.2. They change no result but by rounding.

That compiler hands matrix products and long reductions to a library. One of the library's fusions
is wrong, and no call to it may lie within a kernel (`outlining.py`).
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from nsmc_jax._core.arrays import PyTree, T, is_float
from nsmc_jax._core.jaxprs import work_of
from nsmc_jax._core.passes import Atom, rewritten, with_bodies

Axes = tuple[int, ...]

NEEDED = jax.lib.__version__ == "0.10.2"
LIBRARY_SIZE = 4096  # the numbers in a reduction, from which the library takes it
# The terms of a reduction, and of a matrix product, from which the library is worth its call.
_LARGE_REDUCTION, _LARGE_PRODUCT = 2**17, 2**15
# Along an axis of up to so many terms, it never is. The fewest are written out, and so are fused.
_SHORT_AXIS, _FEW_TERMS = 32, 4

LOOPS = ("while", "scan", "cond")
_CALLS = ("jit", "closed_call", "remat2", "outlined")
_CALLS_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
REDUCERS = {
    "reduce_sum": (jax.lax.add, 0),
    "reduce_max": (jax.lax.max, -np.inf),
    "reduce_min": (jax.lax.min, np.inf),
}


def fenced(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn`, with no sum fused into what uses it. Unlike `outlined`, it keeps its derivatives.

    The library gets `t + jnp.sum(shared * own)` wrong from the 32,768th number on, under `vmap`.
    A compiler option would cure that, but the caller's `jit` takes none from us.
    """
    return rewritten(fn, with_fences) if NEEDED else fn


def with_fences(jaxpr: PyTree) -> PyTree:
    """A jaxpr, open or closed, with a fence after each sum."""
    if isinstance(jaxpr, core.ClosedJaxpr):
        return jaxpr.replace(jaxpr=with_fences(jaxpr.jaxpr))
    return jaxpr.replace(eqns=[new for eqn in jaxpr.eqns for new in fence_after(eqn)])


def fence_after(eqn: core.JaxprEqn) -> list[core.JaxprEqn]:
    if eqn.primitive is not jax.lax.reduce_sum_p or not is_float(kind := eqn.outvars[0].aval):
        return [with_bodies(eqn, with_fences)]
    total, params = core.Var(kind), _own_precision(kind)
    fence = eqn.replace(invars=[total], primitive=jax.lax.reduce_precision_p, params=params)
    return [eqn.replace(outvars=[total]), fence]


def _own_precision(x: PyTree) -> dict[str, int]:
    """To round a number to this changes nothing, but the library does not know the operation."""
    info = jnp.finfo(x.dtype)
    return {"exponent_bits": info.nexp, "mantissa_bits": info.nmant}


def _fence(x: jax.Array) -> jax.Array:
    return jax.lax.reduce_precision(x, **_own_precision(x)) if is_float(x) else x


def flattened(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """With its calls inlined, no dead code, and the library kept to what is worth it.

    Custom rules are lost, so the result is only fit to be lowered.
    """
    eqns: list[core.JaxprEqn] = []
    constants: dict[core.Var, PyTree] = {}

    def inline(called: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[Atom]) -> list[Atom]:
        jaxpr = called.jaxpr if isinstance(called, core.ClosedJaxpr) else called
        names: dict[core.Var, Atom] = dict(zip(jaxpr.invars, inputs, strict=True))

        def rename(variables: Sequence[core.Var]) -> list[core.Var]:
            fresh = [core.Var(old.aval) for old in variables]
            names.update(zip(variables, fresh, strict=True))
            return fresh

        def read(atoms: Sequence[Atom]) -> list[Atom]:
            return [x if isinstance(x, core.Literal) else names[x] for x in atoms]

        constants.update(zip(rename(jaxpr.constvars), getattr(called, "consts", ()), strict=True))
        for eqn in jaxpr.eqns:
            if (body := _replacement(eqn)) is not None:
                names.update(zip(eqn.outvars, inline(body, read(eqn.invars)), strict=True))
                continue
            # XLA crashes on a `reduce` that it finds to be dead, if that has a call in it.
            if eqn.primitive.name in (*LOOPS, "reduce"):
                eqn = with_bodies(eqn, flattened)
            if eqn.primitive.name == "reduce" and _size(eqn.invars[0]) >= LIBRARY_SIZE:
                eqn = with_bodies(eqn, _with_fenced_results)
            eqns.append(eqn.replace(invars=read(eqn.invars), outvars=rename(eqn.outvars)))
        return read(jaxpr.outvars)

    outputs = inline(closed, closed.jaxpr.invars)
    jaxpr = closed.jaxpr.replace(constvars=list(constants), eqns=eqns, outvars=outputs)
    jaxpr = partial_eval.dce_jaxpr(jaxpr, [True] * len(outputs), instantiate=True)[0]
    return core.ClosedJaxpr(jaxpr, list(constants.values()))


def _size(atom: PyTree) -> int:
    return atom.aval.size


def _replacement(eqn: core.JaxprEqn) -> core.Jaxpr | core.ClosedJaxpr | None:
    """The jaxpr to inline in place of `eqn`, or None."""
    name = eqn.primitive.name
    if name in _CALLS + _CALLS_WITH_RULES:
        return next(value for value in eqn.params.values() if hasattr(value, "eqns"))
    if name not in REDUCERS and name != "dot_general":
        return None
    kinds: PyTree = tuple(x.aval for x in (*eqn.invars, *eqn.outvars))
    if not is_float(kinds[0]) or any(x.dtype != kinds[0].dtype for x in kinds):
        return None
    if name == "dot_general":
        small = work_of(eqn) < _LARGE_PRODUCT
        return _traced(_product, kinds[:-1], *eqn.params["dimension_numbers"]) if small else None
    size, results = (x.size for x in kinds)
    if LIBRARY_SIZE <= size <= max(_LARGE_REDUCTION, _SHORT_AXIS * results):
        return _traced(_reduction, kinds[:-1], name, eqn.params["axes"])
    return None


def _traced(fn: Callable[..., jax.Array], kinds: PyTree, *static: Hashable) -> core.ClosedJaxpr:
    """With no closure around `fn`, so that JAX's cache of traces applies."""
    return jax.make_jaxpr(fn, range(len(static)))(*static, *kinds)


def _with_fenced_results(reducer: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The same way to join two terms, in a form that the library does not recognise."""

    def run(*args: jax.Array) -> list[jax.Array]:
        return list(map(_fence, core.jaxpr_as_fun(reducer)(*args)))

    return jax.make_jaxpr(run)(*reducer.in_avals)


def _reduction(name: str, axes: Axes, x: jax.Array) -> jax.Array:
    join, start = REDUCERS[name]
    if len(axes) == 1 and x.size >= LIBRARY_SIZE and x.shape[axes[0]] <= _FEW_TERMS:
        return functools.reduce(join, jnp.unstack(x, axis=axes[0]))
    return jax.lax.reduce(x, np.array(start, x.dtype), lambda a, b: join(a, b), axes)


def _product(
    summed: tuple[Axes, Axes], batch: tuple[Axes, Axes], a: jax.Array, b: jax.Array
) -> jax.Array:
    """`dot_general`, as a sum over the leading axes of an outer product."""
    a, b = (
        jnp.moveaxis(x, own + shared, range(len(own + shared)))
        for x, own, shared in zip((a, b), summed, batch, strict=True)
    )
    common = len(summed[0] + batch[0])
    a, b = (
        jax.lax.expand_dims(a, range(a.ndim, a.ndim + b.ndim - common)),
        jax.lax.expand_dims(b, range(common, a.ndim)),
    )
    axes = tuple(range(len(summed[0])))
    return _reduction("reduce_sum", axes, jax.lax.mul(a, b)) if axes else jax.lax.mul(a, b)
