"""A polytope's rows, as steps along its axes need them: one column at a time.

Slacks are rows by particles. Along an axis a slack falls at some rate, and `pulls` holds that rate
times the row's weight in the norm.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

GROUP = 4  # the number of rows is a multiple of this


class DenseColumns(NamedTuple):
    """A step works on all rows at once, which suits an accelerator."""

    rates: jax.Array
    pulls: jax.Array

    @classmethod
    def of(cls, rates: jax.Array, pulls: jax.Array) -> "DenseColumns":
        return cls(rates[..., None], pulls[..., None])

    def look(self, axis: Any, slack: jax.Array, back: Any, ahead: Any, pulled: Any) -> Any:
        """The chord from `back` to `ahead` as the rows cut it, and `pulled + pulls @ slack`."""
        rates = self.rates[axis]
        times = jnp.abs(slack) / rates
        back = jnp.maximum(back, jnp.where(rates < 0, times, -jnp.inf).max(axis=0))
        ahead = jnp.minimum(ahead, jnp.where(rates > 0, times, jnp.inf).min(axis=0))
        return back, ahead, pulled + jnp.sum(self.pulls[axis] * slack, axis=0)

    def shift(self, axis: Any, slack: jax.Array, t: jax.Array) -> jax.Array:
        """The slacks after a step of length t."""
        return slack - self.rates[axis] * t[None]


class SparseColumns(NamedTuple):
    """A step visits only the rows that it changes, in loops that want `cpu.one_kernel`."""

    groups: jax.Array  # for each axis, how many groups hold the rows that it changes
    rows: jax.Array  # axes by groups by GROUP
    factors: jax.Array  # for each of those: the rate, its reciprocal, and the pull

    @classmethod
    def of(cls, rates: jax.Array, pulls: jax.Array) -> "SparseColumns":
        n, m = rates.shape
        index = jnp.arange(m, dtype=np.uint32)[None]
        rows = jnp.sort(jnp.where(rates != 0, index, index + m), stable=False) % m
        factors = jnp.stack([rates, 1 / rates, pulls], axis=-1)
        factors = jnp.take_along_axis(factors, rows[..., None], 1, mode="promise_in_bounds")
        groups = (jnp.sum(rates != 0, axis=1, dtype=np.int32) + GROUP - 1) // GROUP
        return cls(groups, rows.reshape(n, -1, GROUP), factors.reshape(n, -1, GROUP, 3))

    def look(self, axis: Any, slack: jax.Array, back: Any, ahead: Any, pulled: Any) -> Any:
        # Read as unsigned integers, the least float is the least positive one; read as signed, it
        # is the negative one closest to 0. That needs no masks, and integer minima are fast.
        signed, unsigned = (np.dtype(f"{kind}{slack.dtype.itemsize}") for kind in "iu")
        cast = jax.lax.bitcast_convert_type

        def cut(found: Any, row: jax.Array, factors: jax.Array) -> Any:
            (back, ahead, pulled), left = found, _at(slack, row)
            time = jnp.abs(left) * factors[1]
            back = jax.lax.min(back, cast(time, signed))
            return back, jax.lax.min(ahead, cast(time, unsigned)), pulled + left * factors[2]

        start = cast(-jnp.abs(back), signed), cast(jnp.abs(ahead), unsigned), pulled
        back, ahead, pulled = self._visit(axis, cut, start)
        return cast(back, slack.dtype), cast(ahead, slack.dtype), pulled

    def shift(self, axis: Any, slack: jax.Array, t: jax.Array) -> jax.Array:
        def lower(slack: jax.Array, row: jax.Array, factors: jax.Array) -> jax.Array:
            left = _at(slack, row) - factors[0] * t
            return jax.lax.dynamic_update_index_in_dim(slack, left, row, 0)

        return self._visit(axis, lower, slack)

    def _visit(self, axis: Any, update: Callable[..., Any], state: Any) -> Any:
        def group(index: jax.Array, state: Any) -> Any:
            rows, factors = _at(self.rows, axis, index), _at(self.factors, axis, index)
            for i in range(GROUP):
                state = update(state, rows[i], factors[i])
            return state

        return jax.lax.fori_loop(np.int32(0), _at(self.groups, axis), group, state)


def _at(array: jax.Array, *index: Any) -> jax.Array:
    for i in index:
        array = jax.lax.dynamic_index_in_dim(array, i, 0, False, allow_negative_indices=False)
    return array
