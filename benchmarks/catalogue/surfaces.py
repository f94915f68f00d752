"""Areas, and integrals over surfaces."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import nsmc_jax as nsmc
from catalogue import geometry
from catalogue.problem import Case, measure
from catalogue.volumes import TWO_BALLS, ball_pair, ring

area = functools.partial(measure, nsmc.surface_area)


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
