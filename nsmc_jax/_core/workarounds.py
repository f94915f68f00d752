"""Workarounds for faults in JAX and XLA that would otherwise give a wrong number or an error.

Each has a test in `tests/core/test_workarounds.py` that fails once it can be deleted.

- Sums (jax#39103, fixed in jaxlib 0.11). On a CPU, under `vmap`, `t + jnp.sum(shared * own)` is
  wrong from the 32,768th number on. A fence after each sum prevents the faulty fusion. A compiler
  option would too, but the caller's `jit` takes none from a library.
- The derivative of a maximum or minimum (jax#40564, fixed only for the elementwise ones). JAX finds
  the winning operand by a test of equality. XLA may compute that operand twice and round the copies
  differently, so that none is equal and the derivative is 0 or NaN. It is `stored` instead,
  as is the level in a search for a root, whose sign is tested several times.
- Loops under `shard_map`. Its type check refuses a loop whose state starts as a constant and then
  varies by device, so the check is turned off within the library.

The first two edit jaxprs, since they must reach users' functions too. They apply on every device,
because under `jit` it is not yet known which one will run the program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.sharding import AxisType, PartitionSpec

from nsmc_jax._core.arrays import PyTree, T, is_float
from nsmc_jax._core.jaxprs import expanded, open_jaxpr

_Edit: TypeAlias = Callable[[Sequence[core.JaxprEqn]], list[core.JaxprEqn]]

_FUSES_SUMS_WRONGLY = jax.lib.__version__ == "0.10.2"
_EXTREMA = ("max", "min", "reduce_max", "reduce_min")
_RESHAPES = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose")


def guarded(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` with both guards. It goes beneath the `jit` of a program that is not differentiated."""

    def edit(eqns: Sequence[core.JaxprEqn]) -> list[core.JaxprEqn]:
        return _store_operands(_fence_sums(eqns) if _FUSES_SUMS_WRONGLY else eqns)

    return _edited(fn, edit)


def fenced(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` with the guard for sums alone, for code that the caller may differentiate."""
    return _edited(fn, _fence_sums) if _FUSES_SUMS_WRONGLY else fn


def _edited(fn: Callable[..., T], edit: _Edit) -> Callable[..., T]:
    @functools.wraps(fn)
    def run(*args: PyTree) -> T:
        @functools.cache  # so that a function that is called twice is still compiled once
        def visit(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr | core.ClosedJaxpr:
            body = open_jaxpr(jaxpr)
            eqns = edit([within(eqn) for eqn in body.eqns])
            if eqns == list(body.eqns):
                return jaxpr
            edited = body.replace(eqns=eqns)
            return edited if jaxpr is body else jaxpr.replace(jaxpr=edited)

        def within(eqn: core.JaxprEqn) -> core.JaxprEqn:
            # Nothing can be traced for a `shard_map` from outside it. Ours guards its own body.
            if eqn.primitive.name == "shard_map":
                return eqn
            bodies = {k: x for k, x in eqn.params.items() if k == "branches" or hasattr(x, "eqns")}
            edited = jax.tree.map(visit, bodies)
            return eqn if edited == bodies else eqn.replace(params=eqn.params | edited)

        closed, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
        results = jax.core.eval_jaxpr(open_jaxpr(visit(expanded(closed))), [], *closed.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return run


def _fence_sums(eqns: Sequence[core.JaxprEqn]) -> list[core.JaxprEqn]:
    """Round each sum to its own precision, which changes nothing but cannot be fused."""
    edited = []
    for eqn in eqns:
        if eqn.primitive is jax.lax.reduce_sum_p and is_float(aval := eqn.outvars[0].aval):
            total, info = core.Var(aval), jnp.finfo(aval.dtype)  # type: ignore[attr-defined]
            params = {"exponent_bits": info.nexp, "mantissa_bits": info.nmant}
            edited.append(eqn.replace(outvars=[total]))
            eqn = eqn.replace(invars=[total], primitive=jax.lax.reduce_precision_p, params=params)
        edited.append(eqn)
    return edited


@jax.jit
def stored(x: jax.Array) -> jax.Array:
    """`x`, computed once, so that all its uses see the same rounding.

    jaxlib 0.10.2 ignores the barrier on a CPU, but never repeats a division, here by ones.
    """
    ones = jnp.where(x == x, 1, x) if is_float(x) else jnp.where(x == 0, 2, 1)
    return jax.lax.optimization_barrier(jax.lax.div(x, ones.astype(x.dtype)))


def _store_operands(eqns: Sequence[core.JaxprEqn]) -> list[core.JaxprEqn]:
    """Store each array that is compared with an extremum, ahead of its first use."""
    compared, copies, edited = _compared_with_extrema(eqns), dict[core.Var, core.Var](), []
    for eqn in eqns:
        if operands := [x for x in _variables(eqn) if x in compared]:
            for x in dict.fromkeys(x for x in operands if x not in copies):
                copies[x], (store,) = core.Var(x.aval), jax.make_jaxpr(stored)(x.aval).eqns
                edited.append(store.replace(invars=[x], outvars=[copies[x]]))
            inputs = [copies.get(x, x) if isinstance(x, core.Var) else x for x in eqn.invars]
            eqn = eqn.replace(invars=inputs)
        edited.append(eqn)
    return edited


def _compared_with_extrema(eqns: Sequence[core.JaxprEqn]) -> set[core.Var]:
    sources: dict[core.Var, core.Var] = {}  # of the arrays that only rearrange another
    extrema, compared = set[core.Var](), set[core.Var]()
    for eqn in eqns:
        if (name := eqn.primitive.name) in _EXTREMA:
            extrema.update(eqn.outvars)
        elif name == "eq" or name in _RESHAPES:
            inputs = [sources.get(x, x) for x in _variables(eqn) if is_float(x.aval)]
            if name in _RESHAPES and inputs:
                sources[eqn.outvars[0]] = inputs[0]
            elif len(set(inputs)) == 2 and inputs[1] in extrema:
                compared.add(inputs[0])
    return compared


def _variables(eqn: core.JaxprEqn) -> list[core.Var]:
    return [x for x in eqn.invars if isinstance(x, core.Var)]


def without_type_check(work: Callable[[], T]) -> T:
    """Within the caller's `shard_map`, `work()` as if that had `check_vma=False`.

    Only entering a `shard_map` sets that, and none can go inside another. So an empty one is traced
    for its setting, and `work` runs within it on the caller's own trace.
    """
    mesh, results = jax.sharding.get_abstract_mesh(), []
    with core.take_current_trace() as trace:
        pass

    def body() -> None:
        with core.set_current_trace(trace), jax.sharding.use_abstract_mesh(mesh):
            results.append(work())

    outside = mesh.update(axis_types=(AxisType.Explicit,) * len(mesh.axis_names))
    with jax.sharding.use_abstract_mesh(outside):
        jax.eval_shape(jax.shard_map(body, in_specs=(), out_specs=PartitionSpec(), check_vma=False))
    return results[0]
