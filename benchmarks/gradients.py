"""Gradients of ln V with no options: their cost beside the last release, and their error bars.

Cost is seconds on one core times the squared error, which is relative and in norm.
"""

import argparse
import statistics
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from bodies import Case, cube, polygons, simplex
from common import Cost, isolated, print_device, print_table, release, warm
from scipy.spatial import ConvexHull

import nsmc_jax as nsmc


class Problem(NamedTuple):
    make: Callable[[Any], nsmc.Body]
    params: np.ndarray
    truth: Any

    def fn(self, key: jax.Array, params: Any, **options: Any) -> jax.Array:
        return nsmc.volume(key, self.make(params), **options).log_value


def offsets(case: Case) -> Problem:
    """For a body whose facets all respond alike; scaling fixes their sum."""
    return Problem(lambda b: nsmc.Polytope(case.A, b), case.b, case.A.shape[1] / case.b.sum())


def hull(count: int, n: int) -> Problem:
    """The truth is that of Qhull's simplices, each a cone over the centroid."""
    points = np.random.default_rng(0).normal(size=(count, n))
    facets = ConvexHull(points).simplices
    cones, truth = points[facets] - points.mean(axis=0), np.zeros_like(points)
    volumes = np.abs(np.linalg.det(cones))
    np.add.at(truth, facets, np.linalg.inv(cones).swapaxes(1, 2) * volumes[:, None, None])
    return Problem(nsmc.ConvexHull, points, truth / volumes.sum())


def axes(n: int, p: int) -> Problem:
    def make(axes: Any) -> nsmc.Body:
        return nsmc.LevelSet(lambda x: jnp.sum(jnp.abs(x / axes) ** p) - 1, n)

    return Problem(make, np.linspace(1, 2, n), 1 / np.linspace(1, 2, n))


def torus(radii: Any) -> nsmc.Body:
    def level(x: jax.Array) -> jax.Array:
        return (jnp.hypot(x[0], x[1]) - radii[0]) ** 2 + x[2] ** 2 - radii[1] ** 2

    return nsmc.LevelSet(level, 3, geometry="general", bound=3, resolution=64)


PROBLEMS = {
    "22-cube, offsets": lambda: offsets(cube(22)),
    "50-simplex, offsets": lambda: offsets(simplex(50)),
    "Product of 12-gons, 24-D, offsets": lambda: offsets(polygons(24, 12)),
    "Hull of 30 points, 8-D": lambda: hull(30, 8),
    "l1 ball, 24-D, axes": lambda: axes(24, 1),
    "l4 ball, 100-D, axes": lambda: axes(100, 4),
}
CALIBRATED = {
    "8-cube, offsets": lambda: offsets(cube(8)),
    "Hull of 8 points, 3-D": lambda: hull(8, 3),
    "l3 ball, 6-D, axes": lambda: axes(6, 3),
    "Torus, radii": lambda: Problem(torus, np.array([2, 0.5]), np.array([0.5, 4])),
}


def cost(name: str, seeds: int) -> Cost:
    problem = PROBLEMS[name]()
    differentiate, truth = jax.grad(problem.fn, 1), problem.truth + 0 * problem.params

    def miss(seed: int) -> float:
        found = differentiate(jax.random.key(seed), problem.params)
        return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))

    return Cost.of([warm(miss, seed) for seed in range(seeds)], 0)


def costs(seeds: int) -> None:
    leads = []

    def row(name: str) -> list[str]:
        now = isolated(cost, name, seeds, cores=1)
        with release():
            then = isolated(cost, name, seeds, cores=1)
        leads.append(then.cost / now.cost)
        return [name, *now.cells(), *then.cells(), f"{leads[-1]:.3g}×"]

    side = ["RMS error", "Cost"]
    print_table(["Gradient", "s", *side, "Last release: s", *side, "Lead"], map(row, PROBLEMS))
    print(f"Geometric mean: {statistics.geometric_mean(leads):.3g}×\n")


def coverage(name: str, seeds: int) -> list[str]:
    """Of `nsmc.gradient`, around estimates from 2,048 directions."""
    problem = CALIBRATED[name]()
    fn = jax.jit(lambda *args: problem.fn(*args, num_samples=2048, method=nsmc.Independent()))
    with warnings.catch_warnings(action="ignore", category=nsmc.EstimateWarning):
        runs = [nsmc.gradient(jax.random.key(seed), fn, problem.params) for seed in range(seeds)]
    scores = np.abs([(run.value - problem.truth) / run.stderr for run in runs if run.ok])
    return [name, f"{len(scores)}/{seeds}", f"{np.mean(scores < 1.96):.0%}", f"{scores.max():.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help="of cost and bars")
    tables = parser.parse_args().tables or ["cost", "bars"]
    print_device()
    if "cost" in tables:
        costs(seeds=6)
    if "bars" in tables:
        header = ["Gradient", "Ok", "Components within 1.96 σ", "Worst miss, in σ"]
        print_table(header, (coverage(name, seeds=40) for name in CALIBRATED))


if __name__ == "__main__":
    main()
