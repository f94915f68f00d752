"""Where a computation runs: traced or at once, on which device, and under whose `shard_map`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from nsmc_jax._core.arrays import is_float, is_traced
from nsmc_jax._core.callbacks import attended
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
    """`fn(*inputs)`, which is not differentiated, also where the caller has spread a batch.

    JAX then tracks in every type how a value is sharded, or whether it varies by device. Loops
    that start from constants fail those checks, so they are made once, around the whole.
    """
    if axes := _varying(inputs):
        outputs = _unchecked(lambda *inputs: fn(*jax.tree.map(_untyped, inputs)))(*inputs)
        return jax.lax.pcast(outputs, axes, to="varying")
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(inputs)]
    meshes = [kind.sharding.mesh for kind in types if kind.sharding.mesh.explicit_axes]
    if not meshes or jax.sharding.get_abstract_mesh().manual_axes:
        return fn(*inputs) if is_staged(inputs) else attended(fn, *inputs)

    def rule(size: int, batched: Any, *inputs: Any) -> Any:
        pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(batched), strict=True)
        shardings = [jax.typeof(leaf).sharding for leaf, is_batched in pairs if is_batched]
        sharding = max(shardings, key=lambda sharding: sharding.spec[0] is not None)
        spec, each = PartitionSpec(sharding.spec[0]), tuple(batched)
        outputs = jax.shard_map(
            jax.vmap(fn, jax.tree.map(lambda is_batched: 0 if is_batched else None, each)),
            mesh=sharding.mesh,
            in_specs=jax.tree.map(lambda is_batched: spec if is_batched else PartitionSpec(), each),
            out_specs=spec,
            check_vma=False,
        )(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    wrapped = jax.custom_batching.custom_vmap(fn)
    wrapped.def_vmap(rule)
    with jax.sharding.use_abstract_mesh(meshes[0]):
        return wrapped(*inputs)


def make_jaxpr(fn: Callable[[Any], Any], like: Any) -> Any:
    """`jax.make_jaxpr(fn)(like)`, for evaluating under `per_device`."""
    found = [jax.make_jaxpr(fn)(like)]
    if _varying(found[0].consts):
        _unchecked(lambda: found.append(jax.make_jaxpr(lambda x: fn(x))(like)))()
    return found[-1]


def _varying(tree: Any) -> tuple[Any, ...]:
    """The axes of the caller's `shard_map` along which JAX knows some leaf to vary."""
    tracers = filter(is_traced, jax.tree.leaves(tree))
    return tuple(frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in tracers)))


def _unchecked(fn: Callable[..., Any]) -> Any:
    if jax.__version_info__ >= (0, 11):
        # There one `shard_map` can no longer turn off the checks of another.
        raise ValueError("with JAX 0.11 or newer, pass check_vma=False to your shard_map")
    whole = PartitionSpec()
    options: Any = {"axis_names": frozenset(), "check_vma": False}
    return jax.shard_map(fn, in_specs=whole, out_specs=whole, **options)


def _untyped(leaf: Any) -> Any:
    """Without checks, the result of any operation forgets that it varies."""
    return leaf * 1 if is_float(leaf) else leaf
