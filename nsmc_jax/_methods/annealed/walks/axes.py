"""The axes along which to walk in a polytope, and the rows that the walk needs.

The walk's polytope may differ a little from the true one. That adds no bias, since only a
particle's direction is kept, and is weighted by the true mass on its ray.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, select

# The share of a convex body beyond t standard deviations is at most exp(1 - t).
_FAR = 20
_STEP_OVERHEAD = 16  # the fixed cost of a step, as a number of rows
# In rounding errors: a coefficient that counts as 0, and an angle at which rows count as parallel.
_NEGLIGIBLE, _PARALLEL = 64, 256
# Parallel normals are found by hashing a projection of them, with this many bins to a unit length.
_BINS = 2**12
_INACTIVE = 0.1  # a row whose force on the analytic centre is below this / m does not locate it

_MAX_EXCHANGES = 64  # each costs about as much as a step of rounding, and any order is valid
_LEAST_PIVOT = 0.1  # a smaller one would magnify the coefficients, and their rounding errors
_LEAST_GAIN = 1e-3  # the share of the sum of squares that an exchange must save, so that ties stop


class Axes(NamedTuple):
    """x = matrix @ z, under 1 >= up * z, 1 >= down * z and 1 >= rows @ z.

    The walk's squared norm is weights @ z² + row_weights @ (rows @ z)².
    """

    matrix: jax.Array
    inverse: jax.Array
    up: jax.Array
    down: jax.Array
    weights: jax.Array
    rows: jax.Array
    row_weights: jax.Array


class _Tableau(NamedTuple):
    order: jax.Array  # of the rows; the first n are the basis
    others: jax.Array  # the remaining rows, as combinations of the basis
    exchanges_left: jax.Array


def choose_axes(rows: jax.Array, weights: jax.Array, sparse: bool) -> Axes:
    """Axes for rows @ x <= 1, given in the rounded frame that has these barrier `weights`.

    They are the edges of a cone of n facets, or the frame's own axes if those are cheaper.

    For a `sparse` walk, which skips rows of zeros, rows that it can do without become zeros.
    """
    m, n = rows.shape
    if sparse:
        rows, weights = _prune(rows, weights)
    order = edge_rows(rows * jnp.sqrt(weights)[:, None])
    rows, weights = rows[order], weights[order]
    matrix, zeros, ones = jnp.linalg.inv(rows[:n]), jnp.zeros(n), jnp.ones(n)
    others = rows[n:] @ matrix
    noise = _NEGLIGIBLE * epsilon() * jnp.abs(others).max(axis=1, keepdims=True)
    others = jnp.where(jnp.abs(others) > noise, others, 0)
    axes = Axes(matrix, rows[:n], ones, zeros, weights[:n], others, weights[n:])
    if m > 2 * n:
        padded = jnp.pad(others, ((0, n), (0, 0)))
        axes = axes._replace(rows=padded, row_weights=jnp.pad(weights[n:], (0, n)))
        plain = Axes(jnp.eye(n), jnp.eye(n), zeros, zeros, ones, rows, 0 * weights)
        axes = select(_cost(axes, rows, weights) < _cost(plain, rows, weights), axes, plain)
    return _fold_bounds(axes) if sparse else axes


def edge_rows(rows: jax.Array) -> jax.Array:
    """An order of `rows` in which the first n express the others with small coefficients.

    Pivoted elimination gives a start. Exchanges of one row then lower the coefficients' sum of
    squares, which for a Birkhoff polytope means short cycles.
    """
    n = rows.shape[1]
    factors, _, order = jax.lax.linalg.lu(rows)
    others = jax.lax.linalg.triangular_solve(
        factors[:n], factors[n:], lower=True, unit_diagonal=True
    )
    start = _Tableau(order, others, jnp.int32(_MAX_EXCHANGES))
    return jax.lax.while_loop(lambda tableau: tableau.exchanges_left > 0, _exchange, start).order


def _exchange(tableau: _Tableau) -> _Tableau:
    """The best exchange of one of the other rows, i, for one of the basis, j."""
    order, others, exchanges_left = tableau
    n, gram = others.shape[1], others.T @ others
    squares = 1 + jnp.diag(gram)
    lengths = 1 + jnp.sum(others**2, axis=1, keepdims=True)
    # For each entry as the pivot, the change in the sum of squares.
    change = squares * lengths / others**2 - 2 * (others @ gram) / others - 2
    change = jnp.where(jnp.abs(others) > _LEAST_PIVOT, change, 0)
    i, j = jnp.divmod(jnp.argmin(change), n)
    better = change[i, j] < -_LEAST_GAIN * squares.sum()

    unit = jnp.arange(n) == j
    shear = (others[i] - unit) / others[i, j]
    others = (others - jnp.outer(others[:, j], shear)).at[i].set(unit - shear)
    order = jnp.where(better, order.at[j].set(order[n + i]).at[n + i].set(order[j]), order)
    return _Tableau(order, others, jnp.where(better, exchanges_left - 1, 0))


def _prune(rows: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Zero each row that is far away, or behind a parallel one, which then gets its weight."""
    m, n = rows.shape
    lengths = jnp.linalg.norm(rows, axis=1)
    normals = rows / jnp.where(lengths > 0, lengths, 1)[:, None]
    # Parallel rows come out side by side, the nearest first.
    bins = jnp.round(normals @ (_BINS * jnp.cos(jnp.arange(n, dtype=rows.dtype) ** 2)))
    order = jnp.lexsort((-lengths, bins))
    rows, weights, lengths, normals = (x[order] for x in (rows, weights, lengths, normals))
    angles = jnp.linalg.norm(normals - jnp.roll(normals, 1, axis=0), axis=1)
    behind = (angles < _PARALLEL * epsilon()) & (jnp.diff(bins[order], prepend=-jnp.inf) == 0)
    first = jax.lax.cummax(jnp.where(behind, 0, jnp.arange(m)))
    merged = jax.ops.segment_sum(weights * lengths**2, first, m)
    merged /= jnp.where(lengths > 0, lengths**2, 1)
    # A row that is far in the frame bounds nothing, unless it helps to locate the centre.
    far = (_FAR * lengths * jnp.sqrt(weights.sum() / n) < 1) & (m * merged * lengths < _INACTIVE)
    return jnp.where((behind | far)[:, None], 0, rows), merged


def _cost(axes: Axes, rows: jax.Array, weights: jax.Array) -> jax.Array:
    """Roughly the cost of crossing the body: the number of sweeps times the cost of one."""
    # The inverse length of a step along each axis, which the facets that it meets limit.
    inverse_steps = (weights * jnp.sum(rows**2, axis=1)) @ jnp.abs(rows @ axes.matrix)
    sweeps = jnp.sum(inverse_steps**2 * jnp.sum(axes.inverse**2, axis=1))
    nonzeros = jnp.sum(axes.rows != 0, dtype=inverse_steps.dtype)
    return sweeps * (_STEP_OVERHEAD * len(inverse_steps) + nonzeros)


def _fold_bounds(axes: Axes) -> Axes:
    """Turn rows with a single entry into bounds, and put the rows that remain first."""
    single = jnp.sum(axes.rows != 0, axis=1, keepdims=True) <= 1
    bounds = jnp.where(single, axes.rows, 0)
    order = jnp.argsort(single[:, 0])
    return axes._replace(
        up=jnp.maximum(axes.up, bounds.max(axis=0)),
        down=jnp.minimum(axes.down, bounds.min(axis=0)),
        weights=axes.weights + axes.row_weights @ bounds**2,
        rows=(axes.rows - bounds)[order],
        row_weights=axes.row_weights[order],
    )
