"""A run driven from Python, which allows progress bars, Ctrl-C and the use of every CPU core.

Only the survey, a fitted method's start and the blocks are compiled; the rest runs in NumPy.
"""

import itertools
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from nsmc_jax._core import xla
from nsmc_jax._core.arrays import map_nodes
from nsmc_jax._core.callbacks import attended, has_black_box
from nsmc_jax._core.cpu import by_device, compiler_options, cores, on_cpu
from nsmc_jax._core.progress import progress_bar
from nsmc_jax._engine.blocks import Plan, capacity, collect, summarise, work
from nsmc_jax._engine.problem import Budget, Config, Problem
from nsmc_jax._engine.result import Result, result_of
from nsmc_jax._engine.rounds import Round, Rounds, start_method
from nsmc_jax._engine.summary import Summary
from nsmc_jax._engine.survey import Findings, survey
from nsmc_jax._frame import Frame, simplest
from nsmc_jax._measures.base import Request
from nsmc_jax._methods.choice import likely_option
from nsmc_jax._status import Status, bits

# In rough arithmetic operations: the most for one call, and the least worth a second thread.
_SLICE, _WORTH_A_THREAD = 2e9, 3e7


def run_on_host(
    config: Config,
    key: jax.Array,
    problem: Problem,
    frame: Frame | None,
    budget: Budget,
    progress: bool,
) -> Result:
    """The same result as `run_compiled`. A KeyboardInterrupt carries the `estimate` so far."""
    asked = config.request(problem)
    surveying = _compile_survey(asked, key, problem, frame)
    if not surveying.done():
        likely = config.only(likely_option(config.options, problem.parts))
        _anticipate(likely, key, problem, xla.shapes(survey, asked, key, problem, frame))
    surveys = xla.on_host(attended(surveying.result(), key, problem, frame))

    def start(option: int, wanted: Any, old: Any) -> Any:
        method = config.options[option].method
        # Where it matters, what is known here is not left to a branch of the program.
        known = surveys if method.light or not wanted else map_nodes(Frame, simplest, surveys)
        inputs = config.only(option), key, problem, known
        if wanted and method.fitted:
            if not (starting := _compile_start(*inputs)).done():
                _anticipate(*inputs)
            return xla.on_host(attended(starting.result(), *inputs[1:]))
        return start_method(*inputs) if wanted else old

    rounds = Rounds(config, problem, Findings.of(surveys), budget)
    now, summary, trial = rounds.first(((),) * len(config.options)), None, False
    with progress_bar(
        progress, unit=" directions", unit_scale=True, leave=False, miniters=0
    ) as bar:
        try:
            while True:
                summary = None if now.opens or not now.start else summary
                now = rounds.open(now, start)
                trial = any(tuning.trial for tuning in now.plan.tunings[now.plan.option])
                for end, found in _slices(config, key, problem, now, progress):
                    summary = found if summary is None else summary.merge(found)
                    if bar is not None:
                        samples = int(np.prod(rounds.sizes(now.plan.option)))
                        bar.set_description("tuning" if trial else "sampling", refresh=False)
                        bar.total = int(now.stop) * samples
                        bar.update(end * samples - bar.n)
                assert summary is not None
                now, errors = rounds.review(now, summary)
                if not now.due:
                    return result_of(rounds, now.plan.option, summary, errors)
                if bar is not None and now.start and not problem.measure.shape:
                    error = errors.spread.noise[0] / abs(summary.means[0, 0])
                    bar.set_postfix_str(f"± {error:.2%}", refresh=False)
        except KeyboardInterrupt as interrupt:
            if summary is not None and not trial and now.stop:
                errors = rounds.review(now, summary)[1]
                errors = errors._replace(flags=errors.flags | bits(Status.INTERRUPTED))
                result = result_of(rounds, now.plan.option, summary, errors)
                interrupt.estimate = xla.on_device(result.estimate)  # type: ignore[attr-defined]
            raise


def _compile_survey(
    asked: Request, key: jax.Array, problem: Problem, frame: Frame | None
) -> Future:
    level = 0 if all(map(problem.measure.light, problem.parts)) else 1
    return xla.start_compiling(survey, _options(level, problem), asked, key, problem, frame)


def _compile_start(config: Config, key: jax.Array, problem: Problem, surveys: Any) -> Future:
    options = _options(0 if config.options[0].method.light else 1, problem)
    return xla.start_compiling(start_method, options, config, key, problem, surveys)


def _compile_blocks(config: Config, key: jax.Array, problem: Problem, plan: Plan) -> Future:
    run, zero = collect if config.mesh is None else summarise, np.int32(0)
    options = _options(None, problem)
    return xla.start_compiling(run, options, config, key, problem, plan, zero, zero)


def _options(level: int | None, problem: Problem) -> dict[str, Any]:
    """A drift in a sum over the coordinates counts many times over, for an extent has a power."""
    sizes = [leaf.size for leaf in jax.tree.leaves(problem)]
    return compiler_options(level, max(32 * problem.parts[0].shape.dim, *sizes, 0))


def _anticipate(config: Config, key: jax.Array, problem: Problem, surveys: Any) -> None:
    """Start compiling an option's programs, from the shapes of the surveys alone."""
    fitted, zero = config.options[0].method.fitted, np.int32(0)
    inputs = config, key, problem, surveys
    tunings = xla.shapes(start_method, *inputs) if fitted else start_method(*inputs)
    plan = Plan(zero, (tunings,), np.zeros(len(problem.parts), bool), zero, zero)
    _compile_blocks(config, key, problem, plan)
    if fitted:
        _compile_start(*inputs)


def _slices(
    config: Config, key: jax.Array, problem: Problem, now: Round, watched: bool
) -> Iterator[tuple[int, Summary]]:
    """The end and summary of each slice of a round, in order, so that results are repeatable.

    XLA's own threads do little for arrays that fit in a cache, so cores get whole slices.
    """
    count, tunings = len(config.options), now.plan.tunings[now.plan.option]
    config, plan = (
        config.only(now.plan.option),
        now.plan._replace(option=np.int32(0), tunings=(tunings,)),
    )
    program = _compile_blocks(config, key, problem, plan).result()
    cost = work(config, problem, 0, tunings)
    blocks, mesh = int(now.stop - now.start), config.mesh
    threads = cores() if on_cpu() and mesh is None and not has_black_box(problem) else 1
    threads = max(1, min(threads, blocks, int(blocks * cost / _WORTH_A_THREAD)))
    longest = max(1, int(_SLICE * by_device(1, 100) / cost / (8 if watched else 1)))
    longest = min(longest, capacity(config, problem)) if mesh is None else longest * mesh.size
    slices = max(1, min(blocks, threads * -(-blocks // (threads * longest))))
    edges = [np.int32(int(now.start) + blocks * i // slices) for i in range(slices + 1)]
    wide = jax.enable_x64.value

    def run(span: tuple[Any, Any]) -> tuple[int, Summary]:
        # The program holds JAX's settings, but the types of its arguments are read against this.
        with jax.enable_x64(wide), np.errstate(all="ignore"):
            found = xla.on_host(attended(program, key, problem, plan, *span))
            if mesh is None:
                found = Summary.of(jax.tree.map(lambda x: x[: max(span[1] - span[0], 1)], found))
        return int(span[1]), found._replace(reports=found.reports * count)

    if threads == 1:
        yield from map(run, itertools.pairwise(edges))
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(run, itertools.pairwise(edges))
