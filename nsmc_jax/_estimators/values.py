"""Complex integrands and dicts of integrands, as one real array whose estimate is taken apart."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import PyTree, library_settings, real
from nsmc_jax._core.black_box import BlackBox, with_any_shape
from nsmc_jax._estimate import Estimate, from_parts

_SHARED = ("num_samples", "status", "_flags")  # the fields that all components have in common
_Leaves: TypeAlias = tuple[tuple[tuple[int, ...], bool], ...]  # each shape, and whether complex


class Flattened:
    """`fn` with its results end to end, and their imaginary parts, if any, in a second row.

    A single real array stays as it is. The attributes are known once it has been traced.
    """

    structure: jax.tree_util.PyTreeDef
    leaves: _Leaves

    def __init__(self, fn: Callable[..., PyTree]) -> None:
        self.fn = fn

    @property
    def is_complex(self) -> bool:
        return any(is_complex for _, is_complex in self.leaves)

    @property
    def is_plain(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.structure) and not self.is_complex

    def __call__(self, *args: PyTree) -> jax.Array:
        found, self.structure = jax.tree.flatten(self.fn(*args), lambda x: not isinstance(x, dict))
        if not found or any(x is None or isinstance(x, str) for x in found):
            raise TypeError("`fn` must return a number, an array, or a dict that holds some")
        arrays = [jnp.asarray(x) for x in found]
        self.leaves = tuple((x.shape, jnp.iscomplexobj(x)) for x in arrays)
        if self.is_plain:
            return arrays[0]
        parts = (jnp.real, jnp.imag) if self.is_complex else (jnp.real,)
        return jnp.stack([jnp.hstack([f(x).astype(real()).ravel() for x in arrays]) for f in parts])

    def restore(self, estimate: Estimate) -> PyTree:
        """From the estimate of this function's integral, that of `fn`."""
        if self.is_plain:
            return estimate
        return jax.tree.unflatten(self.structure, _split(estimate, self.leaves))


@functools.partial(jax.jit, static_argnums=1)
@library_settings()
def _split(estimate: Estimate, leaves: _Leaves) -> list[Estimate]:
    own = {name: x for name, x in vars(estimate).items() if name not in _SHARED}

    def part(row: int, start: int, shape: tuple[int, ...]) -> Estimate:
        columns = slice(start, start + math.prod(shape))
        return dataclasses.replace(
            estimate, **{name: x[row, columns].reshape(shape) for name, x in own.items()}
        )

    found, start = [], 0
    for shape, is_complex in leaves:
        first = part(0, start, shape)
        found.append(from_parts(first, part(1, start, shape)) if is_complex else first)
        start += math.prod(shape)
    return found


def with_any_values(
    run: Callable[[Callable[..., ArrayLike]], Estimate], fn: Callable[..., PyTree]
) -> PyTree:
    """`run(fn)`, for a `run` that takes real arrays. A dict gets an `Estimate` at each leaf."""
    if isinstance(fn, BlackBox) or not callable(fn):
        return with_any_shape(run, fn)
    flattened = Flattened(fn)
    try:
        return flattened.restore(run(flattened))
    except KeyboardInterrupt as interrupt:
        if hasattr(interrupt, "estimate"):
            interrupt.estimate = flattened.restore(interrupt.estimate)
        raise
