"""Timing, isolation and tables, shared by the benchmarks."""

import contextlib
import multiprocessing
import os
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
T = TypeVar("T")


class Cost(NamedTuple):
    """Seconds for an estimate, and the RMS error of its logarithm against the truth."""

    seconds: float
    error: float

    @classmethod
    def of(cls, runs: Iterable[tuple[float, float]], log_truth: float) -> "Cost":
        """From pairs of a log estimate and its seconds."""
        logs, times = np.array(list(runs)).T
        return cls(float(times.mean()), float(np.sqrt(np.mean((logs - log_truth) ** 2))))

    @property
    def cost(self) -> float:
        return self.seconds * self.error**2

    def cells(self) -> list[str]:
        return [f"{self.seconds:.3g}", f"{self.error:.2g}", f"{self.cost:.1e}"]


def timed(call: Callable[..., T], *args: object) -> tuple[T, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call(*args))
    return result, time.perf_counter() - start


@contextlib.contextmanager
def compilations() -> Iterator[list[float]]:
    """A list that gets the seconds of each program compiled inside."""
    found: list[float] = []

    def listen(event: str, time: float, **_: Any) -> None:
        if "backend_compile" in event:
            found.append(time)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def warm(call: Callable[..., T], *args: object) -> tuple[T, float]:
    """`timed`, but repeated if it compiled, as when one seed's pilot picks the other method."""
    with compilations() as compiled:
        result = timed(call, *args)
    return timed(call, *args) if compiled else result


def seconds(call: Callable[[], Any], budget: float = 0.5) -> float:
    """The median time of a call, once it is compiled."""
    timed(call)
    times: list[float] = []
    while len(times) < 3 or sum(times) < budget:
        times.append(timed(call)[1])
    return statistics.median(times)


def peak_megabytes() -> float:
    """Of this process, on the host."""
    import resource  # which Windows lacks, where `check.py` must still run

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


@contextlib.contextmanager
def pinned(cores: int | None) -> Iterator[None]:
    """Keep the processes started inside to this many cores, where the system can."""
    if cores is None or not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def isolated(
    fn: Callable[..., Any], *args: Any, cores: int | None = None, timeout: float | None = None
) -> Any:
    """`fn(*args)` in a new process that has compiled nothing, or None if time runs out."""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    with pinned(cores), multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(fn, args).get(timeout)
        except multiprocessing.TimeoutError:
            return None


def device_name() -> str:
    name = jax.devices()[0].device_kind
    if name == "cpu":
        info = Path("/proc/cpuinfo")
        model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
        name = model[1] if model else platform.processor() or name
    return name


def print_device() -> None:
    """Asks another process, so that this one takes no accelerator memory from the others."""
    print(f"Device: {isolated(device_name)}, jax {jax.__version__}\n", flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, each row as soon as it is known."""
    for part in ([header, ["---"] * len(header)], rows):
        for row in part:
            print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
