"""Evidences to 5% on one core: the first call, later calls, and how often the error bar covers.

Each problem runs in a new process. `functions.py peaks` sets peaks beside BlackJAX.
"""

import argparse
import statistics
import warnings

import jax
import numpy as np
from common import isolated, print_device, print_table, release, timed, warm
from function_cases import FUNCTIONS

RTOL = 0.05
NAMES = ["Peak, 10-D", "Own units, 30-D", "Unlike peaks, 12-D", "Funnel, 10-D"]


def first_call(name: str) -> float:
    warnings.simplefilter("ignore")
    return timed(lambda: FUNCTIONS[name].run(jax.random.key(0), rtol=RTOL))[1]


def row(name: str, seeds: int) -> list[str]:
    first, (_, run, truth, _) = first_call(name), FUNCTIONS[name]
    calls = [warm(lambda i: run(jax.random.key(i), rtol=RTOL), seed) for seed in range(seeds)]
    runs = [found for found, _ in calls if found.ok]
    ratios = np.exp([float(found.log_value) - truth for found in runs])
    covered = [low <= truth <= high for low, high in (found.log_interval() for found in runs)]
    return [
        name,
        f"{first:.1f}",
        f"{statistics.median(time for _, time in calls):.2f}",
        f"{len(runs)}/{seeds}",
        f"{np.median([found.rel_stderr for found in runs]):.2%}",
        f"{np.mean(covered):.0%}",
        f"{ratios.mean() - 1:+.2%} ± {ratios.std() / len(runs) ** 0.5:.2%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the rows to run, of those in function_cases.py")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--release", action="store_true", help="also its first call, at length")
    options = parser.parse_args()

    def cells(name: str) -> list[str]:
        found = isolated(row, name, options.seeds, cores=1)
        if options.release:
            with release():
                found.append(f"{isolated(first_call, name, cores=1):.1f}")
        return found

    print_device()
    header = ["Problem", "First call, s", "Later, s", "Ok", "Error bar", "95% covers", "Bias"]
    header += ["Last release's first call, s"] * options.release
    print_table(header, map(cells, options.names or NAMES))


if __name__ == "__main__":
    main()
