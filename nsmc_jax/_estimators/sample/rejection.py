"""Uniform points in two and three dimensions, by methods that need no Markov chain."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Array
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.random import draw_directions, draw_uniform, subkey
from nsmc_jax._engine.errors import pilot_flags
from nsmc_jax._frame import Frame
from nsmc_jax._measures.volume import rescale
from nsmc_jax._methods.parallel_lines import LinesProblem
from nsmc_jax._methods.parallel_lines.boundary import find_boundary
from nsmc_jax._methods.parallel_lines.lists import running_sum
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._status import Status, flag, union

_RAYS = 4096  # in a batch: enough that their largest mass can stand for the supremum
_CHORDS_A_POINT = 4  # in a lattice, so that few points share a line
# After the first batches, sampling gives up unless each further one yields this many points.
_FEWEST_KEPT, _FIRST_BATCHES = 1, 256

_Filling = tuple[jax.Array, jax.Array, jax.Array, jax.Array]  # batches, count, points, statuses


class _PointBatch(NamedTuple):
    points: jax.Array  # rows, in the user's coordinates
    kept: jax.Array
    flags: jax.Array


def from_rays(
    count: int, key: jax.Array, problem: RayProblem, frame: Frame | None
) -> tuple[jax.Array, jax.Array]:
    """Points of a star body, and any statuses. A ray is accepted in proportion to its mass."""
    pilot = problem.run_pilot(subkey(key, -1), frame, diagnose=False)
    (part,), n = problem.parts, problem.dim
    own = pilot.details.parts[0].frame

    def draw(key: jax.Array) -> _PointBatch:
        directions = draw_directions(key, n, _RAYS)
        found = map_lines(part.shape.view(own), part.shape.width, directions)
        near, far = found.rays(1)
        near, far, top, flags = rescale(near[:, 0], far[:, 0], union(found.flags))
        masses, (chances, shares) = far**n - near**n, draw_uniform(subkey(key, 0), (2, _RAYS))
        radii = jnp.exp(top) * (near**n + shares * masses) ** (1 / n)
        points = part.outer(own).point(radii[:, None] * directions)
        return _PointBatch(points, chances * masses.max() < masses, flags)

    return _fill(count, key, draw, pilot_flags(pilot))


def from_parallel_lines(
    count: int, key: jax.Array, problem: LinesProblem, whole: Shape
) -> tuple[jax.Array, jax.Array]:
    """Points of any other body, on parallel chords that are drawn in proportion to their length."""
    pilot, assembly = problem.run_pilot(subkey(key, -1), None, diagnose=False), problem.assembly
    size = problem.capacity // (2 * _CHORDS_A_POINT)

    def draw(key: jax.Array) -> _PointBatch:
        found = find_boundary(key, assembly, pilot.details, problem.capacity)
        passed = running_sum(jnp.maximum(found.indicator * found.lengths, 0))
        marks, shares = draw_uniform(subkey(key, 0), (2, size))
        chosen = jnp.searchsorted(passed, marks * passed[-1], side="right")
        chosen = jnp.minimum(chosen, len(passed) - 1)
        crossings, lengths = found.crossings.take(chosen), found.lengths[chosen]
        points = found.lattice.point(crossings.points + shares * lengths * crossings.headings).T
        points = points if assembly.chart is None else assembly.chart.point(points)
        few = _CHORDS_A_POINT * np.arange(size) < jnp.sum(found.indicator > 0)
        kept = few & (found.indicator[chosen] > 0)
        if not all(member.exact for member in assembly.members):  # A chord may span an unseen gap.
            kept &= jax.vmap(whole.inside)(points)
        return _PointBatch(points, kept, problem.check_boundary(pilot.details, found)[1])

    return _fill(count, key, draw, pilot_flags(pilot))


def _fill(
    count: int, key: jax.Array, draw: Callable[[jax.Array], _PointBatch], flags: Array
) -> tuple[jax.Array, jax.Array]:
    """Collect the kept points of successive batches, until there are `count` or a status arises."""

    def wanted(state: _Filling) -> jax.Array:
        batches, filled, _, flags = state
        productive = filled >= _FEWEST_KEPT * (batches - _FIRST_BATCHES)
        return (filled < count) & (flags == 0) & productive

    def add(state: _Filling) -> _Filling:
        batches, filled, points, flags = state
        batch = draw(subkey(key, batches))
        passed = filled + jnp.cumsum(batch.kept, dtype=np.int32)
        points = points.at[jnp.where(batch.kept, passed - 1, count)].set(batch.points, mode="drop")
        return batches + 1, passed[-1], points, flags | batch.flags

    draw = jax.jit(draw)
    blank = jnp.zeros((count, jax.eval_shape(draw, key).points.shape[1]))
    start = jnp.int32(0), jnp.int32(0), blank, jnp.asarray(flags)
    _, filled, points, flags = jax.lax.while_loop(wanted, add, start)
    return points, jnp.where(flags, flags, flag(filled < count, Status.NO_HITS))
