"""A step of a loop in two and three dimensions: `jit(value_and_grad)` of a volume, with no options.

Each row is a new process on one core. The peers are bare estimators, which are given a bound and
have no error bar or status: functions `plain`, `lattice`, `bundles` and `grid` of a key, a level,
the dimension and the bound, in the Python file that --peers names.
"""

import argparse
import functools
import math
import runpy
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from catalogue.geometry import log_lp_ball
from catalogue.volumes import lp_distance, ring_distance
from common import isolated, print_device, print_table, timed

import nsmc_jax as nsmc

KEYS, SECONDS, LEAST_ERROR = 30, 10, 1e-5


class Case(NamedTuple):
    dim: int
    params: np.ndarray
    level: Callable[[jax.Array, jax.Array], jax.Array]
    bound: float
    exact: Callable[[jax.Array], jax.Array] | None  # or else the mean of many fine bundles
    peers: tuple[str, ...] = ("bundles", "grid")


def rounded_box(n: int) -> Case:
    unit, level = math.exp(log_lp_ball(n, 4)), functools.partial(lp_distance, p=4)
    peers = ("lattice", "plain") if n <= 3 else ("plain",)
    return Case(n, np.linspace(0.7, 1.5, n), level, 4, lambda x: unit * x.prod(), peers)


def necklace() -> Case:
    turns = np.exp(2j * np.pi * np.arange(12) / 12)
    centres = np.c_[2.2 * turns.real, 2.2 * turns.imag, 0.6 * (turns**3).real].astype(np.float32)

    def level(x: jax.Array, radii: jax.Array) -> jax.Array:
        return (jnp.linalg.norm(x - centres, axis=1) - radii).min()

    return Case(3, np.linspace(0.3, 0.5, 12), level, 3, lambda r: 4 * np.pi / 3 * jnp.sum(r**3))


def network() -> Case:
    """A torus that a 3-64-64-1 network bends, in the weights of its second layer."""
    rng = np.random.default_rng(0)
    first = rng.normal(size=(3, 64)).astype(np.float32)

    def level(x: jax.Array, second: jax.Array) -> jax.Array:
        bend = jax.nn.softplus(jax.nn.softplus(x @ first) @ second).mean()
        return ring_distance(x, jnp.array([0.6, 0.25])) + 0.02 * bend

    return Case(3, rng.normal(size=(64, 64)) / 8, level, 1, None, ("bundles",))


CASES = {
    "Smooth star, 2-D": lambda: rounded_box(2),
    "Smooth star, 3-D": lambda: rounded_box(3),
    "Smooth star, 6-D": lambda: rounded_box(6),
    "Two discs": lambda: Case(
        2, np.array([2, 0.5]), ring_distance, 3, lambda r: 2 * np.pi * r[1] ** 2
    ),
    "Torus": lambda: Case(
        3, np.array([2, 0.5]), ring_distance, 3, lambda r: 2 * np.pi**2 * r[0] * r[1] ** 2
    ),
    "Twelve balls": necklace,
    "Network": network,
}


def measure(name: str, way: str, peers: Path | None) -> tuple[float, float, float]:
    """The first call, a later one, and the gradient's relative RMS error in norm."""
    case, bare = CASES[name](), runpy.run_path(str(peers)) if peers else {}
    options = {} if "plain" in case.peers else {"geometry": "general", "bound": case.bound}

    def step(way: str) -> Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
        def volume(p: jax.Array, key: jax.Array) -> jax.Array:
            if way == "nsmc":
                return nsmc.volume(key, nsmc.LevelSet(case.level, case.dim, (p,), **options)).value
            return bare[way](key, lambda x: case.level(x, p), case.dim, case.bound)

        return jax.jit(jax.value_and_grad(volume))

    params, keys = jnp.float32(case.params), list(jax.random.split(jax.random.key(0), 3 * KEYS))
    run, slopes, times = step(way), [], []
    while len(times) < KEYS and sum(times[1:]) < SECONDS:
        (_, slope), seconds = timed(run, params, keys.pop())
        slopes, times = [*slopes, np.asarray(slope, float)], [*times, seconds]
    if case.exact is None and not bare:
        truth = np.nan
    elif case.exact is None:
        peer = step("bundles")
        truth = np.mean([peer(params, key)[1] for key in keys[: 2 * KEYS]], axis=0)
    else:
        truth = np.asarray(jax.grad(case.exact)(params), float)
    error = np.linalg.norm(np.array(slopes) - truth) / np.linalg.norm(truth) / len(slopes) ** 0.5
    return times[0], statistics.median(times[1:]), float(error)


def row(name: str, way: str, peers: Path | None) -> list[str]:
    first, later, error = isolated(measure, name, way, peers, cores=1)
    cost = later * max(error, LEAST_ERROR) ** 2
    return [name, way, f"{first:.1f}", f"{1e3 * later:.3g}", f"{error:.1e}", f"{cost:.1e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the bodies to run; by default all")
    parser.add_argument("--peers", type=Path, help="a Python file of bare estimators")
    options = parser.parse_args()
    names, peers = options.names or CASES, options.peers
    print_device()
    header = ["Body", "Estimator", "First call, s", "Step, ms", "Error of gradient", "Its cost"]
    ways = {name: ["nsmc", *(CASES[name]().peers if peers else ())] for name in names}
    print_table(header, (row(name, way, peers) for name in names for way in ways[name]))


if __name__ == "__main__":
    main()
