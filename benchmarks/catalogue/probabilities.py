"""Gaussian probabilities."""

import functools
import math
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import nsmc_jax as nsmc
from catalogue.problem import Case

# Negative in an event. It takes points along the last axis, and NumPy or `jax.numpy`.
LimitState: TypeAlias = Callable[[jax.Array | np.ndarray, ModuleType], jax.Array | np.ndarray]
# The trapezoidal rule on these converges to rounding for a smooth integrand with a normal weight.
FACTOR, FACTOR_STEP = np.linspace(-12, 12, 481, retstep=True)


def log_orthant(corner: np.ndarray) -> float:
    """With all correlations 1/2, the coordinates are independent given their common factor."""
    given = special.log_ndtr(FACTOR[:, None] - math.sqrt(2) * corner).sum(axis=1)
    return special.logsumexp(given - FACTOR**2 / 2) + math.log(FACTOR_STEP / math.sqrt(2 * np.pi))


def orthant(corner: np.ndarray) -> Case:
    n = len(corner)

    def estimate(key: jax.Array, corner: jax.Array, **options: object) -> nsmc.Estimate:
        body = nsmc.Box(corner, np.full(n, np.inf))
        return nsmc.gaussian_probability(key, body, cov=(1 + np.eye(n)) / 2, **options)

    return Case.from_formula(estimate, corner, log_orthant)


def quadrants(count: int) -> Case:
    return Case.stack([orthant(x) for x in np.random.default_rng(0).normal(size=(count, 2))])


def ball(n: int) -> Case:
    """In the radius and the mean."""

    def estimate(key: jax.Array, p: jax.Array, **options: object) -> nsmc.Estimate:
        return nsmc.gaussian_probability(key, nsmc.Ball(np.zeros(n), p[0]), p[1:], **options)

    return Case.from_formula(
        estimate,
        np.r_[n**0.5, np.linspace(0.5, 1.5, n) / n**0.5],
        lambda p: stats.ncx2.logcdf(p[0] ** 2, n, p[1:] @ p[1:]),
    )


def tilted_half_space(n: int) -> Case:
    """Five standard deviations out, as a level set, in the normal of its boundary."""

    def estimate(key: jax.Array, normal: jax.Array, **options: object) -> nsmc.Estimate:
        body = nsmc.LevelSet(lambda x: 5 - normal @ x, n)
        return nsmc.gaussian_probability(key, body, **options)

    normal = np.linspace(1, 2, n)
    return Case.from_formula(
        estimate, normal / np.linalg.norm(normal), lambda w: stats.norm.logsf(5 / np.linalg.norm(w))
    )


def series_system(members: int, scaling: float = 0) -> Case:
    """Members that share a load and are equally likely to fail, in their log capacities.

    Each one's margin is multiplied by its load to the power `scaling`, which changes no result.
    """
    loads = np.geomspace(1, 5, members)

    def margin(u: jax.Array, sizes: jax.Array, factors: jax.Array) -> jax.Array:
        return jnp.min(factors * (jnp.exp(sizes + 0.15 * u[1:]) - loads * jnp.exp(0.1 * u[0])))

    def estimate(key: jax.Array, sizes: jax.Array, **options: object) -> nsmc.Estimate:
        body = nsmc.LevelSet(margin, members + 1, (sizes, loads**scaling))
        return nsmc.gaussian_probability(key, body, **options)

    def log_value(sizes: np.ndarray) -> float:
        survival = special.log_ndtr((sizes - np.log(loads) - 0.1 * FACTOR[:, None]) / 0.15).sum(1)
        return math.log(-np.expm1(survival) @ stats.norm.pdf(FACTOR) * FACTOR_STEP)

    return Case.from_formula(estimate, np.log(loads) + 0.8, log_value)


def rare_event(limit_state: LimitState, n: int, probability: float) -> Case:
    body = nsmc.LevelSet(lambda u: limit_state(u, jnp), n)
    estimate = functools.partial(nsmc.gaussian_probability, body=body)
    return Case.without_gradient(estimate, math.log(probability))


def half_space(u: jax.Array | np.ndarray, xp: ModuleType) -> jax.Array | np.ndarray:
    return 6 - xp.sum(u, axis=-1) / 10


def parabola(u: jax.Array | np.ndarray, xp: ModuleType) -> jax.Array | np.ndarray:
    return xp.sum(u[..., 1:] ** 2, axis=-1) / 10 - u[..., 0] - 4.5


def exponentials(u: jax.Array | np.ndarray, xp: ModuleType) -> jax.Array | np.ndarray:
    return -(special if xp is np else jax.scipy.special).log_ndtr(-u).sum(axis=-1) - 8.951
