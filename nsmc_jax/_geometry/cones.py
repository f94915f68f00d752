"""A hull's volume by whole facets: a ray finds one, and further points on it are almost free.

A uniform ray meets a point x of its facet with a density ∝ |x|⁻ⁿ. Among that point and some that
are drawn evenly from the facet, forget which was the ray's. The mean of |x|ⁿ given them all is
their harmonic mean, which has none of the heavy tail that the facet's corners give a single ray.
"""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import matmul
from nsmc_jax._core.batching import kept
from nsmc_jax._core.random import hashed
from nsmc_jax._geometry.ray_program import Exit, resolution

_POINTS = 16  # Each costs one small product, beside the many pivots that found the facet.
_MARGIN = 4  # A point within this many times the solver's resolution may lie in the facet.


def pool(
    rows: jax.Array, frame_rows: jax.Array, direction: jax.Array, extent: jax.Array, found: Exit
) -> tuple[jax.Array, ...]:
    """A length whose n-th power has the mean and derivative of `extent`'s, over a facet's rays.

    Also whether the facet is a simplex, and whether the origin is clearly behind it: both must
    hold. `rows` are taken from the origin, and `frame_rows` are those in the frame's coordinates.
    """
    n, normal = rows.shape[1], found.normal / jnp.linalg.norm(found.normal)
    is_corner = (found.corners[:, None] == jnp.arange(len(rows))).any(axis=0)
    # As the corners move, their cone grows with their mean height over a fixed plane.
    heights = matmul(normal, rows.T)
    moving = jnp.sum(jnp.where(is_corner, heights, 0)) / n
    height, extent = jax.lax.stop_gradient((moving, extent))

    # Exponential weights, once normalised, are uniform on a simplex.
    weights = -jnp.log(hashed(direction, (_POINTS, n)))
    corners = jnp.take(frame_rows, found.corners, axis=0, mode="clip")
    points = matmul(weights, corners) / weights.sum(axis=1, keepdims=True)
    squares = jnp.append(jnp.sum(points**2, axis=1), extent**2)
    least = squares.min()
    pooled = kept(jnp.sqrt(least) * jnp.mean((least / squares) ** (n / 2)) ** (-1 / n))

    # A facet that holds further rows is cut into simplices that differ from ray to ray.
    margin = _MARGIN * resolution()
    simplex = (is_corner.sum() == n) & jnp.all(is_corner | (heights < height - margin))
    clear = (height > margin) & (extent > 0)
    return moving * jnp.where(clear, pooled / height, 0), simplex, clear
