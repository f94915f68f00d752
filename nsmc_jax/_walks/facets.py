"""The walk for polytopes: exact slice steps along fixed directions, with cached slacks.

The coordinates z are the heights of n chosen facets, so a step runs along an edge direction and
changes only the slacks of some other facets. Rows that bound one coordinate alone need no slack.
A polytope with many facets may do better along the axes of its frame, and then takes those. The
frame's norm is a weighted sum of squared heights, so it is as cheap to follow.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import matmul
from nsmc_jax._core.cpu import by_device, on_cpu, one_kernel
from nsmc_jax._core.random import StepNoise
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Survey
from nsmc_jax._rounding.axes import Axes, choose_axes
from nsmc_jax._walks.base import Scene
from nsmc_jax._walks.columns import GROUP, DenseColumns, SparseColumns, at
from nsmc_jax._walks.directions import (
    DirectionWalk,
    Particles,
    first_stages,
    power_at,
    slice_growth,
)

# A step goes this share of the way round its chord, whose ends are joined. That swaps the middle
# with the ends, so the extent forgets its past sooner than by a fresh draw.
_LEAST_TURN, _MOST_TURN = 0.3, 0.45
_ORDERS = 32


class FacetWalk(DirectionWalk):
    spare_stages = 128

    def __init__(self, axes: Axes) -> None:
        spare = (0, -len(axes.rows) % GROUP)
        rates, weights = jnp.pad(axes.rows.T, ((0, 0), spare)), jnp.pad(axes.row_weights, spare)
        pulls = rates * weights[None]
        gram = jnp.diag(axes.weights) + matmul(pulls, rates.T)
        self.matrix = jax.lax.linalg.cholesky(gram, symmetrize_input=False).T
        self.inverse = jax.lax.linalg.triangular_solve(self.matrix, jnp.eye(len(gram)))
        self.columns = (SparseColumns if on_cpu() else DenseColumns).of(rates, pulls)
        self.sparse = jnp.sum(rates != 0) < rates.size // 3
        self.live = jnp.sum(rates.any(axis=0), dtype=np.int32)
        self.bounds = jnp.stack([axes.up, axes.down, axes.weights], axis=1)
        self.walls = jnp.stack([jnp.ones_like(weights), jnp.zeros_like(weights), weights], axis=1)
        least, most = -1 / jnp.abs(axes.down), 1 / jnp.abs(axes.up)
        constants = (least, most, axes.weights, pulls.sum(axis=1), jnp.diag(gram))
        self.constants = jnp.stack(constants, axis=1)

    @classmethod
    def fit(cls, key: jax.Array, part: Part, measure: Any, survey: Survey) -> tuple[Any, ...]:
        """The frame is the polytope's own, changed to have exactly the walk's norm."""
        body, n, (frame, _, weights) = part.shape, part.shape.dim, survey.found
        assert isinstance(body, Facets) and weights is not None
        slack = body.b - matmul(body.A, frame.origin)
        rows = matmul(body.A, frame.dense()) / jnp.where(weights > 0, slack, jnp.inf)[:, None]
        spare = (0, max(n + 1 - len(rows), 0))
        axes = choose_axes(jnp.pad(rows, (spare, (0, 0))), jnp.pad(weights, spare))
        walk = cls(axes)
        matrix = matmul(frame.dense(), matmul(axes.matrix, walk.inverse))
        return walk, Frame(frame.origin, matrix), first_stages(part, survey)

    def place(self, directions: jax.Array) -> jax.Array:
        return matmul(self.inverse, directions.T)

    def directions(self, points: jax.Array) -> jax.Array:
        return super().directions(matmul(points.T, self.matrix.T))

    def measure(self, scene: Scene, points: jax.Array) -> Particles:
        """The points, their rows' heights, squared norms, and shares of the way to the boundary."""
        heights, none = self._heights(points), jnp.zeros(points.shape[1])
        found = _add_norms((none, none), points, self.bounds, np.int32(len(points)))
        return Particles(points, (heights, *_add_norms(found, heights, self.walls, self.live)))

    def _heights(self, z: jax.Array) -> jax.Array:
        def add_up(columns: SparseColumns, z: jax.Array) -> jax.Array:
            def add(axis: jax.Array, heights: jax.Array) -> jax.Array:
                return columns.shift(axis, heights, -at(z, axis))

            start = jnp.zeros((len(self.walls), z.shape[1]))
            return jax.lax.fori_loop(np.int32(0), np.int32(len(z)), add, start)

        def multiply(columns: Any, z: jax.Array) -> jax.Array:
            return matmul(columns.rates.T, z)

        if isinstance(self.columns, DenseColumns):
            return multiply(self.columns, z)
        return jax.lax.cond(self.sparse, one_kernel(add_up), multiply, self.columns, z)

    def log_mass(self, scene: Scene, particles: Particles, progress: jax.Array) -> jax.Array:
        _, square, gauge = particles.measured
        return power_at(scene, progress) / 2 * jnp.log(square / gauge**2)

    def move(
        self, scene: Scene, particles: Particles, progress: Any, steps: StepNoise, stage: Any
    ) -> Any:
        """Points have density |x|^(power - n) in the body: redraw their radius, then sweep."""
        (z, (heights, square, gauge)), power = particles, power_at(scene, progress)
        n = len(z)
        uniform = steps.uniform(stage, 2 * n + 1)
        scale = jnp.exp(jnp.log(uniform[-1:]) / power) / gauge[None]
        growth = slice_growth(uniform[n:-1], n - power)
        # Once the law is reached, steps are there to part copies, which fresh draws do best.
        turn = jnp.where(
            progress < 1, _LEAST_TURN + (_MOST_TURN - _LEAST_TURN) * uniform[:n], uniform[:n]
        )
        order, places = jnp.asarray(_orders(n))[stage % _ORDERS]
        start = z * scale, 1 - heights * scale, square * scale[0] ** 2
        moved = one_kernel(_sweep)(self.columns, self.constants, start, (order, growth, turn))
        return moved.at[places].get(mode="promise_in_bounds"), jnp.ones(())


def _add_norms(found: Any, heights: jax.Array, table: jax.Array, count: Any) -> Any:
    """A squared norm and a gauge, after `count` more heights with their up, down and weight."""

    def terms(heights: jax.Array, factors: jax.Array) -> tuple[jax.Array, jax.Array]:
        up, down, weight = factors
        return weight * heights**2, jnp.maximum(up * heights, down * heights)

    def one_by_one(found: Any, heights: jax.Array, table: jax.Array, count: Any) -> Any:
        def add(i: jax.Array, found: Any) -> Any:
            square, gauge = terms(at(heights, i), at(table, i))
            return found[0] + square, jnp.maximum(found[1], gauge)

        return jax.lax.fori_loop(np.int32(0), count, add, found)

    if on_cpu():  # whose reductions over a leading axis are slow
        return one_kernel(one_by_one)(found, heights, table, count)
    squares, gauges = jax.vmap(terms)(heights, table)
    return found[0] + squares.sum(axis=0), jnp.maximum(found[1], gauges.max(axis=0))


def _orders(n: int) -> np.ndarray:
    """Orders with their inverses. In just one, a shared slack would pass only to a neighbour."""
    orders = np.random.default_rng(0).random((_ORDERS, n)).argsort()
    return np.stack([orders, orders.argsort()], axis=1).astype(np.uint32)


def _sweep(columns: Any, constants: jax.Array, start: Any, inputs: Any) -> jax.Array:
    """Each coordinate, in the order of its visit, once it is turned on its chord.

    `square`, which is |x|², grows by at most the share `growth`.
    """

    def step(state: tuple[jax.Array, ...], inputs: Any) -> tuple[Any, jax.Array]:
        (slack, square), (axis, growth, turn) = state, inputs
        z, (least, most, weight, pull, curvature) = at(start[0], axis), at(constants, axis)
        back, ahead = columns.cut(axis, slack, least - z, most - z)
        pulled = columns.pull(axis, slack, -weight * z - pull)
        # Along the line, |x|² grows by curvature * t² - 2 * pulled * t.
        root = jnp.sqrt(pulled**2 + curvature * square * growth)
        lo = jnp.maximum(back * curvature, pulled - root)
        hi = jnp.minimum(ahead * curvature, pulled + root)
        t = turn * (hi - lo)
        # Ending on a division keeps XLA from repeating all of this for every use.
        t = jnp.where(t > hi, t - (hi - lo), t) / curvature
        square = jnp.abs(square + t * (curvature * t - 2 * pulled))
        return (columns.shift(axis, slack, t), square), z + t

    # An accelerator's compiler fuses steps that stand side by side into one kernel.
    return jax.lax.scan(step, start[1:], inputs, unroll=by_device(1, 10))[1]
