"""Functions that JAX cannot trace, called back on the host at as few points as possible."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Generic, Literal, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import Node, PyTree, as_count, is_traced, real
from nsmc_jax._core.callbacks import CallbackId, call_back, run_on_caller
from nsmc_jax._core.closures import Traced, refuse_derivative

T = TypeVar("T")
Role = Literal["boolean", "level", "number"]

# The kinds of NumPy type that each role takes, and how to say so.
_TAKES = {
    "boolean": ("b", "a Membership takes a function that returns a boolean"),
    "level": ("fiu", "a LevelSet takes a function that returns a number, <= 0 inside"),
    "number": ("fiub", "it must return real numbers, alone or in an array"),
}

no_derivative = refuse_derivative(
    "A black_box has no derivative: it is plain Python, which JAX can call but not look into. "
    "Write the function in jax.numpy (for a body, as a LevelSet), or difference two estimates "
    "that share a key."
)


class _Same(Generic[T]):
    """An object as a constant of a program: equal to itself, whatever it holds by then.

    Pickles name this class.
    """

    def __init__(self, value: T) -> None:
        self.value = value

    def _key(self) -> tuple[type, object]:
        # A method is a new object each time that it is looked up.
        by_value = isinstance(self.value, int | str | np.number) or inspect.ismethod(self.value)
        return type(self.value), self.value if by_value else id(self.value)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self._key() == other._key()


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """What `black_box` returns. Called on numbers, it is the function itself."""

    fn: _Same[Callable[..., ArrayLike]]
    vectorized: bool
    shape: tuple[int, ...] | None

    def __call__(self, *args: object, **options: object) -> ArrayLike:
        if is_traced((args, options)):
            raise TypeError(
                "a black_box cannot be part of a traced function: wrap the whole function, pass "
                "that to the body or to `integrate`, and give its parameters in `args`"
            )
        return self.fn.value(*args, **options)


def black_box(
    fn: Callable[..., ArrayLike], *, vectorized: bool = False, shape: tuple[int, ...] | None = None
) -> BlackBox:
    """Plain Python, for a `Membership`, a `LevelSet`, a `StarBody` or an integrand.

    Calls are taken to be the cost, so a run makes few. The function has no derivative.

    Args:
        fn: Called as `fn(x, *args)`, with `x` a NumPy vector in float64.
        vectorized: `fn` takes any number of points, one a row, and returns a result for each.
        shape: That of the result at one point. Only under `jit` or `vmap` does an array-valued
            integrand have to state it.

    Returns:
        A function that can be given wherever the library takes one.

    Example:
        >>> import math
        >>> disc = nsmc.Membership(nsmc.black_box(lambda x: math.hypot(*x) <= 1), 2)
        >>> disc.contains([[0, 0.5], [1, 1]]).tolist()
        [True, False]
    """
    if not callable(fn):
        raise TypeError(f"`fn` must be a function, not {type(fn).__name__}")
    if shape is not None:
        shape = tuple(as_count("shape", length) for length in np.atleast_1d(shape))
    return BlackBox(_Same(fn), bool(vectorized), shape)


class ShapeError(ValueError):
    """A result that is not of the shape expected. `found` is its shape at one point."""

    found: tuple[int, ...] | None = None


@dataclasses.dataclass(frozen=True)
class _Callback:
    """What runs on the host.

    Operands have an axis for each `vmap`, of length 1 where they are shared.
    """

    box: BlackBox
    role: Role
    vectors: int  # how many a point is made of
    output: jax.ShapeDtypeStruct
    structure: jax.tree_util.PyTreeDef  # of the arguments,
    others: tuple[_Same[object] | None, ...]  # and those of their leaves that are no arrays

    def __call__(self, number: np.ndarray, x: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        rank = x.ndim - 1
        cases = np.broadcast_shapes(number.shape, *(array.shape[:rank] for array in arrays))
        batch = np.broadcast_shapes(x.shape[:-1], cases)
        x = np.broadcast_to(x, (*batch, x.shape[-1]))
        blank = False if self.role == "boolean" else np.nan
        found = np.full(batch + self.output.shape, blank, self.output.dtype)

        def fill() -> None:
            for case in np.ndindex(cases):
                own = (np.broadcast_to(a, cases + a.shape[rank:])[case] for a in arrays)
                leaves = [_plain(next(own)) if leaf is None else leaf.value for leaf in self.others]
                # A point that is not finite is a placeholder, and padding repeats other points.
                wanted = np.zeros(batch, bool)
                wanted[tuple(i if cases[k] > 1 else slice(None) for k, i in enumerate(case))] = True
                wanted &= np.isfinite(x).all(axis=-1)
                if wanted.any():
                    points, inverse = _distinct(x[wanted])
                    args = jax.tree.unflatten(self.structure, leaves)
                    found[wanted] = self._evaluate(points.astype(float), args)[inverse]

        run_on_caller(int(number.flat[0]), fill)
        return found

    def _evaluate(self, points: np.ndarray, args: tuple[PyTree, ...]) -> np.ndarray:
        fn, vectors = self.box.fn.value, np.hsplit(points, self.vectors)
        if self.box.vectorized:
            values = self._checked(fn(*vectors, *args), (len(points),))
        else:
            values = np.array(
                [self._checked(fn(*x, *args), ()) for x in zip(*vectors, strict=True)]
            )
        if self.role != "level":
            return values
        # The sign has to survive the working precision.
        limits = np.finfo(self.output.dtype)
        return np.sign(values) * np.clip(np.abs(values.astype(float)), limits.tiny, limits.max)

    def _checked(self, result: object, batch: tuple[int, ...]) -> np.ndarray:
        value, (kinds, advice) = np.array(result), _TAKES[self.role]
        if value.dtype.kind not in kinds:
            kind = type(result).__name__ if value.dtype == object else value.dtype
            raise TypeError(f"the black box returns {kind}: {advice}")
        if value.shape == (expected := batch + self.output.shape):
            return value
        each = value.shape[len(batch) :] if value.shape[: len(batch)] == batch else None
        if self.role != "number" and each is not None and math.prod(each) == 1:
            return value.reshape(expected)
        error = ShapeError(
            f"the black box returns shape {value.shape}, not {expected}"
            + f", for {math.prod(batch)} points in rows" * len(batch)
            + "; state that of one result as black_box(fn, shape=...)" * (self.role == "number")
        )
        error.found = each if self.role == "number" else None
        raise error


def _plain(array: np.ndarray) -> np.ndarray | float:
    """A Python number, or a copy that has its floats in float64."""
    array = np.array(array, float if array.dtype.kind == "f" else None)
    return array if array.ndim else array.item()


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The different rows, and the index of each row among them."""
    rows = np.ascontiguousarray(points).view(f"V{points[0].nbytes}").ravel()
    _, first, inverse = np.unique(rows, return_index=True, return_inverse=True)
    return points[first], inverse


class Called(Node):
    """A black box with its arguments, in the place of a `Traced`."""

    static = ("callback", "dim")
    differentiable = False

    def __init__(
        self, box: BlackBox, args: tuple[PyTree, ...], dim: int, role: Role, vectors: int
    ) -> None:
        leaves, structure = jax.tree.flatten(args)
        others = tuple(None if isinstance(x, jax.Array) else _Same(x) for x in leaves)
        output = jax.ShapeDtypeStruct(box.shape or (), bool if role == "boolean" else real())
        self.callback_id = CallbackId(np.zeros((), np.int32))
        self.arrays = [x for x in leaves if isinstance(x, jax.Array)]
        self.callback, self.dim = _Callback(box, role, vectors, output, structure, others), dim

    output = property(lambda self: self.callback.output)

    def __call__(self, x: jax.Array) -> jax.Array:
        operands = self.callback_id.number, *no_derivative((x, *self.arrays))
        return call_back(self.callback, self.output, *operands)


Function = Traced | Called


def as_function(
    name: str,
    fn: Callable[..., ArrayLike],
    args: tuple[PyTree, ...],
    dim: int,
    role: Role,
    vectors: int = 1,
    kind: type[Traced] = Traced,
) -> Function:
    """A user's `x -> fn(x, *args)` as a pytree. If `fn` takes several vectors, x is all of them."""
    if isinstance(fn, BlackBox):
        return Called(fn, args, vectors * dim, role, vectors)

    def of_all(x: jax.Array, *args: PyTree) -> ArrayLike:
        return fn(*x.reshape(vectors, dim), *args)

    return kind(name, fn if vectors == 1 else of_all, args, vectors * dim)


def with_any_shape(run: Callable[[Callable[..., ArrayLike]], T], fn: Callable[..., ArrayLike]) -> T:
    """`run(fn)`, begun again if a black box's first result shows that it is no scalar.

    So the shape is learnt at a point of the body, and a scalar costs no call.
    """
    try:
        return run(fn)
    except ShapeError as error:
        if not isinstance(fn, BlackBox) or fn.shape is not None or not error.found:
            raise
        shape = error.found
    return run(dataclasses.replace(fn, shape=shape))
