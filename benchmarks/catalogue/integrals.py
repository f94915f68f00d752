"""Integrals over bodies."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats.norm import logpdf
from scipy import special, stats

import nsmc_jax as nsmc
from catalogue import halfspaces
from catalogue.geometry import log_lp_ball
from catalogue.problem import Case, measure
from catalogue.volumes import ring


def exponential(x: jax.Array, rates: jax.Array) -> jax.Array:
    return jnp.exp(rates @ x)


def box(n: int, seed: int = 0) -> Case:
    """Of exp(rates · x), in the rates and the upper corner."""

    def estimate(key: jax.Array, p: jax.Array, **options: object) -> nsmc.Estimate:
        return nsmc.integrate(key, exponential, nsmc.Box(np.zeros(n), p[1]), (p[0],), **options)

    params = np.random.default_rng(seed).uniform(0.5, 1.5, (2, n))
    return Case.from_formula(estimate, params, lambda p: np.log(np.expm1(p[0] * p[1]) / p[0]).sum())


def rectangles(count: int) -> Case:
    return Case.stack([box(2, seed) for seed in range(count)])


def ball_integral(n: int, radius: float, rate: float) -> float:
    """Of exp(rate · x₁) over a ball around the origin."""
    return (
        math.exp(log_lp_ball(n)) * radius**n * special.hyp0f1(n / 2 + 1, (rate * radius / 2) ** 2)
    )


def ball(n: int) -> Case:
    """Of exp(rates · x), in the rates and the centre."""

    def estimate(key: jax.Array, p: jax.Array, **options: object) -> nsmc.Estimate:
        return nsmc.integrate(key, exponential, nsmc.Ball(p[1], 1), (p[0],), **options)

    return Case.from_formula(
        estimate,
        np.random.default_rng(0).normal(size=(2, n)) / 2,
        lambda p: p[0] @ p[1] + math.log(ball_integral(n, 1, np.linalg.norm(p[0]))),
    )


def simplex_integral(n: int, rate: float) -> float:
    """Of exp(rate · x₁) over the standard simplex."""
    return special.hyp1f1(1, n + 1, rate) / math.factorial(n)


def simplex(n: int) -> Case:
    """Of exp(rate · x₁), in the rate and the offsets of the first two facets."""
    A, b, _ = halfspaces.simplex(n)

    def estimate(key: jax.Array, p: jax.Array, **options: object) -> nsmc.Estimate:
        body = nsmc.Polytope(A, jnp.asarray(b, float).at[:2].set(p[1:]))
        return nsmc.integrate(key, lambda x: jnp.exp(p[0] * x[0]), body, **options)

    def log_value(p: np.ndarray) -> float:
        rate, side = p[0], p[1] + p[2]
        return n * math.log(side) - rate * p[2] + math.log(simplex_integral(n, rate * side))

    return Case.from_formula(estimate, [3, 1, 0], log_value)


def torus_inertia() -> Case:
    return measure(
        lambda key, body, **options: nsmc.integrate(key, lambda x: x[:2] @ x[:2], body, **options),
        ring,
        [2, 0.5],
        lambda r: 2 * np.pi**2 * r[0] * r[1] ** 2 * (r[0] ** 2 + 0.75 * r[1] ** 2),
    )


def inertia() -> Case:
    """The polar moment of a 3-D ball in the 4-norm, as a level set, in its axes."""

    def estimate(key: jax.Array, axes: jax.Array, **options: object) -> nsmc.Estimate:
        body = nsmc.LevelSet(lambda x: jnp.sum((x / axes) ** 4) - 1, 3)
        return nsmc.integrate(key, lambda x: x @ x, body, **options)

    unit = special.gamma(3 / 4) * special.gamma(1 / 4) ** 2 / (8 * special.gamma(9 / 4))
    return Case.from_formula(estimate, [1, 1.5, 2], lambda a: np.log(unit * a.prod() * (a @ a)))


def polygon_centroid() -> Case:
    """The mean of x₁ over an arrowhead, in its vertices."""

    def estimate(key: jax.Array, vertices: jax.Array, **options: object) -> nsmc.Estimate:
        return nsmc.mean(key, lambda x: x[0], nsmc.Polygon(vertices), **options)

    def log_centroid(vertices: np.ndarray) -> float:
        (x, y), (u, v) = vertices.T, np.roll(vertices, -1, axis=0).T
        return np.log((x + u) @ (x * v - u * y) / (3 * np.sum(x * v - u * y)))

    return Case.from_formula(estimate, [[0, -1], [3, 0.2], [0.3, 1], [1, 0]], log_centroid)


def black_box() -> Case:
    fn = nsmc.black_box(lambda x: np.exp(x[..., 0]), vectorized=True)
    estimate = functools.partial(nsmc.integrate, fn=fn, body=nsmc.Ball(np.zeros(4), 1))
    return Case.without_gradient(estimate, math.log(ball_integral(4, 1, 1)))


def peak(n: int) -> Case:
    """An unnormalised Gaussian in [-5, 5]ⁿ, in its widths."""
    body = nsmc.Box(np.full(n, -5.0), np.full(n, 5.0))

    def log_density(x: jax.Array, widths: jax.Array) -> jax.Array:
        return -jnp.sum(((x - 1) / widths) ** 2) / 2

    def estimate(key: jax.Array, widths: jax.Array, **options: object) -> nsmc.Estimate:
        return nsmc.integrate(key, log_density, body, (widths,), log=True, **options)

    def log_value(widths: np.ndarray) -> float:
        inside = stats.norm.cdf(4 / widths) - stats.norm.cdf(-6 / widths)
        return np.log(math.sqrt(2 * np.pi) * widths * inside).sum()

    return Case.from_formula(estimate, np.linspace(0.1, 0.3, n), log_value)


def evidence(
    log_density: Callable[[jax.Array], jax.Array], n: int, half_width: float, log_value: float
) -> Case:
    body = nsmc.Box(np.full(n, -half_width), np.full(n, half_width))
    estimate = functools.partial(nsmc.integrate, fn=log_density, body=body, log=True)
    return Case.without_gradient(estimate, log_value)


def mixture(*peaks: tuple[float, float]) -> Callable[[jax.Array], jax.Array]:
    """The log of a sum of normal densities, each with one mean and width on every axis."""
    return lambda x: functools.reduce(jnp.logaddexp, [logpdf(x, *peak).sum() for peak in peaks])


def funnel(x: jax.Array) -> jax.Array:
    return logpdf(x[0]) + logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def student(n: int) -> Case:
    power = n / 2 + 1
    log_value = n / 2 * math.log(math.pi) - math.lgamma(power)
    return evidence(lambda x: -power * jnp.log1p(x @ x), n, np.inf, log_value)


def logistic_chain(n: int) -> Case:
    """Correlated logistic variables, whose scales span six decades."""
    scales = np.logspace(-3, 3, n)

    def log_density(x: jax.Array) -> jax.Array:
        z = x / scales - 50
        return jax.scipy.stats.logistic.logpdf(z - 0.7 * jnp.pad(z[:-1], (1, 0))).sum()

    return evidence(log_density, n, np.inf, np.log(scales).sum())
