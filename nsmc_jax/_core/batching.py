"""Batches in bounded memory: of lines within an estimate, and of estimates under `vmap`."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr
from jax.sharding import PartitionSpec

from nsmc_jax._core.arrays import PyTree, T, is_traced, library_settings, power_of_two
from nsmc_jax._core.callbacks import serve_callbacks
from nsmc_jax._core.compilation import epoch
from nsmc_jax._core.devices import by_device, on_any_device
from nsmc_jax._core.jaxprs import peak_bytes
from nsmc_jax._core.workarounds import without_type_check

_NUMBERS_AT_ONCE = 2**20, 2**26  # that lines hold: within a CPU's cache, an accelerator's memory
_BATCH_BYTES = 2**32  # for the estimates that run at once: a quarter of a small accelerator's


def map_lines(along: Callable[..., T], width: int, lines: PyTree) -> T:
    """`vmap(along)`, in as many steps as it takes to keep lines of this width in memory."""
    count = len(jax.tree.leaves(lines)[0])
    chunk = power_of_two(by_device(*_NUMBERS_AT_ONCE) / width, 1, count)

    def together(lines: PyTree) -> T:
        # Directions are made with the lines along the last axis, which is also the fastest layout.
        return jax.vmap(along, -1)(jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lines))

    if chunk == count:
        return together(lines)
    chunks = jax.tree.map(lambda x: jnp.resize(x, (-(-count // chunk), chunk, *x.shape[1:])), lines)
    policy = jax.checkpoint_policies.save_only_these_names("saved")
    found = jax.lax.map(jax.checkpoint(together, prevent_cse=False, policy=policy), chunks)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], found)


def checkpointed(tree: T) -> T:
    """Marks a small and costly result, which the derivative of `map_lines` is not to find again."""
    return jax.tree.map(lambda x: checkpoint_name(x, "saved"), tree)


def is_staged(inputs: PyTree) -> bool:
    """Whether this is under a `jit`, `vmap` or the like, so that the host cannot see results."""
    return is_traced(inputs) or is_traced(epoch())


@library_settings()
def sequentially(fn: Callable[..., T], *inputs: PyTree) -> T:
    """`fn(*inputs)`, which is not differentiated, and which `vmap` runs in a loop over its batch.

    Run together, all members would take every branch and the longest loop that any one needs, and
    memory would grow with their number. An accelerator takes as many at a time as fit in memory.
    """
    if not is_staged(inputs):
        return serve_callbacks(fn, *inputs)
    if axes := _varying_axes(inputs):
        outputs = without_type_check(lambda: _looped(fn)(*jax.tree.map(_untyped, inputs)))
        return jax.lax.pcast(outputs, axes, to="varying")
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs)]
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if explicit is None or jax.sharding.get_abstract_mesh().manual_axes:
        return _looped(fn)(*inputs)
    with jax.sharding.use_abstract_mesh(explicit):
        return _looped(fn)(*inputs)


def _looped(fn: Callable[..., T]) -> Callable[..., T]:
    looped = jax.custom_batching.custom_vmap(functools.partial(on_any_device, fn))

    @looped.def_vmap
    @library_settings()
    def rule(size: int, batched: PyTree, *inputs: PyTree) -> tuple[T, PyTree]:
        leaves, structure = jax.tree.flatten(inputs)
        pairs = list(zip(leaves, jax.tree.leaves(batched), strict=True))
        own = [leaf for leaf, is_batched in pairs if is_batched]
        shared = [None if is_batched else leaf for leaf, is_batched in pairs]

        def member(run: Callable[..., T], shared: PyTree, own: PyTree) -> T:
            rest = iter(own)
            return run(
                *jax.tree.unflatten(structure, [next(rest) if x is None else x for x in shared])
            )

        def in_turn(shared: PyTree, own: PyTree) -> T:
            return jax.lax.map(functools.partial(member, looped, shared), own)

        def in_groups(shared: PyTree, own: PyTree) -> T:
            one, count = functools.partial(member, fn, shared), len(own[0])
            each = peak_bytes(jax.make_jaxpr(one)([x[0] for x in own]))
            groups = min(math.ceil(count * each / _BATCH_BYTES), count)
            # Equal groups, filled up with repeats, since a remainder would be compiled by itself.
            shape = groups, math.ceil(count / groups)
            found = jax.lax.map(jax.vmap(one), [jnp.resize(x, shape + x.shape[1:]) for x in own])
            return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:count], found)

        def each(shared: PyTree, own: PyTree) -> T:
            return on_any_device(lambda: by_device(in_turn, in_groups)(shared, own))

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
            outputs = on_any_device(jax.vmap(functools.partial(member, fn, shared)), own)
        else:
            outputs = each(shared, own)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return looped


def make_jaxpr(fn: Callable[[jax.Array], jax.Array], like: jax.ShapeDtypeStruct) -> ClosedJaxpr:
    """`jax.make_jaxpr(fn)(like)`, for evaluating under `sequentially`."""
    closed = jax.make_jaxpr(fn)(like)
    if not _varying_axes(closed.consts):
        return closed
    return without_type_check(lambda: jax.make_jaxpr(lambda x: fn(x))(like))


def _varying_axes(tree: PyTree) -> tuple[str, ...]:
    """The axes of the caller's `shard_map` along which JAX knows some leaf to vary."""
    tracers = filter(is_traced, jax.tree.leaves(tree))
    return tuple(frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in tracers)))


def _untyped(leaf: jax.Array) -> jax.Array:
    """Without the type check, the result of any operation forgets that it varies."""
    return jax.lax.select(True, leaf, leaf) if _varying_axes(leaf) else leaf
