"""The share of each member that the others leave, from one set of points on all of them."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import GOLDEN, T, matmul, power_of_two
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.random import draw_uniform, subkey
from nsmc_jax._core.sobol import sobol_sets
from nsmc_jax._engine.interface import BlockShape
from nsmc_jax._methods.member_points.circles import edge_gradients
from nsmc_jax._methods.member_points.members import (
    Layout,
    UnionProblem,
    in_ball,
    in_cube,
    mapped,
    uncovered,
)
from nsmc_jax._methods.n_sphere import uniform_rays

_AT_ONCE = 2**14, 2**22  # points that are tested in one step, on a CPU and on an accelerator
_PARALLEL = 1 - 1e-3  # the share of a face's normal, in the 1-norm, along that of a parallel face


class Points(NamedTuple):
    """In the unit ball or cube. The second half of each array is the antipodes of the first."""

    inner: jax.Array
    boundary: jax.Array
    normals: jax.Array
    weights: jax.Array  # which add up to 1

    @classmethod
    def draw(cls, key: jax.Array, n: int, count: int, cube: bool) -> "Points":
        """Up to `count` points. Every face of the cube has a Sobol set of its own."""
        if cube:
            inner = 2 * sobol_sets(key, n, power_of_two(count / (2 * n), 1, count), n) - 1
            normals = jnp.tile(jnp.eye(n), inner.shape[1] // n)
            boundary, weights = jnp.where(normals, 1, inner), jnp.ones(inner.shape[1])
        else:
            rays = uniform_rays(subkey(key, 0), n, BlockShape(1, count // 2, 1))
            boundary = normals = rays.directions[:, 0].T
            weights = jnp.broadcast_to(jnp.exp(rays.log_weights), (count // 2, 1))[:, 0]
            steps = jnp.asarray(GOLDEN * np.arange(count // 2) % 1)
            inner = boundary * ((steps + draw_uniform(subkey(key, 1))) % 1) ** (1 / n)
        both = [jnp.hstack([x, -x]) for x in (inner, boundary, normals)]
        weights = jnp.tile(weights / weights.sum() / 2, 2)
        return jax.lax.optimization_barrier(cls._make([*both, weights]))


class Measured(NamedTuple):
    """One replicate, in units of exp(`Layout.scale`)."""

    value: jax.Array
    resolution: jax.Array  # about what the value changes by if one pair of points is hidden
    gradients: tuple[jax.Array, jax.Array] | None  # in the centres and the matrices, if wanted


def measure_members(key: jax.Array, problem: UnionProblem, layout: Layout, count: int) -> Measured:
    """From up to `count` points on each member."""
    n, layout = problem.dim, jax.tree.map(jnp.asarray, layout)
    groups = (True, np.arange(problem.boxes)), (False, np.arange(problem.boxes, problem.count))
    kinds = [(Points.draw(subkey(key, cube), n, count, cube), i) for cube, i in groups if len(i)]

    def each(fn: Callable[[UnionProblem, Layout, Points, jax.Array], T]) -> T:
        size = max(by_device(*_AT_ONCE) // count, 1)
        found = [_in_batches(functools.partial(fn, problem, layout, x), i, size) for x, i in kinds]
        return jax.tree.map(lambda *x: jnp.concatenate(x), *found)

    masses = layout.sizes * each(_share)
    tested = (layout.neighbours if problem.is_area else layout.larger).any(axis=1)
    at_stake = jnp.sum(tested * masses) + jnp.max(tested * layout.sizes)
    resolution = 2 * at_stake * jnp.stack([x.weights.max() for x, _ in kinds]).max()
    if not problem.perturbed:
        return Measured(masses.sum(), resolution, None)
    if problem.is_area:
        by_centre, by_radius = edge_gradients(subkey(key, 2), layout, count)
        by_radius += (n - 1) * masses * layout.inverses[:, 0]
        return Measured(masses.sum(), resolution, (by_centre, by_radius[:, None] / n))
    areas, by_centre, by_matrix = each(_flux)
    # The gradients in the centres add up to 0, which serves as a control variate. So a large member
    # gets its own from the small ones on it, which its points may all miss.
    areas *= layout.neighbours.any(axis=1)
    variances = jnp.nan_to_num(areas / areas.max()) ** 2
    by_centre -= jnp.outer(variances / jnp.maximum(variances.sum(), 1), by_centre.sum(axis=0))
    return Measured(masses.sum(), resolution, (by_centre, by_matrix))


def _in_batches(fn: Callable[[jax.Array], T], indices: np.ndarray, most: int) -> T:
    """The batches are filled up with repeats, since a remainder would be compiled by itself."""
    batches = -(-len(indices) // most)
    found = jax.lax.map(jax.vmap(fn), np.resize(indices, (batches, -(-len(indices) // batches))))
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[: len(indices)], found)


def _share(problem: UnionProblem, layout: Layout, points: Points, i: jax.Array) -> jax.Array:
    """Of member i: the share of its area that is exposed, or of its volume in no larger member."""
    if problem.is_area:
        return jnp.sum(points.weights * _exposed(problem, layout, points, i))
    holds = functools.partial(_holds, problem, layout, i, points=points.inner)
    return jnp.sum(points.weights * uncovered(layout.larger[i], holds, len(points.weights)))


def _flux(
    problem: UnionProblem, layout: Layout, points: Points, i: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Roughly the exposed area of member i, and the volume's gradients in its centre and matrix."""
    _, boundary, normals, weights = points
    weights *= problem.dim * layout.sizes[i] * _exposed(problem, layout, points, i)
    # Antipodes are subtracted first, so that those that are both exposed cancel exactly.
    net, inverse = jnp.subtract(*jnp.split(weights, 2)), layout.inverses[i]
    moments = (normals[:, None] if problem.dense else normals) * boundary
    by_centre, by_matrix = matmul(normals[:, : len(net)], net), matmul(moments, weights)
    area = weights.sum() * jnp.abs(inverse).max()
    return area, mapped(inverse.T, by_centre), mapped(inverse.T, by_matrix)


def _exposed(problem: UnionProblem, layout: Layout, points: Points, i: jax.Array) -> jax.Array:
    """Which points of member i's boundary are on that of the union.

    Where two boundaries may coincide, a point is hidden if one just outside it lies in the other
    member, or if one just inside it does and the other is the larger. So of two faces that are
    flush only one is exposed, and of two that abut, neither.
    """

    def hides(j: jax.Array) -> jax.Array:
        holds = functools.partial(_holds, problem, layout, i, j)
        if problem.has_only_balls:
            return holds(points.boundary)
        shift = _tie_depths(problem, layout, i, j)[:, None] * points.normals
        behind = holds(points.boundary - shift) & (layout.ranks[j] < layout.ranks[i])
        return behind | holds(points.boundary + shift)

    return uncovered(layout.neighbours[i], hides, len(points.weights))


def _tie_depths(problem: UnionProblem, layout: Layout, i: jax.Array, j: jax.Array) -> jax.Array:
    """Along each of its own axes, how near member i's boundary must be to j's to coincide with it.

    That takes parallel faces or a common centre. Elsewhere the depth is 0, since it would leave
    gaps in the boundary, whose errors add up along a chain.
    """
    blur = jnp.maximum(layout.blurs[i], layout.blurs[j])
    concentric = jnp.all(jnp.abs(layout.centres[i] - layout.centres[j]) <= blur)
    parallel = (i < problem.boxes) & (j < problem.boxes)
    if problem.dense:
        normals = jnp.abs(mapped(layout.inverses[j], layout.matrices[i]))
        parallel &= jnp.any(normals >= _PARALLEL * normals.sum(axis=1, keepdims=True), axis=0)
    return (parallel | concentric) * mapped(jnp.abs(layout.inverses[i]), blur)


def _holds(
    problem: UnionProblem, layout: Layout, i: jax.Array, j: jax.Array, points: jax.Array
) -> jax.Array:
    """Whether member j holds these points, which are in the coordinates of member i."""
    offset = mapped(layout.inverses[j], layout.centres[i] - layout.centres[j])
    points = offset[:, None] + mapped(mapped(layout.inverses[j], layout.matrices[i]), points)
    if problem.boxes in (0, problem.count):
        return in_cube(points) if problem.boxes else in_ball(points)
    return jnp.where(j < problem.boxes, in_cube(points), in_ball(points))
