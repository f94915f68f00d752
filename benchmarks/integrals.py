"""Integrals beside vegas and qmc_quad, and Gaussian probabilities beside SciPy and OpenTURNS.

Peers return 0 where no point hits the body, so the error here is relative, not of the logarithm:
cost is seconds times the mean of (estimate / truth - 1)². Everything runs on one core.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from catalogue.halfspaces import simplex
from catalogue.integrals import ball_integral, simplex_integral
from common import isolated, print_device, print_table, warm
from scipy import integrate, stats

import nsmc_jax as nsmc

SEEDS, POINTS, RTOL = 30, 2**17, 0.01


def cost(estimate: Callable[[int], Any], truth: float) -> float:
    """Infinite for a method that finds nothing in most runs."""
    estimate(SEEDS)
    values, times = np.array([warm(lambda i: float(estimate(i)), i) for i in range(SEEDS)]).T
    return (
        math.inf
        if np.mean(values == 0) > 0.5
        else times.mean() * np.mean((values / truth - 1) ** 2)
    )


def cells(ours: float, *peers: float) -> list[str]:
    texts = [f"{x:.1e}" if x < math.inf else "returns 0" for x in (ours, *peers)]
    return [
        *texts,
        f"{float(f'{min(peers) / ours:.2g}'):g}×" if min(peers) < math.inf else "no contest",
    ]


def integral_row(name: str, n: int) -> list[Any]:
    """Of exp(x₁) over the unit ball, the standard simplex, or the shell between radii 0.9 and 1."""
    ball = nsmc.Ball(np.zeros(n), 1)
    if name == "simplex":
        body, lower = nsmc.Polytope(*simplex(n)[:2]), 0
        truth = simplex_integral(n, 1)
    else:
        hole, lower = 0.9 * (name == "shell"), -1
        body = nsmc.Difference(ball, nsmc.Ball(np.zeros(n), hole)) if hole else ball
        truth = ball_integral(n, 1, 1) - ball_integral(n, hole, 1)

    def masked(x: np.ndarray) -> np.ndarray:
        """Points are columns."""
        if name == "simplex":
            return np.exp(x[0]) * (x.sum(axis=0) <= 1)
        square = np.einsum("i...,i...->...", x, x)
        return np.exp(x[0]) * ((square <= 1) & (square >= hole**2))

    def fn(x: jax.Array) -> jax.Array:
        return jnp.exp(x[0])

    def ours(seed: int) -> nsmc.Estimate:
        return nsmc.integrate(jax.random.key(seed), fn, body, rtol=RTOL)

    def by_vegas(seed: int) -> float:
        import vegas

        rng = np.random.default_rng(seed)
        integrator = vegas.Integrator([[lower, 1]] * n, ran_array_generator=rng.random)
        batched = vegas.rbatchintegrand(masked)
        integrator(batched, nitn=6, neval=POINTS // 16)
        return integrator(batched, nitn=1, neval=POINTS * 5 // 8, adapt=False).mean

    def by_qmc(seed: int) -> float:
        qrng = stats.qmc.Sobol(n, seed=seed)
        limits = np.full(n, lower), np.ones(n)
        return integrate.qmc_quad(masked, *limits, n_points=POINTS // 8, qrng=qrng).integral

    return [name, n, *cells(*(cost(method, truth) for method in (ours, by_vegas, by_qmc)))]


def gaussian_row(name: str, n: int) -> list[Any]:
    """All correlations are 1/2 for the boxes, and 0 for the ball, which is off the mean."""
    import openturns as ot

    mean, cov = np.zeros(n), (np.eye(n) + 1) / 2
    xs = [f"x{i}" for i in range(n)]
    if name == "ball":
        mean, cov = np.full(n, n**-0.5), np.eye(n)
        body, truth = nsmc.Ball(np.zeros(n), n**0.5), stats.ncx2.cdf(n, n, 1)
        level = " + ".join(f"{x}^2" for x in xs) + f" - {n}"
    else:
        lower, upper = (-np.inf, 0.0) if name == "orthant" else (-1.0, 2.0)
        body = nsmc.Box(np.full(n, lower), np.full(n, upper))
        # Given their common factor z, the coordinates are independent.
        ends = np.array([lower, upper]) * 2**0.5
        truth = stats.norm.expect(lambda z: np.diff(stats.norm.cdf(ends - z))[0] ** n)
        sides = [f"{x} - {upper}" for x in xs] + [f"{lower} - {x}" for x in xs if lower > -np.inf]
        level = f"max({', '.join(sides)})"

    def ours(seed: int) -> nsmc.Estimate:
        return nsmc.gaussian_probability(jax.random.key(seed), body, mean, cov, rtol=RTOL)

    def by_scipy(seed: int) -> float:
        law = stats.multivariate_normal(mean, cov, seed=seed, abseps=1e-4)
        return law.cdf(np.full(n, upper), lower_limit=np.full(n, lower))

    def by_openturns(seed: int) -> float:
        ot.RandomGenerator.SetSeed(seed)
        point = ot.RandomVector(ot.Normal(mean, ot.CovarianceMatrix(cov)))
        output = ot.CompositeRandomVector(ot.SymbolicFunction(xs, [level]), point)
        sampler = ot.DirectionalSampling(ot.ThresholdEvent(output, ot.Less(), 1e-9))
        sampler.setMaximumOuterSampling(1000)
        sampler.setMaximumCoefficientOfVariation(0)
        sampler.run()
        return sampler.getResult().getProbabilityEstimate()

    peers = [by_openturns] if name == "ball" else [by_scipy, by_openturns]
    row = cells(*(cost(method, truth) for method in (ours, *peers)))
    return [name, n, row[0], *["boxes only"] * (name == "ball"), *row[1:]]


def quietly(row: Callable[[str, int], list[Any]], name: str, n: int) -> list[Any]:
    """The peers warn of zeros and of sample sizes; this library's own warnings still show."""
    warnings.simplefilter("ignore")
    warnings.simplefilter("default", nsmc.EstimateWarning)
    return row(name, n)


def main() -> None:
    print_device()
    lead = "Best peer's cost over ours"
    print_table(
        ["Body", "n", "Cost", "vegas", "`qmc_quad`", lead],
        (
            isolated(quietly, integral_row, name, n, cores=1)
            for name in ("ball", "simplex", "shell")
            for n in (5, 10, 20, 50)
        ),
    )
    print_table(
        ["Body", "n", "Cost", "SciPy", "OpenTURNS", lead],
        (
            isolated(quietly, gaussian_row, name, n, cores=1)
            for name in ("orthant", "box", "ball")
            for n in (5, 20)
        ),
    )


if __name__ == "__main__":
    main()
