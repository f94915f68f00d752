"""What a run tells beside its result: warnings, the log, progress bars, and `gradient`'s record."""

import contextlib
import contextvars
import functools
import logging
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import jax

from nsmc_jax._core.arrays import Array, is_traced
from nsmc_jax._estimate import Estimate
from nsmc_jax._status import warn_unless_ok

if TYPE_CHECKING:
    from tqdm import tqdm

# Programs are traced again under this context, so that only they hold a callback.
_watcher = jax.make_user_context(None)
_deferred = contextvars.ContextVar[list[str] | None]("deferred", default=None)
_seen: dict[int, list[Estimate]] = {}
_logger = logging.getLogger("nsmc_jax")


@contextlib.contextmanager
def watching() -> Iterator[list[Estimate]]:
    """A list that gets every estimate made in the block, even under `jit`. They do not warn."""
    thread = threading.get_ident()
    _seen[thread] = []
    try:
        with _watcher(thread):
            yield _seen[thread]
        jax.effects_barrier()
    finally:
        _seen.pop(thread, None)


def is_watched() -> bool:
    return _watcher.value is not None


def unwatched() -> contextlib.AbstractContextManager:
    """For programs that are the same either way, and so are compiled once."""
    return _watcher(None)


@contextlib.contextmanager
def deferring() -> Iterator[list[str]]:
    """For estimates that only lead to another. Instead of a report, a list gets their notes."""
    notes: list[str] = []
    token = _deferred.set(notes)
    try:
        yield notes
    finally:
        _deferred.reset(token)


def report(estimate: Estimate, note: str) -> None:
    """Hand an estimate to the watcher, or with none, warn if it has failed."""
    if (notes := _deferred.get()) is not None:
        notes.append(note)
    elif (thread := _watcher.value) is None:
        warn_unless_ok(estimate.status, estimate, note)
    elif is_traced(estimate):
        jax.debug.callback(functools.partial(_record, thread), estimate)
    else:
        _record(thread, estimate)


def log_method(names: Sequence[str], index: Array) -> None:
    """At level DEBUG, log which of these methods gave a result. Under `jit` that is a callback."""

    def log(index: Array) -> None:
        name = names[int(index)]
        _logger.debug("estimated by %s", name, extra={"method": name})

    if _logger.isEnabledFor(logging.DEBUG):
        if is_traced(index):
            jax.debug.callback(log, index)
        else:
            log(index)


def _record(thread: int, estimate: Estimate) -> None:
    _seen.get(thread, []).append(estimate)


def progress_bar(
    wanted: bool, **options: object
) -> "contextlib.AbstractContextManager[tqdm | None]":
    """A context that gives a tqdm bar with these options, or None. tqdm is imported late."""
    if not wanted:
        return contextlib.nullcontext()
    from tqdm import auto

    return auto.tqdm(**options)  # type: ignore[call-overload]
