"""Genz's families and a slanted jump over the unit cube, beside SciPy's `qmc_quad`.

It runs in float64 on one core. Cost is seconds times the mean of (estimate / truth - 1)². Both
sides get 65,536 points.
"""

import argparse
import itertools
import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from common import isolated, print_device, print_table, warm
from scipy import integrate, special, stats

import nsmc_jax as nsmc

Array = jax.Array | np.ndarray

POINTS, ESTIMATES = 2**16, 8  # the latter is `qmc_quad`'s default
# The sum of each family's rates, which sets its difficulty.
FAMILIES = {
    "oscillatory": 9.0,
    "product peak": 7.25,
    "corner peak": 1.85,
    "Gaussian": 7.03,
    "continuous": 20.4,
    "discontinuous": 4.3,
    "slanted jump": 1.0,
}


def integrand(x: Array, family: str, a: Array, u: Array, xp: ModuleType = jnp) -> Array:
    """Points lie along the last axis. `a` holds the rates, and `u` the shifts."""
    match family:
        case "oscillatory":
            return xp.cos(2 * math.pi * u[0] + x @ a)
        case "product peak":
            return 1 / xp.prod(a**-2 + (x - u) ** 2, axis=-1)
        case "corner peak":
            return (1 + x @ a) ** -(len(a) + 1)
        case "Gaussian":
            return xp.exp(-((x - u) ** 2) @ a**2)
        case "continuous":
            return xp.exp(-xp.abs(x - u) @ a)
        case "slanted jump":
            return xp.where(x @ a < u @ a, 1.0, 0.0)
    return xp.where((x[..., 0] > u[0]) | (x[..., 1] > u[1]), 0, xp.exp(x @ a))


def truth(family: str, a: np.ndarray, u: np.ndarray) -> float:
    match family:
        case "oscillatory":
            return math.cos(2 * math.pi * u[0] + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a)
        case "product peak":
            return np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
        case "corner peak":  # The power is a mixture of exponentials, each of which is a product.
            law = stats.gamma(len(a) + 1)
            return law.expect(lambda t: np.prod(special.exprel(-t * a)), epsabs=0, epsrel=1e-13)
        case "Gaussian":
            sides = special.erf(a * (1 - u)) + special.erf(a * u)
            return np.prod(math.sqrt(math.pi) / (2 * a) * sides)
        case "continuous":
            return np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a)
        case "slanted jump":  # The volume below a plane is an alternating sum over the corners.
            corners = np.array(list(itertools.product([0, 1], repeat=len(a))))
            terms = (-1.0) ** corners.sum(axis=1) * np.maximum(u @ a - corners @ a, 0) ** len(a)
            return math.fsum(terms) / (math.factorial(len(a)) * a.prod())
    return np.prod(np.expm1(a * np.r_[u[:2], np.ones(len(a) - 2)]) / a)


def row(family: str, n: int, seeds: int) -> list[str]:
    """Each seed draws a member of the family."""
    jax.config.update("jax_enable_x64", True)
    cube = nsmc.Box(np.zeros(n), np.ones(n))

    def fn(x: jax.Array, a: jax.Array, u: jax.Array) -> jax.Array:
        return integrand(x, family, a, u)

    def ours(seed: int, a: np.ndarray, u: np.ndarray) -> float:
        return float(nsmc.integrate(jax.random.key(seed), fn, cube, (a, u), num_samples=POINTS))

    def scipys(seed: int, a: np.ndarray, u: np.ndarray) -> float:
        options = {"n_points": POINTS // ESTIMATES, "qrng": stats.qmc.Sobol(n, seed=seed)}
        limits = np.zeros(n), np.ones(n)
        return integrate.qmc_quad(lambda x: integrand(x.T, family, a, u, np), *limits, **options)[0]

    runs = np.empty((2, seeds, 2))
    for seed, (side, estimate) in itertools.product(range(seeds), enumerate([ours, scipys])):
        a, u = np.random.default_rng(seed).uniform(0.1, 0.9, (2, n))
        a *= FAMILIES[family] / a.sum()
        value, time = warm(estimate, seed, a, u)
        runs[side, seed] = time, (value / truth(family, a, u) - 1) ** 2
    times, squares = runs.mean(axis=1).T
    cells = [f"{x:.2g}" for pair in zip(1e3 * times, squares**0.5, strict=True) for x in pair]
    mine, theirs = times * squares
    return [family, str(n), *cells, f"{theirs / mine:.2g}×"]


def rows(dims: list[int], seeds: int) -> None:
    header = ["Family", "n", "ms", "RMS error", "`qmc_quad`: ms", "RMS error", "Its cost over ours"]
    print_table(header, (row(family, n, seeds) for n in dims for family in FAMILIES))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 3, 5, 10])
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    print_device()
    isolated(rows, options.dims, options.seeds, cores=1)


if __name__ == "__main__":
    main()
