"""The walk for polytopes: exact slice steps along fixed directions, with cached slacks.

The coordinates z are the heights of n chosen facets, so a step runs along an edge direction and
changes only the slacks of some other facets. Rows that bound one coordinate alone need no slack.
A polytope with many facets may do better along the axes of its frame, and then takes those. The
frame's norm is a weighted sum of squared heights, so it is as cheap to follow.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import matmul
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.linalg import cholesky, diagonal, identity
from nsmc_jax._core.random import StepNoise
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.rounding.axes import Axes, choose_axes
from nsmc_jax._measures.base import Measure, PartPilot
from nsmc_jax._methods.annealed.walks.base import Fitted, Scene
from nsmc_jax._methods.annealed.walks.columns import (
    GROUP,
    Columns,
    DenseColumns,
    Pair,
    SparseColumns,
    at,
)
from nsmc_jax._methods.annealed.walks.directions import (
    DirectionWalk,
    Particles,
    first_stages,
    power_at,
    slice_growth,
)

# A step goes this share of the way round its chord, whose ends are joined. That swaps the middle
# with the ends, so the extent forgets its past sooner than by a fresh draw.
_LEAST_TURN, _MOST_TURN = 0.3, 0.45
_UNROLL = 10  # an accelerator's compiler fuses steps that stand side by side into one kernel
_ORDERS = 32  # of the axes, through which the sweeps cycle
# With fewer dimensions and facets, skipping zeros saves microseconds a stage, and takes seconds to
# compile.
_SPARSE_DIM, _SPARSE_FACETS = 20, 40


class FacetWalk(DirectionWalk):
    spare_stages = 128  # its stages are cheap beside a run's fixed costs

    def __init__(self, axes: Axes, sparse: bool) -> None:
        spare = (0, -len(axes.rows) % GROUP)
        rates, weights = jnp.pad(axes.rows.T, ((0, 0), spare)), jnp.pad(axes.row_weights, spare)
        pulls = rates * weights[None]
        gram = identity(len(rates)) * axes.weights + matmul(pulls, rates.T)
        factor, self.inverse = cholesky(gram, identity(len(gram)))
        self.matrix = factor.T
        self.columns = (SparseColumns.of if by_device(sparse, False) else DenseColumns)(
            rates, pulls
        )
        self.bounds = jnp.stack([axes.up, axes.down, axes.weights], axis=1)
        self.walls = jnp.stack([jnp.ones_like(weights), jnp.zeros_like(weights), weights], axis=1)
        least, most = -1 / jnp.abs(axes.down), 1 / jnp.abs(axes.up)
        constants = (least, most, axes.weights, pulls.sum(axis=1), diagonal(gram))
        self.constants = jnp.stack(constants, axis=1)

    @classmethod
    def fit(cls, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot) -> Fitted:
        """The frame is the polytope's own, changed to have exactly the walk's norm."""
        body, n, (frame, _, weights) = part.shape, part.shape.dim, part_pilot.found
        assert isinstance(body, Facets) and weights is not None
        slack = body.b - matmul(body.A, frame.origin)
        rows = matmul(body.A, frame.dense()) / jnp.where(weights > 0, slack, jnp.inf)[:, None]
        spare = (0, max(n + 1 - len(rows), 0))
        sparse = n >= _SPARSE_DIM or len(rows) >= _SPARSE_FACETS
        axes = choose_axes(jnp.pad(rows, (spare, (0, 0))), jnp.pad(weights, spare), sparse)
        walk = cls(axes, sparse)
        matrix = matmul(frame.dense(), matmul(axes.matrix, walk.inverse))
        return walk, Frame(frame.origin, matrix), first_stages(part, part_pilot)

    def place(self, directions: jax.Array) -> jax.Array:
        return matmul(self.inverse, directions.T)

    def directions(self, points: jax.Array) -> jax.Array:
        return super().directions(matmul(points.T, self.matrix.T))

    def measure(self, scene: Scene, points: jax.Array) -> Particles:
        return Particles(points, self.columns.measure(points, self.bounds, self.walls))

    def log_mass(self, scene: Scene, particles: Particles, progress: jax.Array) -> jax.Array:
        _, square, gauge = particles.measured
        return power_at(scene, progress) / 2 * jnp.log(square / gauge**2)

    def move(
        self,
        scene: Scene,
        particles: Particles,
        progress: jax.Array,
        steps: StepNoise,
        stage: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        n = len(particles.points)
        # In just one order, a shared slack would pass only to a neighbour.
        orders = np.random.default_rng(0).random((_ORDERS, n)).argsort()
        with_inverses = jnp.asarray(np.stack([orders, orders.argsort()], axis=1), np.uint32)
        order, places = at(with_inverses, stage % _ORDERS)
        law, uniform = (power_at(scene, progress), progress), steps.uniform(stage, 2 * n + 1)
        moved = _sweep(self.columns, self.constants, particles, law, order, uniform)
        return moved.at[places].get(mode="promise_in_bounds"), jnp.ones(())


def _sweep(
    columns: Columns,
    constants: jax.Array,
    particles: Particles,
    law: Pair,
    order: jax.Array,
    uniform: jax.Array,
) -> jax.Array:
    """Redraw the radius for the density |x|^(power - n), then turn each coordinate on its chord.

    The results are in `order`. `uniform` comes whole, or XLA would compile a generator a slice.
    """
    (points, (heights, square, gauge)), (power, progress), n = particles, law, len(order)
    scale = jnp.exp(jnp.log(uniform[-1:]) / power) / gauge[None]
    points, growths = points * scale, slice_growth(uniform[n:-1], n - power)
    # Once the law is reached, steps are there to part copies, which fresh draws do best.
    turns = jnp.where(
        progress < 1, _LEAST_TURN + (_MOST_TURN - _LEAST_TURN) * uniform[:n], uniform[:n]
    )

    def step(state: Pair, inputs: tuple[jax.Array, ...]) -> tuple[Pair, jax.Array]:
        (slack, square), (axis, growth, turn) = state, inputs
        z, (least, most, weight, pull, curvature) = at(points, axis), at(constants, axis)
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

    start = 1 - heights * scale, square * scale[0] ** 2
    return jax.lax.scan(step, start, (order, growths, turns), unroll=by_device(1, _UNROLL))[1]
