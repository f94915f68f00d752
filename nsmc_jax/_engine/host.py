"""A run driven from Python, which allows progress bars, Ctrl-C and the use of every CPU core.

Only the survey, a method's start and the blocks are compiled; the rest runs in NumPy.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import TYPE_CHECKING

import jax
import numpy as np

from nsmc_jax._core import xla
from nsmc_jax._core.arrays import Array, PyTree, T, is_float, map_nodes, narrowed
from nsmc_jax._core.callbacks import attended, has_black_box
from nsmc_jax._core.cpu import by_device, compiler_options, cores, on_cpu
from nsmc_jax._core.progress import progress_bar
from nsmc_jax._core.threads import map_in_threads
from nsmc_jax._engine import driver
from nsmc_jax._engine.blocks import Round, Sampler, add_blocks
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import Spread
from nsmc_jax._engine.interface import Config, Findings, Method, Problem, Tuning
from nsmc_jax._engine.result import Result, result_of
from nsmc_jax._engine.rounds import Outcome
from nsmc_jax._engine.run import run
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame, simplest
from nsmc_jax._status import Status, bits

if TYPE_CHECKING:
    from tqdm import tqdm

# In rough arithmetic operations: the most for one call to a CPU, which Ctrl-C has to wait for, and
# the least that is worth a second thread.
_SLICE, _WORTH_A_THREAD = 2e9, 3e7
_ACCELERATOR_SPEED = 100  # a guess at how many times faster one is
_BAR_UPDATES = 8  # in the time of one slice without a bar
_DRIFT_PER_DIMENSION = 32  # an extent has a power, so drift in a sum over coordinates counts more


def run_on_host(
    config: Config,
    key: jax.Array,
    problem: Problem,
    frame: Frame | None,
    budget: Budget,
    progress: bool,
) -> Result:
    """A KeyboardInterrupt carries the `estimate` so far."""
    with progress_bar(
        progress, unit=" directions", unit_scale=True, leave=False, miniters=0
    ) as bar:
        host = Host(config, budget, bar)
        try:
            return run(host, key, problem, frame, budget)
        except KeyboardInterrupt as interrupt:
            if host.so_far is not None:
                result = result_of(problem, host.findings, budget, host.so_far)
                interrupt.estimate = xla.on_device(result.estimate)  # type: ignore[attr-defined]
            raise


class Host(driver.Driver):
    """Programs that will probably be needed are compiled on other threads, ahead of their use."""

    findings: Findings
    so_far: Outcome | None = None

    def __init__(self, config: Config, budget: Budget, bar: "tqdm | None") -> None:
        self.config, self.budget, self.bar = config, budget, bar

    def while_loop(self, goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while goes_on(state):
            state = step(state)
        return state

    def survey(self, key: jax.Array, problem: Problem, frame: Frame | None) -> Findings:
        inputs, options = (self.config.needs_pilot, key, problem, frame), self.config.options
        program = _compile(driver.survey, 0 if problem.quick_survey else 1, *inputs)
        if not program.done():
            method = next((option for option in options if option.likely), options[0]).method
            sampler = Sampler(method, method.layout(problem, self.budget), self.mesh)
            _anticipate(sampler, key, problem, xla.shapes(driver.survey, *inputs))
        self.findings = xla.on_host(attended(program.result(), key, problem, frame))
        return self.findings

    def start(
        self, sampler: Sampler, key: jax.Array, problem: Problem, findings: Findings
    ) -> Tuning:
        if not sampler.method.tunes:
            return sampler.method.start(key, problem, findings)
        if not sampler.method.quick_start:
            # What is known here is not left to a branch of the program.
            findings = map_nodes(Frame, simplest, findings)
        if not (program := _compile_start(sampler.method, key, problem, findings)).done():
            _anticipate(sampler, key, problem, findings)
        return xla.on_host(attended(program.result(), key, problem, findings))

    def empty(self, sampler: Sampler, key: jax.Array, problem: Problem, round: Round) -> Summary:
        return Summary.empty(problem)

    def add(
        self, sampler: Sampler, key: jax.Array, problem: Problem, round: Round, summary: Summary
    ) -> Summary:
        size, _, samples = sampler.layout
        for stop, found in self._slices(sampler, key, problem, round):
            summary = summary.merge(found) if summary.moments.units else found
            so_far = Outcome(summary, np.int32(samples), bits(Status.INTERRUPTED))
            self.so_far = None if round.tuning.trial else so_far
            if self.bar is not None:
                self.bar.set_description("tuning" if round.tuning.trial else "sampling", False)
                self.bar.total = int(round.stop) * size * samples
                self.bar.update(stop * size * samples - self.bar.n)
        if self.bar is not None and not problem.shape:
            error = Spread.of(summary.moments).noise[0] / abs(summary.moments.means.value[0])
            self.bar.set_postfix_str(f"± {error:.2%}", refresh=False)
        return summary

    def only_round(
        self,
        sampler: Sampler,
        key: jax.Array,
        problem: Problem,
        round: Round,
        empty: Summary,
        wanted: Array,
    ) -> Summary:
        return self.add(sampler, key, problem, round, empty) if wanted else empty

    def _slices(
        self, sampler: Sampler, key: jax.Array, problem: Problem, round: Round
    ) -> Iterator[tuple[int, Summary]]:
        """The end and the summary of each slice of a round, in order, so that results repeat.

        XLA's own threads do little for arrays that fit in a cache, so cores get whole slices.
        """
        program, (size, _, samples) = (
            _compile(add_blocks, None, sampler, key, problem, round),
            sampler.layout,
        )
        work = size * samples * sampler.method.effort(problem, self.budget, round.tuning).work
        blocks, mesh = int(round.stop - round.start), self.mesh
        threads = cores() if on_cpu() and mesh is None and not has_black_box(problem) else 1
        threads = max(1, min(threads, blocks, int(blocks * work / _WORTH_A_THREAD)))
        longest = (
            _SLICE * by_device(1, _ACCELERATOR_SPEED) / (1 if self.bar is None else _BAR_UPDATES)
        )
        longest = max(1, int(longest / work)) * (1 if mesh is None else mesh.size)
        slices = min(blocks, threads * -(-blocks // (threads * longest)))
        edges = [int(round.start) + blocks * i // slices for i in range(slices + 1)]
        wide = jax.enable_x64.value

        def summarise(ends: tuple[int, int]) -> tuple[int, Summary]:
            part = round._replace(start=np.int32(ends[0]), stop=np.int32(ends[1]))
            # The program holds JAX's settings, but the types of its arguments are read against this.
            with jax.enable_x64(wide):
                found = xla.on_host(attended(program.result(), key, problem, part))
            return ends[1], jax.tree.map(lambda x: x.astype(float) if is_float(x) else x, found)

        return map_in_threads(summarise, itertools.pairwise(edges), threads)


def _compile(
    fn: Callable[..., PyTree],
    level: int | None,
    static: Hashable,
    key: jax.Array,
    problem: Problem,
    rest: PyTree,
) -> Future[Callable[..., PyTree]]:
    sizes = [leaf.size for leaf in jax.tree.leaves(problem)]
    options = compiler_options(level, max([_DRIFT_PER_DIMENSION * problem.dim, *sizes]))
    return xla.start_compiling(fn, options, static, key, problem, rest)


def _compile_start(
    method: Method, key: jax.Array, problem: Problem, findings: Findings
) -> Future[Callable[..., PyTree]]:
    return _compile(driver.start, 0 if method.quick_start else 1, method, key, problem, findings)


def _anticipate(sampler: Sampler, key: jax.Array, problem: Problem, findings: Findings) -> None:
    """Start compiling a method's programs, from the shapes of the findings alone."""
    method, inputs = sampler.method, (key, problem, findings)
    tuning = xla.shapes(driver.start, method, *inputs) if method.tunes else method.start(*inputs)
    _compile(add_blocks, None, sampler, key, problem, Round(tuning, *narrowed((0, 0, 0, 0))))
    if method.tunes:
        _compile_start(method, *inputs)
