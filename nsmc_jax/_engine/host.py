"""A run driven from Python, which allows progress bars, Ctrl-C and the use of every CPU core.

Only the pilot, a method's tuning and the blocks are compiled; the rest runs in NumPy.
"""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, T, is_float
from nsmc_jax._core.callbacks import has_black_box, serve_callbacks
from nsmc_jax._core.compilation import compiled, on_device, on_host
from nsmc_jax._core.devices import (
    by_device,
    compiler_options,
    cores,
    limit_blas_threads,
    on_own_device,
)
from nsmc_jax._core.threads import map_in_threads
from nsmc_jax._engine import driver
from nsmc_jax._engine.blocks import Round, Sampler, add_blocks
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.driver import Kept
from nsmc_jax._engine.errors import Spread
from nsmc_jax._engine.interface import Config, Method, Pilot, Problem, Tuning
from nsmc_jax._engine.reporting import progress_bar
from nsmc_jax._engine.result import result_of
from nsmc_jax._engine.rounds import Outcome
from nsmc_jax._engine.summary import Summary
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, bits

if TYPE_CHECKING:
    from tqdm import tqdm

# In rough arithmetic operations: the most for one call to a CPU, which Ctrl-C has to wait for, and
# the least that is worth a second thread.
_SLICE, _WORTH_A_THREAD = 2e9, 3e7
_ACCELERATOR_SPEED = 100  # a guess at how many times faster one is
_BAR_UPDATES = 8  # in the time of one slice without a bar
_RUN_ONCE = 1  # LLVM's optimisation level for the pilot and the tuning, which run once a call
# An extent is raised to the power n, so drift in a sum over n coordinates counts as if the sum were
# this many times longer.
_DRIFT_PER_DIMENSION = 32


@contextlib.contextmanager
def hosting(
    config: Config, key: jax.Array, problem: Problem, inputs: T, budget: Budget, progress: bool
) -> Iterator[tuple["Host", T]]:
    """A driver, and `inputs` on its device. A KeyboardInterrupt carries the `estimate` so far."""
    with (
        on_own_device((problem, inputs), config.mesh) as (problem, inputs),
        limit_blas_threads(problem.dim),
        progress_bar(progress, unit=" directions", unit_scale=True, leave=False, miniters=0) as bar,
    ):
        host = Host(config, key, problem, on_host(budget))
        host.bar = bar
        try:
            yield host, inputs
        except KeyboardInterrupt as interrupt:
            if host.so_far is not None:
                result = result_of(problem, host.pilot, host.budget, host.so_far)
                interrupt.estimate = on_device(result.estimate)  # type: ignore[attr-defined]
            raise


class Host(driver.Driver):
    bar: "tqdm | None"
    pilot: Pilot
    so_far: Outcome | None = None

    def while_loop(self, goes_on: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        while goes_on(state):
            state = step(state)
        return state

    def switch(self, index: Array, branches: Sequence[Callable[[T], T]], state: T) -> T:
        return branches[int(index)](state)

    def run_pilot(self, frame: Frame | None) -> Pilot:
        self.pilot = self._once(driver.run_pilot, self.config.needs_diagnostics, frame)
        return self.pilot

    def search(self, pilot: Pilot) -> PyTree:
        self.pilot = pilot._replace(searched=self._once(driver.search, self.config.search, pilot))
        return self.pilot.searched

    def unsearched(self, pilot: Pilot) -> PyTree:
        return None

    def tune(self, method: Method, pilot: Pilot) -> Tuning:
        if not method.tunes:
            return method.tune(self.key, self.tuned_for, pilot)
        return self._once(driver.tune, method, pilot)

    def keep(self, method: Method, pilot: Pilot, tuning: Tuning) -> Kept:
        return self._once(driver.keep, method, (pilot, tuning))

    def resume(self, method: Method, frame: Frame | None, kept: Kept) -> tuple[Pilot, Tuning]:
        self.pilot, tuning = self._once(driver.resume, method, (frame, kept))
        return self.pilot, tuning

    def empty_summary(self, sampler: Sampler, round: Round) -> Summary:
        return Summary.empty(self.problem)

    def add_round(self, sampler: Sampler, round: Round, summary: Summary) -> Summary:
        size, _, samples = sampler.block
        for stop, added in self._slices(sampler, round) if round.stop else ():
            summary = summary.merge(added) if summary.moments.replicates else added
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
        method, block, mesh = sampler
        program = self._program(add_blocks, None, sampler, self.problem, round)
        work = method.sample_limits(self.problem, self.budget, round.tuning).work
        work, blocks = work * block.replicates * block.samples, int(round.stop - round.start)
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
                found = program(round._replace(start=ends[0], stop=ends[1]))
            return int(ends[1]), jax.tree.map(
                lambda x: x.astype(float) if is_float(x) else x, found
            )

        return map_in_threads(summarise, itertools.pairwise(edges.astype(np.int32)), threads)

    def _once(self, fn: Callable[..., T], static: Hashable, last: PyTree) -> T:
        """One of the steps before sampling."""
        return self._program(fn, _RUN_ONCE, static, self.tuned_for, last)(last)

    def _program(
        self,
        fn: Callable[..., T],
        level: int | None,
        static: Hashable,
        problem: Problem,
        like: PyTree,
    ) -> Callable[[PyTree], T]:
        """`fn(static, key, problem, ·)`, at this optimisation level, with NumPy's results."""
        sizes = [leaf.size for leaf in jax.tree.leaves(problem)]
        options = compiler_options(level, max([_DRIFT_PER_DIMENSION * problem.dim, *sizes]))
        program = compiled(fn, options, static, self.key, problem, like)
        return lambda last: on_host(serve_callbacks(program, self.key, problem, last))
