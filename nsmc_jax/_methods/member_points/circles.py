"""The part of the derivative of the area of a union of balls that lies where two spheres meet.

Let their normals there be μ and ν, at an angle θ, and let their points move by u and v. The area
then grows by (u - v) · (ν - μ) / sin θ for each unit of the exposed length of their circle. In n
dimensions that "circle" is a sphere of dimension n - 2.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import log_ball_volume
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.random import draw_directions, draw_uniform
from nsmc_jax._methods.member_points.members import Layout, in_ball, mapped, uncovered

_AT_ONCE = 2**13, 2**21  # points that are tested in one step, on a CPU and on an accelerator
_SPARSER = 8  # a circle has this many times fewer points than a sphere, which is about as dense


def edge_gradients(
    key: jax.Array, layout: Layout, sphere_points: int
) -> tuple[jax.Array, jax.Array]:
    """The gradients in the centres and in the radii, summed over all pairs of neighbours."""
    count, n = layout.centres.shape
    points, ends = _circle(key, n, sphere_points // _SPARSER), jnp.cumsum(layout.degrees)
    size = min(max(by_device(*_AT_ONCE) // points.shape[1], 1), math.comb(count, 2))

    def of_pair(pair: jax.Array) -> tuple[jax.Array, ...]:
        i = jnp.minimum(jnp.searchsorted(ends, pair, side="right"), count - 1)
        j = _nth(layout.larger[i], pair - ends[i] + layout.degrees[i])
        return i, j, *_edge(layout, points, i, j, pair < ends[-1])

    def add(batch: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        i, j, by_centre, by_radius = jax.vmap(of_pair)(batch * size + jnp.arange(size))
        by_centres = sums[0].at[i].add(by_centre).at[j].add(-by_centre)
        return by_centres, sums[1].at[i].add(by_radius).at[j].add(by_radius)

    return jax.lax.fori_loop(
        0, -(-ends[-1] // size), add, (jnp.zeros((count, n)), jnp.zeros(count))
    )


def _circle(key: jax.Array, n: int, count: int) -> jax.Array:
    """Unit vectors across the first axis, as columns. Beyond three dimensions they are random."""
    if n == 3:
        angles = 2 * np.pi * (jnp.arange(count) + draw_uniform(key)) / count
        across = jnp.stack([jnp.cos(angles), jnp.sin(angles)])
    else:
        half = draw_directions(key, n - 1, count // 2).T if n > 3 else jnp.ones((1, 1))
        across = jnp.hstack([half, -half])
    return jnp.pad(across, ((1, 0), (0, 0)))


def _nth(members: jax.Array, place: jax.Array) -> jax.Array:
    """The member of a `pack_bits` set that has `place` others before it."""
    counts = jax.lax.population_count(members).astype(np.int32)
    passed = jnp.cumsum(counts) <= place
    word, place = passed.sum(), place - jnp.sum(passed * counts)
    up_to = members[word] << np.arange(32, dtype=np.uint32)
    return 32 * word + jnp.sum(jax.lax.population_count(up_to).astype(np.int32) <= place)


def _edge(
    layout: Layout, across: jax.Array, i: jax.Array, j: jax.Array, used: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The gradients in the centre of ball i, and in either radius. Lengths are in its radii.

    It is the smaller of the two, so its coordinates resolve the circle.
    """
    n, centres, radii = len(across), layout.centres, layout.matrices[:, 0]
    offset, radius = (centres[j] - centres[i]) / radii[i], radii[j] / radii[i]
    distance = jnp.linalg.norm(offset)
    axis, height = offset / distance, ((distance - radius) * (distance + radius) + 1) / 2 / distance
    meet, width = used & (jnp.abs(height) < 1), jnp.sqrt(1 - height**2)
    # Householder's reflection takes the first axis to the line of the centres.
    mirror = axis.at[0].add(jnp.where(axis[0] < 0, -1, 1))
    turn = jnp.eye(n) - jnp.outer(mirror, mirror) / jnp.abs(mirror[0])
    points = (height * axis)[:, None] + mapped(width * turn, across)

    def holds(k: jax.Array) -> jax.Array:
        offset = (centres[i] - centres[k]) / radii[k]
        return in_ball(offset[:, None] + radii[i] / radii[k] * points)

    common = layout.neighbours[i] & layout.neighbours[j]
    exposed = uncovered(jnp.where(meet, common, 0), holds, across.shape[1])
    gaps = (points - offset[:, None]) / radius - points
    # The circle's length over sin θ, as a share of the sphere's area.
    share = (n - 1) / n * math.exp(log_ball_volume(n - 1) - log_ball_volume(n))
    weight = share * width ** (n - 3) * radius / distance * layout.sizes[i] / radii[i]
    by_centre = weight * jnp.mean(exposed * gaps, axis=1)
    by_radius = -weight / 2 * jnp.mean(exposed * jnp.sum(gaps**2, axis=0))
    return jnp.where(meet, by_centre, 0), jnp.where(meet, by_radius, 0)
