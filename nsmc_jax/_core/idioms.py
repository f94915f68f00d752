"""Evaluating a body's function so that two common idioms have their derivatives.

JAX gives the norm of a zero vector the derivative 0 · inf, which is NaN all over the inside of the
usual distance to a box. And it cannot transpose the derivative of a `cond` once that is batched.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend import core

from nsmc_jax._core.jaxprs import open_jaxpr

AFFECTED = frozenset({"sqrt", "pow", "cond"})  # the primitives that are evaluated differently
_STEEP = 2.0**60  # the derivative of a root at 0: as good as infinite, yet its product with 0 is 0


def evaluate(jaxpr: core.Jaxpr | core.ClosedJaxpr, *arguments: jax.Array) -> Sequence[jax.Array]:
    """The same values as `eval_jaxpr` gives."""
    inputs, jaxpr = [*getattr(jaxpr, "consts", ()), *arguments], open_jaxpr(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(x: core.Var | core.Literal) -> jax.Array:
        return x.val if isinstance(x, core.Literal) else values[x]

    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
            values.update(zip(eqn.outvars, _apply(eqn, *map(read, eqn.invars)), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(eqn: core.JaxprEqn, *inputs: jax.Array) -> Sequence[jax.Array]:
    primitive, params = eqn.primitive, dict(eqn.params)
    match primitive.name:
        case "jit":
            return evaluate(params["jaxpr"], *inputs)
        case "cond" if not eqn.effects and params.keys() == {"branches"}:
            return _all_branches(params["branches"], *inputs)
        case "sqrt" | "pow" if jnp.issubdtype(jnp.result_type(inputs[0]), jnp.floating):
            base, power = inputs[0], inputs[1] if len(inputs) > 1 else 0.5
            at_zero = (base == 0) & (power > 0) & (power < 1)
            root = primitive.bind(jnp.where(at_zero, 1, base), *inputs[1:], **params)
            return [jnp.where(at_zero, _STEEP * base, root)]
        case "scan" | "while":
            name = "jaxpr" if primitive.name == "scan" else "body_jaxpr"
            body = functools.partial(evaluate, params[name])
            params[name] = jax.make_jaxpr(body)(*params[name].in_avals)
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def _all_branches(
    branches: Sequence[core.ClosedJaxpr], index: jax.Array, *operands: jax.Array
) -> Sequence[jax.Array]:
    """What `vmap` makes of a `cond`. A branch that is not taken puts no NaN in a derivative."""

    def run(number: int) -> Sequence[jax.Array]:
        own = (jax.lax.select(index == number, x, jax.lax.stop_gradient(x)) for x in operands)
        return evaluate(branches[number], *own)

    return [jax.lax.select_n(index, *x) for x in zip(*map(run, range(len(branches))), strict=True)]
