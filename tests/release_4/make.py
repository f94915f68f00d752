"""Records the fourth release, version 0.4.0. Never run it with a later version to mend a test.

With that version and its `benchmarks` folder first on PYTHONPATH, and JAX 0.10, run from the tests
folder:

    python -m release_4.make
"""

from pathlib import Path

import jax
import jax.numpy as jnp
from catalogue import PROBLEMS
from release_1 import make as first
from release_2 import cases

import nsmc_jax as nsmc

# Problems of the catalogue, whose plans hold each method's own arrays.
PLANNED = [
    "level-set-3",
    "integral-ball-10",
    "torus-3",
    "union-3",
    "integral-box-3",
    "integral-peak-10",
    "gaussian-orthant-20",
    "gaussian-series-21",
    "simplex-20",
    "simplex-level-set-16",
    "large-level-set-100",
]


def plan_for(name):
    case = PROBLEMS[name].build()
    return nsmc.tune(case.estimate, jax.random.key(0), jnp.asarray(case.params, float))


def main():
    folder = Path(__file__).parent
    polygon = nsmc.Polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
    first.write_pickles(folder, {"polygon": polygon} | {name: plan_for(name) for name in PLANNED})
    first.write_release(folder, cases, first.estimates(), plans=PLANNED)


if __name__ == "__main__":
    main()
