"""The cost of one polytope's volume, by this library and by its peers."""

import logging
import math
import shlex
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np
from bodies import Case
from common import Cost, isolated, pinned, timed, warm

import nsmc_jax as nsmc

RTOL = 0.05
PATIENCE = 10  # seconds for a peer whose time explodes, with its imports


def ours(case: Case, seeds: int, rtol: float = RTOL) -> tuple[Cost, float, int]:
    """The cost from NumPy arrays to a number, the first call's seconds, and the count of oks."""

    def run(seed: int) -> tuple[float, bool]:
        estimate = nsmc.volume(jax.random.key(seed), nsmc.Polytope(case.A, case.b), rtol=rtol)
        return float(estimate.log_value), bool(estimate.ok)

    first = timed(run, seeds)[1]
    runs = [warm(run, seed) for seed in range(seeds)]
    cost = Cost.of([(log, time) for (log, _), time in runs], case.log_volume)
    return cost, first, sum(ok for (_, ok), _ in runs)


def external(command: str, name: str, case: Case, seeds: int) -> Cost:
    """`command FILE SEED` prints the log volume and the seconds it took. It gets one core."""
    with tempfile.TemporaryDirectory() as folder, pinned(1):
        path = Path(folder) / f"{name}.ine"
        case.write(path)
        outputs = [
            subprocess.check_output([*shlex.split(command), str(path), str(seed)]).split()
            for seed in range(1, seeds + 1)
        ]
    return Cost.of([(float(out[-2]), float(out[-1])) for out in outputs], case.log_volume)


def qhull(case: Case) -> str:
    """The seconds to the exact volume, if Qhull gets there."""
    return isolated(_qhull, case, cores=1, timeout=PATIENCE) or f"> {PATIENCE}"


def _qhull(case: Case) -> str:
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


def polytope(case: Case, seeds: int) -> str:
    """The cost of the `polytope` package, which counts points in the bounding box."""
    return isolated(_polytope, case, seeds, cores=1, timeout=3 * PATIENCE) or "too slow"


def _polytope(case: Case, seeds: int) -> str:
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
