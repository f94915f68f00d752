"""Reading jaxprs: their size, when two may share compiled code, and what JAX can do with one."""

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
_CACHED_JAXPRS = 256  # A loop meets the same few again, and examining one traces it twice more.


def open_jaxpr(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    """JAX 0.10 wraps a jaxpr together with its constants. In 0.12 the two classes are one."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def without_constants(closed: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    """The same jaxpr, which takes its constants as its first arguments."""
    jaxpr = open_jaxpr(closed)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def expanded(closed: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr | core.ClosedJaxpr:
    """`without_constants`, and with the bodies that JAX's high-level primitives hide.

    Under the flags `jax_custom_jvp3` and the like, a function with its own derivative is such a
    primitive. Its derivative rule is lost here.
    """
    jaxpr = without_constants(closed)
    if not jaxpr.is_high:
        return jaxpr
    evaluate = jax.jit(functools.partial(jax.core.eval_jaxpr, jaxpr, []))
    return evaluate.trace(*jaxpr.in_avals).lojax.jaxpr


def peak_bytes(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> int:
    """The most memory that its intermediate arrays take at one time, if XLA fuses none of them."""

    @functools.cache
    def peak(jaxpr: core.Jaxpr) -> int:
        most, live = 1, dict[core.Var, int]()
        made = {x: _size(x) * _itemsize(x) for eqn in jaxpr.eqns for x in eqn.outvars}
        for eqn in reversed(jaxpr.eqns):
            used = [x for x in (*eqn.invars, *eqn.outvars) if isinstance(x, core.Var)]
            live.update((x, made[x]) for x in used if x in made)
            within = max(map(peak, core.jaxprs_in_params(eqn.params)), default=0)
            most = max(most, sum(live.values()) + within)
            for x in eqn.outvars:
                live.pop(x, None)
        return most

    return peak(open_jaxpr(expanded(jaxpr)))


def _size(x: core.Var | core.Literal) -> int:
    return math.prod(getattr(x.aval, "shape", ()))


def _itemsize(x: core.Var) -> int:
    return getattr(getattr(x.aval, "dtype", None), "itemsize", 0)


class Transforms(NamedTuple):
    """Which of `jvp`, `vjp` and `vmap` work on a jaxpr."""

    forward: bool
    reverse: bool
    batch: bool


class _Fingerprint:
    """A jaxpr as nested tuples, equal only if it is. Functions in it compare as objects."""

    def __init__(self, jaxpr: core.Jaxpr) -> None:
        self.jaxpr = jaxpr
        self.primitives: set[str] = set()
        self.rules: list[object] = [jaxpr] if jaxpr.is_high else []
        self.work = 0
        self.operations = self._of_jaxpr(open_jaxpr(expanded(jaxpr)))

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
            self.work += _work(eqn)
            params = dict(eqn.params)
            if name in _CUSTOM_DERIVATIVES:
                self.rules += [params.pop(key) for key in eqn.params if key != "call_jaxpr"]
            settings = tuple((key, self._of_param(value)) for key, value in params.items())
            steps.append((eqn.primitive, settings, atoms(eqn.invars), atoms(eqn.outvars)))
        return (*steps, atoms(jaxpr.outvars))

    def _of_param(self, value: object) -> Hashable:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            constants = tuple(map(_of_array, getattr(value, "consts", ())))
            return self._of_jaxpr(open_jaxpr(value)), constants
        if isinstance(value, tuple | list):
            return tuple(map(self._of_param, value))
        return value if isinstance(value, Hashable) else object()

    def __hash__(self) -> int:
        return hash(self.operations)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Fingerprint):
            return False
        return self.operations == other.operations and self.rules == other.rules


def _work(eqn: core.JaxprEqn) -> int:
    """The numbers that it computes, times the terms in each if it is a matrix product."""
    numbers = sum(map(_size, eqn.outvars))
    if eqn.primitive.name != "dot_general":
        return numbers
    summed, shape = eqn.params["dimension_numbers"][0][0], getattr(eqn.invars[0].aval, "shape", ())
    return numbers * math.prod(shape[axis] for axis in summed)


def _of_array(value: ArrayLike) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return object()
    is_key = jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


class Program:
    """A jaxpr that equals another only where their values and first derivatives are the same."""

    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self.jaxpr = without_constants(closed)
        structure = _Fingerprint(self.jaxpr)
        self.work = structure.work  # arithmetic operations, roughly; a loop counts as one turn
        self.primitives = frozenset(structure.primitives)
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
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)[0]


@functools.lru_cache(maxsize=_CACHED_JAXPRS)
def _examine(structure: _Fingerprint) -> tuple[Transforms, Hashable]:
    """What a jaxpr can do and, if it has rules of its own, the structure of its derivatives."""
    jaxpr = structure.jaxpr
    avals = [v.aval for v in jaxpr.invars]
    floats = [i for i, aval in enumerate(avals) if is_float(aval)]

    def attempt(transform: Callable[..., PyTree]) -> Hashable:
        def run(*inputs: jax.Array) -> PyTree:
            def of_floats(*moved: jax.Array) -> jax.Array:
                given = dict(enumerate(inputs)) | dict(zip(floats, moved, strict=True))
                return _evaluate(jaxpr, *given.values())

            return transform(of_floats, tuple(inputs[i] for i in floats))

        try:
            closed = jax.make_jaxpr(run)(*avals)
            found = _Fingerprint(without_constants(closed))
        except Exception:  # JAX and its libraries each refuse in their own way.
            return None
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
