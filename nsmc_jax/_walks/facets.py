"""The walk for polytopes: exact slice steps along fixed directions, with cached slacks.

The coordinates z are the heights of n chosen facets, so a step runs along an edge direction and
changes only the slacks of the other facets. Rows that bound one coordinate alone need no slack
either. A polytope with many facets may do better along the axes of its frame, and then takes
those. The frame's norm is a weighted sum of squared heights, so it is as cheap to follow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.polytope import Polytope
from nsmc_jax._core.arrays import epsilon, matmul, select
from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame, full_precision
from nsmc_jax._rounding.edges import edge_rows
from nsmc_jax._walks.base import Particles, Scene, Walk, slice_growth

_HANDFUL = 4
# Up to this many rows, XLA's CPU code is fastest with the particles along the last axis.
_FEW_ROWS = 24


class _Axes(NamedTuple):
    """x = matrix @ z, under 1 >= up * z, 1 >= down * z and 1 >= rows @ z.

    |x|² = weights @ z² + row_weights @ (rows @ z)².
    """

    matrix: jax.Array
    inverse: jax.Array
    up: jax.Array
    down: jax.Array
    weights: jax.Array
    rows: jax.Array
    row_weights: jax.Array


class _Sweep(NamedTuple):
    """The first few rows of `_Axes`, or all, and what each step along an axis needs of them.

    XLA would not move this out of the stages' loop, and would wake other threads to share it.
    """

    rows: jax.Array
    row_weights: jax.Array
    vectors: tuple[jax.Array, ...]
    constants: jax.Array

    @classmethod
    def of(cls, axes: _Axes, count: int) -> "_Sweep":
        rows, row_weights = axes.rows[:count], axes.row_weights[:count]
        pulls = rows.T * row_weights
        curvature = axes.weights + jnp.sum(pulls * rows.T, axis=1)
        least, most = -1 / jnp.abs(axes.down), 1 / jnp.abs(axes.up)
        constants = (least, most, axes.weights, pulls.sum(axis=1), curvature)
        vectors = (rows.T, 1 / rows.T, pulls)
        return cls(rows, row_weights, vectors, jnp.stack(constants, axis=1))


class FacetWalk(Walk):
    def __init__(self, axes: _Axes) -> None:
        self.matrix, self.inverse, self.up, self.down, self.weights = axes[:5]
        self.full = _Sweep.of(axes, len(axes.rows))
        self.short = _Sweep.of(axes, _HANDFUL) if len(axes.rows) > _FEW_ROWS else None
        self.needs_full = axes.rows[_HANDFUL:].any()

    @classmethod
    def fit(cls, body: Polytope, frame: Frame, weights: jax.Array) -> tuple["FacetWalk", Frame]:
        """The walk for a fitted frame, and that frame with exactly the norm of `weights`."""
        n = body.dim
        slack = body.b - matmul(body.A, frame.origin)
        rows = matmul(body.A, frame.dense()) / jnp.where(weights > 0, slack, jnp.inf)[:, None]
        spare = (0, max(n + 1 - len(rows), 0))
        rows, weights = jnp.pad(rows, (spare, (0, 0))), jnp.pad(weights, spare)
        factor = jnp.linalg.cholesky(matmul(rows.T * weights, rows))
        both = jax.lax.linalg.triangular_solve(
            factor, jnp.vstack([rows, frame.dense()]), lower=True, transpose_a=True
        )
        rows, frame = both[:-n], Frame(frame.origin, both[-n:])

        order = edge_rows(rows * jnp.sqrt(weights)[:, None])
        rows, weights = rows[order], weights[order]
        with full_precision():
            matrix = jnp.linalg.inv(rows[:n])
        zeros, ones = jnp.zeros(n), jnp.ones(n)
        others = matmul(rows[n:], matrix)
        axes = _Axes(matrix, rows[:n], ones, zeros, weights[:n], others, weights[n:])
        if len(rows) > 2 * n:
            axes = axes._replace(
                rows=jnp.pad(others, ((0, n), (0, 0))), row_weights=jnp.pad(weights[n:], (0, n))
            )
            plain = _Axes(jnp.eye(n), jnp.eye(n), zeros, zeros, ones, rows, 0 * weights)
            axes = select(
                _slowness(axes, rows, weights) < _slowness(plain, rows, weights), axes, plain
            )
        return cls(_fold_bounds(axes)), frame

    def _measure(self, z: jax.Array, sweep: _Sweep) -> Particles:
        heights = matmul(sweep.rows, z)
        # As a maximum, this would join the reduction in a far slower library kernel.
        gauge = jnp.where(z > 0, self.up[:, None] * z, self.down[:, None] * z).max(axis=0)
        gauge = jnp.maximum(gauge, heights.max(axis=0))
        square = matmul(self.weights, z**2) + matmul(sweep.row_weights, heights**2)
        return Particles(z / gauge, square / gauge**2)

    def begin(self, scene: Scene, directions: jax.Array) -> Particles:
        return self._measure(matmul(self.inverse, directions.T), self.full)

    def log_mass(self, scene: Scene, particles: Particles, power: jax.Array) -> jax.Array:
        return power / 2 * jnp.log(particles.measured)

    def directions(self, points: jax.Array) -> jax.Array:
        return super().directions(matmul(points.T, self.matrix.T))

    def move(
        self, scene: Scene, particles: Particles, power: jax.Array, table: Table
    ) -> tuple[Particles, jax.Array]:
        """Points have density |x|^(power - n) in the body: redraw their radius, then sweep."""
        n = len(particles.points)
        uniform = table.uniform()
        radius = jnp.exp(jnp.log(uniform[n]) / power)
        z, square = particles.points * radius, particles.measured * radius**2
        growth = slice_growth(table.page(0).uniform()[:n], n - power)

        def run(sweep: _Sweep) -> Particles:
            return self._measure(_redraw(sweep, z, square, growth, uniform[:n]), sweep)

        full, short = self.full, self.short
        if short is None:
            return run(full), jnp.ones(())
        return jax.lax.cond(self.needs_full, lambda: run(full), lambda: run(short)), jnp.ones(())


def _slowness(axes: _Axes, rows: jax.Array, weights: jax.Array) -> jax.Array:
    """About the sweeps it takes to cross the body: steps are as long as the facets met allow."""
    met = matmul(weights * jnp.sum(rows**2, axis=1), jnp.abs(matmul(rows, axes.matrix)))
    return jnp.sum(met**2 * jnp.sum(axes.inverse**2, axis=1))


def _fold_bounds(axes: _Axes) -> _Axes:
    """Turn rows with a single entry into bounds, and put the rows that remain first."""
    size = jnp.abs(axes.rows)
    entries = size > 64 * epsilon() * size.max(axis=1, keepdims=True)
    single = entries.sum(axis=1) <= 1
    bounds = jnp.where(entries & single[:, None], axes.rows, 0)
    order = jnp.argsort(single)
    rows = jnp.where(single[:, None], 0, axes.rows)[order]
    # Whole vector registers: XLA's code for a remainder is slower than the padding.
    spare = (0, 0 if len(rows) <= _FEW_ROWS else -len(rows) % (16 if len(rows) <= 48 else 64))
    return axes._replace(
        up=jnp.maximum(axes.up, bounds.max(axis=0)),
        down=jnp.minimum(axes.down, bounds.min(axis=0)),
        weights=axes.weights + matmul(axes.row_weights, bounds**2),
        rows=jnp.pad(rows, (spare, (0, 0))),
        row_weights=jnp.pad(axes.row_weights[order], spare),
    )


def _redraw(
    sweep: _Sweep, z: jax.Array, square: jax.Array, growth: jax.Array, uniform: jax.Array
) -> jax.Array:
    """Redraw each coordinate on its chord; `square`, |x|², grows by at most the share `growth`."""
    wide = len(sweep.rows) > _FEW_ROWS
    slack = jnp.abs(1 - (matmul(z.T, sweep.rows.T) if wide else matmul(sweep.rows, z)))

    def step(carry: tuple[jax.Array, jax.Array], inputs: Any) -> tuple[Any, jax.Array]:
        slack, square = carry
        vectors, (least, most, weight, pull, curvature), z, growth, uniform = inputs
        rate, inverse_rate, pulls = vectors if wide else (x[:, None] for x in vectors)
        back, ahead, pulled = _nearest(slack * inverse_rate, slack * pulls, int(wide))
        # Along the line, |x|² grows by 2 * slope * t + curvature * t².
        slope = weight * z + pull - pulled
        root = jnp.sqrt(slope**2 + curvature * square * growth)
        lo = jnp.maximum(jnp.maximum(back, least - z) * curvature, -slope - root)
        hi = jnp.minimum(jnp.minimum(ahead, most - z) * curvature, -slope + root)
        # Ending on a division keeps XLA from repeating all of this for every slack.
        t = (lo + uniform * (hi - lo)) / curvature
        slack = jnp.abs(slack - rate * (t[:, None] if wide else t))
        return (slack, jnp.abs(square + t * (2 * slope + curvature * t))), z + t

    inputs = (sweep.vectors, sweep.constants, z, growth, uniform)
    return jax.lax.scan(step, (slack, square), inputs)[1]


def _nearest(times: jax.Array, terms: jax.Array, axis: int) -> tuple[jax.Array, ...]:
    """The negative and the positive time closest to 0, and the sum of `terms`, in one pass.

    Read as unsigned integers, the least float is the least positive one; read as signed, it is
    the negative one closest to 0. That needs no masks, and integer minima vectorise well.
    """
    signed, unsigned = (np.dtype(f"{kind}{times.dtype.itemsize}") for kind in "iu")
    cast = jax.lax.bitcast_convert_type
    back, ahead, total = jax.lax.reduce(
        (cast(times, signed), cast(times, unsigned), terms),
        (*(np.array(np.iinfo(t).max, t) for t in (signed, unsigned)), np.zeros((), terms.dtype)),
        lambda a, b: (jax.lax.min(a[0], b[0]), jax.lax.min(a[1], b[1]), a[2] + b[2]),
        (axis,),
    )
    back, ahead = cast(back, times.dtype), cast(ahead, times.dtype)
    return jnp.where(back <= 0, back, -jnp.inf), jnp.where(ahead >= 0, ahead, jnp.inf), total
