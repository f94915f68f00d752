"""A frame inside the intersection of a mesh with other shapes, however small that is.

Two surfaces of triangles meet only where an edge of one enters the other. The points that are found
along edges are spread through the intersection by hit-and-run, and the frame is fitted to them.

Only rays from one origin need this; parallel lines, the default for a mesh, do not. With the frame
of an enclosing ball instead, their variance on a small intersection is up to 10⁴ times as large.
"""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import unwrap
from nsmc_jax._bodies.csg.members import Composite
from nsmc_jax._bodies.generated import whiten
from nsmc_jax._bodies.polyhedron import Polyhedron
from nsmc_jax._bodies.shape import FittedFrame, Shape
from nsmc_jax._core.arrays import PyTree, epsilon, matmul, select
from nsmc_jax._core.random import draw_directions, draw_uniform, subkey
from nsmc_jax._frame import Frame, amplified
from nsmc_jax._geometry.rounding.interior import Constraints
from nsmc_jax._geometry.rounding.planes import crossing, least_variance_origin
from nsmc_jax._geometry.segments import Window, clip, point_in
from nsmc_jax._status import Status, flag

_Arrays: TypeAlias = tuple[jax.Array, ...]

_LINES = 256  # in a batch
_ENOUGH_SEEDS = 64  # points for the walk to start from
_RANDOM_BATCHES = 64  # of random lines, which are tried where the edges alone prove nothing
_SEPARATION_STEPS = 256  # of the search for planes between a mesh's faces and a convex shape
_WALK_STEPS = 12
_LAST_STEPS = 4  # of the walk, whose crossings of the boundary are used to choose the origin


def is_mesh(member: Shape) -> bool:
    return isinstance(unwrap(member).shape, Polyhedron)


def locate_contact(
    key: jax.Array, overlap: Composite, frames: Sequence[Frame], constraints: Constraints | None
) -> FittedFrame:
    """`locate` for an `Overlap` with a mesh in it. `frames` are those of the other members.

    If there are just one mesh and one convex shape, `constraints` may be that shape's. They can
    prove that the intersection is empty.
    """
    two_meshes = len(overlap.members) == 2 and not frames
    points, any_found, failed = _seeds(subkey(key, 0), overlap, frames, two_meshes)
    frame, moved = _walk(subkey(key, 1), overlap, points)
    mesh = next(filter(is_mesh, overlap.members))
    core, chart = unwrap(mesh)
    assert isinstance(core, Polyhedron) and chart is not None
    own = chart.push(core.moments)
    errors = epsilon() * (jnp.abs(frame.origin) + jnp.abs(own.dense()).sum(axis=1))
    has_volume = any_found & moved & (amplified(frame, errors).max() < 0.5)
    empty = ~any_found & ~failed
    empty &= two_meshes if constraints is None else _separated(constraints, _faces(mesh), empty)
    flags = flag(empty, Status.EMPTY) | flag(any_found & ~has_volume, Status.FLAT)
    return FittedFrame(select(has_volume, frame, own), flags)


def _faces(mesh: Shape) -> jax.Array:
    core, chart = unwrap(mesh)
    assert isinstance(core, Polyhedron) and chart is not None
    return chart.point(core.corners)


def _separated(constraints: Constraints, faces: jax.Array, wanted: jax.Array) -> jax.Array:
    """Whether a separating plane is found between each face and a convex set.

    This is a Frank-Wolfe iteration on each face. Any weighted mean of tangent planes has the
    set on one side. Each step moves towards the corner that the latest plane excludes least.
    Nothing is done unless `wanted`.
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
        x, sums, separated = jax.vmap(improve, (0, 0, 0, None))(faces, *state[:3])
        return x, sums, state[2] + 1, state[3] | separated

    sums = jnp.zeros(faces.shape[:2])
    first = faces.mean(axis=1), sums, jnp.int32(1), sums[:, 0] > 0
    return jax.lax.while_loop(
        lambda state: wanted & (state[2] <= _SEPARATION_STEPS) & ~state[3].all(), step, first
    )[3].all()


def _seeds(
    key: jax.Array, overlap: Composite, frames: Sequence[Frame], two_meshes: bool
) -> _Arrays:
    """Points in or on the intersection, whether there are any, and whether a line failed."""
    members, n = overlap.members, overlap.dim
    meshes = {i: _faces(member) for i, member in enumerate(members) if is_mesh(member)}
    batches = -(-n * max(map(len, meshes.values())) // _LINES)
    batches = batches if two_meshes else max(batches, _RANDOM_BATCHES)

    def midpoints(shape: Shape, starts: jax.Array, vectors: jax.Array, window: Window) -> _Arrays:
        found = jax.vmap(lambda x, v: clip(shape.segments(x, v, window), window))(starts, vectors)
        t, lengths = jax.vmap(point_in, (0, None))(found, 0.5)
        return starts + t[:, None] * vectors, lengths > 0, found.flags != 0

    def along_edges(index: int, batch: jax.Array) -> _Arrays:
        # Neighbouring faces are stored together, so a stride spreads a batch over the surface.
        corners, others = meshes[index], members[:index] + members[index + 1 :]
        face, corner = jnp.divmod((batch + batches * jnp.arange(_LINES)) % (n * len(corners)), n)
        starts = corners[face, corner]
        vectors = corners[face, (corner + 1) % n] - starts
        vectors = jnp.where(vectors.any(axis=1, keepdims=True), vectors, jnp.nan)
        rest = overlap.replace(members=others)
        points, hit, failed = midpoints(rest, starts, vectors, (0.0, 1.0))
        nonzero = ~jnp.isnan(vectors[:, 0])
        return points, hit & nonzero, failed & nonzero

    def at_random(batch: jax.Array) -> _Arrays:
        """Lines between points of a mesh's faces, and through the centres of the other shapes."""
        corners, own = next(iter(meshes.values())), subkey(key, batch)
        faces = jax.random.randint(subkey(own, 0), (2, _LINES), 0, len(corners))
        weights = jax.random.exponential(subkey(own, 1), (2, _LINES, n, 1))
        a, b = jnp.sum(weights * corners[faces], axis=2) / weights.sum(axis=2)
        directions = draw_directions(subkey(own, 2), n, _LINES)
        starts = jnp.vstack([a, *(jnp.broadcast_to(frame.origin, a.shape) for frame in frames)])
        vectors = jnp.vstack([b - a, *(frame.vector(directions) for frame in frames)])
        return midpoints(overlap, starts, vectors, None)

    def search(state: PyTree) -> PyTree:
        batch, seeds, count, any_failed = state
        found = [along_edges(index, batch) for index in meshes]
        found += [] if two_meshes else [at_random(batch)]
        points, hit, failed = map(jnp.concatenate, zip(*found, strict=True))
        hit &= jnp.isfinite(points).all(axis=1)
        places = jnp.where(hit, count + jnp.cumsum(hit) - 1, len(seeds))
        seeds = seeds.at[places].set(points, mode="drop")
        return batch + 1, seeds, count + hit.sum(dtype=jnp.int32), any_failed | failed.any()

    buffer = jnp.zeros((_ENOUGH_SEEDS + (len(members) + 1) * _LINES, n))
    _, seeds, count, failed = jax.lax.while_loop(
        lambda state: (state[0] < batches) & (state[2] < _ENOUGH_SEEDS),
        search,
        (jnp.int32(0), buffer, jnp.int32(0), jnp.bool_(False)),
    )
    return seeds[jnp.arange(_LINES) * count // _LINES], count > 0, failed


def _walk(key: jax.Array, overlap: Shape, points: jax.Array) -> tuple[Frame, jax.Array]:
    """A frame fitted to hit-and-run from `points`, and whether they moved enough for a fit."""
    cross = jax.vmap(functools.partial(crossing, overlap.segments, overlap.differentiable))
    n = overlap.dim

    def step(state: PyTree, index: jax.Array) -> tuple[PyTree, _Arrays]:
        (points, moved, frame), own = state, subkey(key, index)
        vectors = frame.vector(draw_directions(subkey(own, 0), n, _LINES))
        uniforms = draw_uniform(subkey(own, 1), (2, _LINES))
        found, ends, normals = cross(points, vectors, uniforms[0])
        t, lengths = jax.vmap(point_in)(found, uniforms[1])
        # Where surfaces only touch, the points cannot move, and they are left out of the fit.
        points, moved = points + t[:, None] * vectors, moved | (lengths > 0)
        weights = moved / moved.sum()
        mean = points[0] + matmul(weights, points - points[0])
        fitted = Frame(mean, whiten(points - mean, weights)[0])
        is_fitted = (moved.sum() > n) & jnp.isfinite(fitted.inverse()).all()
        lo, hi = (end * jnp.abs(end) ** (n - 1) for end in found[:2])
        seen = ends, normals, lengths.sum(), jnp.sum(hi - lo), is_fitted
        return (points, moved, select(is_fitted, fitted, frame)), seen

    start = points, jnp.zeros(_LINES, bool), Frame(points[0], jnp.eye(n))
    (_, _, frame), seen = jax.lax.scan(step, start, jnp.arange(_WALK_STEPS))
    ends, normals, lengths, powers, is_fitted = (x[-_LAST_STEPS:] for x in seen)
    ends = matmul(ends.reshape(-1, n) - frame.origin, frame.inverse().T)
    normals = matmul(normals.reshape(-1, n), frame.dense())
    normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
    # The sparsity is a ratio of volumes. Seen from the centre, a chord of length l stands for
    # n rⁿ⁻¹ l, where r² averages n. The powers of its ends give the volume around its own origin.
    sparsity = jnp.median(n ** ((n + 1) / 2) * lengths / powers)
    origin = least_variance_origin(subkey(key, -1), ends, normals, sparsity)
    return frame.replace(origin=frame.point(origin)), is_fitted[-1]
