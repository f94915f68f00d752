"""A guard for the derivatives of maxima and minima on a CPU.

JAX finds the operand that gave an extremum by a test of equality. XLA may compute the operands anew
for that test, with a multiply and an add contracted in one copy alone. Then none is equal, and the
derivative is 0 or NaN. So those operands are computed once.
"""

import operator

import jax
from jax.extend import core

from nsmc_jax._core.arrays import PyTree, is_float
from nsmc_jax._core.kernels import materialised
from nsmc_jax._core.passes import variables, with_bodies

_EXTREMA = ("max", "min", "reduce_max", "reduce_min")
_VIEWS = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose")
_trace_store = jax.make_jaxpr(jax.jit(materialised))


def with_stored_operands(jaxpr: PyTree) -> PyTree:
    """A jaxpr, open or closed. One that needs no guard is returned itself, for JAX's caches."""
    if isinstance(jaxpr, core.Jaxpr):
        return _guarded(jaxpr)
    guarded = _guarded(jaxpr.jaxpr)
    return jaxpr if guarded is jaxpr.jaxpr else jaxpr.replace(jaxpr=guarded)


def _guarded(jaxpr: core.Jaxpr) -> core.Jaxpr:
    compared = _compared_with_extrema(jaxpr)
    stored: dict[core.Var, core.Var] = {}
    eqns: list[core.JaxprEqn] = []
    for eqn in jaxpr.eqns:
        if operands := [x for x in variables(eqn.invars) if x in compared]:
            for x in dict.fromkeys(x for x in operands if x not in stored):
                stored[x] = core.Var(x.aval)
                eqns.append(_trace_store(x.aval).eqns[0].replace(invars=[x], outvars=[stored[x]]))
            inputs = [stored.get(x, x) if isinstance(x, core.Var) else x for x in eqn.invars]
            eqn = eqn.replace(invars=inputs)
        # Nothing can be traced for a `shard_map` from outside it. Ours guards its own body.
        is_mapped = eqn.primitive.name == "shard_map"
        eqns.append(eqn if is_mapped else with_bodies(eqn, with_stored_operands))
    return jaxpr if all(map(operator.is_, eqns, jaxpr.eqns)) else jaxpr.replace(eqns=eqns)


def _compared_with_extrema(jaxpr: core.Jaxpr) -> set[core.Var]:
    sources: dict[core.Var, core.Var] = {}  # of the arrays that only rearrange another
    extrema, compared = set[core.Var](), set[core.Var]()
    for eqn in jaxpr.eqns:
        if (name := eqn.primitive.name) in _EXTREMA:
            extrema.update(eqn.outvars)
        elif name == "eq" or name in _VIEWS:
            inputs = [sources.get(x, x) for x in variables(eqn.invars) if is_float(x.aval)]
            if name in _VIEWS and inputs:
                sources[eqn.outvars[0]] = inputs[0]
            elif len(set(inputs)) == 2 and inputs[1] in extrema:
                compared.add(inputs[0])
    return compared
