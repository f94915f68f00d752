"""The shape derivative of a convex body's area, by Cauchy's formula.

The area is a multiple of the mean volume of the body's orthogonal projections. A projection is a
convex body of one dimension less, whose log volume changes by n - 1 times the mean relative change
of its extent. That needs only first derivatives, so edges cause neither bias nor spikes.
"""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import matmul, real, tangent_only
from nsmc_jax._core.random import hashed, to_normal
from nsmc_jax._frame import Frame

# Steps of bisection for the angle of the silhouette. A face within the last bracket is missed, but
# after many more steps float32 could not tell the two sides of that bracket apart.
_HALVINGS = 14


def log_area_derivative(
    shape: Shape, frame: Frame, to_outer: jax.Array, offset: jax.Array, normal: jax.Array
) -> jax.Array:
    """Zero, with a derivative in `shape` whose mean over the boundary is that of the log area.

    Args:
        frame: Its origin is inside, and its coordinates are those of the other arguments.
        to_outer: Its transpose takes a normal to the coordinates that the area is measured in.
        offset: A random point of the boundary.
        normal: The outward normal there.
    """
    outward = _unit(matmul(to_outer.T, normal))
    axis = _unit(matmul(to_outer, _lambertian(outward, offset)))
    across = offset - jnp.sum(offset * axis) * axis
    # In the plane, a point may lie on the axis as far as float32 can tell. Any ray will then do.
    across = _unit(jnp.where(across.any(), across, jnp.roll(axis, 1)))

    def ray(angle: jax.Array) -> jax.Array:
        return jnp.cos(angle) * across + jnp.sin(angle) * axis

    def gauge(shape: Shape, z: jax.Array) -> jax.Array:
        return 1 / shape.view(frame)(z).hi.max()

    def halve(_: jax.Array, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Two angles, and the gauge's derivatives along the axis, which is 0 at the silhouette."""
        angles, rates = bracket
        angle, fixed = angles.mean(), jax.lax.stop_gradient(shape)
        rate = jax.jvp(lambda z: gauge(fixed, z), (ray(angle),), (axis,))[1]
        replaced = (rate > 0) == np.array([False, True])
        return jnp.where(replaced, angle, angles), jnp.where(replaced, rate, rates)

    first = jnp.array([-np.pi / 2, np.pi / 2], real()), jnp.array([-1, 1], real())
    angles, rates = jax.lax.fori_loop(0, _HALVINGS, halve, first)
    # The tangent planes on both sides of the silhouette combine into one that contains the axis.
    gauges = jax.vmap(lambda angle: gauge(shape, ray(angle)))(angles)
    log_extent = -jnp.log(jnp.sum(jnp.abs(rates[::-1]) * gauges))
    return (len(offset) - 1) * tangent_only(log_extent)


def _lambertian(normal: jax.Array, seed: jax.Array) -> jax.Array:
    """A cosine-weighted axis, along which the point projects uniformly into the projection."""
    numbers = to_normal(hashed(seed, (len(normal) + 1,)))
    height = jnp.sum(numbers[1:] * normal)
    return numbers[1:] + (jnp.hypot(height, numbers[0]) - height) * normal


def _unit(vector: jax.Array) -> jax.Array:
    return vector * jax.lax.rsqrt(jnp.sum(vector**2))
