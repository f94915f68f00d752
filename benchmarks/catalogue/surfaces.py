"""Areas, and integrals over surfaces."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import spatial, special

import nsmc_jax as nsmc
from catalogue import geometry, halfspaces
from catalogue.problem import Case, measure
from catalogue.volumes import TWO_BALLS, ball_pair, ring


def area(
    body: Callable[[jax.Array], nsmc.Body], params: ArrayLike, value: Callable[[np.ndarray], float]
) -> Case:
    return measure(nsmc.surface_area, body, params, value)


def ellipsoid() -> Case:
    """By Carlson's symmetric integral."""
    return area(
        lambda axes: nsmc.LevelSet(lambda x: jnp.sum((x / axes) ** 2) - 1, 3),
        [1.0, 1.5, 3.0],
        lambda axes: 4 * np.pi * axes.prod() * special.elliprg(*axes**-2),
    )


def box(n: int) -> Case:
    return area(
        lambda sides: nsmc.Box(np.zeros(n), sides),
        np.linspace(1, 3, n),
        lambda sides: 2 * np.sum(sides.prod() / sides),
    )


def torus() -> Case:
    return area(ring, [2, 0.5], lambda radii: 4 * np.pi**2 * radii.prod())


def two_balls() -> Case:
    def exact(p: np.ndarray) -> float:
        hidden = geometry.cap_heights(p[:2], np.linalg.norm(p[2:]))
        return 2 * np.pi * p[:2] @ (2 * p[:2] - hidden)

    return area(lambda p: nsmc.Union(*ball_pair(p)), TWO_BALLS, exact)


def flux(n: int) -> Case:
    """Of the field x³ out of an ellipsoid, by the divergence theorem."""

    def outflow(x: jax.Array, normal: jax.Array) -> jax.Array:
        return x**3 @ normal

    return measure(
        lambda key, body, **options: nsmc.integrate_surface(key, outflow, body, **options),
        lambda axes: nsmc.Ellipsoid(np.zeros(n), jnp.diag(axes)),
        np.linspace(0.7, 1.4, n),
        lambda axes: 3 * math.exp(geometry.log_lp_ball(n)) * axes.prod() * (axes @ axes) / (n + 2),
    )


def molecule(count: int) -> Case:
    centres, radii = geometry.atom_chain(count)

    def estimate(key: jax.Array, centres: jax.Array, **options: object) -> nsmc.Estimate:
        atoms = nsmc.Union(jax.vmap(nsmc.Ball)(centres, radii), batched=True)
        return nsmc.surface_area(key, atoms, **options)

    exact = geometry.accessible_area(centres, radii)
    gradient = geometry.accessible_area_gradient(centres, radii) / exact
    return Case(estimate, centres, math.log(exact), gradient)


def voxel_ball() -> Case:
    """Its truth is that of the sphere, which the interpolation misses by about 1e-3."""
    distances = np.linalg.norm(np.indices((64,) * 3) / 31.5 - 1, axis=0).astype(np.float32)

    def level(x: jax.Array, radius: jax.Array) -> jax.Array:
        return jax.scipy.ndimage.map_coordinates(distances, 31.5 * (x + 1), 1, "nearest") - radius

    return area(lambda r: nsmc.LevelSet(level, 3, (r,)), 0.7, lambda r: 4 * np.pi * r**2)


def spheroid() -> Case:
    return area(
        lambda c: nsmc.LevelSet(lambda x: x[:2] @ x[:2] + (x[2] / c) ** 2 - 1, 3),
        3.0,
        lambda c: 4 * np.pi * c * special.elliprg(1, 1, c**-2),
    )


def tube() -> Case:
    """In its outer and inner radius, and half its length."""

    def level(x: jax.Array, p: jax.Array) -> jax.Array:
        radius = jnp.hypot(x[0], x[1])
        return jnp.stack([radius - p[0], p[1] - radius, jnp.abs(x[2]) - p[2]]).max()

    return area(
        lambda p: nsmc.LevelSet(level, 3, (p,), geometry="general", bound=2),
        [1, 0.95, 0.8],
        lambda p: 2 * np.pi * (p[0] + p[1]) * (2 * p[2] + p[0] - p[1]),
    )


def hull(count: int) -> Case:
    points = np.random.default_rng(0).normal(size=(count, 3))
    return area(nsmc.ConvexHull, points, lambda p: spatial.ConvexHull(p).area)


def simplex(n: int) -> Case:
    estimate = functools.partial(nsmc.surface_area, body=nsmc.Polytope(*halfspaces.simplex(n)[:2]))
    return Case.without_gradient(estimate, math.log(n + math.sqrt(n)) - math.lgamma(n))
