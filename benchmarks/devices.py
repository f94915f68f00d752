"""The same estimates on JAX's default device and on the CPU, side by side.

Blocks are wider on an accelerator, so it may overshoot the tolerance. Cost, which is seconds times
the squared error bar, allows for that.
"""

import functools
import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from bodies import birkhoff10, cube, random50, simplex
from common import Cost, isolated, print_device, print_table, timed, warm
from function_cases import FUNCTIONS

import nsmc_jax as nsmc

RTOL, SEEDS = 0.02, 3


def problems() -> dict[str, Callable[[jax.Array], nsmc.Estimate]]:
    def volume(key: jax.Array, body: nsmc.Body) -> tuple[jax.Array, nsmc.Estimate]:
        found = nsmc.volume(key, body, rtol=RTOL)
        return found.log_value, found

    def with_gradient(key: jax.Array) -> nsmc.Estimate:
        return jax.grad(volume, 1, has_aux=True)(key, nsmc.Polytope(*cube(50)[:2]))[1]

    cases = {"100-simplex": simplex(100), "Birkhoff B10": birkhoff10(), "300 facets": random50()}
    runs: dict[str, Any] = {
        name: functools.partial(nsmc.volume, body=nsmc.Polytope(*case[:2]))
        for name, case in cases.items()
    }
    runs |= {x: FUNCTIONS[x].run for x in ("l4 ball, 100-D", "Peak, 10-D", "Half-space, 100-D")}
    runs = {name: functools.partial(run, rtol=RTOL) for name, run in runs.items()}
    return runs | {"50-cube, with gradient": with_gradient}


def measure() -> dict[str, tuple[float, Cost]]:
    """For each problem, the first call's seconds and the cost of later ones."""
    found = {}
    for name, run in problems().items():
        first = timed(run, jax.random.key(SEEDS))[1]
        runs = [warm(run, jax.random.key(seed)) for seed in range(SEEDS)]
        seconds, error = np.mean([(time, float(x.rel_stderr)) for x, time in runs], axis=0)
        found[name] = first, Cost(seconds, error)
    return found


def main() -> None:
    print_device()
    with mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"):
        sides = {"CPU": isolated(measure)}
    if (backend := isolated(jax.default_backend)) == "cpu":
        print("JAX finds no accelerator, so there is only the CPU's side.\n")
    else:
        sides[backend.upper()] = isolated(measure)

    def row(name: str) -> list[str]:
        firsts, costs = zip(*(side[name] for side in sides.values()), strict=True)
        cells = [
            x for t, cost in zip(firsts, costs, strict=True) for x in (f"{t:.1f}", *cost.cells())
        ]
        return [name, *cells, *(f"{costs[0].cost / cost.cost:.3g}×" for cost in costs[1:])]

    header = [x for side in sides for x in (f"{side}: first call, s", "s", "Error bar", "Cost")]
    print_table(["Problem", *header, *["Lead"] * (len(sides) - 1)], map(row, sides["CPU"]))


if __name__ == "__main__":
    main()
