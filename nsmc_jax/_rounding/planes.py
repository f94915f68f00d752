"""Keeping an origin off the planes of facets.

No ray crosses a facet that it sees edge on, so the gradient would lack that facet's share. Lines
through other origins do cross it, and the derivative of a crossing is its normal.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._core.random import draw_directions
from nsmc_jax._frame import Frame

_ORIGINS, _LINES = 16, 32  # origins that are tried, and lines through each


def off_the_planes(
    key: jax.Array, convex: Callable[[Frame], Any], cut: Callable[..., Any], frame: Frame
) -> Frame:
    """`frame`, moved within a `convex` shape if it starts near a plane of the `cut` one.

    The first is given by its view, and the second by its segments.
    """
    n = len(frame.origin)
    directions = draw_directions(key, n, _ORIGINS * _LINES)
    ways = directions[-_ORIGINS:]
    reach = jax.vmap(convex(frame))(ways).hi.max(axis=1)
    # A step of this length changes the n-th power of an extent by about a half.
    steps = jnp.where(jnp.isfinite(reach), reach, 0) / (2 * n**0.5)
    origins = (steps[:, None] * ways).at[0].set(0)

    def crossing(origin: jax.Array, direction: jax.Array, index: jax.Array) -> jax.Array:
        found = cut(frame.point(origin), frame.vector(direction))
        ends = jnp.concatenate([found.lo, found.hi])
        return ends[index % len(ends)]

    starts = jnp.repeat(origins, _LINES, axis=0)
    t, normals = jax.vmap(jax.value_and_grad(crossing))(starts, directions, jnp.arange(len(starts)))
    normals /= jnp.linalg.norm(normals, axis=1, keepdims=True)
    heights = jnp.sum(normals * (starts + t[:, None] * directions), axis=1)
    gaps = jnp.abs(heights - origins @ normals.T)
    # A facet adds variance as the reciprocal of its plane's distance. Unused ends give NaN.
    costs = jnp.nansum(1 / (gaps + 1e-4 * steps.mean()), axis=1)
    # The middle is best for the value, so it stays unless another origin is twice as good.
    best = jnp.argmin(costs.at[0].divide(2))
    return frame.replace(origin=frame.point(origins[best]))
