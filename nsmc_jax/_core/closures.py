"""Users' functions as pytrees, so that what they close over is differentiated and never stale."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from nsmc_jax._core.arrays import Node, real
from nsmc_jax._core.indices import overrun_axes
from nsmc_jax._frame import full_precision


def _hidden_arrays(jaxpr: Any) -> Iterator[Any]:
    """The constants that the text of a jaxpr leaves out."""
    atoms = [*jaxpr.outvars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
    yield from (atom.val for atom in atoms if isinstance(atom, core.Literal))
    for eqn in jaxpr.eqns:
        for param in eqn.params.values():
            for inner in param if isinstance(param, tuple) else (param,):
                if hasattr(inner, "eqns"):
                    yield from getattr(inner, "consts", ())
                    yield from _hidden_arrays(inner)


class _Program:
    """A jaxpr that equals any other with the same operations, so compiled code is reused."""

    def __init__(self, jaxpr: Any, source: Any) -> None:
        self.jaxpr = jaxpr
        digest = hashlib.sha256(str(jaxpr).encode())
        for array in _hidden_arrays(jaxpr):
            is_key = jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
        # Custom derivative rules are not in the text; the source tells such functions apart.
        self.identity = (digest.digest(), getattr(source, "__code__", type(source)))

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.identity == other.identity


class Traced(Node):
    """`x -> fn(x, *args)`, with every array that it reads as a leaf."""

    static = ("program",)

    def __init__(self, name: str, fn: Callable[..., Any], args: tuple[Any, ...], dim: int) -> None:
        def call(x: jax.Array) -> jax.Array:
            return jnp.asarray(fn(x, *args))

        try:
            with full_precision():
                closed = jax.make_jaxpr(call)(jax.ShapeDtypeStruct((dim,), real()))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"`{name}` must be traceable by JAX: use jax.numpy, and `&`, `|` or jnp.where in "
                "place of Python's `and`, `or` and `if`"
            ) from error
        if (length := next(overrun_axes(closed.jaxpr, closed.consts), None)) is not None:
            raise IndexError(
                f"`{name}` reads beyond an axis of length {length}; its argument has shape ({dim},)"
            )
        self.constants = [jnp.asarray(constant) for constant in closed.consts]
        self.program = _Program(closed.jaxpr, fn)

    @property
    def output(self) -> Any:
        """The shape and dtype of the result."""
        return self.program.jaxpr.outvars[0].aval

    def __call__(self, x: jax.Array) -> jax.Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x)[0]


def as_args(args: Any) -> tuple[Any, ...]:
    """`args` with its floats as arrays, so that new values do not recompile anything."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as (value,), not {type(args).__name__}")
    numbers = (float, np.floating, np.ndarray)
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, numbers) else x, tuple(args))


def refuse_derivative(message: str) -> Callable[[Any], Any]:
    """An identity function on pytrees that raises when it is differentiated."""

    @jax.custom_jvp
    def guard(tree: Any) -> Any:
        return tree

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    return guard
