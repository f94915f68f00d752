"""Finding constant indices that are out of range in a user's function.

JAX clamps them without a word, so `x[2]` in two dimensions would measure some other body.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from nsmc_jax._core.jaxprs import open_jaxpr


def _broadcast(
    x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> np.ndarray:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, tuple(added)), shape)


# What JAX does to an index between the brackets and the read.
_FOLDED: dict[str, Callable[..., np.ndarray]] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "select_n": lambda which, *cases, **_: np.choose(which, cases),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
}


def overrun_axes(
    jaxpr: core.Jaxpr, constants: Sequence[ArrayLike], inputs: Sequence[ArrayLike | None] = ()
) -> Iterator[int]:
    """The length of each axis that is read beyond its ends. An input of None is unknown."""
    known: dict[core.Var, ArrayLike | None] = dict(zip(jaxpr.constvars, constants, strict=True))
    known.update(zip(jaxpr.invars, inputs, strict=False))
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        values = [
            _as_index(atom.val if isinstance(atom, core.Literal) else known.get(atom))
            for atom in eqn.invars
        ]
        if name in _FOLDED and all(value is not None for value in values):
            known[eqn.outvars[0]] = np.asarray(_FOLDED[name](*values, **eqn.params))
        elif name == "jit":
            inner = eqn.params["jaxpr"]
            yield from overrun_axes(open_jaxpr(inner), inner.consts, values)
        for axis, starts in _starts(eqn, values):
            length = cast(jax.core.ShapedArray, eqn.invars[0].aval).shape[axis]
            if np.any((starts < 0) | (starts > length - eqn.params["slice_sizes"][axis])):
                yield length


def _as_index(value: ArrayLike | None) -> np.ndarray | None:
    if value is None or isinstance(value, jax.core.Tracer):
        return None
    is_a = functools.partial(jax.dtypes.issubdtype, jax.typeof(value).dtype)
    return np.asarray(value) if is_a(np.integer) or is_a(np.bool_) else None


def _starts(eqn: core.JaxprEqn, values: list[np.ndarray | None]) -> list[tuple[int, np.ndarray]]:
    """The axes that a read has known indices in. One that asks to clip or fill means it."""
    if eqn.primitive.name == "dynamic_slice":
        return [(axis, start) for axis, start in enumerate(values[1:]) if start is not None]
    unchecked = eqn.params.get("mode") == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    if eqn.primitive.name == "gather" and unchecked and values[1] is not None:
        axes = eqn.params["dimension_numbers"].start_index_map
        return [(axis, values[1][..., i]) for i, axis in enumerate(axes)]
    return []
