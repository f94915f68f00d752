"""Telling when two jaxprs may share compiled code, and what JAX can do with one."""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import PyTree, is_float

# These hold their derivative rules as Python functions, which are new in every trace.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
# Of floats, these are what can make a function jump on more than single points. So can any other
# that gives a boolean or an integer, but for a test of equality or of finiteness.
_JUMPING, _POINTWISE = {"atan2", "ceil", "floor", "rem", "round", "sign"}, {"eq", "ne", "is_finite"}
_CACHED_JAXPRS = 256  # A loop meets the same few again, and examining one traces it twice more.


class Transforms(NamedTuple):
    """Which of `jvp`, `vjp` and `vmap` work on a jaxpr."""

    forward: bool
    reverse: bool
    batch: bool


class _Structure:
    """A jaxpr as nested tuples, equal only if it is. Functions in it compare as objects."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.primitives: set[str] = set()
        self.rules: list[object] = []
        self.work, self.may_jump = 0, False
        self.operations = self._of_jaxpr(jaxpr)

    def _of_jaxpr(self, jaxpr: core.Jaxpr) -> Hashable:
        numbers: dict[core.Var, int] = {}

        def atoms(variables: Sequence[core.Var | core.Literal]) -> Hashable:
            return tuple(
                (v.aval, _of_array(v.val))
                if isinstance(v, core.Literal)
                else (v.aval, numbers.setdefault(v, len(numbers)))
                for v in variables
            )

        steps: list[Hashable] = [atoms([*jaxpr.constvars, *jaxpr.invars])]
        for eqn in jaxpr.eqns:
            self.primitives.add(name := eqn.primitive.name)
            self.work += work_of(eqn)
            self.may_jump |= _may_jump(eqn)
            params = dict(eqn.params)
            if name in _CUSTOM_DERIVATIVES:
                self.rules += [params.pop(key) for key in eqn.params if key != "call_jaxpr"]
            settings = tuple((key, self._of_param(value)) for key, value in params.items())
            steps.append((eqn.primitive, settings, atoms(eqn.invars), atoms(eqn.outvars)))
        return (*steps, atoms(jaxpr.outvars))

    def _of_param(self, value: object) -> Hashable:
        if isinstance(jaxpr := getattr(value, "jaxpr", value), core.Jaxpr):
            return self._of_jaxpr(jaxpr), tuple(map(_of_array, getattr(value, "consts", ())))
        if isinstance(value, tuple | list):
            return tuple(map(self._of_param, value))
        return value if isinstance(value, Hashable) else object()

    def __hash__(self) -> int:
        return hash(self.operations)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Structure):
            return False
        return self.operations == other.operations and self.rules == other.rules


def work_of(eqn: core.JaxprEqn) -> int:
    """The numbers that it computes, times the terms in each if it is a matrix product."""
    numbers = sum(math.prod(getattr(x.aval, "shape", ())) for x in eqn.outvars)
    if eqn.primitive.name != "dot_general":
        return numbers
    summed, shape = eqn.params["dimension_numbers"][0][0], getattr(eqn.invars[0].aval, "shape", ())
    return numbers * math.prod(shape[axis] for axis in summed)


def _may_jump(eqn: core.JaxprEqn) -> bool:
    name, is_call = eqn.primitive.name, any(True for _ in core.jaxprs_in_params(eqn.params))
    if is_call or name in _POINTWISE or not any(is_float(x.aval) for x in eqn.invars):
        return False
    return name in _JUMPING or any(map(_is_discrete, eqn.outvars))


def _is_discrete(x: core.Var) -> bool:
    return getattr(getattr(x.aval, "dtype", None), "kind", "f") in "biu"


def _of_array(value: ArrayLike) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


class Program:
    """A jaxpr that equals another only where their values and first derivatives are the same."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        structure = _Structure(jaxpr)
        self.work = structure.work  # arithmetic operations, roughly; a loop counts as one turn
        self.may_jump = structure.may_jump
        self.supports, derivative = _examine(structure)
        self._identity = structure.operations, derivative
        self._hash = hash(self._identity)

    def evaluate(self, *inputs: jax.Array) -> jax.Array:
        """At the jaxpr's constants, followed by its one argument."""
        return _evaluate(self.jaxpr, *inputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._identity == other._identity


def _evaluate(jaxpr: core.Jaxpr, *inputs: jax.Array) -> jax.Array:
    return jax.core.eval_jaxpr(jaxpr, inputs[:-1], inputs[-1])[0]


@functools.lru_cache(maxsize=_CACHED_JAXPRS)
def _examine(structure: _Structure) -> tuple[Transforms, Hashable]:
    """What a jaxpr can do and, if it has rules of its own, the structure of its derivatives."""
    jaxpr = structure.jaxpr
    avals = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)]
    floats = [i for i, aval in enumerate(avals) if is_float(aval)]

    def attempt(transform: Callable[..., PyTree]) -> Hashable:
        def run(*inputs: jax.Array) -> PyTree:
            def of_floats(*moved: jax.Array) -> jax.Array:
                given = dict(enumerate(inputs)) | dict(zip(floats, moved, strict=True))
                return _evaluate(jaxpr, *given.values())

            return transform(of_floats, tuple(inputs[i] for i in floats))

        try:
            closed = jax.make_jaxpr(run)(*avals)
        except Exception:  # JAX and its libraries each refuse in their own way.
            return None
        found = _Structure(closed.jaxpr)
        # JAX traces a forward derivative of a custom_vjp, and refuses only to run it.
        if "custom_lin" in found.primitives:
            return None
        return found.operations, tuple(map(_of_array, closed.consts))

    returns_float = is_float(jaxpr.outvars[0].aval)
    forward = returns_float and attempt(lambda f, x: jax.jvp(f, x, x))
    reverse = returns_float and attempt(lambda f, x: jax.vjp(f, *x)[1](f(*x)))
    batch = "pure_callback" not in structure.primitives or attempt(
        lambda f, x: jax.vmap(functools.partial(f, *x[:-1]))(x[-1][None])
    )
    derivative = (forward, reverse) if structure.rules else None
    return Transforms(bool(forward), bool(reverse), bool(batch)), derivative
