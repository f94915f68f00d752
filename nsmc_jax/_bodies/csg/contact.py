"""A frame inside the overlap of a mesh with other shapes, however small that is.

Two surfaces of triangles meet only where an edge of one enters the other. Points that are found
so are spread through the overlap by hit-and-run, and the frame is fitted to them.
"""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import unwrap
from nsmc_jax._bodies.csg.members import Group
from nsmc_jax._bodies.polyhedron import Polyhedron
from nsmc_jax._bodies.shape import Located, Shape
from nsmc_jax._bodies.spans import whiten
from nsmc_jax._core.arrays import PyTree, epsilon, matmul, select
from nsmc_jax._core.random import draw_directions, draw_uniform, subkey
from nsmc_jax._frame import Frame, amplified
from nsmc_jax._geometry.intervals import clip, point_in
from nsmc_jax._geometry.rounding.interior import Constraints
from nsmc_jax._geometry.rounding.planes import clearest, crossing
from nsmc_jax._geometry.segments import Window
from nsmc_jax._status import Status, flag

_Arrays: TypeAlias = tuple[jax.Array, ...]

_LINES = 256  # in a batch
_ENOUGH = 64  # points to start from
_BLIND_BATCHES = 64  # of random lines, which are tried where edges alone prove nothing
_ROUNDS = 256  # of the search for planes between a mesh's faces and a convex shape
_STEPS, _LAST = 12, 4  # of the walk, and those whose crossings the origin is chosen by


def is_mesh(member: Shape) -> bool:
    return isinstance(unwrap(member).shape, Polyhedron)


def locate_contact(
    key: jax.Array, overlap: Group, frames: Sequence[Frame], constraints: Constraints | None
) -> Located:
    """For an `Overlap` with a mesh in it. `frames` are those of its other members.

    If it is one mesh and one convex shape, `constraints` may be that shape's.
    """
    paired = len(overlap.members) == 2 and not frames
    points, met, failed = _seeds(subkey(key, 0), overlap, frames, paired)
    frame, moved = _spread(subkey(key, 1), overlap, points)
    mesh = next(filter(is_mesh, overlap.members))
    core, chart = _polyhedron(mesh)
    own = chart.push(core.moments)
    errors = epsilon() * (jnp.abs(frame.origin) + jnp.abs(own.dense()).sum(axis=1))
    solid = met & moved & (amplified(frame, errors).max() < 0.5)
    empty = ~met & ~failed
    empty &= paired if constraints is None else _apart(constraints, _triangles(mesh), empty)
    flags = flag(empty, Status.EMPTY) | flag(met & ~solid, Status.FLAT)
    return Located(select(solid, frame, own), flags)


def _polyhedron(mesh: Shape) -> tuple[Polyhedron, Frame]:
    core, chart = unwrap(mesh)
    assert isinstance(core, Polyhedron) and chart is not None
    return core, chart


def _triangles(mesh: Shape) -> jax.Array:
    core, chart = _polyhedron(mesh)
    return chart.point(core.triangles)


def _apart(constraints: Constraints, triangles: jax.Array, wanted: jax.Array) -> jax.Array:
    """Whether a plane is found between each triangle and a convex set.

    Any mean of tangent planes has the set on one side. The next is taken nearer to the corner that
    the mean so far excludes least.
    """

    def improve(corners: jax.Array, x: jax.Array, sums: jax.Array, count: jax.Array) -> _Arrays:
        values, gradients = constraints(x)
        lengths = jnp.linalg.norm(gradients, axis=1)
        worst = jnp.argmax(values / lengths)
        heights = (values[worst] + matmul(corners - x, gradients[worst])) / lengths[worst]
        sums += count * heights
        x += (corners[jnp.argmin(heights)] - x) * 2 / (count + 2)
        return x, sums, (heights > 0).all() | (sums > 0).all()

    def step(state: PyTree) -> PyTree:
        x, sums, clear = jax.vmap(improve, (0, 0, 0, None))(triangles, *state[:3])
        return x, sums, state[2] + 1, state[3] | clear

    sums = jnp.zeros(triangles.shape[:2])
    first = triangles.mean(axis=1), sums, jnp.int32(1), sums[:, 0] > 0
    return jax.lax.while_loop(
        lambda state: wanted & (state[2] <= _ROUNDS) & ~state[3].all(), step, first
    )[3].all()


def _seeds(key: jax.Array, overlap: Group, frames: Sequence[Frame], paired: bool) -> _Arrays:
    """Points of the overlap or its boundary, whether there are any, and whether a line failed."""
    members = overlap.members
    meshes = {i: _triangles(member) for i, member in enumerate(members) if is_mesh(member)}
    batches = -(-3 * max(map(len, meshes.values())) // _LINES)
    batches = batches if paired else max(batches, _BLIND_BATCHES)

    def look(shape: Shape, starts: jax.Array, ways: jax.Array, window: Window) -> _Arrays:
        found = jax.vmap(lambda x, way: clip(shape.segments(x, way, window), window))(starts, ways)
        t, lengths = jax.vmap(point_in, (0, None))(found, 0.5)
        return starts + t[:, None] * ways, lengths > 0, found.flags != 0

    def along_edges(index: int, batch: jax.Array) -> _Arrays:
        # Faces are in the order of a tree, so each batch is spread over the whole surface.
        corners, others = meshes[index], members[:index] + members[index + 1 :]
        face, corner = jnp.divmod((batch + batches * jnp.arange(_LINES)) % (3 * len(corners)), 3)
        starts = corners[face, corner]
        ways = corners[face, (corner + 1) % 3] - starts
        ways = jnp.where(ways.any(axis=1, keepdims=True), ways, jnp.nan)
        points, hit, failed = look(overlap.replace(members=others), starts, ways, (0.0, 1.0))
        proper = ~jnp.isnan(ways[:, 0])
        return points, hit & proper, failed & proper

    def at_random(batch: jax.Array) -> _Arrays:
        """Lines between points of a mesh's faces, and from the middle of the other shapes."""
        corners, own = next(iter(meshes.values())), subkey(key, batch)
        faces = jax.random.randint(subkey(own, 0), (2, _LINES), 0, len(corners))
        shares = jax.random.exponential(subkey(own, 1), (2, _LINES, 3, 1))
        a, b = jnp.sum(shares * corners[faces], axis=2) / shares.sum(axis=2)
        directions = draw_directions(subkey(own, 2), 3, _LINES)
        starts = jnp.vstack([a, *(jnp.broadcast_to(frame.origin, a.shape) for frame in frames)])
        ways = jnp.vstack([b - a, *(frame.vector(directions) for frame in frames)])
        return look(overlap, starts, ways, None)

    def search(state: PyTree) -> PyTree:
        batch, seeds, count, any_failed = state
        found = [along_edges(index, batch) for index in meshes]
        found += [] if paired else [at_random(batch)]
        points, hit, failed = map(jnp.concatenate, zip(*found, strict=True))
        hit &= jnp.isfinite(points).all(axis=1)
        places = jnp.where(hit, count + jnp.cumsum(hit) - 1, len(seeds))
        seeds = seeds.at[places].set(points, mode="drop")
        return batch + 1, seeds, count + hit.sum(dtype=jnp.int32), any_failed | failed.any()

    room = jnp.zeros((_ENOUGH + (len(members) + 1) * _LINES, 3))
    _, seeds, count, failed = jax.lax.while_loop(
        lambda state: (state[0] < batches) & (state[2] < _ENOUGH),
        search,
        (jnp.int32(0), room, jnp.int32(0), jnp.bool_(False)),
    )
    return seeds[jnp.arange(_LINES) * count // _LINES], count > 0, failed


def _spread(key: jax.Array, overlap: Shape, points: jax.Array) -> tuple[Frame, jax.Array]:
    """A frame, and whether lines through the points found room enough to fit it."""
    cross = jax.vmap(functools.partial(crossing, overlap.segments, overlap.differentiable))

    def step(
        state: tuple[jax.Array, jax.Array, Frame], index: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array, Frame], _Arrays]:
        (points, moved, frame), own = state, subkey(key, index)
        ways = frame.vector(draw_directions(subkey(own, 0), 3, _LINES))
        shares = draw_uniform(subkey(own, 1), (2, _LINES))
        found, ends, normals = cross(points, ways, shares[0])
        t, lengths = jax.vmap(point_in)(found, shares[1])
        # Where surfaces only touch, points stay put, and are left out.
        points, moved = points + t[:, None] * ways, moved | (lengths > 0)
        weights = moved / moved.sum()
        mean = points[0] + matmul(weights, points - points[0])
        fitted = Frame(mean, whiten(points - mean, weights)[0])
        sound = (moved.sum() > 3) & jnp.isfinite(fitted.inverse()).all()
        seen = ends, normals, lengths.sum(), jnp.sum(found.hi**3 - found.lo**3), sound
        return (points, moved, select(sound, fitted, frame)), seen

    start = points, jnp.zeros(_LINES, bool), Frame(points[0], jnp.eye(3))
    (_, _, frame), seen = jax.lax.scan(step, start, jnp.arange(_STEPS))
    ends, normals, lengths, cubes, sound = (x[-_LAST:] for x in seen)
    ends = matmul(ends.reshape(-1, 3) - frame.origin, frame.inverse().T)
    normals = matmul(normals.reshape(-1, 3), frame.dense())
    normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
    # A chord of length l stands for a volume of 2π r² l from the middle, where r² averages 3, and
    # the cubes give the volume around a point.
    origin = clearest(subkey(key, -1), ends, normals, jnp.median(9 * lengths / cubes))
    return frame.replace(origin=frame.point(origin)), sound[-1]
