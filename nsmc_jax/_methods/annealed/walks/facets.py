"""Coordinate hit-and-run in a polytope, by exact slice sampling with cached slacks.

The coordinates z are the heights above n chosen facets. So a step runs along an edge direction, and
changes the slacks of only some other facets: none in a cube, and one in a simplex. Such a step
costs far less than a dense column would, which is why this walk is fast. Constraints that bound one
coordinate alone need no slack. A polytope with many facets may mix better along the axes of its
frame, and then takes those. The frame's squared norm is a weighted sum of squared heights, so it is
as cheap to update.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, matmul
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.random import StepNoise
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, PartPilot
from nsmc_jax._methods.annealed.walks.axes import Axes, choose_axes
from nsmc_jax._methods.annealed.walks.base import Pair, RayTarget, Walk, WalkFit
from nsmc_jax._methods.annealed.walks.columns import (
    GROUP,
    DenseColumns,
    NormFactors,
    SparseColumns,
    row_of,
)
from nsmc_jax._methods.annealed.walks.directions import (
    DirectionWalk,
    Walkers,
    first_stages,
    power_at,
    slice_growth,
)

# Overrelaxation: a step rotates the point by a fraction in this range along its chord, whose ends
# are joined into a circle. That swaps the middle with the ends, so the extent decorrelates sooner
# than it would by an independent draw.
_LEAST_ROTATION, _MOST_ROTATION = 0.3, 0.45
_UNROLL = 10  # steps of the sweep on an accelerator, whose compiler then fuses them
_ORDERS = 32  # permutations of the axes, through which the sweeps cycle
# With fewer dimensions and facets than these, skipping zeros would save microseconds a stage and
# take seconds to compile.
_SPARSE_DIM, _SPARSE_FACETS = 20, 40


class _AxisConstants(NamedTuple):
    """What a step needs to know of each axis."""

    lower: jax.Array  # the bounds on its coordinate
    upper: jax.Array
    weight: jax.Array  # of its coordinate in the squared norm
    total_rate: jax.Array  # the sum of its weighted rates
    curvature: jax.Array  # the squared norm of a unit step


class FacetWalk(DirectionWalk):
    spare_stages = 128  # its stages are cheap beside a run's fixed costs

    def __init__(self, axes: Axes, sparse: bool) -> None:
        spare = (0, -len(axes.rows) % GROUP)
        rates, weights = jnp.pad(axes.rows.T, ((0, 0), spare)), jnp.pad(axes.row_weights, spare)
        weighted_rates, eye = rates * weights[None], jnp.eye(len(rates))
        gram = eye * axes.weights + matmul(weighted_rates, rates.T)
        # The map from z to coordinates in which the norm is Euclidean, and its inverse.
        self.matrix = jnp.linalg.cholesky(gram).T
        self.inverse = jax.scipy.linalg.solve_triangular(self.matrix, eye)
        make_columns = SparseColumns.of if by_device(sparse, False) else DenseColumns
        self.columns = make_columns(rates, weighted_rates)
        self.axis_factors = NormFactors(axes.weights, axes.up, axes.down)
        self.row_factors = NormFactors(weights, jnp.ones_like(weights), jnp.zeros_like(weights))
        self.constants = _AxisConstants(
            lower=-1 / jnp.abs(axes.down),
            upper=1 / jnp.abs(axes.up),
            weight=axes.weights,
            total_rate=weighted_rates.sum(axis=1),
            curvature=jnp.diag(gram),
        )

    @classmethod
    def fit(cls, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot) -> WalkFit:
        """The frame is the polytope's own, changed to have exactly the walk's norm."""
        body, n, (frame, _, weights) = part.shape, part.shape.dim, part_pilot.fitted
        assert isinstance(body, Facets) and weights is not None
        slack = body.b - matmul(body.A, frame.origin)
        rows = matmul(body.A, frame.dense()) / jnp.where(weights > 0, slack, jnp.inf)[:, None]
        spare = (0, max(n + 1 - len(rows), 0))
        sparse = n >= _SPARSE_DIM or len(rows) >= _SPARSE_FACETS
        axes = choose_axes(jnp.pad(rows, (spare, (0, 0))), jnp.pad(weights, spare), sparse)
        walk = cls(axes, sparse)
        matrix = matmul(frame.dense(), matmul(axes.matrix, walk.inverse))
        return walk, Frame(frame.origin, matrix), first_stages(part, part_pilot)

    def kept(self) -> Self:
        """Nothing, since all of it follows from the facets."""
        return object.__new__(type(self))

    def resumed(
        self, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot, frame: Frame
    ) -> tuple[Walk, Frame]:
        return self.fit(key, part, measure, part_pilot)[:2]

    def place(self, directions: jax.Array) -> jax.Array:
        return matmul(self.inverse, directions.T)

    def directions(self, points: jax.Array) -> jax.Array:
        return super().directions(matmul(points.T, self.matrix.T))

    def measure(self, target: RayTarget, points: jax.Array) -> Walkers:
        return Walkers(points, self.columns.measure(points, self.axis_factors, self.row_factors))

    def log_mass(self, target: RayTarget, particles: Walkers, progress: Array) -> jax.Array:
        _, square, gauge = particles.measured
        return power_at(target, progress) / 2 * jnp.log(square / gauge**2)

    def move(
        self, target: RayTarget, particles: Walkers, progress: Array, noise: StepNoise, stage: Array
    ) -> tuple[jax.Array, jax.Array]:
        """Redraw the radius for the density |x|^(power - n), then sweep over the coordinates."""
        points, (heights, square, gauge) = particles
        n, power, columns = len(points), power_at(target, progress), self.columns
        # In one fixed order, a slack that coordinates share would pass only to a neighbour.
        orders = np.random.default_rng(0).random((_ORDERS, n)).argsort()
        with_inverses = jnp.asarray(np.stack([orders, orders.argsort()], axis=1), np.uint32)
        order, inverse_order = with_inverses[stage % _ORDERS]
        uniform = noise.uniform(stage, 2 * n + 1)
        scale = jnp.exp(jnp.log(uniform[-1:]) / power) / gauge[None]
        points, growths = points * scale, slice_growth(uniform[n:-1], n - power)
        # At the target, steps serve to decorrelate copies, which independent draws do best.
        overrelaxed = _LEAST_ROTATION + (_MOST_ROTATION - _LEAST_ROTATION) * uniform[:n]
        rotations = jnp.where(progress < 1, overrelaxed, uniform[:n])

        def step(state: Pair, inputs: tuple[jax.Array, ...]) -> tuple[Pair, jax.Array]:
            (slack, square), (axis, growth, rotation) = state, inputs
            z = points[axis]
            lower, upper, weight, total_rate, curvature = row_of(self.constants, axis)
            back, ahead = columns.chord(axis, slack, lower - z, upper - z)
            # A step of length t adds curvature * t² - 2 * inward * t to |x|². The slice is where
            # that is at most square * growth, and from `lo` to `hi` is its part of the chord, times
            # the curvature.
            inward = columns.weighted_slack(axis, slack, -weight * z - total_rate)
            root = jnp.sqrt(inward**2 + curvature * square * growth)
            lo = jnp.maximum(back * curvature, inward - root)
            hi = jnp.minimum(ahead * curvature, inward + root)
            t = rotation * (hi - lo)
            # Dividing last keeps XLA from recomputing all of the above for every use of t.
            t = jnp.where(t > hi, t - (hi - lo), t) / curvature
            square = jnp.abs(square + t * (curvature * t - 2 * inward))
            return (columns.step(axis, slack, t), square), z + t

        start, inputs = (1 - heights * scale, square * scale[0] ** 2), (order, growths, rotations)
        _, moved = jax.lax.scan(step, start, inputs, unroll=by_device(1, _UNROLL))
        return moved.at[inverse_order].get(mode="promise_in_bounds"), jnp.ones(())
