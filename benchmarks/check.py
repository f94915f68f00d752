"""Check the library's values and gradients against the catalogue's truths, on JAX's default device.

Each problem is called with four keys. The miss is that of their mean, in its standard errors. The
gradient's error is relative, in norm, and the RMS over the keys. In a batch the worst member
counts. The first call includes compilation, and the later one is the median of the other three.
Both include the logging of the method, which is a host callback under `jit`.

Exits with 1 if any problem fails, and with 2 for bad arguments.
"""

import argparse
import concurrent.futures
import contextlib
import dataclasses
import importlib.metadata
import json
import logging
import math
import multiprocessing
import os
import platform
import statistics
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from catalogue import PROBLEMS
from catalogue.problem import Case, Problem, Result
from common import device_name, timed

import nsmc_jax as nsmc

CALLS = 4  # the first, and enough later ones for a median that ignores one that compiles
MAX_MISS = 5  # standard errors: by chance, about one run of the catalogue in a thousand fails
# A worker mostly compiles, which keeps about two cores busy. On a CPU its programs need cores too.
CORES_PER_ACCELERATOR_JOB, CORES_PER_CPU_JOB = 2, 4
MAX_JOBS = 8  # each holds a context of its own on the card

# Workers replace it by a lock that they share, so that no two time their later calls at once.
_timing_turn: contextlib.AbstractContextManager[object] = contextlib.nullcontext()


@dataclasses.dataclass(frozen=True)
class Row:
    """The outcome of one problem. A number is None where there is none, or it is not finite."""

    name: str
    method: str = "-"
    status: str = "-"
    miss: float | None = None
    rel_stderr: float | None = None
    gradient_error: float | None = None
    first_seconds: float | None = None
    later_seconds: float | None = None
    failures: list[str] = dataclasses.field(default_factory=list)

    @property
    def cost(self) -> float | None:
        if self.later_seconds is None or self.rel_stderr is None:
            return None
        return self.later_seconds * self.rel_stderr**2


@contextlib.contextmanager
def logged_methods() -> Iterator[set[str]]:
    """A set that gets the name of each method that gives a result inside."""
    methods: set[str] = set()

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if hasattr(record, "method"):
                methods.add(record.method)

    logger, handler = logging.getLogger("nsmc_jax"), Collector()
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield methods
        jax.effects_barrier()
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def value_errors(case: Case, results: Sequence[Result]) -> tuple[float, float]:
    """The miss of the mean in its standard errors, and the relative standard error of one call."""
    logs = np.array([x.log_value for x in results])
    stderr = np.sqrt(np.mean(np.array([x.rel_stderr for x in results], float) ** 2, axis=0))
    # Rounding the logarithm is an error that the estimate's own bar need not hold.
    rounding = np.finfo(logs.dtype).eps * np.maximum(1, np.abs(case.log_value))
    error_of_mean = np.hypot(stderr / math.sqrt(len(results)), rounding)
    misses = np.abs(logs.mean(axis=0, dtype=float) - case.log_value) / error_of_mean
    return float(np.max(misses)), float(np.max(stderr))


def gradient_error(case: Case, gradients: Sequence[jax.Array]) -> float:
    members = np.size(case.log_value)
    truth = case.gradient.reshape(members, -1)
    errors = np.array(gradients, float).reshape(len(gradients), members, -1) - truth
    mean_squares = np.mean(np.sum(errors**2, axis=-1), axis=0)
    return float(np.max(np.sqrt(mean_squares) / np.linalg.norm(truth, axis=-1)))


def evaluate(name: str, problem: Problem) -> Row:
    case = problem.build()
    step, params = case.transformed(problem.transform), jnp.asarray(case.params, float)
    first_key, *later_keys = map(jax.random.key, range(CALLS))
    with logged_methods() as methods, warnings.catch_warnings():
        warnings.simplefilter("ignore", nsmc.EstimateWarning)  # the status says the same
        calls = [timed(step, first_key, params)]
        with _timing_turn:
            calls += [timed(step, key, params) for key in later_keys]
    outputs, seconds = zip(*calls, strict=True)
    results, gradients = zip(*outputs, strict=True)

    method, expected = " + ".join(sorted(methods)) or "-", problem.method or "-"
    codes = np.unique([x.status for x in results])
    status = "+".join(nsmc.Status(int(x)).name.lower() for x in codes if x != nsmc.Status.OK)
    with np.errstate(all="ignore"):
        miss, stderr = value_errors(case, results)
        error = None if case.gradient is None else gradient_error(case, gradients)

    failures = [f"the status is {status}"] if status else []
    if method != expected:
        failures.append(f"the method should be {expected}")
    bounded = {
        "miss": (miss, MAX_MISS),
        "error bar": (stderr, problem.max_stderr),
        "gradient's error": (error, problem.max_gradient_error),
    }
    for label, (found, bound) in bounded.items():
        if found is not None and not found <= bound:  # so that NaN fails
            failures.append(f"the {label} is {found:.3g}, and may be {bound:g}")
    finite = [x if x is not None and math.isfinite(x) else None for x in (miss, stderr, error)]
    later = statistics.median(seconds[1:])
    return Row(name, method, status or "ok", *finite, seconds[0], later, failures)


def failed(name: str, error: Exception) -> Row:
    traceback.print_exception(error)
    summary = str(error).partition("\n")[0]
    return Row(name, status="exception", failures=[f"{type(error).__name__}: {summary}"])


def check(name: str, as_accelerator: bool = False) -> Row:
    """Run one problem. An exception fails it, and leaves the others to run."""
    paths = contextlib.nullcontext()
    if as_accelerator:
        paths = mock.patch("nsmc_jax._core.devices.on_cpu", lambda: False)
    try:
        with paths:
            return evaluate(name, PROBLEMS[name])
    except Exception as error:
        return failed(name, error)
    finally:
        jax.clear_caches()  # each program holds memory maps, and Linux caps their number


def _share_timing(lock: contextlib.AbstractContextManager[object]) -> None:
    global _timing_turn
    _timing_turn = lock


def check_all(names: Sequence[str], jobs: int, as_accelerator: bool) -> Iterator[Row]:
    """The rows, as the problems end."""
    if jobs == 1:
        yield from (check(name, as_accelerator) for name in names)
        return
    context = multiprocessing.get_context("spawn")
    pool = concurrent.futures.ProcessPoolExecutor(jobs, context, _share_timing, (context.Lock(),))
    try:
        pending = {pool.submit(check, name, as_accelerator): name for name in names}
        for future in concurrent.futures.as_completed(pending):
            error = future.exception()  # only if a worker died
            yield failed(pending[future], error) if error else future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_jobs() -> int:
    cores_each = CORES_PER_CPU_JOB if jax.default_backend() == "cpu" else CORES_PER_ACCELERATOR_JOB
    if jax.default_backend() == "tpu":  # which only one process can open
        return 1
    return max(1, min(MAX_JOBS, usable_cores() // cores_each))


def describe_run(jobs: int, as_accelerator: bool) -> dict[str, str | int | bool]:
    return {
        "device": device_name(),
        "cores": usable_cores(),
        "jobs": jobs,
        "as_accelerator": as_accelerator,
        "dtype": jnp.result_type(float).name,
        "compilation_cache": bool(jax.config.jax_compilation_cache_dir),
        "python": platform.python_version(),
        "nsmc_jax": nsmc.__version__,
        **{x: importlib.metadata.version(x) for x in ("jax", "jaxlib", "numpy", "scipy")},
    }


def save(path: Path, run: dict[str, str | int | bool], rows: Sequence[Row]) -> None:
    report = {"run": run, "rows": [dataclasses.asdict(row) for row in rows]}
    path.write_text(json.dumps(report, indent=1, allow_nan=False) + "\n")


def load(path: Path) -> tuple[dict[str, str | int | bool], dict[str, Row]]:
    """What `save` wrote. Raises a ValueError for anything else."""
    try:
        report = json.loads(path.read_text())
        rows = {fields["name"]: Row(**fields) for fields in report["rows"]}
        for row in rows.values():
            ratios(row, row)  # fails unless its fields are numbers
        return dict(report["run"]), rows
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} was not written by --save ({error!r})") from error


def ratios(now: Row, before: Row) -> dict[str, float]:
    """Now over before, for each measure that both have."""
    pairs = {
        "first call": (now.first_seconds, before.first_seconds),
        "later call": (now.later_seconds, before.later_seconds),
        "cost": (now.cost, before.cost),
    }
    return {label: new / old for label, (new, old) in pairs.items() if new and old}


def columns(name: str, method: str, status: str, *numbers: str) -> str:
    return f"{name:<23}{method:<22} {status:<9}" + "".join(f"{x:>10}" for x in numbers)


def format_row(row: Row, earlier: dict[str, Row] | None) -> str:
    later = row.later_seconds and 1e3 * row.later_seconds
    numbers = row.miss, row.rel_stderr, row.gradient_error, row.first_seconds, later
    formats = ".1f", ".1e", ".1e", ".1f", ".2f"
    cells = ["-" if x is None else format(x, f) for x, f in zip(numbers, formats, strict=True)]
    notes = [f"FAILED: {failure}" for failure in row.failures]
    if earlier is not None:
        before = earlier.get(row.name, Row(row.name, row.method))
        found = ratios(row, before)
        labels = "first call", "later call", "cost"
        cells += [f"{found[x]:.3g}x" if x in found else "-" for x in labels]
        if before.method != row.method:
            notes.append(f"the method was {before.method}")
    return "\n    ".join([columns(row.name, row.method, row.status, *cells), *notes])


def print_comparison(rows: Sequence[Row], earlier: dict[str, Row]) -> None:
    by_measure: dict[str, dict[str, float]] = {}
    for row in rows:
        for label, ratio in ratios(row, earlier.get(row.name, Row(row.name))).items():
            by_measure.setdefault(label, {})[row.name] = ratio
    print("Now over before, as geometric means:" if by_measure else "No problem is in both runs.")
    for label, found in by_measure.items():
        ends = (f"{found[x]:.3g} on {x}" for x in (f(found, key=found.get) for f in (min, max)))
        mean = statistics.geometric_mean(found.values())
        print(f"  {label}: {mean:.3g}x over {len(found)} problems ({' to '.join(ends)})")


def select(patterns: Sequence[str]) -> list[str]:
    """Each pattern is a name, or else the start of some."""
    chosen: set[str] = set()
    for pattern in patterns:
        found = [pattern] if pattern in PROBLEMS else [x for x in PROBLEMS if x.startswith(pattern)]
        if not found:
            raise ValueError(f"no problem's name starts with {pattern!r}; see --list")
        chosen.update(found)
    return [name for name in PROBLEMS if name in chosen or not patterns]


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("names", nargs="*", help="problems, or the starts of their names; by default all")
    add("--list", action="store_true", help="show the problems, and run none")
    add("--save", type=Path, metavar="FILE", help="write JSON, anew after each problem")
    add("--compare", type=Path, metavar="FILE", help="show ratios to the run that was saved there")
    add("--as-accelerator", action="store_true", help="take an accelerator's code paths on a CPU")
    add(
        "--jobs",
        type=int,
        metavar="N",
        help="worker processes; by default set by the device and the cores. They take turns to time"
        " later calls, but another's first call can still delay one, so publish times from 1",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = make_parser()
    options = parser.parse_intermixed_args(arguments)
    try:
        names = select(options.names)
        earlier_run, earlier = load(options.compare) if options.compare else (None, None)
    except ValueError as error:
        parser.error(str(error))
    if options.jobs is not None and options.jobs < 1:
        parser.error("--jobs must be at least 1")
    if options.list:
        for name in names:
            print(columns(name, PROBLEMS[name].method or "-", PROBLEMS[name].transform).rstrip())
        return 0
    if options.save:
        try:
            options.save.open("a").close()
        except OSError as error:
            parser.error(f"cannot write {options.save}: {error.strerror}")

    # Otherwise the first process to open a GPU takes most of its memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jobs = min(options.jobs or default_jobs(), len(names))
    run = describe_run(jobs, options.as_accelerator)
    for label, facts in (("Now", run), ("Before", earlier_run)):
        if facts is not None:
            print(f"{label}: " + ", ".join(f"{key} {value}" for key, value in facts.items()))
    header = ["miss, SE", "rel. SE", "gradient", "first, s", "later, ms"]
    header += ["first", "later", "cost"] if options.compare else []
    print(columns("problem", "method", "status", *header), flush=True)

    start, rows = time.perf_counter(), []
    for row in check_all(names, jobs, options.as_accelerator):
        rows.append(row)
        print(format_row(row, earlier), flush=True)
        if options.save:
            save(options.save, run, rows)
    if earlier is not None:
        print_comparison(rows, earlier)
    wrong = [row.name for row in rows if row.failures]
    print(f"{len(rows) - len(wrong)} of {len(rows)} passed in {time.perf_counter() - start:.0f} s.")
    if wrong:
        print("Failed:", *wrong)
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
