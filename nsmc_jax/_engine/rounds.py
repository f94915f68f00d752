"""Deciding, between rounds of blocks, whether to go on, and what to report.

Stopping the moment the error looks small enough would favour samples that have missed the large
values. So each round is sized ahead, with a margin, and no run ends while its tail is in doubt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._arrays import epsilon, select
from nsmc_jax._engine.blocks import Plan
from nsmc_jax._engine.problem import DEFAULT_RTOL, Budget, Config, Problem
from nsmc_jax._engine.summary import Summary
from nsmc_jax._engine.survey import Findings
from nsmc_jax._estimate import Estimate
from nsmc_jax._frame import full_precision
from nsmc_jax._status import Status, flag, has, verdict

_NO_NUMBER = (Status.INVALID, Status.BAD_CENTER, Status.NOT_STAR)
_HOPELESS = (*_NO_NUMBER, Status.UNBOUNDED, Status.REACHES_BOUND, Status.TOO_MANY_CROSSINGS)
# Systematic errors beyond these shares of the result are too large to go into an error bar.
_MAX_ROUNDING, _MAX_UNRESOLVED, _MAX_QUADRATURE = 0.05, 0.005, 0.01


class Round(NamedTuple):
    """The blocks to run next: none if `start == stop`."""

    plan: Plan
    start: jax.Array
    stop: jax.Array


class Result(NamedTuple):
    """An estimate, and what turns a change in the parameters into a change in it."""

    estimate: Estimate
    jacobian: jax.Array
    to_value: jax.Array
    to_log: jax.Array
    gave_up: jax.Array


def first_round(config: Config, problem: Problem, findings: Findings, budget: Budget) -> Round:
    with full_precision():
        tunings = tuple(
            config.method._start(part, problem.measure, survey)
            for part, survey in zip(problem.parts, findings.surveys, strict=True)
        )
    opening = _opening(config, problem, Plan(tunings, findings.void, jnp.int32(0), 0), budget)
    return opening._replace(stop=jnp.where(findings.flags == 0, opening.stop, 0))


def _units(config: Config, problem: Problem, samples: jax.Array | int) -> jax.Array:
    return jnp.int32(-(-samples // config.layout(problem).samples))


def _cap(config: Config, problem: Problem, budget: Budget) -> jax.Array:
    otherwise = jnp.where(budget.strict, config.method._cap, config.method._cap // 16)
    return _units(config, problem, jnp.where(budget.samples > 0, budget.samples, otherwise))


def _opening(config: Config, problem: Problem, plan: Plan, budget: Budget) -> Round:
    """The first round with a tuning: one block for a trial."""
    size, cap = config.layout(problem).units, _cap(config, problem, budget)
    trial = jnp.stack([tuning.trial for tuning in plan.tunings]).any()
    fixed = (budget.samples > 0) & ~budget.strict
    units = jnp.where(fixed, cap, jnp.minimum(cap, _units(config, problem, config.method._first)))
    plan = plan._replace(max_units=jnp.where(trial, size, cap))
    return Round(plan, jnp.int32(0), jnp.where(trial, 1, -(-units // size)))


def review(
    config: Config,
    problem: Problem,
    findings: Findings,
    budget: Budget,
    done: Round,
    summary: Summary,
) -> tuple[Round, Result]:
    """The next round and the result so far. A next round that starts at 0 discards `summary`."""
    with full_precision():
        tunings, restarts, faults = zip(
            *(
                config.method._review(*inputs)
                for inputs in zip(problem.parts, done.plan.tunings, summary.reports, strict=True)
            ),
            strict=True,
        )
    solid = ~done.plan.void
    flags = findings.flags | summary.flags
    hopeless = (findings.flags != 0) | has(flags, *_HOPELESS)
    restart = (jnp.stack(restarts) & solid).any() & ~hopeless
    tunings = tuple(t._replace(trial=t.trial & solid[i]) for i, t in enumerate(tunings))
    unmixed = jnp.where(solid, jnp.stack(faults), 0).max()

    rounding = findings.rounding + 2 * epsilon() * jnp.abs(summary.scale) * (summary.size > 0)
    biases = jnp.stack([rounding * summary.size, findings.unresolved * summary.size, summary.error])
    bias, noise = jnp.linalg.norm(biases, axis=0), summary.noise()
    allowed = jnp.exp(jnp.log(budget.atol) - summary.scale) + budget.rtol * jnp.abs(summary.mean)
    allowed = jnp.where(budget.strict, allowed, DEFAULT_RTOL * summary.size)
    # Where the systematic error alone misses the tolerance, sampling need only get down to it.
    aim = jnp.where(allowed > bias, jnp.sqrt(allowed**2 - bias**2), bias)
    shortfall = jnp.where(noise > aim, (noise / aim) ** 2, 0).max()
    # Among many components a few look heavy by chance, and miss no more often than the rest.
    heavy = jnp.sum(summary.heavy_tailed() & (summary.size > 0)) > 0.02 * jnp.sum(summary.size > 0)
    blank = ~(summary.size > 0).any()

    limits = jnp.array([_MAX_ROUNDING, _MAX_UNRESOLVED, _MAX_QUADRATURE])[:, None] * summary.size
    blamed = budget.strict & (bias > allowed) & (biases == biases.max(axis=0))
    too_large = jnp.any(~(biases <= limits) | blamed, axis=1) & (summary.units > 0)
    for is_large, status in zip(
        too_large, (Status.PRECISION, Status.UNRESOLVED, Status.QUADRATURE), strict=True
    ):
        flags |= flag(is_large, status)
    flags |= unmixed | flag(heavy, Status.HEAVY_TAIL) | flag(blank, Status.NO_HITS)
    flags |= flag(budget.strict & (shortfall > 0), Status.MAX_SAMPLES)

    size, cap = config.layout(problem).units, _cap(config, problem, budget)
    wanted = summary.units * jnp.minimum(1.1 * shortfall, 16)
    modest = _units(config, problem, config.method._default_cap)
    wanted = jnp.where(budget.strict, wanted, jnp.minimum(wanted, modest))
    wanted = jnp.where(heavy | blank, jnp.maximum(wanted, 2.0 * summary.units), wanted)
    blocks = jnp.ceil(jnp.minimum(wanted, cap) / size).astype(jnp.int32)
    # An even number of blocks keeps two cores equally busy.
    blocks = jnp.minimum(blocks + blocks % 2, -(-cap // size))
    futile = hopeless | (unmixed != 0) | (too_large.any() & ~heavy & (noise <= bias).all())
    useless = summary.effective_units().min() < config.give_up_below * summary.units
    gave_up = (config.give_up_below > 0) & ~futile & (useless | (heavy & (summary.units >= cap)))
    futile |= gave_up
    onward = Round(done.plan, done.stop, jnp.where(futile, 0, blocks).clip(done.stop))
    retuned = done.plan._replace(tunings=tunings, attempt=done.plan.attempt + 1)
    following = select(restart, _opening(config, problem, retuned, budget), onward)
    return following, Result(
        *_result(config, problem, findings, summary, noise, bias, flags), gave_up
    )


def _result(
    config: Config,
    problem: Problem,
    findings: Findings,
    summary: Summary,
    noise: jax.Array,
    bias: jax.Array,
    flags: jax.Array,
) -> tuple[Estimate, jax.Array, jax.Array, jax.Array]:
    status = verdict(flags)
    nothing = (status == Status.EMPTY) | (status == Status.FLAT)
    endless = (status == Status.UNBOUNDED) & problem.measure.infinite_if_unbounded
    no_number = has(1 << status, *_NO_NUMBER, Status.UNBOUNDED) | (summary.units == 0)
    no_number |= (status == Status.PRECISION) & ~(findings.rounding < 0.5)

    def unless_failed(log: jax.Array, if_endless: float) -> jax.Array:
        failed = jnp.where(endless, if_endless, jnp.nan)
        log = jnp.where(nothing, -jnp.inf, jnp.where(no_number, failed, log + summary.scale))
        return log.reshape(problem.measure.shape)

    samples = summary.units * config.layout(problem).samples
    relative = jnp.where(summary.size > 0, summary.units / summary.effective_units() - 1, jnp.inf)
    log_value = unless_failed(jnp.log(jnp.abs(summary.mean)), jnp.inf)
    estimate = Estimate._of(
        log_value,
        jnp.where((summary.mean < 0) & ~no_number, -1.0, 1.0)
        .astype(bias.dtype)
        .reshape(log_value.shape),
        log_noise=unless_failed(jnp.log(noise), jnp.nan),
        log_bias=unless_failed(jnp.log(bias), jnp.nan),
        ess=(1 / (1 / samples + jnp.maximum(relative, 0) / jnp.maximum(summary.units, 1))).reshape(
            log_value.shape
        ),
        num_samples=samples,
        dof=summary.dof().reshape(log_value.shape),
        flags=flags,
    )
    # A derivative that cannot be right is NaN rather than 0: that of a failed estimate, and that
    # of a `value` beyond the range of its type.
    value = estimate.value.reshape(-1)
    lost = (jnp.abs(value) < jnp.finfo(value.dtype).tiny) & (summary.mean != 0) | jnp.isinf(value)
    unknown = no_number | nothing | (status == Status.NO_HITS)
    to_value = jnp.where(summary.mean != 0, value / summary.mean, jnp.exp(summary.scale))
    to_value = jnp.where(status == Status.EMPTY, 0, jnp.where(unknown | lost, jnp.nan, to_value))
    return estimate, summary.jacobian, to_value, jnp.where(unknown, jnp.nan, 1 / summary.mean)
