"""The axes along which to walk in a polytope, and the rows that the walk needs.

The walk's polytope may differ a little from the true one: a particle ends as a direction, and is
weighed by the true mass on its ray.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, matmul, select
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.linalg import identity, invert
from nsmc_jax._geometry.rounding.edges import edge_rows

# The share of a convex body beyond t standard deviations is at most exp(1 - t).
_FAR = 20
_STEP = 16  # the work of a step, in rows, apart from its rows
# In rounding errors: a coefficient that counts as 0, and an angle at which rows count as parallel.
_NEGLIGIBLE, _PARALLEL = 64, 256
_BINS = 2**12  # for a unit of a normal's projection: wide against its rounding, yet seldom shared
_IDLE = 0.1  # a row that pushes on the centre with less than this / m does not hold it in place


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


def choose_axes(rows: jax.Array, weights: jax.Array, sparse: bool) -> Axes:
    """For rows @ x <= 1, in the frame of these weights: its edges, or else the frame's own axes.

    For a `sparse` walk, which skips rows of zeros, rows that it can do without become zeros.
    """
    m, n = rows.shape
    if sparse:
        rows, weights = _prune(rows, weights)
    order = edge_rows(rows * jnp.sqrt(weights)[:, None])
    rows, weights = rows[order], weights[order]
    matrix, zeros, ones = invert(rows[:n]), jnp.zeros(n), jnp.ones(n)
    others = matmul(rows[n:], matrix)
    noise = _NEGLIGIBLE * epsilon() * jnp.abs(others).max(axis=1, keepdims=True)
    others = jnp.where(jnp.abs(others) > noise, others, 0)
    axes = Axes(matrix, rows[:n], ones, zeros, weights[:n], others, weights[n:])
    if m > 2 * n:
        axes = axes._replace(
            rows=jnp.pad(others, ((0, n), (0, 0))), row_weights=jnp.pad(weights[n:], (0, n))
        )
        plain = Axes(identity(n), identity(n), zeros, zeros, ones, rows, 0 * weights)
        axes = select(_cost(axes, rows, weights) < _cost(plain, rows, weights), axes, plain)
    return _fold_bounds(axes) if sparse else axes


def _prune(rows: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """With zeros for rows that are far away, or behind a parallel one, which gets their weight."""
    m, n = rows.shape
    lengths = jnp.linalg.norm(rows, axis=1)
    normals = rows / jnp.where(lengths > 0, lengths, 1)[:, None]
    # Parallel rows come out side by side, the nearest first.
    mark = jnp.round(matmul(normals, _BINS * jnp.cos(jnp.arange(n, dtype=rows.dtype) ** 2)))
    order = jnp.lexsort((-lengths, mark))
    rows, weights, lengths, normals = (x[order] for x in (rows, weights, lengths, normals))
    turned = jnp.linalg.norm(normals - jnp.roll(normals, 1, axis=0), axis=1)
    behind = (turned < _PARALLEL * epsilon()) & (jnp.diff(mark[order], prepend=-jnp.inf) == 0)
    first = jax.lax.cummax(jnp.where(behind, 0, jnp.arange(m)))
    merged = jax.ops.segment_sum(weights * lengths**2, first, m)
    merged /= jnp.where(lengths > 0, lengths**2, 1)
    # A row that is far in the frame bounds nothing, unless it helps to hold the centre in place.
    far = (_FAR * lengths * jnp.sqrt(weights.sum() / n) < 1) & (m * merged * lengths < _IDLE)
    return jnp.where((behind | far)[:, None], 0, rows), merged


def _cost(axes: Axes, rows: jax.Array, weights: jax.Array) -> jax.Array:
    """About the work of crossing the body: steps are as long as the facets met allow."""
    met = matmul(weights * jnp.sum(rows**2, axis=1), jnp.abs(matmul(rows, axes.matrix)))
    sweeps = jnp.sum(met**2 * jnp.sum(axes.inverse**2, axis=1))
    return sweeps * (_STEP * len(met) + jnp.sum(axes.rows != 0, dtype=met.dtype))


def _fold_bounds(axes: Axes) -> Axes:
    """Turn rows with a single entry into bounds, and put the rows that remain first."""
    single = jnp.sum(axes.rows != 0, axis=1, keepdims=True) <= 1
    bounds = jnp.where(single, axes.rows, 0)
    order = jnp.argsort(single[:, 0])
    weights, up, down = reduce_together(
        sums=(axes.row_weights[:, None] * bounds**2,), maxima=(bounds, -bounds)
    )
    return axes._replace(
        up=jnp.maximum(axes.up, up),
        down=jnp.minimum(axes.down, -down),
        weights=axes.weights + weights,
        rows=(axes.rows - bounds)[order],
        row_weights=axes.row_weights[order],
    )
