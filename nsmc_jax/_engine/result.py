"""What a run reports."""

from typing import NamedTuple

import numpy as np

from nsmc_jax._core.arrays import Array, namespace, real, to_working_precision
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import ALL_ROUNDING, errors_of, in_result_units, pilot_flags
from nsmc_jax._engine.interface import NO, Pilot, Problem
from nsmc_jax._engine.rounds import NO_NUMBER, Outcome
from nsmc_jax._engine.stopping import is_too_noisy
from nsmc_jax._estimate import Estimate, estimate_of
from nsmc_jax._status import Status, has, has_no_volume


class Result(NamedTuple):
    """An estimate, and what turns a change in the parameters into a change in it."""

    estimate: Estimate
    jacobian: Array | None  # of the mean, by parameters and components
    to_value: Array  # for each component, the derivative of `value` in the mean
    to_log: Array  # and that of `log_value`
    method: Array  # the index of the method that gave it
    noisy: Array  # whether the library's own budget has left the derivative too noisy


def result_of(problem: Problem, pilot: Pilot, budget: Budget, outcome: Outcome) -> Result:
    """The value does not depend on the analysis of its error, which XLA drops if it is not used."""
    summary, moments, xp = outcome.summary, outcome.summary.moments, namespace(outcome, pilot)
    replicates, means = moments.replicates, moments.means
    scale, mean = in_result_units(means, budget).scale, means.value
    pilot = pilot._replace(unresolved=outcome.unresolved)
    errors = errors_of(summary, pilot, problem.truncation_limit, budget)
    # After a failed pilot, whatever was sampled means nothing.
    failed = pilot.flags != 0
    found = xp.where(failed, pilot.flags, summary.flags | outcome.flags)
    flags = xp.where(failed, pilot_flags(pilot), errors.flags | outcome.flags) | pilot.caveats

    is_empty = has_no_volume(found)
    unbounded = has(found, Status.UNBOUNDED) & ~has(found, Status.INVALID, Status.BAD_CENTER)
    no_number = failed | has(found, *NO_NUMBER, Status.UNBOUNDED) | (replicates == 0)
    no_number |= ~(pilot.rounding < ALL_ROUNDING)

    def log(amount: Array, if_unbounded: float = np.nan) -> Array:
        found = xp.where(
            no_number, xp.where(unbounded, if_unbounded, np.nan), xp.log(amount) + scale
        )
        return xp.where(is_empty, -np.inf, found).reshape(problem.shape)

    spread, samples = errors.spread, replicates * outcome.samples * ~failed
    excess = xp.where(means.size > 0, xp.maximum(replicates / spread.ess - 1, 0), np.inf)
    estimate = estimate_of(
        log(xp.abs(mean), problem.if_unbounded),
        xp.where((mean < 0) & ~no_number, -1, 1).astype(real()).reshape(problem.shape),
        (1 / (1 / samples + excess / xp.maximum(replicates, 1))).reshape(problem.shape),
        samples,
        log_noise=log(spread.noise),
        log_bias=log(errors.bias),
        dof=spread.dof.reshape(problem.shape),
        flags=flags,
    )
    # A derivative that cannot be right is NaN rather than 0: that of a failed estimate, and that
    # of a `value` beyond the range of its type.
    value, limits = estimate.value.reshape(-1), np.finfo(real())
    out_of_range = (abs(value) < limits.tiny) & (mean != 0) | (abs(value) > limits.max)
    to_value = xp.where(
        no_number | out_of_range, np.nan, xp.where(mean != 0, value / mean, xp.exp(scale))
    )
    # The derivative of an empty body is 0, so that bodies that merely touch cannot ruin
    # a batch's loss.
    to_value = xp.where(is_empty, 0, to_value)
    unknown = no_number | is_empty | ~(means.absolute > 0).any()
    jacobian = summary.jacobian and xp.where(failed, 0, summary.jacobian.of_mean(means))
    to_log = xp.where(unknown, np.nan, 1 / mean)
    noisy: Array = NO
    if summary.jacobian is not None and budget.num_samples is None:
        noisy = is_too_noisy(problem, summary.jacobian, budget.rtol)
    return to_working_precision(Result(estimate, jacobian, to_value, to_log, outcome.method, noisy))
