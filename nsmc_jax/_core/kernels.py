"""Ways to write a computation that XLA makes few kernels of.

Compiling takes about 20 ms for each kernel, whatever its size, and so sets the time of a first call.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, T, namespace

Arguments = ParamSpec("Arguments")


def reduce_together(
    axes: int | Sequence[int],
    *,
    sums: Sequence[jax.Array] = (),
    maxima: Sequence[jax.Array] = (),
    unions: Sequence[jax.Array] = (),
) -> list[jax.Array]:
    """Reductions of arrays of one shape in one pass, in this order. They have no derivative.

    `unions` are of bit sets. Apart, each reduction would be up to four kernels.
    """
    kinds = (sums, jax.lax.add, 0), (maxima, jax.lax.max, -np.inf), (unions, jax.lax.bitwise_or, 0)
    each = [(x, combine, np.array(nil, x.dtype)) for xs, combine, nil in kinds for x in xs]
    operands, combines, identities = zip(*each, strict=True)

    def combined(a: Sequence[jax.Array], b: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
        return tuple(combine(x, y) for combine, x, y in zip(combines, a, b, strict=True))

    axes = [axes] if isinstance(axes, int) else axes
    return list(jax.lax.reduce(jax.lax.stop_gradient(operands), identities, combined, axes))


def while_loop(goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    return jax.lax.while_loop(goes_on, step, jax.tree.map(jnp.asarray, state))


def traced_once(fn: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """For a function over `namespace` whose first argument is static: `jit`, except on NumPy's arrays."""
    jitted = jax.jit(fn, static_argnums=0)

    @functools.wraps(fn)
    def run(*args: Arguments.args, **options: Arguments.kwargs) -> T:
        return (fn if namespace(args[1:]) is np else jitted)(*args, **options)

    return run
