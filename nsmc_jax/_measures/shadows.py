"""How the area of a convex body changes, by Cauchy's formula: it is a multiple of the mean shadow.

A shadow is a convex body of one dimension less. Its volume changes by n - 1 times the mean relative
change of its extent, which is a first derivative, and so has no bias at edges and no spike there.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import real
from nsmc_jax._core.kernels import apply, total
from nsmc_jax._core.random import hashed, to_normal
from nsmc_jax._frame import Frame

# Steps of bisection in the angle of the silhouette. A face within the last bracket is passed over.
# After many more, float32 could not tell the two sides of that bracket apart.
_HALVINGS = 14


def relative_growth(
    shape: Shape, frame: Frame, to_outer: jax.Array, offset: jax.Array, normal: jax.Array
) -> jax.Array:
    """Zero, whose derivative in `shape` has as its mean over the boundary that of the log area.

    Args:
        frame: Its origin is inside, and its coordinates are those of the other arguments.
        to_outer: Its transpose takes a normal to the coordinates that the area is measured in.
        offset: A random point of the boundary.
        normal: The outward normal there.
    """
    outward = _unit(apply(to_outer.T, normal))
    light = _unit(apply(to_outer, _lambertian(outward, offset)))
    across = offset - total(offset * light) * light
    # In the plane, a point may lie along its light as far as float32 can tell. Any ray then does.
    across = _unit(jnp.where(across.any(), across, jnp.roll(light, 1)))

    def ray(angle: jax.Array) -> jax.Array:
        return jnp.cos(angle) * across + jnp.sin(angle) * light

    def gauge(shape: Shape, z: jax.Array) -> jax.Array:
        return 1 / shape.view(frame)(z).hi.max()

    def halve(_: jax.Array, bracket: jax.Array) -> jax.Array:
        """Its rows are two angles and the gauge's slopes along the light, which is 0 between."""
        angle, fixed = bracket[0].mean(), jax.lax.stop_gradient(shape)
        slope = jax.jvp(lambda z: gauge(fixed, z), (ray(angle),), (light,))[1]
        replaced = (slope > 0) == np.array([False, True])
        return jnp.where(replaced, jnp.stack([angle, slope])[:, None], bracket)

    first = np.array([[-np.pi / 2, np.pi / 2], [-1, 1]], real())
    angles, slopes = jax.lax.fori_loop(0, _HALVINGS, halve, first)
    # The tangent planes on both sides of the silhouette mix into one that holds the light.
    gauges = jax.vmap(lambda angle: gauge(shape, ray(angle)))(angles)
    log_extent = -jnp.log(total(jnp.abs(slopes[::-1]) * gauges))
    return (len(offset) - 1) * (log_extent - jax.lax.stop_gradient(log_extent))


def _lambertian(normal: jax.Array, seed: jax.Array) -> jax.Array:
    """A direction by the cosine law, so that the point's own shadow is uniform in the body's."""
    numbers = to_normal(hashed(seed, (len(normal) + 1,)))
    height = total(numbers[1:] * normal)
    return numbers[1:] + (jnp.hypot(height, numbers[0]) - height) * normal


def _unit(vector: jax.Array) -> jax.Array:
    return vector * jax.lax.rsqrt(total(vector**2))
