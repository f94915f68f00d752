"""A polytope's rows, as steps along its axes need them: one column at a time.

Heights and slacks are rows by particles. Along an axis a slack falls at some rate; its pull is that
rate times the row's weight in the norm.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import matmul
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.linalg import at

GROUP = 4  # rows that one turn of a loop visits; their number is a multiple of this

Pair = tuple[jax.Array, jax.Array]
State = TypeVar("State")


class DenseColumns(NamedTuple):
    """A step works on all rows at once, which suits an accelerator, or few rows."""

    rates: jax.Array
    pulls: jax.Array

    def measure(self, z: jax.Array, bounds: jax.Array, walls: jax.Array) -> tuple[jax.Array, ...]:
        """The rows' heights, the squared norm and the gauge.

        `bounds` and `walls` hold an up, a down and a weight for each coordinate and each row.
        """
        heights = matmul(self.rates.T, z)
        squares, gauges = jax.vmap(_norm_terms)(z, bounds)
        row_squares, row_gauges = jax.vmap(_norm_terms)(heights, walls)
        gauge = jnp.maximum(gauges.max(axis=0), row_gauges.max(axis=0))
        return heights, squares.sum(axis=0) + row_squares.sum(axis=0), gauge

    def cut(self, axis: jax.Array, slack: jax.Array, back: jax.Array, ahead: jax.Array) -> Pair:
        """What the rows leave of the chord from `back` to `ahead`."""

        def end(sign: int) -> jax.Array:
            def reach(rate: jax.Array, slack: jax.Array) -> jax.Array:
                return jnp.where(sign * rate > 0, jnp.abs(slack / rate), jnp.inf)

            return _by_row(reach, at(self.rates, axis), slack, jnp.minimum)

        return jnp.maximum(back, -end(-1)), jnp.minimum(ahead, end(1))

    def pull(self, axis: jax.Array, slack: jax.Array, start: jax.Array) -> jax.Array:
        """`start`, plus each slack times its pull."""
        return start + _by_row(jnp.multiply, at(self.pulls, axis), slack, jnp.add)

    def shift(self, axis: jax.Array, slack: jax.Array, t: jax.Array) -> jax.Array:
        """The slacks after a step of length t."""
        return _by_row(lambda rate, slack: slack - rate * t, at(self.rates, axis), slack)


class SparseColumns(NamedTuple):
    """A step visits only the rows that it changes."""

    rates: jax.Array
    turns: jax.Array  # for each axis, of the loops that cut, pull, shift by groups and shift all
    rows: jax.Array  # axes by groups by GROUP
    factors: jax.Array  # for each of those: the rate, its reciprocal, and the pull
    live: jax.Array  # the rows after so many are zeros
    mostly_zeros: jax.Array  # whether adding up columns beats a matrix product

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
        rows, factors = rows.reshape(n, -1, GROUP), factors.reshape(n, -1, GROUP, 3)
        live = jnp.sum(rates.any(axis=0), dtype=np.int32)
        return cls(rates, turns, rows, factors, live, jnp.sum(rates != 0) < rates.size // 3)

    def measure(self, z: jax.Array, bounds: jax.Array, walls: jax.Array) -> tuple[jax.Array, ...]:
        def add_up(columns: SparseColumns, z: jax.Array) -> jax.Array:
            def add(axis: jax.Array, heights: jax.Array) -> jax.Array:
                return columns.shift(axis, heights, -at(z, axis))

            start = jnp.zeros((columns.rates.shape[1], z.shape[1]))
            return jax.lax.fori_loop(np.int32(0), np.int32(len(z)), add, start)

        def multiply(columns: SparseColumns, z: jax.Array) -> jax.Array:
            return matmul(columns.rates.T, z)

        # A CPU's reductions over a leading axis are slow.
        def add_norms(found: Pair, heights: jax.Array, table: jax.Array, live: jax.Array) -> Pair:
            def add(i: jax.Array, found: Pair) -> Pair:
                square, gauge = _norm_terms(at(heights, i), at(table, i))
                return found[0] + square, jnp.maximum(found[1], gauge)

            return jax.lax.fori_loop(np.int32(0), live, add, found)

        heights = jax.lax.cond(self.mostly_zeros, add_up, multiply, self, z)
        found = add_norms((jnp.zeros(z.shape[1]),) * 2, z, bounds, jnp.int32(len(z)))
        return heights, *add_norms(found, heights, walls, self.live)

    def cut(self, axis: jax.Array, slack: jax.Array, back: jax.Array, ahead: jax.Array) -> Pair:
        # Read as unsigned integers, the least float is the least positive one; read as signed, it
        # is the negative one closest to 0. That needs no masks, and integer minima are fast.
        signed, unsigned = (np.dtype(f"{kind}{slack.dtype.itemsize}") for kind in "iu")
        cast = jax.lax.bitcast_convert_type

        def nearer(ends: Pair, row: jax.Array, factors: jax.Array) -> Pair:
            time = jnp.abs(at(slack, row)) * factors[1]
            back, ahead = cast(time, signed), cast(time, unsigned)
            return jax.lax.min(ends[0], back), jax.lax.min(ends[1], ahead)

        ends = cast(-jnp.abs(back), signed), cast(jnp.abs(ahead), unsigned)
        back, ahead = self._visit(axis, 0, nearer, ends)
        return cast(back, slack.dtype), cast(ahead, slack.dtype)

    def pull(self, axis: jax.Array, slack: jax.Array, start: jax.Array) -> jax.Array:
        return self._visit(axis, 1, lambda total, row, by: total + at(slack, row) * by[2], start)

    def shift(self, axis: jax.Array, slack: jax.Array, t: jax.Array) -> jax.Array:
        def lower(slack: jax.Array, row: jax.Array, factors: jax.Array) -> jax.Array:
            left = at(slack, row) - factors[0] * t
            return jax.lax.dynamic_update_index_in_dim(slack, left, row, 0)

        def lower_all(zero: jax.Array, slack: jax.Array) -> jax.Array:
            return slack - jnp.outer(at(self.rates, axis + zero), t)

        # One of the two loops is idle. A branch would copy the slacks, and without `zero` XLA would
        # compute the outer product ahead of its loop.
        slack = jax.lax.fori_loop(np.int32(0), at(self.turns, axis)[3], lower_all, slack)
        return self._visit(axis, 2, lower, slack)

    def _visit(
        self,
        axis: jax.Array,
        kind: int,
        update: Callable[[State, jax.Array, jax.Array], State],
        state: State,
    ) -> State:
        def group(index: jax.Array, state: State) -> State:
            rows, factors = at(at(self.rows, axis), index), at(at(self.factors, axis), index)
            for i in range(GROUP):
                state = update(state, rows[i], factors[i])
            return state

        return jax.lax.fori_loop(np.int32(0), at(self.turns, axis)[kind], group, state)


Columns = DenseColumns | SparseColumns


def _norm_terms(heights: jax.Array, factors: jax.Array) -> Pair:
    up, down, weight = factors
    return weight * heights**2, jnp.maximum(up * heights, down * heights)


def _by_row(
    term: Callable[[jax.Array, jax.Array], jax.Array],
    column: jax.Array,
    slack: jax.Array,
    join: "jnp.BinaryUfunc | None" = None,
) -> jax.Array:
    """`term` of each row, stacked or joined. A few go one by one, for a reduction ends a kernel."""
    if len(slack) > 2 * GROUP and (join is None or by_device(False, True)):
        terms = jax.vmap(term)(column, slack)
        return terms if join is None else join.reduce(terms)
    rows = list(map(term, column, slack))
    return jnp.stack(rows) if join is None else functools.reduce(join, rows)
