"""The walk for polytopes: exact slice steps along fixed directions, with cached slacks.

The coordinates z are the heights of n chosen facets, so a step runs along an edge direction and
changes only the slacks of the other facets. Rows that bound one coordinate alone need no slack
either. A polytope with many facets may do better along the axes of its frame, and then takes
those. The frame's norm is a weighted sum of squared heights, so it is as cheap to follow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import epsilon, matmul, select
from nsmc_jax._core.cpu import FEW_ROWS, nearest_and_sum, spare_rows
from nsmc_jax._core.random import Steps
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Survey
from nsmc_jax._rounding.edges import edge_rows
from nsmc_jax._walks.base import Scene
from nsmc_jax._walks.directions import (
    DirectionWalk,
    Particles,
    first_stages,
    power_at,
    slice_growth,
)

_HANDFUL = 4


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


class FacetWalk(DirectionWalk):
    def __init__(self, axes: _Axes) -> None:
        self.matrix, self.inverse, self.up, self.down, self.weights = axes[:5]
        self.full = _Sweep.of(axes, len(axes.rows))
        self.short = _Sweep.of(axes, _HANDFUL) if len(axes.rows) > FEW_ROWS else None
        self.needs_full = axes.rows[_HANDFUL:].any()

    @classmethod
    def fit(cls, words: Any, part: Part, measure: Any, survey: Survey) -> tuple[Any, ...]:
        """The frame is the polytope's own, with exactly the norm of its facets' weights."""
        body, n, (frame, _, weights) = part.shape, part.shape.dim, survey.found
        assert isinstance(body, Facets) and weights is not None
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
        return cls(_fold_bounds(axes)), frame, first_stages(part, survey)

    def _on_live_rows(self, run: Callable[[_Sweep], Any]) -> Any:
        full, short = self.full, self.short
        if short is None:
            return run(full)
        return jax.lax.cond(self.needs_full, lambda: run(full), lambda: run(short))

    def place(self, directions: jax.Array) -> jax.Array:
        return matmul(self.inverse, directions.T)

    def directions(self, points: jax.Array) -> jax.Array:
        return super().directions(matmul(points.T, self.matrix.T))

    def measure(self, scene: Scene, points: jax.Array) -> Particles:
        """The points scaled to the boundary, and their squared distances."""

        def over_rows(sweep: _Sweep) -> tuple[jax.Array, jax.Array]:
            heights = matmul(sweep.rows, points)
            return heights.max(axis=0), matmul(sweep.row_weights, heights**2)

        height, square = self._on_live_rows(over_rows)
        gauge = jnp.where(points > 0, self.up[:, None] * points, self.down[:, None] * points)
        gauge = jnp.maximum(gauge.max(axis=0), height)
        return Particles(points / gauge, (matmul(self.weights, points**2) + square) / gauge**2)

    def log_mass(self, scene: Scene, particles: Particles, progress: jax.Array) -> jax.Array:
        return power_at(scene, progress) / 2 * jnp.log(particles.measured)

    def move(
        self, scene: Scene, particles: Particles, progress: Any, steps: Steps, stage: Any
    ) -> Any:
        """Points have density |x|^(power - n) in the body: redraw their radius, then sweep."""
        n, power = len(particles.points), power_at(scene, progress)
        uniform = steps.uniform(stage, 2 * n + 1)
        radius = jnp.exp(jnp.log(uniform[-1]) / power)
        z, square = particles.points * radius, particles.measured * radius**2
        growth = slice_growth(uniform[n:-1], n - power)
        points = self._on_live_rows(lambda sweep: _redraw(sweep, z, square, growth, uniform[:n]))
        return points, jnp.ones(())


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
    spare = (0, spare_rows(len(rows)))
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
    wide = len(sweep.rows) > FEW_ROWS
    slack = jnp.abs(1 - (matmul(z.T, sweep.rows.T) if wide else matmul(sweep.rows, z)))

    def step(carry: tuple[jax.Array, jax.Array], inputs: Any) -> tuple[Any, jax.Array]:
        slack, square = carry
        vectors, (least, most, weight, pull, curvature), z, growth, uniform = inputs
        rate, inverse_rate, pulls = vectors if wide else (x[:, None] for x in vectors)
        back, ahead, pulled = nearest_and_sum(slack * inverse_rate, slack * pulls, int(wide))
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
