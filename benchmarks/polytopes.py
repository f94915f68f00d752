"""Time, error and cost on polytopes, on one core and on two, beside the peers.

Cost is seconds per estimate times the mean squared error of the log volume. Times include the
rounding and leave out compilation, which the first call's time shows.
"""

import argparse
import logging
import math
import os
import shlex
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
from catalogue.further import MORE_POLYTOPES, STANDARD_POLYTOPES
from catalogue.halfspaces import Halfspaces
from common import Cost, isolated, pinned, print_device, print_table, timed, warm

import nsmc_jax as nsmc

E_COLI_LOG_VOLUME = 71.891  # an estimate, good to 0.005
COMMAND_RUNS = 15  # after the first, which fills the cache
RTOL = 0.05
PATIENCE = 10  # seconds for a peer whose time explodes, with its imports


def ours(case: Halfspaces, seeds: int, rtol: float = RTOL) -> tuple[Cost, float, int]:
    """The cost from NumPy arrays to a number, the first call's seconds, and the count of oks."""

    def run(seed: int) -> tuple[float, bool]:
        estimate = nsmc.volume(jax.random.key(seed), nsmc.Polytope(case.A, case.b), rtol=rtol)
        return float(estimate.log_value), bool(estimate.ok)

    first = timed(run, seeds)[1]
    runs = [warm(run, seed) for seed in range(seeds)]
    cost = Cost.of([(log, time) for (log, _), time in runs], case.log_volume)
    return cost, first, sum(ok for (_, ok), _ in runs)


def external(command: str, name: str, case: Halfspaces, seeds: int) -> Cost:
    """`command FILE SEED` prints the log volume and the seconds it took. It gets one core."""
    with tempfile.TemporaryDirectory() as folder, pinned(1):
        path = Path(folder) / f"{name}.ine"
        case.write(path)
        outputs = [
            subprocess.check_output([*shlex.split(command), str(path), str(seed)]).split()
            for seed in range(1, seeds + 1)
        ]
    return Cost.of([(float(out[-2]), float(out[-1])) for out in outputs], case.log_volume)


def qhull(case: Halfspaces) -> str:
    """The seconds to the exact volume, if Qhull gets there."""
    return isolated(_qhull, case, cores=1, timeout=PATIENCE) or f"> {PATIENCE}"


def _qhull(case: Halfspaces) -> str:
    from scipy.optimize import linprog
    from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

    def volume() -> float:
        lifted = np.c_[case.A, np.linalg.norm(case.A, axis=1)]
        ball = linprog(-np.eye(lifted.shape[1])[-1], lifted, case.b, bounds=(None, None)).x
        corners = HalfspaceIntersection(np.c_[case.A, -case.b], ball[:-1]).intersections
        return ConvexHull(corners).volume

    try:
        found, time = timed(volume)
    except (QhullError, MemoryError):
        return "fails"
    return f"{time:.2g}" if found > 0 and abs(math.log(found) - case.log_volume) < 0.03 else "wrong"


def polytope(case: Halfspaces, seeds: int) -> str:
    """The cost of the `polytope` package, which counts points in the bounding box."""
    return isolated(_polytope, case, seeds, cores=1, timeout=3 * PATIENCE) or "too slow"


def _polytope(case: Halfspaces, seeds: int) -> str:
    logging.disable()
    import polytope

    def volume(seed: int) -> float:
        return polytope.volume(polytope.Polytope(case.A, case.b), seed=seed)

    runs = []
    for seed in range(seeds):
        found, time = timed(volume, seed)
        if not found > 0:
            return "returns 0"
        runs.append((math.log(found), time))
    cost = Cost.of(runs, case.log_volume)
    return "exact" if cost.error < 1e-6 else f"{cost.cost:.1e}"


def e_coli(path: Path) -> Halfspaces:
    """The rows as the file has them, since `read_polytope` would rescale them for the peers too."""
    _, columns, _, *numbers = path.read_text().split("begin")[1].split("end")[0].split()
    rows = np.array(numbers, float).reshape(-1, int(columns))
    return Halfspaces(-rows[:, 1:], rows[:, 0], E_COLI_LOG_VOLUME)


def time_command(path: Path, rtol: float) -> None:
    command = [sys.executable, "-m", "nsmc_jax", "volume", str(path), "--rtol", str(rtol)]
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        first, *later = (
            timed(lambda: subprocess.check_output(command, env=environment))[1]
            for _ in range(1 + COMMAND_RUNS)
        )
    times = first, min(later), statistics.median(later), max(later)
    print_table(["First run, s", "Later: least", "Median", "Most"], [[f"{x:.2f}" for x in times]])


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
    parser.add_argument("--rtol", type=float, default=RTOL)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--e-coli", type=Path, help="volesti's e_coli.ine, the ninth body")
    parser.add_argument("--command", type=Path, help="only time `nsmc volume` on this file")
    parser.add_argument("--no-python-peers", action="store_true", help="skip Qhull and polytope")
    parser.add_argument("--one-core", action="store_true", help="skip the runs on two")
    options = parser.parse_args()
    if options.command:
        time_command(options.command, options.rtol)
        return
    cases = MORE_POLYTOPES if options.more else STANDARD_POLYTOPES
    if options.e_coli:
        cases = cases | {"e-coli-24": lambda: e_coli(options.e_coli)}
    if unknown := set(options.names) - set(cases):
        parser.error(f"no body {min(unknown)}; choose from {', '.join(cases)}")
    cases = {name: cases[name]() for name in options.names or cases}
    print_device()

    # A shared machine's speed drifts, so the contenders take turns on each body.
    one, two, peers = {}, {}, {}
    for name, case in cases.items():
        if options.peer:
            peers[name] = external(options.peer, name, case, options.seeds)
        one[name] = isolated(ours, case, options.seeds, options.rtol, cores=1)
        if not options.one_core:
            two[name] = isolated(ours, case, options.seeds, options.rtol, cores=2)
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

    if peers:
        compare("Peer", peers, {name: found[0] for name, found in one.items()})

    if not options.no_python_peers:
        print_table(
            ["Body", "Qhull: s", "`polytope`: cost"],
            ([name, qhull(case), polytope(case, options.seeds)] for name, case in cases.items()),
        )


if __name__ == "__main__":
    main()
