"""The GPU path without a GPU: XLA's own CUDA compiler, told that the device is an A100.

`compile` builds each estimator with its gradient. Nothing is run on a GPU, or timed.

It needs `pip install nvidia-cuda-nvcc-cu12` and `jax-cuda12-plugin` at JAX's version.
"""

import argparse
import importlib.util
import os
import sys
from unittest import mock

import jax
import numpy as np
from catalogue import PROBLEMS
from common import isolated
from jax.experimental import topologies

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
# One for each estimator. Under `jit` a default call holds every method that might apply.
NAMES = "simplex-20", "level-set-3", "integral-ball-10", "gaussian-orthant-20", "flux-ellipsoid-3"
BATCHED, BATCH = "torus-3", 32  # and one under `vmap`, whose matrix products take other shapes


@mock.patch("nsmc_jax._core.devices.on_cpu", lambda: False)
def compile_all() -> None:
    limits = " ".join(f"{name}: {value}" for name, value in LIMITS.items())
    config = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{{limits}}}'
    (device,) = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x1"
    ).devices
    place = jax.sharding.SingleDeviceSharding(device)
    key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=place)
    for name in NAMES:
        case = PROBLEMS[name].build()
        params = jax.ShapeDtypeStruct(case.params.shape, np.float32, sharding=place)
        case.transformed("jit").lower(key, params).compile()
        print(f"{name}: compiled", flush=True)
    case = PROBLEMS[BATCHED].build()
    params = jax.ShapeDtypeStruct((BATCH, *case.params.shape), np.float32, sharding=place)
    memory = case.transformed("jit-vmap").lower(key, params).compile().memory_analysis()
    print(f"{BATCH} of {BATCHED}: compiled, for {memory.temp_size_in_bytes / 2**30:.2f} GiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["compile"])
    parser.parse_args()
    if not importlib.util.find_spec("jax_cuda12_plugin"):
        sys.exit("JAX's CUDA plugin is not installed; see --help.")
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    flags = f"--xla_gpu_cuda_data_dir={toolkit} --xla_gpu_autotune_level=0"
    os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS=flags)
    isolated(compile_all)


if __name__ == "__main__":
    main()
