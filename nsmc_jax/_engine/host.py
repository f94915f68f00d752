"""A run driven from Python, which allows progress bars, Ctrl-C and the use of every CPU core."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from nsmc_jax._core.arrays import on_cpu
from nsmc_jax._core.xla import tuned_jit
from nsmc_jax._engine.blocks import run_blocks
from nsmc_jax._engine.problem import Budget, Config, Problem
from nsmc_jax._engine.rounds import Result, Round, first_round, review
from nsmc_jax._engine.summary import Summary
from nsmc_jax._engine.survey import Findings
from nsmc_jax._estimate import Estimate
from nsmc_jax._status import Status, flag, verdict

# In rough arithmetic operations: the most for one call, and the least worth a second thread.
_SLICE, _WORTH_A_THREAD = 2e9, 3e7

_first_round = tuned_jit(first_round, level=0, static=(0,))
_run_blocks = tuned_jit(run_blocks, level=None, static=(0,))
_review = tuned_jit(review, level=0, static=(0,))
_merge = tuned_jit(Summary.merge, level=0, static=())


def run_on_host(
    config: Config,
    key: jax.Array,
    problem: Problem,
    findings: Findings,
    budget: Budget,
    progress: bool,
) -> Result:
    """The same result as `run_compiled`. A KeyboardInterrupt carries the `estimate` so far."""
    layout = config.layout(problem)
    judge = functools.partial(_review, config, problem, findings, budget)
    now, summary, trial = _first_round(config, problem, findings, budget), None, False
    with _progress_bar(progress) as bar:
        try:
            while True:
                start, stop = int(now.start), int(now.stop)
                summary = summary if start else None
                trial = any(tuning.trial for tuning in now.plan.tunings)
                run = functools.partial(_run_blocks, config, key, problem, now.plan)
                cost = _block_cost(config, problem, now) * (8 if progress else 1)
                first = start == 0 and int(now.plan.attempt) == 0
                for end, found in _slices(run, start, stop, cost, config, first):
                    summary = found if summary is None else _merge(summary, found)
                    if bar is not None:
                        bar.set_description("tuning" if trial else "sampling", refresh=False)
                        bar.total = stop * layout.units * layout.samples
                        bar.update(end * layout.units * layout.samples - bar.n)
                now, result = judge(now, summary)
                if int(now.start) >= int(now.stop):
                    return result
                if bar is not None and int(now.start) and not problem.measure.shape:
                    bar.set_postfix_str(f"± {float(result.estimate.rel_stderr):.2%}", refresh=False)
        except KeyboardInterrupt as interrupt:
            if summary is not None and not trial and int(now.stop):
                interrupt.estimate = _interrupted(judge(now, summary)[1].estimate)  # type: ignore[attr-defined]
            raise


def _interrupted(estimate: Estimate) -> Estimate:
    flags = estimate._flags | flag(True, Status.INTERRUPTED)
    return dataclasses.replace(estimate, status=verdict(flags), _flags=flags)


def _block_cost(config: Config, problem: Problem, now: Round) -> float:
    layout = config.layout(problem)
    return sum(
        layout.units
        * config.method._work(tuning, layout)
        * (part.body.dim * part.body._width + 20 * problem.measure.width + 1000)
        for part, tuning in zip(problem.parts, now.plan.tunings, strict=True)
    )


def _slices(
    run: Callable[[Any, Any], Summary],
    start: int,
    stop: int,
    cost: float,
    config: Config,
    first: bool,
) -> Iterator[tuple[int, Summary]]:
    """The end and summary of each slice of a round, in order, so that results are repeatable.

    XLA's own threads do little for arrays that fit in a cache, so cores get whole slices.
    """
    blocks = stop - start
    threads = _cores() if on_cpu() and config.mesh is None else 1
    threads = max(1, min(threads, blocks, int(blocks * cost / _WORTH_A_THREAD)))
    devices = 1 if config.mesh is None else config.mesh.size
    longest = devices * max(1, int(_SLICE * (1 if on_cpu() else 100) / cost))
    count = max(1, min(blocks, threads * -(-blocks // (threads * longest))))
    edges = [np.int32(start + blocks * i // count) for i in range(count + 1)]
    wide = jax.config.read("jax_enable_x64")

    def work(span: tuple[Any, Any]) -> tuple[int, Summary]:
        return int(span[1]), jax.block_until_ready(run(*span))

    def work_in_thread(span: tuple[Any, Any]) -> tuple[int, Summary]:
        with jax.enable_x64(wide):
            return work(span)

    if threads == 1:
        yield from map(work, itertools.pairwise(edges))
        return
    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        if first:
            work_in_thread((edges[0], edges[0]))  # compile once, not once a thread
        yield from pool.map(work_in_thread, itertools.pairwise(edges))


def quiet_blas(dim: int) -> contextlib.AbstractContextManager:
    """OpenBLAS's threads gain nothing on small matrices, and then spin on the cores for a while."""
    if on_cpu() and dim <= 256 and _cores() > 1:
        return _blas().limit(limits=1)
    return contextlib.nullcontext()


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (JAX's factorisations use this copy of the library)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(internal_api="openblas")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _progress_bar(wanted: bool) -> Any:
    if not wanted:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm

    return tqdm(unit=" directions", unit_scale=True, leave=False, miniters=0)
