"""Rao-Blackwellisation of a hull's rays: each finds a facet, where further points are almost free.

A uniform ray meets a point x of its facet with a density proportional to |x|⁻ⁿ. Take that point and
some that are drawn uniformly from the facet, and forget which was the ray's. The mean of |x|ⁿ given
them all is their harmonic mean, which lacks the heavy tail that the facet's corners give one ray.
"""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import matmul
from nsmc_jax._core.batching import checkpointed
from nsmc_jax._core.random import hashed
from nsmc_jax._geometry.ray_program import Exit, resolution

_POINTS = 16  # Each costs one small product, beside the many pivots that found the facet.
_MARGIN = 4  # A vertex within this many times the solver's resolution may lie in the facet.


def pooled_extent(
    rows: jax.Array, frame_rows: jax.Array, direction: jax.Array, extent: jax.Array, found: Exit
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A length whose n-th power has the mean and the derivative of `extent`'s, over a facet's rays.

    It is valid if the facet is a simplex, and the origin is clearly behind it; those two tests are
    returned too. `rows` are relative to the origin, and `frame_rows` are in the frame.
    """
    n, normal = rows.shape[1], found.normal / jnp.linalg.norm(found.normal)
    is_corner = (found.corners[:, None] == jnp.arange(len(rows))).any(axis=0)
    # As the corners move, their cone grows with their mean height over a fixed plane.
    heights = matmul(normal, rows.T)
    moving = jnp.sum(jnp.where(is_corner, heights, 0)) / n
    height, extent = jax.lax.stop_gradient((moving, extent))

    weights = -jnp.log(hashed(direction, (_POINTS, n)))  # once normalised, uniform on a simplex
    corners = jnp.take(frame_rows, found.corners, axis=0, mode="clip")
    points = matmul(weights, corners) / weights.sum(axis=1, keepdims=True)
    squares = jnp.append(jnp.sum(points**2, axis=1), extent**2)
    least = squares.min()
    pooled = checkpointed(jnp.sqrt(least) * jnp.mean((least / squares) ** (n / 2)) ** (-1 / n))

    # A facet with further vertices is cut into simplices that differ from ray to ray.
    margin = _MARGIN * resolution()
    is_simplex = (is_corner.sum() == n) & jnp.all(is_corner | (heights < height - margin))
    is_clear = (height > margin) & (extent > 0)
    return moving * jnp.where(is_clear, pooled / height, 0), is_simplex, is_clear
