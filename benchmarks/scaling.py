"""Cost against dimension and facets, with plots, and time and memory against the samples."""

import argparse
from collections.abc import Iterator
from typing import Any

import contenders
import jax
from bodies import Case, cube, polygons, simplex
from common import IMAGES, Cost, isolated, peak_megabytes, print_device, print_table, seconds
from matplotlib.figure import Figure

import nsmc_jax as nsmc

SWEEPS = {
    "simplex": ("dimension of the simplex", {n: simplex(n) for n in (5, 10, 20, 50, 100)}),
    "polygons": ("facets, in 20 dimensions", {10 * k: polygons(20, k) for k in (4, 12, 40, 120)}),
}
METHODS = {"Independent": (nsmc.Independent(), 2**20), "Annealed": (nsmc.Annealed(), 2**13)}


def fixed_budget(case: Case, method: Any, count: int) -> tuple[float, float]:
    key, body = jax.random.key(0), nsmc.Polytope(case.A, case.b)
    time = seconds(lambda: nsmc.volume(key, body, method=method, num_samples=count))
    return time, peak_megabytes()


def tenfold() -> Iterator[list[str]]:
    for name, (method, count) in METHODS.items():
        few, many = polygons(20, 40), polygons(20, 400)
        base = isolated(fixed_budget, few, method, count // 4, cores=1)
        changes = {"400 to 4,000 facets": (many, count // 4)}
        changes[f"{count // 4:,} to {10 * count // 4:,} samples"] = few, 10 * count // 4
        for change, (case, samples) in changes.items():
            time, memory = isolated(fixed_budget, case, method, samples, cores=1)
            yield [name, change, f"{time / base[0]:.1f}×", f"{base[1]:.0f} to {memory:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", help="a command, as in polytopes.py")
    parser.add_argument("--peer-name", default="peer", help="for the plots")
    parser.add_argument("--seeds", type=int, default=30)
    options = parser.parse_args()
    print_device()

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, (family, (label, cases)) in zip(figure.subplots(1, 2), SWEEPS.items(), strict=True):
        costs: dict[str, list[Cost]] = {
            "nsmc_jax": [
                isolated(contenders.ours, case, options.seeds, cores=1)[0]
                for case in cases.values()
            ]
        }
        if options.peer:
            costs[options.peer_name] = [
                contenders.external(options.peer, f"{family}{size}", case, options.seeds)
                for size, case in cases.items()
            ]
        print_table(
            [label, *(f"{name}: {x}" for name in costs for x in ("s", "RMS error", "cost"))],
            (
                [size, *(cell for cost in row for cell in cost.cells())]
                for size, *row in zip(cases, *costs.values(), strict=True)
            ),
        )
        for name, curve in costs.items():
            axes.loglog(list(cases), [cost.cost for cost in curve], "o-", label=name)
        axes.set_xticks(list(cases), map(str, cases))
        axes.set_xticks([], minor=True)
        axes.set(xlabel=label, ylabel="cost: seconds × mean squared error")
        axes.grid(alpha=0.3)
        axes.legend()
    figure.savefig(IMAGES / "scaling.png", dpi=90)

    small = {"5-simplex": simplex(5), "5-cube": cube(5), "8-cube": cube(8)}
    print_table(
        ["Body", "Qhull: s", "`polytope`: cost"],
        (
            [name, contenders.qhull(case), contenders.polytope(case, options.seeds)]
            for name, case in small.items()
        ),
    )
    print_table(["Method", "Change", "Time", "Peak MB"], tenfold())


if __name__ == "__main__":
    main()
