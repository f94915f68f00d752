"""The derivative of a Gaussian probability, from points that were drawn in the body.

It is the flux of probability through the moving boundary. With z and ξ standard normal, the point
z cos t + ξ sin t stays so at every t. By Rice's formula it leaves the body through each piece of
the boundary at a rate of 1 / √(2π) times the density there. So each point follows such a path for a
short time, both ways, and the exits that it meets are a sample of the boundary. Their weights are
bounded even where a path grazes it. A level is differentiated only just inside, where no other term
of a minimum can show.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, real, tangent_only
from nsmc_jax._geometry.roots import Bracket, narrow

# The times at which a path is tested, in radians. Most points of a rare event leave it by the last,
# and the steps are as fine as those of a ray's scan.
_TIMES = np.array([0.125, 0.25, 0.375, 0.5])
_RTOL = 2.0**-8  # of the time of an exit

Level = Callable[[jax.Array], jax.Array]  # of one point; at most 0 inside


def find_exits(level: Level, z: jax.Array, velocity: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two rows of points that lie just inside the boundary, and the area that each stands for.

    The areas are for a unit weight at `z`, and include the density. They are 0 if it is outside.
    """
    times, here = jnp.asarray(np.r_[0, _TIMES], real()), level(z)

    def exit_along(heading: jax.Array) -> tuple[jax.Array, jax.Array]:
        def point(t: jax.Array) -> jax.Array:
            return z * jnp.cos(t) + heading * jnp.sin(t)

        levels = jnp.append(here, jax.vmap(lambda t: level(point(t)))(times[1:]))
        leaves, after = (here <= 0) & ~(levels <= 0).all(), jnp.argmin(levels <= 0)
        before = jnp.where(leaves, after - 1, after)  # A bracket of no width needs no search.
        ends = Bracket(times[before], levels[before], times[after], levels[after])
        a, level_at_a, b, _ = narrow(lambda t: level(point(t)), ends, True, _RTOL, epsilon())
        time = jnp.where(leaves, (a + b) / 2, jnp.inf)
        return point(jnp.where(level_at_a <= 0, a, b)), time

    points, durations = jax.vmap(exit_along)(jnp.stack([velocity, -velocity]))
    # An exit is seen from the points of its path that lie inside, and within the last of the times.
    seen_for = jnp.minimum(durations.sum(), times[-1])
    return points, jnp.where(durations < jnp.inf, math.sqrt(math.pi / 2) / seen_for, 0)


def swept(level: Level, fixed: Level, points: jax.Array, areas: jax.Array) -> jax.Array:
    """Zero, whose derivative is the sum of the areas times the boundary's normal velocity."""
    gradients = jax.vmap(jax.grad(fixed))(points)
    scales = jnp.abs(gradients).max(axis=1)  # which keep the squares within range
    norms = scales * jnp.linalg.norm(gradients / scales[:, None], axis=1)
    return jnp.sum(jnp.where(areas > 0, -areas / norms, 0) * tangent_only(jax.vmap(level)(points)))
