"""How often the error bar covers the truth, with no options, over 100 seeds on each problem."""

import argparse
import functools
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from bodies import Case, birkhoff10, cube, polygons, product, rotation, simplex
from common import print_device, print_table
from function_cases import FUNCTIONS, Problem, log_lp_ball

import nsmc_jax as nsmc
from nsmc_jax._core.arrays import log_ball_volume

CALIBRATED = ["l1 ball, 40-D", "l4 ball, 100-D", "Bent ball, 30-D", "Peak, 10-D", "Two peaks, 10-D"]
CALIBRATED += ["Student tail, 10-D", "Half-space, 100-D", "Parabola, 100-D", "Orthant, 20-D"]
CALIBRATED += ["Funnel, 10-D"]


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


def areas() -> dict[str, Problem]:
    def of(body: nsmc.Body, area: float) -> Problem:
        return Problem(body.dim, functools.partial(nsmc.surface_area, body=body), math.log(area))

    ring = nsmc.LevelSet(torus, 3, geometry="general", bound=3, resolution=64)
    pair = nsmc.Union(nsmc.Ball([0, 0, 0], 1), nsmc.Ball([1, 0, 0], 1))
    return {
        "Area of a simplex": of(nsmc.Polytope(*simplex(25)[:2]), 30 / math.factorial(24)),
        "Area of a torus": of(ring, 4 * math.pi**2),
        "Area of two balls": of(pair, 6 * math.pi),
    }


def problems() -> dict[str, Problem]:
    volumes = {
        name: Problem(body.dim, functools.partial(nsmc.volume, body=body), truth)
        for name, (body, truth) in bodies().items()
    }
    # Uniform directions barely suffice here, so the error bar rests on the fit of their tail.
    forced = functools.partial(
        nsmc.volume,
        body=nsmc.LpBall(np.zeros(32), 1, 1),
        method=nsmc.Independent(),
        num_samples=2**19,
    )
    volumes["l1 ball, `Independent`"] = Problem(32, forced, log_lp_ball(32, 1))
    return volumes | areas() | {name: FUNCTIONS[name] for name in CALIBRATED}


def row(name: str, seeds: int) -> list[object]:
    problem = problems()[name]
    with warnings.catch_warnings(action="ignore", category=nsmc.EstimateWarning):
        runs = [problem.run(jax.random.key(seed)) for seed in range(seeds)]
    runs, truth = [run for run in runs if run.ok], problem.log_truth
    errors = np.array([run.rel_stderr for run in runs])
    scores = np.abs(np.array([run.log_value for run in runs], float) - truth) / errors
    covered = [low <= truth <= high for low, high in (run.log_interval() for run in runs)]
    return [
        name,
        problem.dim,
        f"{len(runs)}/{seeds}",
        f"{100 * np.median(errors):.2g}%",
        f"{np.mean(covered):.0%}",
        f"{scores.max(initial=0):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the rows to run; by default all")
    parser.add_argument("--seeds", type=int, default=100)
    options = parser.parse_args()
    print_device()
    header = ["Problem", "n", "Ok", "Median error bar", "95% interval covers", "Worst miss, in σ"]
    print_table(header, (row(name, options.seeds) for name in options.names or problems()))


if __name__ == "__main__":
    main()
