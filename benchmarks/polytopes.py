"""Time, error and cost on polytopes, on one core and on two, beside the peers.

Cost is seconds per estimate times the mean squared error of the log volume. Times include the
rounding and leave out compilation, which the first call's time shows.
"""

import argparse
import statistics
from pathlib import Path

import contenders
from bodies import E_COLI, Case, held_out, nine, others
from common import isolated, print_device, print_table, release


def beside_release(cases: dict[str, Case], seeds: int) -> None:
    times, costs = [], []

    def row(name: str) -> list[str]:
        now = isolated(contenders.ours, cases[name], seeds, cores=1)[0]
        with release():
            then = isolated(contenders.ours, cases[name], seeds, cores=1)[0]
        times.append(now.seconds / then.seconds)
        costs.append(now.cost / then.cost)
        return [name, *now.cells(), *then.cells()]

    side = ["RMS error", "Cost"]
    print_table(["Body", "s", *side, "Version 0.1.0: s", *side], map(row, cases))
    time, cost = map(statistics.geometric_mean, (times, costs))
    print(f"Over version 0.1.0, in the geometric mean: time {time:.2f}×, cost {cost:.2f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the bodies to run; by default the nine")
    parser.add_argument("--more", action="store_true", help="six of other kinds instead")
    parser.add_argument("--peer", help="a command: FILE SEED in, log volume and seconds out")
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--e-coli", type=Path, default=E_COLI, help="volesti's e_coli.ine")
    parser.add_argument("--no-python-peers", action="store_true", help="skip Qhull and polytope")
    parser.add_argument("--release", action="store_true", help="only compare with version 0.1.0")
    options = parser.parse_args()
    cases = others() | held_out() if options.more else nine(options.e_coli)
    if unknown := set(options.names) - set(cases):
        parser.error(f"no body {min(unknown)}; choose from {', '.join(cases)}")
    cases = {name: cases[name] for name in options.names or cases}
    print_device()

    if options.release:
        beside_release(cases, options.seeds)
        return

    # A shared machine's speed drifts, so the contenders take turns on each body.
    one, two, peer = {}, {}, {}
    for name, case in cases.items():
        if options.peer:
            peer[name] = contenders.external(options.peer, name, case, options.seeds)
        one[name] = isolated(contenders.ours, case, options.seeds, cores=1)
        two[name] = isolated(contenders.ours, case, options.seeds, cores=2)
    print_table(
        ["Body", "s", "RMS error", "Cost", "Ok", "First call, s"]
        + ["Two cores: s", "Cost", "Speed-up", "First call, s"],
        (
            [name, *cost.cells(), f"{ok}/{options.seeds}", f"{first:.1f}", *both.cells()[::2]]
            + [f"{cost.seconds / both.seconds:.2f}×", f"{both_first:.1f}"]
            for name, (cost, first, ok) in one.items()
            for both, both_first, _ in [two[name]]
        ),
    )

    if options.peer:
        leads = {name: cost.cost / one[name][0].cost for name, cost in peer.items()}
        print_table(
            ["Body", "Peer: s", "RMS error", "Cost", "Its cost over ours, one core"],
            ([name, *cost.cells(), f"{leads[name]:.3g}×"] for name, cost in peer.items()),
        )
        print(f"Geometric mean: {statistics.geometric_mean(leads.values()):.3g}×\n")

    if not options.no_python_peers:
        print_table(
            ["Body", "Qhull: s", "`polytope`: cost"],
            (
                [name, contenders.qhull(case), contenders.polytope(case, options.seeds)]
                for name, case in cases.items()
            ),
        )


if __name__ == "__main__":
    main()
