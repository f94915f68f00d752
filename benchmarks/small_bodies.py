"""A step of a loop in two and three dimensions: `jit(value_and_grad)` of a volume, with no options.

Each row is a new process on one core. The peers are the bare estimators of
../shared/cases/yardsticks.py, which are given a bound and have no error bar or status.
"""

import argparse
import importlib
import math
import statistics
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import ROOT, isolated, print_device, print_table, timed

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
    unit = (2 * math.gamma(1.25)) ** n / math.gamma(1 + n / 4)

    def level(x: jax.Array, axes: jax.Array) -> jax.Array:
        return jnp.sum((x / axes) ** 4) - 1

    return Case(n, np.linspace(0.7, 1.5, n), level, 4, lambda x: unit * x.prod(), ("lattice",))


def ring(x: jax.Array, radii: jax.Array) -> jax.Array:
    return jnp.hypot(jnp.linalg.norm(x[:-1]) - radii[0], x[-1]) - radii[1]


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
        return ring(x, jnp.array([0.6, 0.25])) + 0.02 * bend

    return Case(3, rng.normal(size=(64, 64)) / 8, level, 1, None, ("bundles",))


CASES = {
    "Smooth star, 2-D": lambda: rounded_box(2),
    "Smooth star, 3-D": lambda: rounded_box(3),
    "Two discs": lambda: Case(2, np.array([2, 0.5]), ring, 3, lambda r: 2 * np.pi * r[1] ** 2),
    "Torus": lambda: Case(
        3, np.array([2, 0.5]), ring, 3, lambda r: 2 * np.pi**2 * r[0] * r[1] ** 2
    ),
    "Twelve balls": necklace,
    "Network": network,
}


def measure(name: str, way: str) -> tuple[float, float, float]:
    """The first call, a later one, and the gradient's relative RMS error in norm."""
    sys.path.append(str(ROOT.parent / "shared" / "cases"))
    case, yardsticks = CASES[name](), importlib.import_module("yardsticks")
    options = {} if "lattice" in case.peers else {"geometry": "general", "bound": case.bound}

    def step(way: str) -> Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
        def volume(p: jax.Array, key: jax.Array) -> jax.Array:
            if way == "nsmc":
                return nsmc.volume(key, nsmc.LevelSet(case.level, case.dim, (p,), **options)).value
            return getattr(yardsticks, way)(key, lambda x: case.level(x, p), case.dim, case.bound)

        return jax.jit(jax.value_and_grad(volume))

    params, keys = jnp.float32(case.params), list(jax.random.split(jax.random.key(0), 3 * KEYS))
    run, slopes, times = step(way), [], []
    while len(times) < KEYS and sum(times[1:]) < SECONDS:
        (_, slope), seconds = timed(run, params, keys.pop())
        slopes, times = [*slopes, np.asarray(slope, float)], [*times, seconds]
    if case.exact is None:
        peer = step("bundles")
        truth = np.mean([peer(params, key)[1] for key in keys[: 2 * KEYS]], axis=0)
    else:
        truth = np.asarray(jax.grad(case.exact)(params), float)
    error = np.linalg.norm(np.array(slopes) - truth) / np.linalg.norm(truth) / len(slopes) ** 0.5
    return times[0], statistics.median(times[1:]), float(error)


def row(name: str, way: str) -> list[str]:
    first, later, error = isolated(measure, name, way, cores=1)
    cost = later * max(error, LEAST_ERROR) ** 2
    return [name, way, f"{first:.1f}", f"{1e3 * later:.3g}", f"{error:.1e}", f"{cost:.1e}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the bodies to run; by default all")
    names = parser.parse_args().names or CASES
    print_device()
    header = ["Body", "Estimator", "First call, s", "Step, ms", "Error of gradient", "Its cost"]
    print_table(header, (row(x, way) for x in names for way in ("nsmc", *CASES[x]().peers)))


if __name__ == "__main__":
    main()
