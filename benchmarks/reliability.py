"""The problems of `otbenchmark`, against their reference probabilities.

Each limit state is OpenTURNS's own, as a black box in standard normal coordinates. It has
no gradient, so the problems of more than 10 dimensions are left to `functions.py`.

`otbenchmark` needs OpenTURNS 1.25, and pins an old NumPy that it does not need: install it in an
environment of its own with `pip install --no-deps otbenchmark==0.2.1 "openturns==1.25.*"`.
"""

import warnings
from typing import Any

import jax
import numpy as np
import otbenchmark
from common import print_device, print_table

import nsmc_jax as nsmc

MOST_DIMENSIONS = 10
ANNEALED = "RP38", "RP107"  # left out: with no gradient, annealing takes minutes on each
current: dict[str, Any] = {}  # read at each call, so that problems of one size share their programs


def margin(points: np.ndarray) -> np.ndarray:
    event = current["event"]
    # The marginals' quantiles are infinite beyond about 8 deviations, where 1e-15 of the mass is.
    inputs = current["from_normal"](points.clip(-8, 8))
    excess = np.asarray(event.getFunction()(inputs))[:, 0] - event.getThreshold()
    return excess if event.getOperator()(0, 1) else -excess


def row(problem: Any) -> list[Any]:
    event = problem.getEvent()
    law = event.getAntecedent().getDistribution()
    current.update(event=event, from_normal=law.getInverseIsoProbabilisticTransformation())
    n, reference = law.getDimension(), problem.getProbability()
    failure = nsmc.LevelSet(nsmc.black_box(margin, vectorized=True), n, resolution=96)
    found = nsmc.gaussian_probability(jax.random.key(0), failure, num_samples=2**13)
    return [problem.getName(), n, f"{reference:.3e}", found, f"{float(found) / reference:.3f}"]


def main() -> None:
    warnings.simplefilter("ignore", nsmc.EstimateWarning)
    print_device()
    problems = otbenchmark.ReliabilityBenchmarkProblemList()
    small = [x for x in problems if x.getEvent().getAntecedent().getDimension() <= MOST_DIMENSIONS]
    small = [x for x in small if x.getName() not in ANNEALED]
    print_table(["Problem", "n", "Reference", "Estimate", "Ratio"], map(row, small))


if __name__ == "__main__":
    main()
