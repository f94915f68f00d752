"""What a run reports."""

from typing import Any, NamedTuple

import numpy as np

from nsmc_jax._core.arrays import namespace, narrowed, real
from nsmc_jax._engine.errors import Errors
from nsmc_jax._engine.rounds import NO_NUMBER, Rounds
from nsmc_jax._engine.summary import Summary
from nsmc_jax._estimate import Estimate, estimate_of
from nsmc_jax._status import Status, has, verdict


class Result(NamedTuple):
    """An estimate, and what turns a change in the parameters into a change in it."""

    estimate: Estimate
    jacobian: Any
    to_value: Any
    to_log: Any


def result_of(rounds: Rounds, option: Any, summary: Summary, errors: Errors) -> Result:
    xp, measure, status = namespace(summary), rounds.problem.measure, verdict(errors.flags)
    mean, size = summary.means[0], summary.means[4]
    nothing = (status == Status.EMPTY) | (status == Status.FLAT)
    no_number = has(1 << status, *NO_NUMBER, Status.UNBOUNDED) | (summary.units == 0)
    no_number |= (status == Status.PRECISION) & ~(rounds.findings.rounding < 0.5)

    def log(amount: Any, if_unbounded: float = np.nan) -> Any:
        failed = xp.where(status == Status.UNBOUNDED, if_unbounded, np.nan)
        found = xp.where(no_number, failed, xp.log(amount) + summary.scale)
        return xp.where(nothing, -np.inf, found).reshape(measure.shape)

    spread, samples = errors.spread, summary.units * rounds.sizes(option)[1]
    excess = xp.where(size > 0, xp.maximum(summary.units / spread.effective - 1, 0), np.inf)
    estimate = estimate_of(
        log(abs(mean), measure.if_unbounded),
        xp.where((mean < 0) & ~no_number, -1, 1).astype(real()).reshape(measure.shape),
        (1 / (1 / samples + excess / xp.maximum(summary.units, 1))).reshape(measure.shape),
        samples,
        log_noise=log(spread.noise),
        log_bias=log(errors.bias),
        dof=spread.dof.reshape(measure.shape),
        flags=errors.flags,
    )
    # A derivative that cannot be right is NaN rather than 0: that of a failed estimate, and that
    # of a `value` beyond the range of its type.
    value, limits = estimate.value.reshape(-1), np.finfo(real())
    lost = (abs(value) < limits.tiny) & (mean != 0) | (abs(value) > limits.max)
    unknown = no_number | nothing | (status == Status.NO_HITS)
    to_value = xp.where(mean != 0, value / mean, xp.exp(summary.scale))
    to_value = xp.where(status == Status.EMPTY, 0, xp.where(unknown | lost, np.nan, to_value))
    to_log = xp.where(unknown, np.nan, 1 / mean)
    jacobian = summary.slope and summary.slope.of_mean(summary.scale, summary.means[1])
    return narrowed(Result(estimate, jacobian, to_value, to_log))
