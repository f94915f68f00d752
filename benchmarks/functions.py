"""The cost of level sets, peaks and rare events on one core, beside BlackJAX and OpenTURNS.

A side runs 100 seeds, or as many from 8 up as fit in half a minute.
"""

import argparse
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from catalogue.further import CASES, PEAKS, RARE_EVENTS
from catalogue.integrals import mixture
from common import Cost, isolated, print_device, print_table, warm

RTOL, SEEDS, FEWEST, PATIENCE = 0.025, 100, 8, 30


def cost(estimate: Callable[[int], Any], name: str) -> tuple[Cost, int]:
    estimate(SEEDS)
    runs: list[tuple[float, float]] = []
    while len(runs) < FEWEST or (len(runs) < SEEDS and sum(t for _, t in runs) < PATIENCE):
        runs.append(warm(lambda seed: float(estimate(seed)), len(runs)))
    return Cost.of(runs, CASES[name]().log_value), len(runs)


def ours(name: str) -> tuple[Cost, int]:
    case = CASES[name]()
    return cost(lambda seed: case.run(seed, rtol=RTOL).log_value, name)


def nested_sampling(name: str) -> tuple[Cost, int]:
    """With 500 live points, half of them replaced in a step by 2n slices, in the box [-5, 5]ⁿ."""
    import blackjax

    n, peaks = PEAKS[name]
    fn = mixture(*peaks)
    sampler = blackjax.nss(lambda x: jnp.where(jnp.abs(x).max() < 5, 0.0, -jnp.inf), fn, 2 * n, 250)

    @jax.jit
    def log_evidence(key: jax.Array) -> jax.Array:
        def step(carry: Any) -> Any:
            key, mine = jax.random.split(carry[0])
            return key, sampler.step(mine, carry[1])[0]

        def going(carry: Any) -> jax.Array:
            return carry[1].integrator.logZ_live > carry[1].integrator.logZ - 3

        key, first = jax.random.split(key)
        live = sampler.init(jax.random.uniform(first, (500, n), minval=-5, maxval=5))
        found = jax.lax.while_loop(going, step, (key, live))[1].integrator
        return jnp.logaddexp(found.logZ, found.logZ_live) + n * math.log(10)

    return cost(lambda seed: log_evidence(jax.random.key(seed)), name)


def subset_sampling(name: str) -> tuple[Cost, int]:
    """With 10,000 points a level, and a vectorised function."""
    import openturns as ot

    fn, n, _ = RARE_EVENTS[name]
    margin = ot.PythonFunction(n, 1, func_sample=lambda u: fn(np.asarray(u), np)[:, None])
    output = ot.CompositeRandomVector(margin, ot.RandomVector(ot.Normal(n)))

    def log_probability(seed: int) -> float:
        ot.RandomGenerator.SetSeed(seed)
        sampler = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Less(), 0))
        sampler.setMaximumOuterSampling(10)
        sampler.setBlockSize(1000)
        sampler.run()
        return math.log(sampler.getResult().getProbabilityEstimate())

    return cost(log_probability, name)


LEVEL_SETS = ["l4-ball-100", "quartic-chain-150", "l3-ball-200"]
CONTESTS = {
    "peaks": ("BlackJAX", nested_sampling, list(PEAKS)),
    "rare": ("OpenTURNS", subset_sampling, list(RARE_EVENTS)),
}


def contest(peer_name: str, peer: Callable[[str], tuple[Cost, int]], names: list[str]) -> None:
    leads = []

    def row(name: str) -> list[Any]:
        theirs, their_seeds = isolated(peer, name, cores=1)
        mine, seeds = isolated(ours, name, cores=1)
        leads.append(theirs.cost / mine.cost)
        return [name, *mine.cells(), seeds, *theirs.cells(), their_seeds, f"{leads[-1]:.3g}×"]

    side = ["RMS error", "Cost", "Seeds"]
    print_table(["Problem", "s", *side, f"{peer_name}: s", *side, "Lead"], map(row, names))
    print(f"Geometric mean: {statistics.geometric_mean(leads):.3g}×\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["levels", *CONTESTS], help="by default all")
    chosen = parser.parse_args().table
    print_device()
    if chosen in (None, "levels"):
        rows = ([name, *isolated(ours, name, cores=1)[0].cells()] for name in LEVEL_SETS)
        print_table(["Problem", "s", "RMS error", "Cost"], rows)
    for table, sides in CONTESTS.items():
        if chosen in (None, table):
            contest(*sides)


if __name__ == "__main__":
    main()
