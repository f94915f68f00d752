"""Times, memory, errors and the coverage of error bars, over many seeds.

Each case of the catalogue runs in a new process on one core, with no cache on disk. Name a table,
or any cases. Errors are those of the logarithm, and of its gradient relative and in norm. Coverage,
the worst miss and the bias are over the runs that were ok.
"""

import argparse
import itertools
import statistics
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from catalogue.further import CASES
from catalogue.problem import Transform
from common import isolated, peak_megabytes, print_device, print_table, timed, warm

import nsmc_jax as nsmc

NORMAL_95 = 1.96
BAR_DIRECTIONS = 2048  # few, so that `nsmc.gradient` has to average


class Table(NamedTuple):
    """`kind` is "values", "gradients" (with values, in one call) or "bars" of `nsmc.gradient`."""

    names: str
    seeds: int
    kind: str = "values"
    transform: Transform = "eager"
    rtol: float | None = None


TABLES = {
    "calibration": Table(
        "simplex-2 torus-3 half-norm-ball-5 membership-8 two-simplices-10 cube-20 simplex-20"
        " dodecagons-24 ellipsoid-30 l1-ball-30 birkhoff-81 skewed-cube-100 simplex-100"
        " l1-ball-by-rays-32 area-simplex-25 area-torus-3 area-two-balls-3 l1-ball-40 l4-ball-100"
        " bent-ball-30 peak-10 two-peaks-10 student-10 half-space-100 parabola-100 far-orthant-20"
        " funnel-10",
        100,
    ),
    "gradient-calibration": Table(
        "pipe-3 far-cavity-3 foil-3 hollow-box-3 area-rounded-box-3 area-coin-3 area-tube-3"
        " area-spheroid-3 area-box-3 area-100-atoms",
        24,
        "gradients",
        "jit",
    ),
    "evidences": Table("peak-10 unlike-peaks-12 funnel-10 logistic-chain-30", 100, rtol=0.05),
    "gradients": Table(
        "cube-22 simplex-50 dodecagons-24 hull-8 l1-level-set-24 level-set-100", 6, "gradients"
    ),
    "gradient-bars": Table("cube-8 small-hull-3 l3-level-set-6 torus-3", 40, "bars"),
    "batches": Table(
        "100-rectangles 10000-rectangles 200-quadrants 10000-quadrants 4-superquadric-overlaps",
        3,
        "gradients",
        "jit-vmap",
    ),
    "large-polytopes": Table("cube-500 cube-1000 birkhoff-196 hull-20", 1, rtol=0.1),
    "large-level-sets": Table("l4-ball-1000 l3-ball-10000 ellipsoid-100000", 1, rtol=0.25),
}


def values(name: str, table: Table) -> dict[str, str]:
    case = CASES[name]()
    options = {} if table.rtol is None else {"rtol": table.rtol}
    calls = [timed(lambda: case.run(0, **options))]
    calls += [warm(lambda i: case.run(i, **options), seed) for seed in range(1, table.seeds)]
    runs, seconds = zip(*calls, strict=True)
    cells = timings(seconds) | {"First estimate": str(runs[0])}
    runs = [run for run in runs if run.ok]
    cells["Ok"] = f"{len(runs)}/{table.seeds}"
    if not runs:
        return cells | dict.fromkeys(["Error bar", "95% covers", "Worst miss, in σ", "Bias"], "")
    errors = np.array([run.log_value for run in runs], float) - case.log_value
    bars, ratios = np.array([run.rel_stderr for run in runs]), np.exp(errors)
    covered = [low <= case.log_value <= high for low, high in (x.log_interval() for x in runs)]
    return cells | {
        "Error bar": f"{100 * np.median(bars):.2g}%",
        "95% covers": f"{np.mean(covered):.0%}",
        "Worst miss, in σ": f"{np.max(np.abs(errors) / bars):.1f}",
        "Bias": f"{ratios.mean() - 1:+.2%} ± {np.sqrt(np.sum(bars**2)) / len(runs):.2%}",
    }


def gradients(name: str, table: Table) -> dict[str, str]:
    """A case without a true gradient gives its value alone."""
    case = CASES[name]()
    case = case if table.rtol is None else case.with_options(rtol=table.rtol)
    step, params = case.transformed(table.transform), jnp.asarray(case.params, float)
    calls = [timed(step, jax.random.key(0), params)]
    calls += [warm(step, jax.random.key(seed), params) for seed in range(1, table.seeds)]
    outputs, seconds = zip(*calls, strict=True)
    errors = np.array([result.log_value for result, _ in outputs], float) - case.log_value
    cells = timings(seconds) | {"Ok": f"{sum(x.status == 0 for x, _ in outputs)}/{table.seeds}"}
    cells["RMS error of value"] = f"{np.sqrt(np.mean(errors**2)):.1e}"
    if case.gradient is None:
        return cells | dict.fromkeys(["Of gradient", "Of its mean", "By chance", "Its cost"], "")
    misses = (np.array([x for _, x in outputs]) - case.gradient) / np.linalg.norm(case.gradient)
    mean_square = np.sum(misses**2) / len(misses)
    return cells | {
        "Of gradient": f"{mean_square**0.5:.1e}",
        "Of its mean": f"{np.linalg.norm(misses.mean(axis=0)):.1e}",
        "By chance": f"{np.linalg.norm(misses.std(axis=0, ddof=1)) / len(misses) ** 0.5:.1e}",
        "Its cost": f"{statistics.median(seconds[1:] or seconds) * mean_square:.1e}",
    }


def bars(name: str, table: Table) -> dict[str, str]:
    case = CASES[name]().with_options(num_samples=BAR_DIRECTIONS, method=nsmc.Independent())
    fn = jax.jit(lambda key, params: case.estimate(key, params).log_value)
    runs = [nsmc.gradient(jax.random.key(seed), fn, case.params) for seed in range(table.seeds)]
    # A point inside a hull has no gradient, and no error.
    scores = [np.abs(x.value - case.gradient) / np.maximum(x.stderr, 1e-12) for x in runs if x.ok]
    return {
        "Ok": f"{len(scores)}/{table.seeds}",
        "Components within 1.96 σ": f"{np.mean(np.less(scores, NORMAL_95)):.0%}" if scores else "",
        "Worst miss, in σ": f"{np.max(scores):.1f}" if scores else "",
    }


def timings(seconds: tuple[float, ...]) -> dict[str, str]:
    later = f"{statistics.median(seconds[1:]):.3g}" if seconds[1:] else ""
    return {"First, s": f"{seconds[0]:.1f}", "Later, s": later, "MB": f"{peak_megabytes():.0f}"}


def row(name: str, table: Table) -> dict[str, str]:
    warnings.simplefilter("ignore", nsmc.EstimateWarning)
    measure = {"values": values, "gradients": gradients, "bars": bars}[table.kind]
    return {"Case": name} | measure(name, table)


def print_rows(table: Table) -> None:
    rows = (isolated(row, name, table, cores=1) for name in table.names.split())
    first = next(rows)
    print_table(list(first), (list(x.values()) for x in itertools.chain([first], rows)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("names", nargs="*", help="cases to run in place of the table's own")
    parser.add_argument("--seeds", type=int, help="in place of the table's own number")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"no case {min(unknown)}; choose from {', '.join(CASES)}")
    table = TABLES[options.table]
    names, seeds = " ".join(options.names) or table.names, options.seeds or table.seeds
    print_device()
    print_rows(table._replace(names=names, seeds=seeds))


if __name__ == "__main__":
    main()
