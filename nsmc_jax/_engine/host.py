"""A run driven from Python, which allows progress bars, Ctrl-C and the use of every CPU core.

Only the survey, a method's start and the blocks are compiled; the rest runs in NumPy.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING

import jax
import numpy as np

from nsmc_jax._core import xla
from nsmc_jax._core.arrays import Array, PyTree, T, is_float, map_nodes
from nsmc_jax._core.callbacks import attended, has_black_box
from nsmc_jax._core.devices import by_device, compiler_options, cores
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
        host = Host(config, key, problem, budget)
        host.bar = bar
        try:
            return run(host, frame)
        except KeyboardInterrupt as interrupt:
            if host.so_far is not None:
                result = result_of(problem, host.findings, budget, host.so_far)
                interrupt.estimate = xla.on_device(result.estimate)  # type: ignore[attr-defined]
            raise


class Host(driver.Driver):
    """Programs that will probably be needed are compiled on other threads, ahead of their use."""

    bar: "tqdm | None"
    findings: Findings
    so_far: Outcome | None = None

    def while_loop(self, goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while goes_on(state):
            state = step(state)
        return state

    def switch(self, index: Array, branches: Sequence[Callable[[T], T]], state: T) -> T:
        return branches[int(index)](state)

    def survey(self, frame: Frame | None) -> Findings:
        pilot, options = self.config.needs_pilot, self.config.options
        program = self._compile(driver.survey, 0 if self.problem.quick_survey else 1, pilot, frame)
        if not program.done():
            likely = next((option for option in options if option.likely), options[0]).method
            self._anticipate(
                likely, xla.shapes(driver.survey, pilot, self.key, self.problem, frame)
            )
        self.findings = self._call(program, frame)
        return self.findings

    def start(self, method: Method, findings: Findings) -> Tuning:
        if not method.tunes:
            return method.start(self.key, self.problem, findings)
        if not method.quick_start:
            # What is known here is not left to a branch of the program.
            findings = map_nodes(Frame, simplest, findings)
        if not (program := self._compile_start(method, findings)).done():
            self._anticipate(method, findings)
        return self._call(program, findings)

    def empty(self, sampler: Sampler, round: Round) -> Summary:
        return Summary.empty(self.problem)

    def add(self, sampler: Sampler, round: Round, summary: Summary) -> Summary:
        size, _, samples = sampler.layout
        for stop, found in self._slices(sampler, round) if round.stop else ():
            summary = summary.merge(found) if summary.moments.units else found
            so_far = Outcome(summary, np.array(samples), np.array(bits(Status.INTERRUPTED)))
            self.so_far = None if round.tuning.trial else so_far
            if self.bar is not None:
                self.bar.set_description("tuning" if round.tuning.trial else "sampling", False)
                self.bar.total = int(round.stop) * size * samples
                self.bar.update(stop * size * samples - self.bar.n)
        if self.bar is not None and not self.problem.shape:
            error = Spread.of(summary.moments).noise[0] / np.abs(summary.moments.means.value[0])
            self.bar.set_postfix_str(f"± {error:.2%}", refresh=False)
        return summary

    def _slices(self, sampler: Sampler, round: Round) -> Iterator[tuple[int, Summary]]:
        """The end and the summary of each slice of a round, in order, so that results repeat.

        XLA's own threads do little for arrays that fit in a cache, so cores get whole slices.
        """
        program, (method, layout, mesh) = self._compile(add_blocks, None, sampler, round), sampler
        work = method.effort(self.problem, self.budget, round.tuning).work
        work, blocks = work * layout.units * layout.samples, int(round.stop - round.start)
        threads = by_device(cores(), 1) if mesh is None and not has_black_box(self.problem) else 1
        threads = max(1, min(threads, blocks, int(blocks * work / _WORTH_A_THREAD)))
        most = _SLICE * by_device(1, _ACCELERATOR_SPEED) / (1 if self.bar is None else _BAR_UPDATES)
        longest = max(1, int(most / work)) * (1 if mesh is None else mesh.size)
        slices = min(blocks, threads * -(-blocks // (threads * longest)))
        edges = round.start + np.arange(slices + 1) * blocks // slices
        wide = jax.enable_x64.value

        def summarise(ends: tuple[Array, Array]) -> tuple[int, Summary]:
            # The program holds JAX's settings, but its arguments' types are read against this one.
            with jax.enable_x64(wide):
                found = self._call(program, round._replace(start=ends[0], stop=ends[1]))
            return int(ends[1]), jax.tree.map(
                lambda x: x.astype(float) if is_float(x) else x, found
            )

        return map_in_threads(summarise, itertools.pairwise(edges.astype(np.int32)), threads)

    def _call(self, program: Future[xla.Program], last: PyTree) -> PyTree:
        return xla.on_host(attended(program.result(), self.key, self.problem, last))

    def _compile(
        self, fn: xla.Program, level: int | None, static: Hashable, last: PyTree
    ) -> Future[xla.Program]:
        """`fn(static, key, problem, last)`, with this `level` of effort by the compiler."""
        sizes = [leaf.size for leaf in jax.tree.leaves(self.problem)]
        options = compiler_options(level, max([_DRIFT_PER_DIMENSION * self.problem.dim, *sizes]))
        return xla.start_compiling(fn, options, static, self.key, self.problem, last)

    def _compile_start(self, method: Method, findings: Findings) -> Future[xla.Program]:
        return self._compile(driver.start, 0 if method.quick_start else 1, method, findings)

    def _anticipate(self, method: Method, findings: Findings) -> None:
        """Start compiling a method's programs, from the shapes of the findings alone."""
        inputs, sampler = (self.key, self.problem, findings), self.sampler(method)
        zero = np.zeros((), np.int32)
        tuning = (
            xla.shapes(driver.start, method, *inputs) if method.tunes else method.start(*inputs)
        )
        most = zero if sampler.layout.is_cut_short(self.budget) else None
        self._compile(add_blocks, None, sampler, Round(tuning, zero, zero, zero, most))
        if method.tunes:
            self._compile_start(method, findings)
