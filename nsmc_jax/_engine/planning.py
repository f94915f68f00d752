"""Fitting the arrays of a plan, and choosing the size of its steps."""

import functools
import math

import jax

from nsmc_jax._core.arrays import library_settings, to_working_precision
from nsmc_jax._core.batching import sequentially
from nsmc_jax._core.compilation import on_device
from nsmc_jax._core.workarounds import guarded
from nsmc_jax._engine import stopping
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.driver import Driver, Kept
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.host import hosting
from nsmc_jax._engine.interface import NO_FLAGS, Config, Method, Problem
from nsmc_jax._engine.rounds import Rounds
from nsmc_jax._engine.run import run, searched
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, status_of, warn_unless_ok


@library_settings()
def fit_plan(
    config: Config,
    key: jax.Array,
    problem: Problem,
    frame: Frame | None,
    budget: Budget,
    progress: bool,
) -> tuple[Method, int, Kept]:
    """One run on concrete values gives the method, the samples in a step, and the arrays."""
    problem = to_working_precision(problem)
    with hosting(config, key, problem, frame, budget, progress) as (host, frame):
        estimate = run(host, frame).estimate
        if host.fitted is None or host.pilot.flags != NO_FLAGS:
            status = Status(int(status_of(host.pilot.flags)))
            raise ValueError(f"there is nothing to tune ({status.name.lower()}): {status.message}")
        method, pilot, tuning, errors, samples = host.fitted
        kept = on_device(host.keep(method, pilot, tuning))
    # The pilot's caveats concern derivatives, which a step may never take.
    own_status = status_of(estimate._flags & ~pilot.caveats)
    warn_unless_ok(own_status, "the run that the plan comes from has failed ({})")
    if budget.fixed:
        return method, budget.num_samples or 0, kept
    # Few sizes, in whole blocks, let plans for similar problems share a compiled step.
    block = method.block_shape(problem, budget)
    wanted = stopping.for_plan(errors, budget.tolerance is not None) * samples / block.samples
    blocks = max(wanted, FEWEST_REPLICATES, block.replicates) / block.replicates
    step = 2 ** max(math.floor(math.log2(blocks)) - 2, 0)
    planned = math.ceil(blocks / step) * step * block.replicates * block.samples
    return method, min(planned, budget.num_samples or planned), kept


def refit_plan(
    config: Config, key: jax.Array, problem: Problem, frame: Frame | None, budget: Budget
) -> Kept:
    """New arrays for the one method in `config`. This works under `jit`."""
    inputs = key, to_working_precision(problem), frame, budget
    return sequentially(functools.partial(_refit, config), *inputs)


@functools.partial(jax.jit, static_argnums=0)
@guarded
def _refit(
    config: Config, key: jax.Array, problem: Problem, frame: Frame | None, budget: Budget
) -> Kept:
    driver, (method,) = Driver(config, key, problem, budget), config.methods
    pilot = searched(driver, driver.run_pilot(frame))
    if not method.retunes:
        return driver.keep(method, pilot, driver.tune(method, pilot))
    # Its trials are part of a run, which must be free to start again.
    driver.budget = budget.replace(is_planned=False, tolerance=None)
    Rounds(driver, method, pilot).run(wanted=pilot.flags == 0)
    assert driver.fitted is not None
    return driver.keep(method, pilot, driver.fitted.tuning)
