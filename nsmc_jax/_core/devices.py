"""Where a computation runs: traced or at once, on which device, and under whose `shard_map`."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from nsmc_jax._core.arrays import is_traced
from nsmc_jax._core.xla import epoch


def is_staged(inputs: Any) -> bool:
    """Whether this is under a `jit`, `vmap` or the like, so that the host cannot see results."""
    return is_traced(inputs) or is_traced(epoch())


@contextlib.contextmanager
def at_home(inputs: Any, mesh: Mesh | None) -> Iterator[Any]:
    """Make the device that `inputs` were put on the default, and give them free to move."""

    def is_put(leaf: Any) -> bool:
        return getattr(leaf, "committed", False) and not jax.dtypes.issubdtype(
            leaf.dtype, jax.dtypes.extended
        )

    put = [leaf.sharding.addressable_devices for leaf in filter(is_put, jax.tree.leaves(inputs))]
    devices = put[0] if put else mesh.local_devices if mesh is not None else ()
    with jax.default_device(min(devices, key=lambda d: d.id, default=jax.default_device.value)):
        yield jax.tree.map(lambda x: jax.device_put(np.asarray(x)) if is_put(x) else x, inputs)


def per_device(fn: Callable[..., Any], *inputs: Any) -> Any:
    """`fn(*inputs)`, also under a `shard_map`, where JAX tracks which values vary by device.

    Loops that start from constants fail that check, so it is made once, around the whole.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return fn(*inputs)
    axes = tuple(frozenset().union(*map(_varying, jax.tree.leaves(inputs))))
    whole = PartitionSpec()
    unchecked = functools.partial(jax.shard_map, in_specs=whole, out_specs=whole, check_vma=False)
    outputs = unchecked(fn, axis_names=frozenset())(*inputs)
    return jax.lax.pcast(outputs, axes, to="varying") if axes else outputs


def _varying(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying
