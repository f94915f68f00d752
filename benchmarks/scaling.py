"""Cost against dimension and facets, with plots, and time and memory against the samples."""

import argparse
import statistics
from collections.abc import Iterator

import jax
import polytopes
from catalogue.halfspaces import Halfspaces, cube, polygons, simplex
from common import IMAGES, Cost, isolated, peak_megabytes, print_device, print_table, timed
from matplotlib.figure import Figure

import nsmc_jax as nsmc

SWEEPS = {
    "simplex": ("dimension of the simplex", {n: simplex(n) for n in (5, 10, 20, 50, 100)}),
    "polygons": ("facets, in 20 dimensions", {10 * k: polygons(20, k) for k in (4, 12, 40, 120)}),
}
METHODS = {"Independent": (nsmc.Independent(), 2**18), "Annealed": (nsmc.Annealed(), 2**11)}


def fixed_budget(method: nsmc.Independent | nsmc.Annealed, case: Halfspaces, count: int) -> float:
    key, body = jax.random.key(0), nsmc.Polytope(case.A, case.b)
    return timed(lambda: nsmc.volume(key, body, method=method, num_samples=count))[1]


def memory(method: nsmc.Independent | nsmc.Annealed, case: Halfspaces, count: int) -> float:
    fixed_budget(method, case, count)
    return peak_megabytes()


def slowdown(
    method: nsmc.Independent | nsmc.Annealed,
    small: tuple[Halfspaces, int],
    large: tuple[Halfspaces, int],
) -> float:
    """The median of runs in turn, since a machine's speed drifts. The first compiles."""
    ratios = [fixed_budget(method, *large) / fixed_budget(method, *small) for _ in range(6)]
    return statistics.median(ratios[1:])


def tenfold() -> Iterator[list[str]]:
    for name, (method, count) in METHODS.items():
        base = polygons(20, 40), count
        changes = {"400 to 4,000 facets": (polygons(20, 400), count)}
        changes[f"{count:,} to {10 * count:,} samples"] = base[0], 10 * count
        before = isolated(memory, method, *base, cores=1)
        for change, large in changes.items():
            ratio = isolated(slowdown, method, base, large, cores=1)
            after = isolated(memory, method, *large, cores=1)
            yield [name, change, f"{ratio:.1f}×", f"{before:.0f} to {after:.0f}"]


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
                isolated(polytopes.ours, case, options.seeds, cores=1)[0] for case in cases.values()
            ]
        }
        if options.peer:
            costs[options.peer_name] = [
                polytopes.external(options.peer, f"{family}{size}", case, options.seeds)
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
            [name, polytopes.qhull(case), polytopes.polytope(case, options.seeds)]
            for name, case in small.items()
        ),
    )
    print_table(["Method", "Change", "Time", "Peak MB"], tenfold())


if __name__ == "__main__":
    main()
