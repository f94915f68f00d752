"""Ways to write a computation so that XLA makes few kernels of it. None changes a result.

On a CPU their number sets the time of a first call. That holds too where `outlining.py` makes them
parts of a larger one. XLA gives a kernel of its own to every result, to every leaf of a loop's
state, and to every division, root or logarithm that two kernels use. Cheaper operations it repeats.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from nsmc_jax._core.arrays import Array, PyTree, T, namespace, real
from nsmc_jax._core.devices import by_device

Arguments = ParamSpec("Arguments")
_FEW_TERMS = 3


def reduce_together(
    sums: Sequence[jax.Array] = (),
    maxima: Sequence[jax.Array] = (),
    unions: Sequence[jax.Array] = (),
    axis: int | Sequence[int] = 0,
) -> list[jax.Array]:
    """Reductions of arrays of one shape, in this order. Apart, each would be up to four kernels.

    Sums are taken term by term, so their rounding grows with their length; only they have a
    derivative. Unions are of bit sets.
    """
    kinds = (sums, jax.lax.add, 0), (maxima, jax.lax.max, -np.inf), (unions, jax.lax.bitwise_or, 0)
    joins = [join for arrays, join, _ in kinds for _ in arrays]
    starts = [np.array(start, x.dtype) for arrays, _, start in kinds for x in arrays]
    axes = (axis,) if isinstance(axis, int) else tuple(axis)

    def join_each(left: PyTree, right: PyTree) -> list[jax.Array]:
        return [join(a, b) for join, a, b in zip(joins, left, right, strict=True)]

    @jax.custom_jvp
    def reduce(sums: list[jax.Array], others: list[jax.Array]) -> PyTree:
        found = jax.lax.reduce(sums + others, starts, join_each, axes)
        return found[: len(sums)], found[len(sums) :]

    @reduce.defjvp
    def reduce_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
        return reduce(*primals), tuple([x.sum(axes) for x in group] for group in tangents)

    totals, others = reduce(list(sums), jax.lax.stop_gradient([*maxima, *unions]))
    return totals + others


def any_of(condition: jax.Array) -> jax.Array:
    """`condition.any()`, in one kernel."""

    def join(left: tuple[jax.Array, ...], right: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        # Two results that did not depend on each other would be made into one ordinary reduction.
        return left[0] | right[1], left[1] | right[0]

    return jax.lax.reduce((condition, condition), (False, False), join, range(condition.ndim))[0]


@jax.custom_batching.custom_vmap
def any_in_batch(condition: jax.Array) -> jax.Array:
    """Whether `condition` holds anywhere, also in any other member of a `vmap`.

    A `while_loop` on it runs all members until the last is done, as it would anyway, but does not
    restore the state of those that are done after each step. Their steps must change nothing.
    """
    return any_of(condition)


@any_in_batch.def_vmap
def _any_in_batch_vmap(_: int, batched: list[bool], condition: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(condition), False


def materialised(x: jax.Array) -> jax.Array:
    """`x`, computed once, and not anew within each kernel that uses it.

    It is divided by ones that XLA cannot see through, and a division is never repeated.
    """
    if by_device(False, True):  # There a further kernel is a further launch.
        return x
    if jnp.issubdtype(x.dtype, jnp.integer):
        return jax.lax.div(x, (x | 1) & 1)
    return x / jnp.where(x == x, 1, x)


def together(*arrays: Array) -> list[Array]:
    """Up to eight small arrays of one shape, floats or booleans, computed by one kernel."""
    if namespace(arrays) is np:
        return list(arrays)
    rows = materialised(jnp.stack([x.astype(real()) for x in arrays]))
    return [row.astype(x.dtype) for row, x in zip(rows, arrays, strict=True)]


def outer_loop(goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """`lax.while_loop` for a few turns of a large body, from which XLA is told to hoist nothing.

    That would gain nothing, and for each such loop XLA would copy all the loops within it.
    """
    last = jax.lax.while_loop(goes_on, step, state)
    return set_xla_metadata(last, _xla_disable_loop_instr_hoisting="true")


def traced_once(fn: Callable[Arguments, T]) -> Callable[Arguments, T]:
    """`jit` with a static first argument, for code over `namespace`: NumPy's arrays bypass it."""
    jitted = jax.jit(fn, static_argnums=0)

    @functools.wraps(fn)
    def run(*args: Arguments.args, **options: Arguments.kwargs) -> T:
        return (fn if namespace(args[1:]) is np else jitted)(*args, **options)

    return run


def apply(matrix: Array, x: jax.Array) -> jax.Array:
    """`matrix @ x`. A few columns are written out, so that XLA fuses them with what comes next."""
    if len(x) > _FEW_TERMS:
        return jnp.tensordot(matrix, x, 1, precision="highest")
    columns = [jnp.expand_dims(matrix[:, j], range(1, x.ndim)) * x[j] for j in range(len(x))]
    return functools.reduce(jnp.add, columns)


def total(x: jax.Array) -> jax.Array:
    """The sum over the first axis, which is written out if that is short."""
    return x.sum(axis=0) if len(x) > _FEW_TERMS else functools.reduce(jnp.add, x)
