"""Plain Python, called from a compiled program but run by the thread that waits for that program.

An exception cannot pass through XLA, Ctrl-C reaches only the main thread, and XLA calls back from
threads of its own. So the program runs on another thread, and hands each call to its caller.
"""

import dataclasses
import itertools
import queue
import threading
from collections.abc import Callable

import jax
import numpy as np

from nsmc_jax._core.arrays import Array, Node, PyTree, T, library_settings, map_nodes
from nsmc_jax._core.threads import in_background

_POLL_SECONDS = 0.05  # how soon a callback notices that its caller has stopped waiting
_numbers = itertools.count(1)
# For each program whose caller is waiting, the calls that it wants made; None says that it is done.
_queues: dict[int, queue.SimpleQueue[tuple[Callable[[], None], threading.Event] | None]] = {}
_one_at_a_time = threading.RLock()


class CallbackId(Node):
    """The number of the queue that takes a program's calls, or 0 if no caller serves it."""

    def __init__(self, number: Array) -> None:
        self.number = number


def has_black_box(tree: PyTree) -> bool:
    """Whether `tree` holds a black box, whose calls then outweigh all other work."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, CallbackId))
    return any(isinstance(node, CallbackId) for node in nodes)


def call_back(
    fn: Callable[..., np.ndarray], output: jax.ShapeDtypeStruct, *operands: Array
) -> jax.Array:
    """`fn(*operands)` on NumPy's arrays, which gain a leading axis for each `vmap`.

    On XLA's threads JAX may not know that 64 bits are enabled, so such numbers travel as pairs.
    """
    cast, wide = jax.lax.bitcast_convert_type, output.dtype.itemsize == 8
    found = jax.pure_callback(
        _InPairs(fn, tuple(x.dtype for x in operands)),
        jax.ShapeDtypeStruct((*output.shape, 2), np.uint32) if wide else output,
        *(cast(x, np.uint32) if x.dtype.itemsize == 8 else x for x in operands),
        vmap_method="expand_dims",
    )
    return cast(found, output.dtype) if wide else found


@dataclasses.dataclass(frozen=True)
class _InPairs:
    fn: Callable[..., np.ndarray]
    dtypes: tuple[np.dtype, ...]

    def __call__(self, *operands: Array) -> np.ndarray:
        pairs = zip(map(np.asarray, operands), self.dtypes, strict=True)
        found = self.fn(*(x.view(kind)[..., 0] if kind.itemsize == 8 else x for x, kind in pairs))
        return found[..., None].view(np.uint32) if found.itemsize == 8 else found


def run_on_caller(number: int, call: Callable[[], None]) -> None:
    """Run `call` on the caller's thread, unless that has stopped waiting."""
    if number == 0:
        with _one_at_a_time:
            call()
        return
    done = threading.Event()
    if calls := _queues.get(number):
        calls.put((call, done))
    while number in _queues and not done.wait(_POLL_SECONDS):
        pass


def serve_callbacks(program: Callable[..., T], *inputs: PyTree) -> T:
    """`program(*inputs)`, with its black boxes run on this thread. No input may be traced."""
    if not has_black_box(inputs):
        return program(*inputs)
    number = next(_numbers)
    inputs = map_nodes(
        CallbackId, lambda x: CallbackId(np.full(x.number.shape, number, np.int32)), inputs
    )
    wide, device = jax.enable_x64.value, jax.default_device.value

    def work() -> T:
        with jax.enable_x64(wide), jax.default_device(device), library_settings():
            return jax.block_until_ready(program(*inputs))

    calls = _queues[number] = queue.SimpleQueue()
    try:
        result = in_background(work)
        result.add_done_callback(lambda _: calls.put(None))
        while (wanted := calls.get()) is not None:
            call, done = wanted
            call()
            done.set()
        return result.result()
    except StopIteration as error:  # It would end the driver's loop without a word.
        raise RuntimeError("a black box raised StopIteration") from error
    finally:
        # After an exception the program runs to its end on dummy results, and is not waited for.
        del _queues[number]
