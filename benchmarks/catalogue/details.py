"""Solids with fine features: thin walls, fillets and sheets, and the idioms that describe them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import spatial

import nsmc_jax as nsmc
from catalogue.problem import Case, measure

Level = Callable[[jax.Array, jax.Array], jax.Array]


def solid(level: Level, bound: float) -> Callable[[jax.Array], nsmc.Body]:
    return lambda params: nsmc.LevelSet(level, 3, (params,), geometry="general", bound=bound)


def box_distance(x: jax.Array, halves: jax.Array) -> jax.Array:
    excess = jnp.abs(x) - halves
    return jnp.linalg.norm(jnp.maximum(excess, 0)) + jnp.minimum(excess.max(), 0)


def pipe() -> Case:
    """A hollow torus, in the outer and inner radius of its section."""

    def level(x: jax.Array, radii: jax.Array) -> jax.Array:
        off_circle = jnp.hypot(jnp.hypot(x[0], x[1]) - 1.2, x[2])
        return jnp.abs(off_circle - radii.mean()) - (radii[0] - radii[1]) / 2

    def exact(radii: np.ndarray) -> float:
        return 2.4 * np.pi**2 * (radii[0] ** 2 - radii[1] ** 2)

    return measure(nsmc.volume, solid(level, 2), [0.11, 0.08], exact)


def far_cavity() -> Case:
    """In the radius of a cavity in one of two distant unit balls."""

    def level(x: jax.Array, cavity: jax.Array) -> jax.Array:
        near, far = jnp.linalg.norm(x), jnp.linalg.norm(x - jnp.array([0.0, 18, 18]))
        return jnp.maximum(jnp.minimum(near, far) - 1, cavity - far)

    return measure(nsmc.volume, solid(level, 30), 0.75, lambda r: 4 / 3 * np.pi * (2 - r**3))


def foil() -> Case:
    """A spherical shell, in its two radii."""

    def level(x: jax.Array, radii: jax.Array) -> jax.Array:
        return jnp.maximum(x @ x - radii[0] ** 2, radii[1] ** 2 - x @ x)

    return measure(
        nsmc.volume, solid(level, 2), [1, 0.98], lambda r: 4 / 3 * np.pi * (r**3) @ [1, -1]
    )


def hollow_box() -> Case:
    """In its half sides and its wall."""

    def level(x: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.abs(box_distance(x, p[:3]) + p[3] / 2) - p[3] / 2

    def exact(p: np.ndarray) -> float:
        return 8 * (p[:3].prod() - (p[:3] - p[3]).prod())

    return measure(nsmc.volume, solid(level, 4), [1, 1.5, 2, 0.2], exact)


def rounded_box(halves: tuple[float, float, float] = (0.8, 1, 1.2), fillet: float = 0.01) -> Case:
    """Its area by Steiner's formula, in its half sides and its fillets' radius."""

    def exact(p: np.ndarray) -> float:
        return 8 * p[:3] @ np.roll(p[:3], 1) + 4 * np.pi * p[3] * (p[:3].sum() + p[3])

    body = solid(lambda x, p: box_distance(x, p[:3]) - p[3], 3)
    return measure(nsmc.surface_area, body, [*halves, fillet], exact)


def coin() -> Case:
    """The area of the points near a disc, in its radius and that distance."""

    def level(x: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.hypot(jnp.maximum(jnp.hypot(x[0], x[1]) - p[0], 0), x[2]) - p[1]

    def exact(p: np.ndarray) -> float:
        return 2 * np.pi * (p[0] ** 2 + np.pi * p.prod() + 2 * p[1] ** 2)

    return measure(nsmc.surface_area, solid(level, 2), [1, 0.02], exact)


def cut_mesh() -> Case:
    """The area of a square pyramid's mesh below a plane, in the height of that plane."""
    vertices = np.array([[0, 0, 0], [1, 1, 1], [1, -1, 1], [-1, 1, 1], [-1, -1, 1]], float)
    pyramid = nsmc.TriangleMesh(vertices, spatial.ConvexHull(vertices).simplices)

    def below(height: jax.Array) -> nsmc.Body:
        return nsmc.Intersection(pyramid, nsmc.Box(np.full(3, -2), jnp.array([2, 2, height])))

    return measure(nsmc.surface_area, below, 0.6, lambda h: 4 * (1 + 2**0.5) * h**2)
