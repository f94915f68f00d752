"""A polytope's constraint matrix, stored by columns for steps along one axis at a time.

The arrays `heights` and `slack` have a row for each constraint and a column for each particle, and
slack = 1 - height. A unit step along an axis lowers each slack by that constraint's `rate`. The
squared norm is a weighted sum of squared heights, so its derivative along the axis needs the
`weighted_rates`: each rate times its constraint's weight.

A step has three parts: `chord`, `weighted_slack` and `step`. `DenseColumns` does them on all rows
at once. `SparseColumns` gives the same results but visits only the rows whose rate is not zero.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import T, matmul
from nsmc_jax._core.devices import by_device
from nsmc_jax._methods.annealed.walks.base import Pair

GROUP = 4  # rows in one iteration of a sparse loop; the matrix is padded to a multiple of this

Count = jax.Array | int


class NormFactors(NamedTuple):
    """How each coordinate or height h enters the squared norm and the gauge."""

    weight: jax.Array  # the squared norm is the sum of weight * h²
    up: jax.Array  # the gauge is the maximum of up * h and down * h
    down: jax.Array

    def terms(self, h: jax.Array) -> Pair:
        return self.weight * h**2, jnp.maximum(self.up * h, self.down * h)


class DenseColumns(NamedTuple):
    """For an accelerator, or for few constraints. Both fields have a row for each axis."""

    rates: jax.Array
    weighted_rates: jax.Array

    def measure(self, z: jax.Array, axes: NormFactors, rows: NormFactors) -> tuple[jax.Array, ...]:
        """The heights, the squared norm and the gauge of the columns of `z`."""
        heights = matmul(self.rates.T, z)
        squares, gauges = jax.vmap(NormFactors.terms)(axes, z)
        row_squares, row_gauges = jax.vmap(NormFactors.terms)(rows, heights)
        gauge = jnp.maximum(gauges.max(axis=0), row_gauges.max(axis=0))
        return heights, squares.sum(axis=0) + row_squares.sum(axis=0), gauge

    def chord(self, axis: jax.Array, slack: jax.Array, back: jax.Array, ahead: jax.Array) -> Pair:
        """The ratio test: which of the steps from `back` to `ahead` keep every slack positive."""

        def longest_step(sign: int) -> jax.Array:
            def ratio(rate: jax.Array, slack: jax.Array) -> jax.Array:
                return jnp.where(sign * rate > 0, jnp.abs(slack / rate), jnp.inf)

            return _reduce_rows(jnp.minimum, ratio, self.rates[axis], slack)

        return jnp.maximum(back, -longest_step(-1)), jnp.minimum(ahead, longest_step(1))

    def weighted_slack(self, axis: jax.Array, slack: jax.Array, start: jax.Array) -> jax.Array:
        """`start`, plus the sum of each slack times its weighted rate."""
        return start + _reduce_rows(jnp.add, jnp.multiply, self.weighted_rates[axis], slack)

    def step(self, axis: jax.Array, slack: jax.Array, t: jax.Array) -> jax.Array:
        """The slacks after a step of length t."""
        return slack - jnp.outer(self.rates[axis], t)


class _Nonzeros(NamedTuple):
    """The entries of each column with those that are not zero first, as (axes, groups, GROUP)."""

    row: jax.Array
    rate: jax.Array
    inverse_rate: jax.Array
    weighted_rate: jax.Array


class SparseColumns(NamedTuple):
    """For a CPU. A step costs in proportion to the nonzeros in its column.

    The sparsity may be traced, so the arrays keep their dense size and only the loops are shorter.
    """

    rates: jax.Array
    nonzeros: _Nonzeros
    # For each axis:
    groups: jax.Array  # how many groups hold its nonzeros
    is_weighted: jax.Array  # whether any of its weighted rates is not zero
    is_dense: jax.Array  # whether so few rates are zero that `step` does better on all rows
    # For the whole matrix:
    used_rows: jax.Array  # the rows after so many are all zero
    mostly_zeros: jax.Array  # whether adding up columns is faster than a matrix product

    @classmethod
    def of(cls, rates: jax.Array, weighted_rates: jax.Array) -> "SparseColumns":
        n, m = rates.shape
        index = jnp.arange(m, dtype=np.uint32)[None]
        rows = jnp.sort(jnp.where(rates != 0, index, index + m), stable=False) % m
        values = (jnp.take_along_axis(x, rows, 1) for x in (rates, 1 / rates, weighted_rates))
        groups = (jnp.sum(rates != 0, axis=1, dtype=np.int32) + GROUP - 1) // GROUP
        return cls(
            rates=rates,
            nonzeros=_Nonzeros._make(x.reshape(n, -1, GROUP) for x in (rows, *values)),
            groups=groups,
            is_weighted=weighted_rates.any(axis=1),
            is_dense=groups * GROUP > m * 2 // 3,
            used_rows=jnp.sum(rates.any(axis=0), dtype=np.int32),
            mostly_zeros=jnp.sum(rates != 0) < rates.size // 3,
        )

    def measure(self, z: jax.Array, axes: NormFactors, rows: NormFactors) -> tuple[jax.Array, ...]:
        def add_up_columns() -> jax.Array:
            start = jnp.zeros((self.rates.shape[1], z.shape[1]))
            return _loop(len(z), lambda axis, heights: self.step(axis, heights, -z[axis]), start)

        # These are loops because a CPU's reductions over a leading axis are slow.
        def add_norms(norms: Pair, h: jax.Array, factors: NormFactors, count: Count) -> Pair:
            def add(i: jax.Array, norms: Pair) -> Pair:
                square, gauge = row_of(factors, i).terms(h[i])
                return norms[0] + square, jnp.maximum(norms[1], gauge)

            return _loop(count, add, norms)

        heights = jax.lax.cond(self.mostly_zeros, add_up_columns, lambda: matmul(self.rates.T, z))
        norms = add_norms((jnp.zeros(z.shape[1]),) * 2, z, axes, len(z))
        return heights, *add_norms(norms, heights, rows, self.used_rows)

    def chord(self, axis: jax.Array, slack: jax.Array, back: jax.Array, ahead: jax.Array) -> Pair:
        # The ratio test needs the least positive ratio and the negative one nearest to 0. Those
        # are the minima of the floats' bits, read as unsigned and as signed integers. That needs
        # no masks, and integer minima are fast.
        signed, unsigned = (np.dtype(f"{kind}{slack.dtype.itemsize}") for kind in "iu")
        cast = jax.lax.bitcast_convert_type

        def shorten(ends: Pair, entry: _Nonzeros) -> Pair:
            ratio = jnp.abs(slack[entry.row]) * entry.inverse_rate
            back, ahead = cast(ratio, signed), cast(ratio, unsigned)
            return jax.lax.min(ends[0], back), jax.lax.min(ends[1], ahead)

        ends = cast(-jnp.abs(back), signed), cast(jnp.abs(ahead), unsigned)
        back, ahead = self._fold(axis, True, shorten, ends)
        return cast(back, slack.dtype), cast(ahead, slack.dtype)

    def weighted_slack(self, axis: jax.Array, slack: jax.Array, start: jax.Array) -> jax.Array:
        def add(total: jax.Array, entry: _Nonzeros) -> jax.Array:
            return total + slack[entry.row] * entry.weighted_rate

        return self._fold(axis, self.is_weighted[axis], add, start)

    def step(self, axis: jax.Array, slack: jax.Array, t: jax.Array) -> jax.Array:
        def update_row(slack: jax.Array, entry: _Nonzeros) -> jax.Array:
            row = slack[entry.row] - entry.rate * t
            return jax.lax.dynamic_update_index_in_dim(slack, row, entry.row, 0)

        def update_all(zero: jax.Array, slack: jax.Array) -> jax.Array:
            return slack - jnp.outer(self.rates[axis + zero], t)

        # This is a branch, written as two loops of which one is empty, because a `cond` would copy
        # all the slacks. Without `zero`, XLA would compute the outer product ahead of its loop.
        slack = _loop(self.is_dense[axis], update_all, slack)
        return self._fold(axis, ~self.is_dense[axis], update_row, slack)

    def _fold(
        self, axis: jax.Array, wanted: Count, update: Callable[[T, _Nonzeros], T], state: T
    ) -> T:
        """Apply `update` to each nonzero of a column in turn, if that is `wanted`."""

        def visit_group(index: jax.Array, state: T) -> T:
            group = row_of(row_of(self.nonzeros, axis), index)
            for i in range(GROUP):
                state = update(state, row_of(group, i))
            return state

        return _loop(jnp.where(wanted, self.groups[axis], 0), visit_group, state)


def row_of(arrays: T, index: Count) -> T:
    return jax.tree.map(lambda x: x[index], arrays)


def _loop(count: Count, body: Callable[[jax.Array, T], T], state: T) -> T:
    """`fori_loop` with an unsigned counter, so that indexing needs no test for a negative index."""
    return jax.lax.fori_loop(np.uint32(0), jnp.asarray(count, np.uint32), body, state)


def _reduce_rows(
    join: "jnp.BinaryUfunc",
    term: Callable[[jax.Array, jax.Array], jax.Array],
    column: jax.Array,
    slack: jax.Array,
) -> jax.Array:
    """Join the `term` of each row. It is unrolled on a CPU, which reduces a leading axis slowly."""
    if by_device(True, False):
        return functools.reduce(join, map(term, column, slack))
    return join.reduce(term(column[:, None], slack))
