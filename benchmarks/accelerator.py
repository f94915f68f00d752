"""A value with its gradient on JAX's default device, beside one core of the same host's CPU.

Each problem gets a process for each device. All compile at once, and are then timed one at a time.
Cost is the median time of a call, times the squared relative standard error of the value.
"""

import argparse
import multiprocessing
import os
import statistics
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.synchronize import Barrier, Lock
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from catalogue.further import CASES
from catalogue.problem import Transform
from check import MAX_MISS, gradient_error, value_errors
from common import device_name, print_table, timed, warm

CALLS = 3  # after the first
PROBLEMS: dict[str, Transform] = {
    "large-rays-20": "jit",
    "10000-quadrants": "jit-vmap",
    "2048-level-sets": "jit-vmap",
    "large-level-set-100": "eager",
    "large-simplex-100": "eager",
    "large-skewed-cube-100": "eager",
    "integral-peak-10": "eager",
    "area-600-atoms": "jit",
    "torus-3": "jit",
    "star-2": "jit",
}

_compiled: Barrier
_turn: Lock


class Run(NamedTuple):
    device: str
    seconds: float
    stderr: float
    gradient_error: float

    @property
    def cost(self) -> float:
        return self.seconds * self.stderr**2

    def cells(self) -> list[str]:
        return [f"{1e3 * self.seconds:.3g}", f"{self.stderr:.1e}", f"{self.gradient_error:.1e}"]


def _share(compiled: Barrier, turn: Lock) -> None:
    global _compiled, _turn
    _compiled, _turn = compiled, turn


def measure(name: str, core: int | None) -> Run:
    """On that core of the CPU, or else on the default device."""
    try:
        if core is not None:
            os.sched_setaffinity(0, [core])
            jax.config.update("jax_platforms", "cpu")
        case = CASES[name]()
        step, params = case.transformed(PROBLEMS[name]), jnp.asarray(case.params, float)
        timed(step, jax.random.key(CALLS), params)
    finally:
        _compiled.wait()
    with _turn:
        calls = [warm(step, jax.random.key(seed), params) for seed in range(CALLS)]
    outputs, seconds = zip(*calls, strict=True)
    results, gradients = zip(*outputs, strict=True)
    miss, stderr = value_errors(case, results)
    if not miss <= MAX_MISS or np.any([x.status for x in results]):
        print(f"{name} on {device_name()}: a status, or a miss of {miss:.1f} standard errors")
    error = np.nan if case.gradient is None else gradient_error(case, gradients)
    return Run(device_name(), statistics.median(seconds), stderr, error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of {', '.join(PROBLEMS)}")
    names = parser.parse_args().names or list(PROBLEMS)
    if unknown := set(names) - set(PROBLEMS):
        parser.error(f"no problem {min(unknown)}")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    context, workers = multiprocessing.get_context("spawn"), 2 * len(names)
    cores = np.resize(sorted(os.sched_getaffinity(0)), len(names)).tolist()
    shared = context.Barrier(workers), context.Lock()
    with ProcessPoolExecutor(workers, context, _share, shared) as pool:
        sides = pool.map(measure, names, cores), pool.map(measure, names, [None] * len(names))
        on_cpu, on_device = map(list, sides)
    print(f"{on_cpu[0].device} and {on_device[0].device}, jax {jax.__version__}\n")
    print_table(
        ["Problem", "One core: ms", "Error bar", "Gradient's error"]
        + ["Device: ms", "Error bar", "Gradient's error", "Lead in cost"],
        (
            [name, *cpu.cells(), *device.cells(), f"{cpu.cost / device.cost:.3g}×"]
            for name, cpu, device in zip(names, on_cpu, on_device, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
