"""Records the third release, commit 60c8070. Never run it with a later version to mend a test.

With a checkout of that commit first on PYTHONPATH, and JAX 0.10, run from the tests folder:

    python -m release_3.make
"""

from pathlib import Path

import jax
import numpy as np
from release_1 import make as first
from release_2 import cases
from release_2 import make as second

import nsmc_jax as nsmc


def main():
    box, key = nsmc.Box([0, 1], [2, 4]), jax.random.key(0)
    moments = nsmc.integrate(
        key, lambda x: {"mass": 1.0, "first": x, "wave": x[0] + 1j * x[1]}, box, num_samples=1024
    )
    far = nsmc.TriangleMesh(cases.CORNERS + np.array([500_000.1, 4_000_000.2, 0]), cases.FACES)
    folder = Path(__file__).parent
    first.write_pickles(folder, second.results() | {"dict": moments, "exact_mesh": far})
    first.write_release(folder, cases, first.estimates() | {"complex": moments["wave"]})


if __name__ == "__main__":
    main()
