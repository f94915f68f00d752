"""Array helpers: argument checks, full-precision products, and classes that are pytrees."""

import math
import operator
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

T = TypeVar("T")


class Node:
    """A class whose attributes are pytree children, except those named in `static`."""

    static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, cls._keyed, cls._unflatten, cls._flatten)

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        names = tuple(name for name in fields if name not in self.static)
        return [fields[name] for name in names], (names, tuple(fields[k] for k in self.static))

    def _keyed(self) -> tuple[list[Any], Any]:
        children, layout = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        # JAX rebuilds pytrees around batches and placeholders, which __init__ would refuse.
        node = object.__new__(cls)
        vars(node).update(zip(layout[0] + cls.static, (*children, *layout[1]), strict=True))
        return node

    def replace(self, **fields: Any) -> Self:
        """A copy with some attributes changed."""
        if unknown := fields.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no attribute {min(unknown)!r}")
        node = object.__new__(type(self))
        vars(node).update(vars(self), **fields)
        return node

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({fields})"


def real() -> np.dtype:
    """The working precision: float32, or float64 with x64 on."""
    return jax.dtypes.canonicalize_dtype(float)


def epsilon() -> float:
    return float(np.finfo(real()).eps)


def as_real(name: str, value: Any, *shape: int | None) -> jax.Array:
    """`value` in the working precision, with `shape`; None stands for any positive length."""
    try:
        if value is None or np.iscomplexobj(value if hasattr(value, "dtype") else 0):
            raise TypeError(f"got {'None' if value is None else 'complex numbers'}")
        with np.errstate(over="ignore"):
            array = jnp.asarray(value, real())
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of real numbers: {error}") from None
    if array.ndim != len(shape) or any(
        have == 0 if want is None else have != want
        for have, want in zip(array.shape, shape, strict=True)
    ):
        wanted = str(shape).replace("None", "any")
        raise ValueError(f"`{name}` must have shape {wanted}, not {array.shape}")
    return array


def as_count(name: str, value: Any, least: int = 1, most: int = 2**30) -> int:
    """`value` as a Python integer within its limits. Whole floats such as 1e6 count."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        count = int(value) if whole else operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be a concrete integer, not {value!r}") from None
    if isinstance(value, bool) or not least <= count <= most:
        raise ValueError(f"`{name}` must be an integer from {least} to {most}, not {value}")
    return count


def is_float(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def matmul(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`a @ b` in full precision: accelerators round products coarsely unless told not to."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def select(condition: ArrayLike, yes: T, no: T) -> T:
    """`jnp.where` on whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def log_ball_volume(dim: int) -> float:
    return dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)


def on_cpu() -> bool:
    """Blocks that fit a CPU's cache would starve an accelerator."""
    return jax.default_backend() == "cpu"


def power_of_two(at_most: float, least: int, most: int) -> int:
    return min(most, max(least, 1 << max(int(at_most).bit_length() - 1, 0)))
