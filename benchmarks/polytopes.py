"""Time, error and cost on polytopes, on one core and on two, beside the peers.

Cost is seconds per estimate times the mean squared error of the log volume. Times include the
rounding and leave out compilation, which the first call's time shows.
"""

import argparse
import collections
import statistics
from pathlib import Path

import contenders
from bodies import E_COLI, held_out, nine, others
from common import Cost, isolated, print_device, print_table, release


def compare(peer: str, theirs: dict[str, Cost], ours: dict[str, Cost]) -> None:
    leads = {name: cost.cost / ours[name].cost for name, cost in theirs.items()}
    print_table(
        ["Body", f"{peer}: s", "RMS error", "Cost", "Its cost over ours, one core"],
        ([name, *cost.cells(), f"{leads[name]:.3g}×"] for name, cost in theirs.items()),
    )
    print(f"Geometric mean: {statistics.geometric_mean(leads.values()):.3g}×\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the bodies to run; by default the nine")
    parser.add_argument("--more", action="store_true", help="six of other kinds instead")
    parser.add_argument("--peer", help="a command: FILE SEED in, log volume and seconds out")
    parser.add_argument("--rtol", type=float, default=contenders.RTOL)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--e-coli", type=Path, default=E_COLI, help="volesti's e_coli.ine")
    parser.add_argument("--no-python-peers", action="store_true", help="skip Qhull and polytope")
    parser.add_argument("--release", action="store_true", help="also compare with the last release")
    parser.add_argument("--one-core", action="store_true", help="skip the runs on two")
    options = parser.parse_args()
    cases = others() | held_out() if options.more else nine(options.e_coli)
    if unknown := set(options.names) - set(cases):
        parser.error(f"no body {min(unknown)}; choose from {', '.join(cases)}")
    cases = {name: cases[name] for name in options.names or cases}
    print_device()

    # A shared machine's speed drifts, so the contenders take turns on each body.
    one, two, peers = {}, {}, collections.defaultdict(dict)
    for name, case in cases.items():
        if options.peer:
            peers["Peer"][name] = contenders.external(options.peer, name, case, options.seeds)
        if options.release:
            with release():
                found = isolated(contenders.ours, case, options.seeds, options.rtol, cores=1)
            peers["Last release"][name] = found[0]
        one[name] = isolated(contenders.ours, case, options.seeds, options.rtol, cores=1)
        if not options.one_core:
            two[name] = isolated(contenders.ours, case, options.seeds, options.rtol, cores=2)
    print_table(
        ["Body", "s", "RMS error", "Cost", "Ok", "First call, s"],
        (
            [name, *cost.cells(), f"{ok}/{options.seeds}", f"{first:.1f}"]
            for name, (cost, first, ok) in one.items()
        ),
    )
    if two:
        print_table(
            ["Body", "Two cores: s", "Speed-up", "First call, s"],
            (
                [
                    name,
                    f"{cost.seconds:.3g}",
                    f"{one[name][0].seconds / cost.seconds:.2f}×",
                    f"{t:.1f}",
                ]
                for name, (cost, t, _) in two.items()
            ),
        )

    for peer, costs in peers.items():
        compare(peer, costs, {name: found[0] for name, found in one.items()})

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
