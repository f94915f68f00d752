"""Where a computation runs: traced or at once, on which device, and for which batch."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.sharding import Mesh, PartitionSpec

from nsmc_jax._core.arrays import PyTree, T, is_float, is_traced, own_settings
from nsmc_jax._core.callbacks import attended
from nsmc_jax._core.cpu import on_cpu
from nsmc_jax._core.outlining import outlined
from nsmc_jax._core.random import is_key
from nsmc_jax._core.xla import epoch

_GROUP = 32  # members that an accelerator runs at once; each has blocks that nearly fill it


def is_staged(inputs: PyTree) -> bool:
    """Whether this is under a `jit`, `vmap` or the like, so that the host cannot see results."""
    return is_traced(inputs) or is_traced(epoch())


@contextlib.contextmanager
def at_home(inputs: T, mesh: Mesh | None) -> Iterator[T]:
    """Make the device that `inputs` were put on the default, and give them free to move."""

    def is_put(leaf: jax.Array) -> bool:
        return getattr(leaf, "committed", False) and not is_key(leaf)

    put = [leaf.sharding.addressable_devices for leaf in filter(is_put, jax.tree.leaves(inputs))]
    devices = put[0] if put else mesh.local_devices if mesh is not None else ()
    with jax.default_device(min(devices, key=lambda d: d.id, default=jax.default_device.value)):
        yield jax.tree.map(lambda x: jax.device_put(np.asarray(x)) if is_put(x) else x, inputs)


@own_settings()
def member_by_member(fn: Callable[..., T], *inputs: PyTree) -> T:
    """`fn(*inputs)`, which is not differentiated, and which `vmap` runs for one member at a time.

    Run together, all members would take every branch and the longest loop that any one needs, and
    memory would grow with their number.
    """
    if not is_staged(inputs):
        return attended(fn, *inputs)
    if axes := _varying(inputs):
        with _unchecked():
            outputs = _in_turn(fn)(*jax.tree.map(_untyped, inputs))
        return jax.lax.pcast(outputs, axes, to="varying")
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if explicit is None or jax.sharding.get_abstract_mesh().manual_axes:
        return _in_turn(fn)(*inputs)
    with jax.sharding.use_abstract_mesh(explicit):
        return _in_turn(fn)(*inputs)


def _in_turn(fn: Callable[..., T]) -> Callable[..., T]:
    custom = jax.custom_batching.custom_vmap(fn)
    wrapped = outlined(custom)  # Only from outside can it tell which results are not used.

    @custom.def_vmap
    @own_settings()
    def rule(size: int, batched: PyTree, *inputs: PyTree) -> tuple[T, PyTree]:
        (leaves, structure), marks = jax.tree.flatten(inputs), jax.tree.leaves(batched)
        own = [leaf for leaf, is_batched in zip(leaves, marks, strict=True) if is_batched]
        shared = [
            None if is_batched else leaf for leaf, is_batched in zip(leaves, marks, strict=True)
        ]

        def member(run: Callable[..., T], shared: PyTree, own: PyTree) -> T:
            rest = iter(own)
            return run(
                *jax.tree.unflatten(structure, [next(rest) if x is None else x for x in shared])
            )

        def each(shared: PyTree, own: PyTree) -> T:
            run, group = (wrapped, None) if on_cpu() else (fn, _GROUP)
            return jax.lax.map(lambda one: member(run, shared, one), own, batch_size=group)

        sharding = max((jax.typeof(x).sharding for x in own), key=lambda x: x.spec[0] is not None)
        if sharding.mesh.explicit_axes:
            # JAX tracks in every type how it is sharded. Loops that start from constants fail that.
            specs = PartitionSpec(), PartitionSpec(sharding.spec[0])
            spread = jax.shard_map(
                each, mesh=sharding.mesh, in_specs=specs, out_specs=specs[1], check_vma=False
            )
            outputs = spread(shared, own)
        elif sharding.mesh.auto_axes and sharding.mesh.size > 1:
            # The compiler can share out a batch among devices, but not a loop.
            outputs = jax.vmap(lambda one: member(fn, shared, one))(own)
        else:
            outputs = each(shared, own)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped


def make_jaxpr(fn: Callable[[jax.Array], jax.Array], like: jax.ShapeDtypeStruct) -> ClosedJaxpr:
    """`jax.make_jaxpr(fn)(like)`, for evaluating under `member_by_member`."""
    found = jax.make_jaxpr(fn)(like)
    if not _varying(found.consts):
        return found
    with _unchecked():
        return jax.make_jaxpr(lambda x: fn(x))(like)


def _varying(tree: PyTree) -> tuple[str, ...]:
    """The axes of the caller's `shard_map` along which JAX knows some leaf to vary."""
    tracers = filter(is_traced, jax.tree.leaves(tree))
    return tuple(frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in tracers)))


def _unchecked() -> contextlib.AbstractContextManager:
    """As within `shard_map(check_vma=False)`. Loops that start from constants fail those checks.

    From JAX 0.11 on, one `shard_map` cannot go inside another, and this switch is not public.
    """
    try:
        from jax._src.config import _check_vma
    except ImportError:
        raise ValueError("with this version of JAX, pass check_vma=False to shard_map") from None
    return _check_vma(False)


def _untyped(leaf: jax.Array) -> jax.Array:
    """Without checks, the result of any operation forgets that it varies."""
    return leaf * 1 if is_float(leaf) else leaf
