"""What a run reports."""

from typing import NamedTuple

import numpy as np

from nsmc_jax._core.arrays import Array, namespace, narrowed, real
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import ALL_ROUNDING, judge, survey_flags
from nsmc_jax._engine.interface import Findings, Problem
from nsmc_jax._engine.rounds import NO_NUMBER, Outcome
from nsmc_jax._estimate import Estimate, estimate_of
from nsmc_jax._status import Status, has, is_void


class Result(NamedTuple):
    """An estimate, and what turns a change in the parameters into a change in it."""

    estimate: Estimate
    jacobian: Array | None  # of the mean, by parameters and components
    to_value: Array  # for each component, the derivative of `value` in the mean
    to_log: Array  # and that of `log_value`
    option: Array  # the index of the method that gave it


def result_of(problem: Problem, findings: Findings, budget: Budget, outcome: Outcome) -> Result:
    """The value does not depend on the analysis of its error, which XLA drops if it is not used."""
    summary, moments, xp = outcome.summary, outcome.summary.moments, namespace(outcome, findings)
    units, means = moments.units, moments.means
    scale, mean = means.scale, means.value
    errors = judge(problem.missing, summary, findings, budget.tolerance)
    # After a failed survey, whatever was sampled means nothing.
    failed = findings.flags != 0
    faults = xp.where(failed, findings.flags, summary.flags | outcome.flags)
    flags = xp.where(failed, survey_flags(findings), errors.flags | outcome.flags) | findings.doubts

    nothing = is_void(faults)
    unbounded = has(faults, Status.UNBOUNDED) & ~has(faults, Status.INVALID, Status.BAD_CENTER)
    no_number = failed | has(faults, *NO_NUMBER, Status.UNBOUNDED) | (units == 0)
    no_number |= ~(findings.rounding < ALL_ROUNDING)

    def log(amount: Array, if_unbounded: float = np.nan) -> Array:
        found = xp.where(
            no_number, xp.where(unbounded, if_unbounded, np.nan), xp.log(amount) + scale
        )
        return xp.where(nothing, -np.inf, found).reshape(problem.shape)

    spread, samples = errors.spread, units * outcome.samples * ~failed
    excess = xp.where(means.size > 0, xp.maximum(units / spread.effective - 1, 0), np.inf)
    estimate = estimate_of(
        log(xp.abs(mean), problem.if_unbounded),
        xp.where((mean < 0) & ~no_number, -1, 1).astype(real()).reshape(problem.shape),
        (1 / (1 / samples + excess / xp.maximum(units, 1))).reshape(problem.shape),
        samples,
        log_noise=log(spread.noise),
        log_bias=log(errors.bias),
        dof=spread.dof.reshape(problem.shape),
        flags=flags,
    )
    # A derivative that cannot be right is NaN rather than 0: that of a failed estimate, and that
    # of a `value` beyond the range of its type.
    value, limits = estimate.value.reshape(-1), np.finfo(real())
    lost = (abs(value) < limits.tiny) & (mean != 0) | (abs(value) > limits.max)
    to_value = xp.where(no_number | lost, np.nan, xp.where(mean != 0, value / mean, xp.exp(scale)))
    # That of no volume is 0, so that bodies that merely touch cannot ruin a batch's loss.
    to_value = xp.where(nothing, 0, to_value)
    unknown = no_number | nothing | ~(means.gross > 0).any()
    jacobian = summary.jacobian and xp.where(failed, 0, summary.jacobian.of_mean(means))
    to_log = xp.where(unknown, np.nan, 1 / mean)
    return narrowed(Result(estimate, jacobian, to_value, to_log, outcome.option))
