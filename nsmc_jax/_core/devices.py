"""Which device a program is for, and the settings that follow from that."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh

from nsmc_jax._core.arrays import PyTree, T, is_key

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

CompilerOptions: TypeAlias = dict[str, str | int | bool]

_SHORT_SUM = 2**14  # terms that can be added in turn in float32 without drift that matters
_MOST_FOR_ONE_THREAD = 256  # dimensions up to which a factorisation gains nothing from more

_platform = jax.make_user_context(None)  # the one that is being traced for, in `on_any_device`


def on_cpu() -> bool:
    """Whether the work goes to a CPU. The rest of the package asks through `by_device`."""
    device = _platform.value or jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def by_device(cpu: T, accelerator: T) -> T:
    """One of two settings. Blocks that fit a CPU's cache, say, would starve an accelerator."""
    return cpu if on_cpu() else accelerator


def on_any_device(fn: Callable[..., T], *args: PyTree) -> T:
    """Under `jit`, `fn(*args)` with the settings of whichever device will run it.

    That is not known until the program is compiled. So a host with an accelerator traces `fn` for
    its CPU too, and compiles the one that it needs.
    """
    if jax.default_backend() == "cpu" or _platform.value:
        return fn(*args)

    def trace_for(platform: str) -> T:
        with _platform(platform):
            return fn(*args)

    cpu, accelerator = (functools.partial(trace_for, x) for x in ("cpu", jax.default_backend()))
    return jax.lax.platform_dependent(cpu=cpu, default=accelerator)


@contextlib.contextmanager
def on_own_device(inputs: T, mesh: Mesh | None) -> Iterator[T]:
    """Outside `jit`, make the device of `inputs` the default one, and yield them uncommitted."""

    def is_committed(leaf: jax.Array) -> bool:
        return getattr(leaf, "committed", False) and not is_key(leaf)

    def uncommitted(leaf: jax.Array) -> jax.Array:
        return jax.device_put(np.asarray(leaf)) if is_committed(leaf) else leaf

    first = next(filter(is_committed, jax.tree.leaves(inputs)), None)
    if first is not None:
        devices = list(first.sharding.addressable_devices)
    else:
        devices = [] if mesh is None else mesh.local_devices
    with jax.default_device(min(devices, key=lambda d: d.id, default=jax.default_device.value)):
        yield jax.tree.map(uncommitted, inputs)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(level: int | None, longest_sum: float = math.inf) -> CompilerOptions:
    """For a CPU. `level` lowers LLVM's effort, for code that costs more to compile than to run."""
    # Splitting one small operation among threads costs more than it gives.
    passes = "cpu-parallel-task-assigner"
    # Pairwise summation takes long to compile, and is needed only against drift in long sums.
    passes += ",tree_reduction_rewriter" * (longest_sum <= _SHORT_SUM)
    options: CompilerOptions = {"xla_disable_hlo_passes": passes}
    if level is not None:
        options["xla_backend_optimization_level"] = level
    return by_device(options, {})


@functools.cache
def _openblas() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401 (JAX's factorisations use this copy of OpenBLAS)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas")


def limit_blas_threads(dim: int) -> contextlib.AbstractContextManager[object]:
    """OpenBLAS's threads gain nothing on small matrices, and then spin on the cores for a while.

    The limit is the whole process's, so only the main thread sets it.
    """
    small = on_cpu() and dim <= _MOST_FOR_ONE_THREAD
    if small and threading.current_thread() is threading.main_thread():
        return _openblas().limit(limits=1)
    return contextlib.nullcontext()
