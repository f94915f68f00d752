"""The GPU path without a GPU: XLA's own CUDA compiler, told that the device is an A100.

`compile` builds each estimator with its gradient. `launches` counts what one run would launch, and
how often it would wait for the host, beside the last release. Nothing is run on a GPU, or timed.

It needs `pip install nvidia-cuda-nvcc-cu12` and `jax-cuda12-plugin` at JAX's version.
"""

import argparse
import collections
import functools
import importlib.util
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from bodies import simplex
from common import isolated, print_table, release
from jax.experimental import topologies

import nsmc_jax as nsmc

LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 85 * 10**9,
    "cuda_compute_capability": "{major: 8}",
}
KERNELS = ("fusion", "custom-call", "copy", "sort")
as_on_a_gpu = mock.patch("jax.default_backend", lambda: "gpu")  # which sets the library's sizes


@as_on_a_gpu
def compiled(fn: Callable[[Any], Any], like: np.ndarray) -> str:
    limits = " ".join(f"{name}: {value}" for name, value in LIMITS.items())
    config = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{{limits}}}'
    (device,) = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices
    place = jax.sharding.SingleDeviceSharding(device)
    argument = jax.ShapeDtypeStruct(like.shape, np.float32, sharding=place)
    return jax.jit(fn).lower(argument).compile().as_text()


def compile_all() -> None:
    key, rows = jax.random.key(0), simplex(8).A

    def quartic(b: jax.Array) -> nsmc.Body:
        return nsmc.LevelSet(lambda x: jnp.sum(x**4 / b[:3]) - 1, 3)

    estimators = {
        "volume": lambda b: nsmc.volume(key, nsmc.Polytope(rows, b)),
        "integrate": lambda b: nsmc.integrate(key, jnp.sum, quartic(b)),
        "gaussian_probability": lambda b: nsmc.gaussian_probability(key, nsmc.Box(-b, b)),
        "integrate_surface": lambda b: nsmc.integrate_surface(key, jnp.dot, quartic(b)),
    }
    for name, estimator in estimators.items():
        both = jax.value_and_grad(lambda b, estimator=estimator: estimator(b).value)
        print(f"{name}: {compiled(both, np.ones(9)).count(' fusion(')} fusions", flush=True)


def labelled(loop: Callable[..., Any], turns: collections.Counter | None) -> Callable[..., Any]:
    """A `while_loop` or `fori_loop` that is named after its caller, and may count its turns."""

    def wrapper(*args: Any) -> Any:
        *bounds, body, start = args
        caller = sys._getframe(1)
        name = f"loop_{Path(caller.f_code.co_filename).stem}_{caller.f_lineno}"

        def counting(*state: Any) -> Any:
            jax.debug.callback(lambda: turns.update([name]))
            return body(*state)

        with jax.named_scope(name):
            return loop(*bounds, body if turns is None else counting, start)

    return wrapper


def launches() -> tuple[int, int]:
    """The turns of the loops come from running the same program on the CPU."""
    case, turns = simplex(100), collections.Counter()

    def run(b: jax.Array) -> jax.Array:
        return nsmc.volume(jax.random.key(0), nsmc.Polytope(case.A, b), rtol=0.01).log_value

    def patched(turns: Any) -> Any:
        jax.clear_caches()
        loops = {x: labelled(getattr(jax.lax, x), turns) for x in ("while_loop", "fori_loop")}
        return mock.patch.multiple(jax.lax, **loops)

    with patched(turns), as_on_a_gpu:
        jax.jit(run)(case.b).block_until_ready()
    with patched(None):
        return tally(compiled(run, case.b), turns)


def tally(program: str, turns: collections.Counter) -> tuple[int, int]:
    """Kernels and host round trips. A branch counts as its dearest side."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", program, re.M | re.S))
    open_loops = {}

    @functools.cache
    def once(name: str) -> np.ndarray:
        """One pass through a computation, without the turns of loops of unknown length."""
        total = np.zeros(2, int)
        for line in bodies[name].splitlines():
            operation = re.search(r" = .*? ([a-z-]+)\(", line)[1]
            callees = [once(x) for x in re.findall(r"%[\w.-]+", line) if x in bodies and
                       operation in ("while", "conditional", "call")]  # fmt: skip
            if operation == "conditional":
                total += np.max(callees, axis=0) + [0, 1]
            elif known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                total += int(known[1]) * callees[-1]
            elif operation == "while":
                label = re.findall(r"(loop_\w+)/(?:jit\(\w*\)/)*while\"", line)[-1]
                open_loops[label] = sum(callees) + [0, 1]
            else:
                total += sum(callees) + np.array([operation in KERNELS, 0])
        return total

    total = once("ENTRY") + sum(turns[label] * each for label, each in open_loops.items())
    return int(total[0]), int(total[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["compile", "launches"])
    job = parser.parse_args().job
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        sys.exit("JAX's CUDA plugin is not installed; see --help.")
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    flags = f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0"
    os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS=flags)
    if job == "compile":
        isolated(compile_all)
        return
    with release():
        then = isolated(launches)
    rows = zip(["Kernel launches", "Host round trips"], isolated(launches), then, strict=True)
    print_table(
        ["100-simplex at 1%", "Now", "Last release", "Cut"],
        ([name, f"{new:,}", f"{old:,}", f"{old / new:.3g}×"] for name, new, old in rows),
    )


if __name__ == "__main__":
    main()
