"""A jitted gradient step with a plan, beside the same step with no options, on one core.

python benchmarks/plans.py [NAME ...]

Each side runs in a new process. Cost is seconds times the squared relative error of the gradient.
"""

import argparse
import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from catalogue import integrals, probabilities, volumes
from catalogue.halfspaces import polygons
from catalogue.problem import Case
from common import isolated, print_device, print_table, timed

import nsmc_jax as nsmc

FEWEST, MOST, PATIENCE = 8, 64, 5  # steps, and the seconds after which no more are taken
CASES: dict[str, Callable[[], Case]] = {
    "moments-3": integrals.inertia,
    "level-set-14": partial(volumes.lp_axes, 14, 4),
    "polytope-24": partial(volumes.offsets, polygons, 24, 5),
    "evidence-10": partial(integrals.peak, 10),
    "series-system-21": partial(probabilities.series_system, 20),
}


class Side(NamedTuple):
    tuning: float
    compiling: float  # the first step, less a later one
    seconds: float
    error: float

    @property
    def cost(self) -> float:
        return self.seconds * self.error**2


def measure(name: str, planned: bool) -> Side:
    case, tuning = CASES[name](), 0.0
    params = jnp.asarray(case.params, float)
    if planned:
        plan, tuning = timed(nsmc.tune, case.estimate, jax.random.key(MOST + 1), params)
        case = case.with_options(method=plan)
    step = case.transformed("jit")
    _, first = timed(step, jax.random.key(MOST), params)
    times, errors = [], []
    while len(times) < FEWEST or (len(times) < MOST and sum(times) < PATIENCE):
        (result, gradient), seconds = timed(step, jax.random.key(len(times)), params)
        assert not planned or result.status == 0, nsmc.Status(int(result.status))
        times.append(seconds)
        errors.append(np.linalg.norm(gradient - case.gradient) / np.linalg.norm(case.gradient))
    later = statistics.mean(times)
    return Side(tuning, first - later, later, float(np.sqrt(np.mean(np.square(errors)))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    print_device()

    def row(name: str) -> list[str]:
        plain, planned = (isolated(measure, name, x, cores=1) for x in (False, True))
        cells = *plain[1:], *planned, plain.cost / planned.cost
        return [name, *(f"{x:.3g}" for x in cells)]

    side = ["compiling, s", "step, s", "error"]
    header = ["Problem", "No plan: " + side[0], *side[1:], "Tuning, s", *side, "Saving in cost"]
    print_table(header, map(row, parser.parse_args().names or CASES))


if __name__ == "__main__":
    main()
