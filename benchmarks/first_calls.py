"""First calls, each in a new process with no cache on disk, beside version 0.1.0."""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import isolated, print_device, print_table, release, timed


def calls(nsmc: Any) -> dict[str, Callable[[], Any]]:
    key, rng = jax.random.key(0), np.random.default_rng(0)

    def cut_cube(n: int) -> Any:
        rows = np.vstack([np.eye(n), -np.eye(n), rng.normal(size=(n, n)) / n**0.5])
        return nsmc.Polytope(rows, np.ones(3 * n))

    def quartic(n: int, size: Any = 1.0) -> Any:
        return nsmc.LevelSet(lambda x: jnp.sum(x**4) - size, n)

    def gradient(make: Callable[[Any], Any], at: Any) -> Any:
        return jax.jit(jax.grad(lambda x: nsmc.volume(key, make(x)).log_value))(at)

    return {
        "3-D ellipsoid": lambda: nsmc.volume(key, nsmc.Ellipsoid(np.zeros(3), np.diag([1, 2, 3]))),
        "40-D polytope": lambda: nsmc.volume(key, cut_cube(40)),
        "4-D level set": lambda: nsmc.volume(key, quartic(4)),
        "25-D level set": lambda: nsmc.volume(key, quartic(25)),
        "`jit(grad)`, 12-D polytope": lambda: gradient(lambda body: body, cut_cube(12)),
        "`jit(grad)`, 10-D level set": lambda: gradient(lambda size: quartic(10, size), 1.0),
    }


def first_call(index: int) -> tuple[str, float, float]:
    """Its name, and the seconds for importing the package and for the call."""
    start = time.perf_counter()
    import nsmc_jax

    imported = time.perf_counter() - start
    name, call = list(calls(nsmc_jax).items())[index]
    return name, imported, timed(call)[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the least time is kept")
    repeats = parser.parse_args().repeats
    print_device()
    imports, gains = [], []

    def row(index: int) -> list[str]:
        now, then = [], []
        for _ in range(repeats):
            now.append(isolated(first_call, index))
            with release():
                then.append(isolated(first_call, index))
        imports.append([min(run[1] for run in runs) for runs in (now, then)])
        new, old = (min(run[2] for run in runs) for runs in (now, then))
        gains.append(old / new)
        return [now[0][0], f"{new:.1f}", f"{old:.1f}", f"{gains[-1]:.1f}×"]

    print_table(["First call", "s", "Version 0.1.0: s", "Gain"], map(row, range(len(calls(None)))))
    print(f"Geometric mean: {statistics.geometric_mean(gains):.2f}×")
    print("`import nsmc_jax` after JAX: {:.2f} s, and {:.2f} s".format(*np.median(imports, axis=0)))


if __name__ == "__main__":
    main()
