"""Work on other threads, also after the main thread has ended, which Python's pools refuse."""

import collections
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_background(work: Callable[[], Result]) -> Future[Result]:
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:  # It is raised where the result is asked for.
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future


def map_in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """`map`, on up to this many items at once."""
    if threads == 1:
        yield from map(work, items)
        return
    running: collections.deque[Future[Result]] = collections.deque()
    for item in items:
        if len(running) == threads:
            yield running.popleft().result()
        running.append(in_background(functools.partial(work, item)))
    yield from (future.result() for future in running)
