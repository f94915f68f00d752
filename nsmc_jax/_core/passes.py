"""What the passes over jaxprs share."""

import functools
import operator
from collections.abc import Callable, Sequence

import jax
from jax.extend import core

from nsmc_jax._core.arrays import PyTree, T
from nsmc_jax._core.cpu import on_cpu

Atom = core.Var | core.Literal


def variables(atoms: Sequence[Atom]) -> list[core.Var]:
    return [x for x in atoms if isinstance(x, core.Var)]


def with_bodies(eqn: core.JaxprEqn, change: Callable[[PyTree], PyTree]) -> core.JaxprEqn:
    """`eqn`, with a change to each jaxpr that it holds. If that changes none, it is `eqn`."""
    bodies = {
        name: value
        for name, value in eqn.params.items()
        if name == "branches" or hasattr(value, "eqns")
    }
    if not bodies:
        return eqn
    changed = jax.tree.map(change, bodies)
    same = jax.tree.all(jax.tree.map(operator.is_, bodies, changed))
    return eqn if same else eqn.replace(params=eqn.params | changed)


def rewritten(fn: Callable[..., T], change: Callable[[PyTree], PyTree]) -> Callable[..., T]:
    """`fn`, with a change to its jaxpr where that is for a CPU."""

    @functools.wraps(fn)
    def run(*args: PyTree) -> T:
        if not on_cpu():
            return fn(*args)
        closed, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(change(closed))())

    return run
