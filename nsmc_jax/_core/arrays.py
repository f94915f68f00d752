"""Array helpers: argument checks, classes that are pytrees, and code for both NumPy and JAX."""

import contextlib
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from types import ModuleType
from typing import Any, ClassVar, Self, SupportsIndex, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")
N = TypeVar("N")
# What code that is written over `namespace` works on: JAX's arrays, or NumPy's on the host.
Array: TypeAlias = jax.Array | np.ndarray
PyTree: TypeAlias = Any  # any nesting of arrays, which Python's types cannot spell
# Of a `Node`: the names of its children, and the values of its static attributes.
_NodeData: TypeAlias = tuple[tuple[str, ...], tuple[Hashable, ...]]

GOLDEN = (5**0.5 - 1) / 2  # the number whose multiples are most evenly spread modulo 1
_MAX_COUNT = 2**30  # the largest power of two in int32


class Node:
    """A class whose attributes are pytree children, except those named in `static`."""

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._keyed, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[PyTree], _NodeData]:
        fields = vars(self)
        names = tuple(name for name in fields if name not in self.static)
        return [fields[name] for name in names], (names, tuple(fields[k] for k in self.static))

    def _keyed(self) -> tuple[list[tuple[jax.tree_util.GetAttrKey, PyTree]], _NodeData]:
        children, layout = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout

    @classmethod
    def _unflatten(cls, layout: _NodeData, children: Iterable[PyTree]) -> Self:
        # JAX rebuilds pytrees around batches and placeholders, which __init__ would refuse.
        node = object.__new__(cls)
        vars(node).update(zip(layout[0] + cls.static, (*children, *layout[1]), strict=True))
        return node

    def replace(self, **fields: object) -> Self:
        """A copy with some attributes changed."""
        if unknown := fields.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no attribute {min(unknown)!r}")
        node = object.__new__(type(self))
        vars(node).update(vars(self), **fields)
        return node

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


@contextlib.contextmanager
def library_settings() -> Iterator[None]:
    """What the library's arithmetic assumes, whatever the caller has set. Also a decorator.

    Accelerators round matrix products coarsely unless told not to. NaN and inf stand for lines that
    miss or never end, also in a sound problem; one that matters becomes a status.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        np.errstate(all="ignore"),
    ):
        yield


def real() -> np.dtype:
    """The working precision: float32, or float64 with x64 on."""
    return jax.dtypes.canonicalize_dtype(float)


def epsilon() -> float:
    return float(np.finfo(real()).eps)


def as_real(name: str, value: object, *shape: int | None) -> jax.Array:
    """`value` in the working precision, with `shape`; None stands for any positive length."""
    try:
        if value is None or (hasattr(value, "dtype") and np.iscomplexobj(cast(Array, value))):
            raise TypeError(f"got {'None' if value is None else 'complex numbers'}")
        xp = namespace(value)
        with np.errstate(over="ignore"):
            array = xp.asarray(value, real())
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of real numbers: {error}") from None
    sizes = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or not array.size or any(b not in (a, None) for a, b in sizes):
        wanted = str(shape).replace("None", "any")
        raise ValueError(f"`{name}` must have shape {wanted}, not {array.shape}")
    # A copy that JAX makes of a NumPy array is a program, which it would have to compile.
    return array if xp is jnp else jax.device_put(array.copy())


def as_count(name: str, value: object, least: int = 1, most: int = _MAX_COUNT) -> int:
    """`value` as a Python integer within its limits. Whole floats such as 1e6 count."""
    try:
        whole = int(value) if isinstance(value, float) and value.is_integer() else value
        count = operator.index(cast(SupportsIndex, whole))
    except TypeError:
        raise TypeError(f"`{name}` must be a concrete integer, not {value!r}") from None
    if isinstance(value, bool) or not least <= count <= most:
        raise ValueError(f"`{name}` must be an integer from {least} to {most}, not {value}")
    return count


def is_float(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_key(leaf: object) -> bool:
    return jax.dtypes.issubdtype(getattr(leaf, "dtype", object), jax.dtypes.prng_key)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _is_jax(leaf: object) -> bool:
    # The test for a JAX array is the slow one.
    return not isinstance(leaf, np.ndarray | np.generic) and isinstance(leaf, jax.Array)


def namespace(*trees: PyTree) -> ModuleType:
    """`jax.numpy` if there is a JAX array among the leaves, and otherwise NumPy.

    Arithmetic written over it is traced under `jit`, and on the host needs no compiling. Its
    results are typed as JAX's arrays, whose interface NumPy's share.
    """
    return jnp if any(map(_is_jax, jax.tree.leaves(trees))) else np


def to_working_precision(tree: T) -> T:
    """`tree` with NumPy's floats in the working precision, and its integers in int32."""
    kinds: dict[str, DTypeLike] = {"f": real(), "i": np.int32}

    def narrow(leaf: ArrayLike) -> ArrayLike:
        if _is_jax(leaf):
            return leaf
        array = np.asarray(leaf)
        return array.astype(kinds.get(array.dtype.kind, array.dtype), copy=False)

    return jax.tree.map(narrow, tree)


def matmul(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`a @ b` in full precision, also in derivatives that are taken outside `library_settings`."""
    if (xp := namespace(a, b)) is np:
        return xp.matmul(a, b)
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def select(condition: ArrayLike, yes: T, no: T) -> T:
    """`where` on whole pytrees, for a single condition."""
    if not isinstance(condition, jax.Array):
        return yes if condition else no
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def stacked(trees: Sequence[T]) -> T:
    """One pytree from several of the same structure, along a new first axis."""
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def map_nodes(kind: type[N], change: Callable[[N], PyTree], tree: T) -> T:
    """`tree` with every node of one kind changed."""
    return jax.tree.map(
        lambda x: change(x) if isinstance(x, kind) else x,
        tree,
        is_leaf=lambda x: isinstance(x, kind),
    )


def log_ball_volume(dim: int) -> float:
    return dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)


def power_of_two(at_most: float, least: int, most: int) -> int:
    """The largest power of two up to `at_most`, clipped to the range from `least` to `most`."""
    return min(most, max(least, 1 << max(int(at_most).bit_length() - 1, 0)))


def quantiles(values: jax.Array, *shares: float) -> list[jax.Array]:
    """The quantiles of those values that are finite."""
    finite = jnp.isfinite(values)
    ordered = jnp.sort(jnp.where(finite, values, jnp.inf), stable=False)
    return [ordered[(share * finite.sum(dtype=real())).astype(np.int32)] for share in shares]


def first_where(condition: jax.Array, columns: jax.Array) -> jax.Array:
    """The first column for which `condition` holds, or else NaN."""
    return jnp.where(condition.any(), columns[:, jnp.argmax(condition)], jnp.nan)


def tangent_only(x: jax.Array) -> jax.Array:
    """Zero, with the derivative of `x`."""
    return x - jax.lax.stop_gradient(x)


def split_log(log: jax.Array) -> tuple[jax.Array, jax.Array]:
    """exp(log) as a log scale with no derivative, and a factor of 1 that carries the derivative."""
    return jax.lax.stop_gradient(log), jnp.exp(tangent_only(log))


def zeros_of(shapes: T) -> T:
    """Arrays of zeros for a result of `jax.eval_shape`."""
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
