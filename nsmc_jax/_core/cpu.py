"""Everything that exists only to suit XLA's CPU back end. None of it changes a result."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from nsmc_jax._core.arrays import power_of_two

# Up to this many rows, a walk is fastest with its particles along the last axis.
FEW_ROWS = 24


def on_cpu() -> bool:
    """Whether the work goes to a CPU. An estimator makes its arrays' device the default one."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def by_device(cpu: int, accelerator: int) -> int:
    """A size: blocks that fit a CPU's cache would starve an accelerator."""
    return cpu if on_cpu() else accelerator


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(level: int | None, largest: int) -> dict[str, Any]:
    """`level` lowers LLVM's effort, for code that costs more to compile than to run.

    `largest` is the size of the program's largest argument.
    """
    # Splitting one small operation among threads costs more than it gives.
    passes = "cpu-parallel-task-assigner"
    # Sums by trees are a sixth of the kernels, and are needed only against drift in long ones.
    passes += ",tree_reduction_rewriter" * (largest <= 2**14)
    options: dict[str, Any] = {"xla_disable_hlo_passes": passes}
    if level is not None:
        options["xla_backend_optimization_level"] = level
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return options if on_cpu() else {}


def quiet_blas(dim: int) -> contextlib.AbstractContextManager:
    """OpenBLAS's threads gain nothing on small matrices, and then spin on the cores for a while."""
    return _blas().limit(limits=1) if on_cpu() and dim <= 256 else contextlib.nullcontext()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (JAX's factorisations use this copy of the library)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas")


def map_lines(along: Callable[..., Any], width: int, lines: Any) -> Any:
    """`vmap(along)`, in as many steps as it takes to keep lines of this width in memory."""
    count = len(jax.tree.leaves(lines)[0])
    chunk = power_of_two(by_device(2**20, 2**26) / width, 1, count)

    def together(lines: Any) -> Any:
        # Directions are made with the lines along the last axis, which is also the fastest layout.
        return jax.vmap(along, -1)(jax.tree.map(jnp.transpose, lines))

    if chunk == count:
        return together(lines)
    chunks = jax.tree.map(lambda x: x.reshape(-1, chunk, *x.shape[1:]), lines)
    policy = jax.checkpoint_policies.save_only_these_names("kept")
    found = jax.lax.map(jax.checkpoint(together, prevent_cse=False, policy=policy), chunks)
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), found)


def kept(tree: Any) -> Any:
    """Small results of dear work, which a derivative of `map_lines` stores and does not redo."""
    return jax.tree.map(lambda leaf: checkpoint_name(leaf, "kept"), tree)


def spare_rows(count: int) -> int:
    """Padding to whole vector registers: the code for a remainder is slower than the padding."""
    return 0 if count <= FEW_ROWS else -count % (16 if count <= 48 else 64)


def apply_own(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """`matrix @ vector` where each line has its own matrix: batched products are slower."""
    return jnp.sum(matrix * vector, axis=1)


@jax.custom_jvp
def extremes(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least and the largest, with a derivative that keeps the lines on the last axis."""
    return values.min(), values.max()


@extremes.defjvp
def _extremes_jvp(primals: Any, tangents: Any) -> Any:
    (values,), (changes,) = primals, tangents

    def change(extreme: jax.Array) -> jax.Array:
        # Broadcasting would move the axis of `vmap` to the front; an outer product does not.
        ones, no_axes = np.ones(len(values), values.dtype), (((), ()), ((), ()))
        met = values == jax.lax.dot_general(ones, extreme, no_axes, "highest")
        return jnp.sum(met * changes) / met.sum(dtype=values.dtype)

    found = extremes(values)
    return found, tuple(map(change, found))


def nearest_and_sum(times: jax.Array, terms: jax.Array, axis: int) -> tuple[jax.Array, ...]:
    """The negative and the positive time closest to 0, and the sum of `terms`, in one pass.

    Read as unsigned integers, the least float is the least positive one; read as signed, it is
    the negative one closest to 0. That needs no masks, and integer minima vectorise well.
    """
    signed, unsigned = (np.dtype(f"{kind}{times.dtype.itemsize}") for kind in "iu")
    cast = jax.lax.bitcast_convert_type
    back, ahead, total = jax.lax.reduce(
        (cast(times, signed), cast(times, unsigned), terms),
        (*(np.array(np.iinfo(t).max, t) for t in (signed, unsigned)), np.zeros((), terms.dtype)),
        lambda a, b: (jax.lax.min(a[0], b[0]), jax.lax.min(a[1], b[1]), a[2] + b[2]),
        (axis,),
    )
    back, ahead = cast(back, times.dtype), cast(ahead, times.dtype)
    return jnp.where(back <= 0, back, -jnp.inf), jnp.where(ahead >= 0, ahead, jnp.inf), total
