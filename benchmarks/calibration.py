"""How often the error bar covers the truth, with no options, over 100 seeds on each body."""

import argparse
import math
import warnings
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from bodies import Case, birkhoff10, cube, polygons, product, rotation, simplex
from common import print_device, print_table

import nsmc_jax as nsmc
from nsmc_jax._core.arrays import log_ball_volume


def log_lp_ball(n: int, p: float) -> float:
    return n * (math.log(2) + math.lgamma(1 + 1 / p)) - math.lgamma(1 + n / p)


def torus(x: jax.Array) -> jax.Array:
    return (jnp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 0.25


def in_simplex(x: jax.Array) -> jax.Array:
    return (x >= 0).all() & (x.sum() <= 1)


def bodies() -> dict[str, tuple[nsmc.Body, float]]:
    def polytope(case: Case) -> tuple[nsmc.Body, float]:
        return nsmc.Polytope(case.A, case.b), case.log_volume

    axes = np.geomspace(0.1, 10, 30)
    return {
        "Triangle": polytope(simplex(2)),
        "Torus, general `LevelSet`": (
            nsmc.LevelSet(torus, 3, geometry="general", bound=3),
            math.log(math.pi**2),
        ),
        "l0.5 `LpBall`": (nsmc.LpBall(np.zeros(5), 1, 0.5), log_lp_ball(5, 0.5)),
        "Simplex, `Membership`": (
            nsmc.Membership(in_simplex, 8, center=np.full(8, 0.02), geometry="convex"),
            simplex(8).log_volume,
        ),
        "Product of two simplices": polytope(product(simplex(5), simplex(5))),
        "Cube": polytope(cube(20)),
        "Simplex": polytope(simplex(20)),
        "Product of 12-gons": polytope(polygons(24, 12)),
        "Ellipsoid, `LevelSet`": (
            nsmc.LevelSet(lambda x: jnp.sum((x / axes) ** 2) - 1, 30, geometry="convex"),
            log_ball_volume(30),
        ),
        "l1 ball, `LevelSet`": (
            nsmc.LevelSet(lambda x: jnp.abs(x).sum() - 1, 30),
            log_lp_ball(30, 1),
        ),
        "Birkhoff B10": polytope(birkhoff10()),
        "Skewed cube": polytope(cube(100).mapped(rotation(100) * np.geomspace(1, 100, 100))),
        "Large simplex": polytope(simplex(100)),
    }


def rows(seeds: int) -> Iterator[list[object]]:
    for name, (body, truth) in bodies().items():
        runs = [nsmc.volume(jax.random.key(seed), body) for seed in range(seeds)]
        runs = [run for run in runs if run.ok]
        errors = np.array([run.rel_stderr for run in runs])
        scores = np.abs(np.array([run.log_value for run in runs], float) - truth) / errors
        covered = [low <= truth <= high for low, high in (run.log_interval() for run in runs)]
        yield [
            name,
            body.dim,
            f"{len(runs)}/{seeds}",
            f"{100 * np.median(errors):.2g}%",
            f"{np.mean(covered):.0%}",
            f"{scores.max(initial=0):.1f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    warnings.simplefilter("ignore", nsmc.EstimateWarning)
    print_device()
    header = ["Body", "n", "Ok", "Median error bar", "95% interval covers", "Worst miss, in σ"]
    print_table(header, rows(parser.parse_args().seeds))


if __name__ == "__main__":
    main()
