"""Plain Python, called from a compiled program but run by the thread that waits for that program.

An exception cannot pass through XLA, Ctrl-C reaches only the main thread, and XLA calls back from
threads of its own. So the program runs on another thread, and hands each call to its caller.
"""

import dataclasses
import itertools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from nsmc_jax._core.arrays import Node, map_nodes, own_settings

_numbers = itertools.count(1)
_desks: dict[int, queue.SimpleQueue] = {}  # of the programs whose callers are waiting
_one_at_a_time = threading.RLock()


class Ticket(Node):
    """The number of the desk at which a program's errands are run, or 0 if nobody attends to it."""

    def __init__(self, number: Any) -> None:
        self.number = number


def has_black_box(tree: Any) -> bool:
    """Whether `tree` holds a black box, whose calls then outweigh all other work."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Ticket))
    return any(isinstance(node, Ticket) for node in nodes)


def call_back(fn: Callable[..., np.ndarray], output: Any, *operands: Any) -> jax.Array:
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

    def __call__(self, *operands: Any) -> np.ndarray:
        pairs = zip(map(np.asarray, operands), self.dtypes, strict=True)
        found = self.fn(*(x.view(kind)[..., 0] if kind.itemsize == 8 else x for x, kind in pairs))
        return found[..., None].view(np.uint32) if found.itemsize == 8 else found


def run_errand(number: int, errand: Callable[[], None]) -> None:
    """From a callback. The errand is dropped once the program's caller has stopped waiting."""
    if number == 0:
        with _one_at_a_time:
            errand()
        return
    done = threading.Event()
    if desk := _desks.get(number):
        desk.put((errand, done))
    while number in _desks and not done.wait(0.05):
        pass


def attended(program: Callable[..., Any], *inputs: Any) -> Any:
    """`program(*inputs)`, with its errands run on this thread. Nothing may be traced."""
    if not has_black_box(inputs):
        return program(*inputs)
    number, desk = next(_numbers), queue.SimpleQueue[Any]()
    inputs = map_nodes(Ticket, lambda x: Ticket(np.full(x.number.shape, number, np.int32)), inputs)
    wide, device = jax.enable_x64.value, jax.default_device.value

    def work() -> Any:
        with jax.enable_x64(wide), jax.default_device(device), own_settings():
            return jax.block_until_ready(program(*inputs))

    _desks[number], worker = desk, ThreadPoolExecutor(1)
    try:
        result = worker.submit(work)
        result.add_done_callback(lambda _: desk.put(None))
        for errand, done in iter(desk.get, None):
            errand()
            done.set()
        return result.result()
    except StopIteration as error:  # It would end the driver's loop without a word.
        raise RuntimeError("a black box raised StopIteration") from error
    finally:
        # After an exception the program runs out by itself, on blanks, and is not waited for.
        del _desks[number]
        worker.shutdown(wait=False)
