"""A polytope's rows, as steps along its axes need them: one column at a time.

Heights and slacks are rows by particles. Along an axis a slack falls at some rate; its pull is that
rate times the row's weight in the norm.
"""

import functools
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
        return cls(rates, pulls)

    def cut(self, axis: Any, slack: jax.Array, back: Any, ahead: Any) -> Any:
        """What the rows leave of the chord from `back` to `ahead`."""

        def end(sign: int) -> jax.Array:
            def reach(rate: jax.Array, slack: jax.Array) -> jax.Array:
                return jnp.where(sign * rate > 0, jnp.abs(slack / rate), jnp.inf)

            return _by_row(reach, at(self.rates, axis), slack, jnp.minimum)

        return jnp.maximum(back, -end(-1)), jnp.minimum(ahead, end(1))

    def pull(self, axis: Any, slack: jax.Array, start: jax.Array) -> jax.Array:
        """`start`, plus each slack times its pull."""
        return start + _by_row(jnp.multiply, at(self.pulls, axis), slack, jnp.add)

    def shift(self, axis: Any, slack: jax.Array, t: jax.Array) -> jax.Array:
        """The slacks after a step of length t."""
        return _by_row(lambda rate, slack: slack - rate * t, at(self.rates, axis), slack)


class SparseColumns(NamedTuple):
    """A step visits only the rows that it changes, in loops that want `cpu.one_kernel`."""

    rates: jax.Array
    turns: jax.Array  # for each axis, of the loops that cut, pull, shift by groups and shift all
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
        pulled, most = pulls.any(axis=1), groups * GROUP > m * 2 // 3
        turns = jnp.stack(
            [groups, jnp.where(pulled, groups, 0), jnp.where(most, 0, groups), jnp.int32(most)],
            axis=1,
        )
        return cls(rates, turns, rows.reshape(n, -1, GROUP), factors.reshape(n, -1, GROUP, 3))

    def cut(self, axis: Any, slack: jax.Array, back: Any, ahead: Any) -> Any:
        # Read as unsigned integers, the least float is the least positive one; read as signed, it
        # is the negative one closest to 0. That needs no masks, and integer minima are fast.
        signed, unsigned = (np.dtype(f"{kind}{slack.dtype.itemsize}") for kind in "iu")
        cast = jax.lax.bitcast_convert_type

        def nearer(ends: Any, row: jax.Array, factors: jax.Array) -> Any:
            time = jnp.abs(at(slack, row)) * factors[1]
            return tuple(jax.lax.min(end, cast(time, end.dtype)) for end in ends)

        ends = cast(-jnp.abs(back), signed), cast(jnp.abs(ahead), unsigned)
        return tuple(cast(end, slack.dtype) for end in self._visit(axis, 0, nearer, ends))

    def pull(self, axis: Any, slack: jax.Array, start: jax.Array) -> jax.Array:
        return self._visit(axis, 1, lambda total, row, by: total + at(slack, row) * by[2], start)

    def shift(self, axis: Any, slack: jax.Array, t: jax.Array) -> jax.Array:
        def lower(slack: jax.Array, row: jax.Array, factors: jax.Array) -> jax.Array:
            left = at(slack, row) - factors[0] * t
            return jax.lax.dynamic_update_index_in_dim(slack, left, row, 0)

        def lower_all(zero: jax.Array, slack: jax.Array) -> jax.Array:
            return slack - jnp.outer(at(self.rates, axis + zero), t)

        # One of the two loops is idle. A branch would copy the slacks, and without `zero` XLA would
        # compute the outer product ahead of its loop.
        slack = jax.lax.fori_loop(np.int32(0), at(self.turns, axis)[3], lower_all, slack)
        return self._visit(axis, 2, lower, slack)

    def _visit(self, axis: Any, kind: int, update: Callable[..., Any], state: Any) -> Any:
        def group(index: jax.Array, state: Any) -> Any:
            rows, factors = at(self.rows, axis, index), at(self.factors, axis, index)
            for i in range(GROUP):
                state = update(state, rows[i], factors[i])
            return state

        return jax.lax.fori_loop(np.int32(0), at(self.turns, axis)[kind], group, state)


def _by_row(term: Callable[..., Any], column: jax.Array, slack: jax.Array, join: Any = None) -> Any:
    """`term` of each row, stacked or joined. A few go one by one, for a reduction ends a kernel."""
    if len(slack) > 2 * GROUP:
        terms = jax.vmap(term)(column, slack)
        return terms if join is None else join.reduce(terms)
    rows = list(map(term, column, slack))
    return jnp.stack(rows) if join is None else functools.reduce(join, rows)


def at(array: jax.Array, *index: Any) -> jax.Array:
    for i in index:
        array = jax.lax.dynamic_index_in_dim(array, i, 0, False, allow_negative_indices=False)
    return array
