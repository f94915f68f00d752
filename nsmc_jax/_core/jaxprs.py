"""Telling when two jaxprs may share compiled code, and what JAX can do with one."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from nsmc_jax._core.arrays import is_float

# These hold their derivative rules as Python functions, which are new in every trace.
_RULED = ("custom_jvp_call", "custom_vjp_call")


class Abilities(NamedTuple):
    forward: bool
    reverse: bool
    batch: bool


class _Spelling:
    """A jaxpr as nested tuples, equal only if it is. Functions in it compare as objects."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        self.primitives: set[str] = set()
        self.rules: list[Any] = []
        self.operations = self._of_jaxpr(jaxpr)

    def _of_jaxpr(self, jaxpr: Any) -> Hashable:
        places: dict[Any, int] = {}

        def atoms(variables: Any) -> Hashable:
            return tuple(
                (v.aval, _of_array(v.val))
                if isinstance(v, core.Literal)
                else (v.aval, places.setdefault(v, len(places)))
                for v in variables
            )

        steps: list[Hashable] = [atoms([*jaxpr.constvars, *jaxpr.invars])]
        for eqn in jaxpr.eqns:
            self.primitives.add(name := eqn.primitive.name)
            params = dict(eqn.params)
            if name in _RULED:
                self.rules += [params.pop(key) for key in eqn.params if key != "call_jaxpr"]
            spelt = tuple((key, self._of_param(value)) for key, value in params.items())
            steps.append((eqn.primitive, spelt, atoms(eqn.invars), atoms(eqn.outvars)))
        return (*steps, atoms(jaxpr.outvars))

    def _of_param(self, value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            constants = tuple(map(_of_array, getattr(value, "consts", ())))
            return self._of_jaxpr(getattr(value, "jaxpr", value)), constants
        if isinstance(value, tuple | list):
            return tuple(map(self._of_param, value))
        return value if isinstance(value, Hashable) else object()

    def __hash__(self) -> int:
        return hash(self.operations)

    def __eq__(self, other: Any) -> bool:
        return (self.operations, self.rules) == (other.operations, other.rules)


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


class Program:
    """A jaxpr that equals another only where their values and first derivatives are the same."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        spelling = _Spelling(jaxpr)
        self.abilities, derivative = _examine(spelling)
        self._identity = spelling.operations, derivative
        self._hash = hash(self._identity)

    def evaluate(self, *inputs: Any) -> jax.Array:
        """At the jaxpr's constants, followed by its one argument."""
        return _evaluate(self.jaxpr, *inputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._identity == other._identity


def _evaluate(jaxpr: Any, *inputs: Any) -> jax.Array:
    return jax.core.eval_jaxpr(jaxpr, inputs[:-1], inputs[-1])[0]


@functools.lru_cache(maxsize=256)
def _examine(spelling: _Spelling) -> tuple[Abilities, Hashable]:
    """What a jaxpr can do and, if it has rules of its own, the derivative that they spell."""
    jaxpr = spelling.jaxpr
    avals = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)]
    floats = [i for i, aval in enumerate(avals) if is_float(aval)]

    def attempt(transform: Callable[..., Any]) -> Hashable:
        def run(*inputs: Any) -> Any:
            def of_floats(*moved: Any) -> jax.Array:
                given = dict(enumerate(inputs)) | dict(zip(floats, moved, strict=True))
                return _evaluate(jaxpr, *given.values())

            return transform(of_floats, tuple(inputs[i] for i in floats))

        try:
            closed = jax.make_jaxpr(run)(*avals)
        except Exception:  # JAX and its libraries each refuse in their own way.
            return None
        found = _Spelling(closed.jaxpr)
        # JAX traces a forward derivative of a custom_vjp, and refuses only to run it.
        if "custom_lin" in found.primitives:
            return None
        return found.operations, tuple(map(_of_array, closed.consts))

    smooth = is_float(jaxpr.outvars[0].aval)
    forward = smooth and attempt(lambda f, x: jax.jvp(f, x, x))
    reverse = smooth and attempt(lambda f, x: jax.vjp(f, *x)[1](f(*x)))
    batch = "pure_callback" not in spelling.primitives or attempt(
        lambda f, x: jax.vmap(functools.partial(f, *x[:-1]))(x[-1][None])
    )
    derivative = (forward, reverse) if spelling.rules else None
    return Abilities(bool(forward), bool(reverse), bool(batch)), derivative
