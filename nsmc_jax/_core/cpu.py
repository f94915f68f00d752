"""Everything that exists only to suit XLA's CPU back end."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name

from nsmc_jax._core.arrays import PyTree, T, power_of_two

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

CompilerOptions: TypeAlias = dict[str, Any]  # XLA takes numbers too, although JAX says otherwise

_SHORT_SUM = 2**14  # terms that can be added in turn in float32 without drift that matters
_MOST_FOR_ONE_THREAD = 256  # dimensions up to which a factorisation gains nothing from more
_NUMBERS_AT_ONCE = 2**20, 2**26  # that lines hold: within a CPU's cache, an accelerator's memory


def on_cpu() -> bool:
    """Whether the work goes to a CPU. An estimator makes its arrays' device the default one."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def by_device(cpu: int, accelerator: int) -> int:
    """A size: blocks that fit a CPU's cache would starve an accelerator."""
    return cpu if on_cpu() else accelerator


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def compiler_options(level: int | None, largest: float = math.inf) -> CompilerOptions:
    """`level` lowers LLVM's effort, for code that costs more to compile than to run.

    `largest` bounds the length of the sums that must not drift.
    """
    # Splitting one small operation among threads costs more than it gives.
    passes = "cpu-parallel-task-assigner"
    # Sums by trees are a sixth of the kernels, and are needed only against drift in long ones.
    passes += ",tree_reduction_rewriter" * (largest <= _SHORT_SUM)
    options: CompilerOptions = {"xla_disable_hlo_passes": passes}
    if level is not None:
        options["xla_backend_optimization_level"] = level
        if jax.__version_info__ < (0, 11):
            options["xla_cpu_use_fusion_emitters"] = False
    return options if on_cpu() else {}


def quiet_blas(dim: int) -> contextlib.AbstractContextManager:
    """OpenBLAS's threads gain nothing on small matrices, and then spin on the cores for a while."""
    small = on_cpu() and dim <= _MOST_FOR_ONE_THREAD
    return _blas().limit(limits=1) if small else contextlib.nullcontext()


@functools.cache
def _blas() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401 (JAX's factorisations use this copy of the library)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas")


def kept(tree: T) -> T:
    """Marks a small and costly result, which the derivative of `map_lines` is not to find again."""
    return jax.tree.map(lambda x: checkpoint_name(x, "kept"), tree)


def map_lines(along: Callable[..., T], width: int, lines: PyTree) -> T:
    """`vmap(along)`, in as many steps as it takes to keep lines of this width in memory."""
    count = len(jax.tree.leaves(lines)[0])
    chunk = power_of_two(by_device(*_NUMBERS_AT_ONCE) / width, 1, count)

    def together(lines: PyTree) -> T:
        # Directions are made with the lines along the last axis, which is also the fastest layout.
        return jax.vmap(along, -1)(jax.tree.map(jnp.transpose, lines))

    if chunk == count:
        return together(lines)
    chunks = jax.tree.map(lambda x: jnp.resize(x, (-(-count // chunk), chunk, *x.shape[1:])), lines)
    policy = jax.checkpoint_policies.save_only_these_names("kept")
    found = jax.lax.map(jax.checkpoint(together, prevent_cse=False, policy=policy), chunks)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], found)


def apply_own(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """`matrix @ vector` where each line has its own matrix: batched products are slower."""
    return jnp.sum(matrix * vector, axis=1)


@jax.custom_jvp
def extremes(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least and the largest, with a derivative that keeps the lines on the last axis."""
    return values.min(), values.max()


@extremes.defjvp
def _extremes_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> PyTree:
    (values,), (changes,) = primals, tangents

    def change(extreme: jax.Array) -> jax.Array:
        # Broadcasting would move the axis of `vmap` to the front; an outer product does not.
        ones, no_axes = np.ones(len(values), values.dtype), (((), ()), ((), ()))
        met = values == jax.lax.dot_general(ones, extreme, no_axes, "highest")
        return jnp.sum(met * changes) / met.sum(dtype=values.dtype)

    found = extremes(values)
    return found, tuple(map(change, found))
