"""Single cold runs on every core: very large bodies, and the command line as a whole process."""

import math
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import jax
import numpy as np
from bodies import E_COLI, cube
from common import ROOT, isolated, peak_megabytes, print_device, print_table, timed

import nsmc_jax as nsmc

MAP = np.random.default_rng(0).normal(size=(20, 20))
# Name, `rtol` and log volume. Published estimates of B15 lie between 5e-145 and 6e-145.
CASES = [
    ("500-cube", 0.1, 500 * math.log(2)),
    ("1000-cube", 0.1, 1000 * math.log(2)),
    ("Birkhoff B15", 0.1, math.log(5.5e-145)),
    ("20-D hull of 40 points", 0.05, math.log(2**20 * abs(np.linalg.det(MAP))) - math.lgamma(21)),
]


def build(name: str) -> nsmc.Body:
    if "cube" in name:
        return nsmc.Polytope(*cube(int(name.split("-")[0]))[:2])
    if "hull" in name:
        return nsmc.ConvexHull(np.vstack([MAP, -MAP]))
    sums = np.vstack([np.kron(np.eye(15), np.ones(15)), np.kron(np.ones(15), np.eye(15))])
    return nsmc.Polytope.from_constraints(A_eq=sums, b_eq=np.ones(30), bounds=(0, None))


def row(name: str, rtol: float, truth: float) -> list[str]:
    def run(seed: int) -> nsmc.Estimate:
        return nsmc.volume(jax.random.key(seed), build(name), rtol=rtol)

    estimate, cold = timed(run, 0)
    ratio = math.exp(float(estimate.log_value) - truth)
    return [
        name,
        str(rtol),
        str(estimate),
        f"{ratio:.3f}",
        f"{cold:.1f}",
        f"{peak_megabytes():.0f}",
    ]


def command_line() -> Iterator[list[str]]:
    path = E_COLI if E_COLI.is_file() else ROOT / "examples" / "birkhoff5.ine"
    command = [sys.executable, "-m", "nsmc_jax", "volume", str(path), "--rtol", "0.05"]
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "XDG_CACHE_HOME": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        runs = [timed(lambda: subprocess.check_output(command, env=environment)) for _ in range(16)]
    for name, group in (("first run", runs[:1]), ("the next 15", runs[1:])):
        times = [time for _, time in group]
        spread = [f"{pick(times):.2f}" for pick in (min, statistics.median, max)]
        yield [f"{path.name}, {name}", group[0][0].decode().strip(), *spread]


def main() -> None:
    print_device()
    print_table(
        ["Body", "`rtol`", "Estimate", "Over the truth", "s, with compilation", "Peak MB"],
        (isolated(row, *case) for case in CASES),
    )
    print_table(
        ["`nsmc volume --rtol 0.05`", "Output", "Least s", "Median", "Most"], command_line()
    )


if __name__ == "__main__":
    main()
