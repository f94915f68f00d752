"""Keeping the rays' origin off the planes of facets.

No ray crosses a facet whose plane holds the origin, so a gradient would lack that facet's term.
Lines through other origins do cross it, and the derivative of such a crossing gives its normal.
"""

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, matmul
from nsmc_jax._core.random import draw_directions
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Segments

_Cut: TypeAlias = Callable[..., Segments]  # from a line to its segments

_ORIGINS, _LINES = 16, 32  # origins that are tried, and lines through each
# The arcs that are searched for a face seen edge on, their halvings, and the share of the radius
# over which the face is followed.
_ARCS, _HALVINGS, _ALONG = 128, 19, 0.05
_LEAST_TILT = 3e-4  # in radians; a face at a larger angle to the rays is met by enough of them
_SPARSE = 50  # a surface that only one line in so many meets consists of a few small components


def crossing(
    segments: _Cut, smooth: bool, origin: jax.Array, direction: jax.Array, share: jax.Array
) -> tuple[Segments, jax.Array, jax.Array]:
    """A line's segments, one of their end points, and a normal there, which is 0 unless `smooth`.

    `share`, from 0 to 1, says which of the ends is taken.
    """

    def end(origin: jax.Array) -> tuple[jax.Array, Segments]:
        found = segments(origin, direction)
        ends = jnp.concatenate([found.lo, found.hi])
        used = jnp.tile(found.lo < found.hi, 2) & jnp.isfinite(ends)
        return ends[jnp.argmax(jnp.cumsum(used) > share * used.sum())], found

    if smooth:
        (t, found), normal = jax.value_and_grad(end, has_aux=True)(origin)
    else:
        (t, found), normal = end(origin), jnp.zeros_like(origin)
    return found, origin + t * direction, normal


def move_off_facet_planes(
    key: jax.Array, base: Callable[[Frame], _Cut], cut: _Cut, frame: Frame, gain: float = 2
) -> Frame:
    """`frame`, with its origin moved if that is near the plane of a facet of some shape.

    `cut` gives that shape's segments on any line. `base` gives the segments of a second shape in a
    frame, and if that one is convex the origin stays inside it.
    """
    n = len(frame.origin)
    directions = draw_directions(key, n, _ORIGINS * _LINES)
    moves = directions[-_ORIGINS:]
    found = jax.vmap(base(frame))(moves)
    reach, either = found.hi.max(axis=1), jnp.maximum(found.hi, -found.lo).max(axis=1)
    # From outside, a ray may meet nothing, and then any direction is as good as another.
    reach = jnp.where(reach > 0, reach, jnp.where(either.any(), either.mean(), 1))
    steps = short_step(jnp.where(jnp.isfinite(reach), reach, 0), n)
    origins = (steps[:, None] * moves).at[0].set(0)

    def segments(origin: jax.Array, direction: jax.Array) -> Segments:
        return cut(frame.point(origin), frame.vector(direction))

    starts = jnp.repeat(origins, _LINES, axis=0)
    shares = jnp.arange(len(starts)) % _LINES / _LINES
    cross = jax.vmap(functools.partial(crossing, segments, True))
    _, points, normals = cross(starts, directions, shares)
    normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
    # A facet adds variance as the reciprocal of its plane's distance. Lines that miss give NaN.
    costs = jnp.nansum(1 / (_gaps(origins, points, normals) + 1e-4 * steps.mean()), axis=1)
    # The centre is best for the value, so it stays unless another origin is `gain` times as good.
    best = jnp.argmin(costs.at[0].divide(gain))
    return frame.replace(origin=frame.point(origins[best]))


def has_face_through_origin(
    inside: Callable[[jax.Array], jax.Array], frame: Frame, directions: jax.Array, found: Segments
) -> jax.Array:
    """Whether a face lies in a plane through the origin, judged from some lines' segments.

    Of two rays, take a sphere whose radius is between their extents. Its arc from one to the other
    crosses the boundary, and bisection finds where. The face there is edge on if two
    directions close to that one bracket it both at a smaller and at a larger radius.
    """
    directions, ends = directions[:_ARCS], jnp.maximum(found.hi[:_ARCS].max(axis=1), 0)

    def search(a: jax.Array, b: jax.Array, radius: jax.Array) -> jax.Array:
        across = b - matmul(a, b) * a
        sine = jnp.linalg.norm(across)
        arc = jnp.arctan2(sine, matmul(a, b))

        def test(angle: jax.Array, scale: Array | float = 1.0) -> jax.Array:
            direction = jnp.cos(angle) * a + jnp.sin(angle) * across / sine
            return inside(frame.point(scale * radius * direction))

        def halve(step: jax.Array, angle: jax.Array) -> jax.Array:
            return angle + jnp.where(test(angle), arc, -arc) * 0.5 ** (step + 2)

        angle = jax.lax.fori_loop(0, _HALVINGS, halve, arc / 2)
        sides = angle + _LEAST_TILT * _ALONG * np.array([-1, 1, -1, 1])
        scales = 1 + _ALONG * np.array([-1, -1, 1, 1])
        return (jax.vmap(test)(sides, scales) == np.array([True, False, True, False])).all()

    others, other_ends = jnp.roll(directions, 1, axis=0), jnp.roll(ends, 1)
    longer = (ends > other_ends)[:, None]
    arcs = jnp.where(longer, directions, others), jnp.where(longer, others, directions)
    return jax.vmap(search)(*arcs, (ends + other_ends) / 2).any()


def short_step(extent: jax.Array, dim: int) -> jax.Array:
    """A move of the origin that changes the `dim`-th power of an extent by about a half."""
    return extent / (2 * dim**0.5)


def least_variance_origin(
    key: jax.Array, points: jax.Array, normals: jax.Array, sparsity: jax.Array
) -> jax.Array:
    """The origin, of a few random ones, from which rays estimate an area with least variance.

    The surface has about unit covariance, and is met by one line in `sparsity`. It is
    given by patches, whose areas are the lengths of their normals. The origin is never exactly the
    centre, where the planes of a symmetric body meet, and those of its neighbours.
    """
    # With a few small components, one near the origin would seem to be the whole surface. From far
    # away they are all equally hard to hit, and the error bar shows it.
    sparse = sparsity > _SPARSE
    radii = jnp.where(sparse, 1, jnp.linspace(0.1, 0.8, 2 * _ORIGINS))
    origins = draw_directions(key, n := points.shape[1], 2 * _ORIGINS) * radii[:, None]
    areas = jnp.linalg.norm(normals, axis=1)

    def cost(origin: jax.Array) -> jax.Array:
        distances = jnp.linalg.norm(points - origin, axis=1)
        # The second moment of the area that a ray stands for. Patches of no area give NaN.
        moments = distances**n / (_gaps(origin, points, normals / areas[:, None]) + 1e-5)
        return jnp.nansum(jnp.where(sparse, distances ** (2 - 2 * n), areas * moments))

    return origins[jnp.argmin(jax.lax.map(cost, origins))]


def _gaps(origins: jax.Array, points: jax.Array, normals: jax.Array) -> jax.Array:
    """From each origin to the plane through each point, which has a unit normal."""
    return jnp.abs(jnp.sum(normals * points, axis=1) - matmul(origins, normals.T))
