"""Users' functions as pytrees, so that what they close over is differentiated and never stale."""

import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from nsmc_jax._core import idioms
from nsmc_jax._core.arrays import Node, PyTree, is_float, real
from nsmc_jax._core.batching import make_jaxpr
from nsmc_jax._core.indices import overrun_axes
from nsmc_jax._core.jaxprs import Program, open_jaxpr

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Traced(Node):
    """`x -> fn(x, *args)`, with every array that it reads as a leaf.

    If `fn` has one mode of differentiation, this has both.
    """

    static: ClassVar[tuple[str, ...]] = ("program",)

    def __init__(
        self, name: str, fn: Callable[..., ArrayLike], args: tuple[PyTree, ...], dim: int
    ) -> None:
        def call(x: jax.Array) -> jax.Array:
            return jnp.asarray(fn(x, *args))

        try:
            with jax.default_matmul_precision("highest"):
                closed = make_jaxpr(call, jax.ShapeDtypeStruct((dim,), real()))
        except _UNTRACEABLE as error:
            raise TypeError(
                f"`{name}` must be traceable by JAX: use jax.numpy, and `&`, `|` or jnp.where in "
                "place of Python's `and`, `or` and `if`. Or wrap plain Python as nsmc.black_box(fn)"
            ) from error
        if (length := next(overrun_axes(open_jaxpr(closed), closed.consts), None)) is not None:
            raise IndexError(
                f"`{name}` reads beyond an axis of length {length}; its argument has shape ({dim},)"
            )
        if jnp.issubdtype(dtype := closed.out_avals[0].dtype, jnp.complexfloating):
            raise TypeError(f"`{name}` must return real numbers, not {dtype}")
        self.constants = [_as_array(constant) for constant in closed.consts]
        self.program = Program(closed)

    dim = property(lambda self: self.program.jaxpr.invars[-1].aval.size)
    output = property(lambda self: self.program.jaxpr.outvars[0].aval)  # its shape and dtype

    @property
    def differentiable(self) -> bool:
        """Whether JAX can differentiate the function."""
        return self.program.supports.forward or self.program.supports.reverse

    def __call__(self, x: jax.Array) -> jax.Array:
        supports, evaluate = self.program.supports, self._evaluator()
        if not supports.batch:
            evaluate = jax.custom_batching.sequential_vmap(evaluate)
        if supports.forward != supports.reverse:
            evaluate = _in_both_modes(evaluate, jax.jacfwd if supports.forward else jax.jacrev)
        return evaluate(*self.constants, x)

    def _evaluator(self) -> Callable[..., jax.Array]:
        program = self.program
        if not (program.primitives & idioms.AFFECTED and self.differentiable):
            return program.evaluate
        return lambda *inputs: jnp.asarray(idioms.evaluate(program.jaxpr, *inputs)[0])


class Integrand(Traced):
    """A function that is integrated, and not one that describes a body."""

    static = ("program", "is_complex")
    is_complex: bool  # whether its two rows are real and imaginary parts

    def _evaluator(self) -> Callable[..., jax.Array]:
        """An integrand may be singular, so an infinite derivative has to stay one."""
        return self.program.evaluate


def _in_both_modes(
    fn: Callable[..., jax.Array], jacobian: Callable[..., Callable[..., PyTree]]
) -> Callable[..., jax.Array]:
    """`fn` with both modes of differentiation, from its Jacobian by the one mode that it has."""

    def rule(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
        moved = [
            i
            for i, x in enumerate(tangents)
            if not isinstance(x, SymbolicZero) and is_float(jax.typeof(x))
        ]
        value, blocks = fn(*primals), jacobian(fn, moved)(*primals) if moved else ()
        changes = (
            jnp.tensordot(block, tangents[i], jnp.ndim(tangents[i]), precision="highest")
            for i, block in zip(moved, blocks, strict=True)
        )
        return value, functools.reduce(jnp.add, changes, jnp.zeros_like(value)).astype(value.dtype)

    wrapped = jax.custom_jvp(lambda *inputs: fn(*inputs))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _as_array(value: ArrayLike) -> jax.Array:
    return value if isinstance(value, jax.Array) else jax.device_put(np.array(value))


def as_args(args: object) -> tuple[PyTree, ...]:
    """`args` with its floats as arrays, so that new values do not recompile anything."""
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, such as (value,), not {type(args).__name__}")
    numbers = (float, np.floating, np.ndarray)
    return jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, numbers) else x, tuple(args))


def refuse_derivative(message: str) -> Callable[[PyTree], PyTree]:
    """An identity function on pytrees that raises when it is differentiated."""

    @jax.custom_jvp
    def guard(tree: PyTree) -> PyTree:
        return tree

    @guard.defjvp
    def refuse(primals: PyTree, tangents: PyTree) -> PyTree:
        raise TypeError(message)

    return guard
