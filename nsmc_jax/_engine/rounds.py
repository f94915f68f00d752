"""Deciding, between rounds of blocks, whether to go on, and what to report.

Stopping the moment the error looks small enough would favour samples that have missed the large
values. So each round is sized ahead, with a margin, and no run ends while its tail is in doubt.
A markedly skewed sample still biases any run whose length it decides, so it only plans a new one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, select
from nsmc_jax._engine.blocks import Plan
from nsmc_jax._engine.problem import DEFAULT_RTOL, Budget, Config, Problem
from nsmc_jax._engine.summary import Summary
from nsmc_jax._engine.survey import Findings
from nsmc_jax._estimate import Estimate
from nsmc_jax._frame import full_precision
from nsmc_jax._measures.volume import Volume
from nsmc_jax._status import Status, flag, has, verdict

_NO_NUMBER = (Status.INVALID, Status.BAD_CENTER, Status.NOT_STAR)
_HOPELESS = (*_NO_NUMBER, Status.UNBOUNDED, Status.REACHES_BOUND, Status.TOO_MANY_CROSSINGS)
_SKEWED = 0.17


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
    plan = Plan(tunings, findings.void, attempt=jnp.int32(0), max_units=jnp.int32(0))
    opening = _opening(config, problem, plan, budget)
    return opening._replace(stop=jnp.where(findings.flags == 0, opening.stop, 0))


def _units(config: Config, problem: Problem, samples: jax.Array | int) -> jax.Array:
    return jnp.int32(-(-samples // config.layout(problem).samples))


def _cap(config: Config, problem: Problem, budget: Budget) -> jax.Array:
    """In whole units: a fixed budget is rounded up, and a cap on a tolerance down."""
    below = jnp.maximum(budget.samples - config.layout(problem).samples + 1, 1)
    given = jnp.where(budget.strict, below, budget.samples)
    otherwise = jnp.where(budget.strict, config.method._cap, config.method._cap // 16)
    return _units(config, problem, jnp.where(budget.samples > 0, given, otherwise))


def _opening(config: Config, problem: Problem, plan: Plan, budget: Budget) -> Round:
    """The first round with a tuning. A trial is two blocks, one for each of two cores."""
    size, cap = config.layout(problem).units, _cap(config, problem, budget)
    trial = jnp.stack([tuning.trial for tuning in plan.tunings]).any()
    fixed = (budget.samples > 0) & ~budget.strict
    wanted = jnp.array(list(map(config.method._opening, problem.parts, plan.tunings))).min()
    wanted = jnp.where(budget.strict, wanted, config.method._first)
    units = jnp.where(fixed, cap, jnp.minimum(cap, _units(config, problem, wanted)))
    plan = plan._replace(max_units=jnp.where(trial, 2 * size, cap))
    return Round(plan, jnp.int32(0), jnp.where(trial, 2, -(-units // size)))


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

    errors = _judge(config, findings, budget, summary)
    flags |= unmixed | errors.flags
    size, cap = config.layout(problem).units, _cap(config, problem, budget)
    doubtful = has(errors.flags, Status.HEAVY_TAIL, Status.NO_HITS)
    wanted = summary.units * jnp.minimum(1.1 * errors.shortfall, 16)
    modest = _units(config, problem, config.method._default_cap)
    wanted = jnp.where(budget.strict, wanted, jnp.minimum(wanted, modest))
    wanted = jnp.where(doubtful, jnp.maximum(wanted, 2.0 * summary.units), wanted)
    # A sample that has used up its budget decided nothing. Annealing's trials count as attempts.
    skew = jnp.where(errors.noise > errors.bias, summary.skew(), 0).mean()
    replan = (done.plan.attempt == 0) & (skew > _SKEWED) & ~doubtful & (errors.shortfall < 16)
    planned = jnp.maximum(wanted, summary.units) * (1 + 3 * jnp.minimum(skew, 0.4))
    wanted = jnp.where(replan, planned, wanted)
    replan &= wanted < cap
    blocks = jnp.ceil(jnp.minimum(wanted, cap) / size).astype(jnp.int32)
    # An even number of blocks keeps two cores equally busy.
    blocks = jnp.minimum(blocks + blocks % 2, -(-cap // size))

    # Under a cap that the caller did not set, a tolerance far out of reach is not chased up to it.
    out_of_reach = (budget.samples == 0) & (summary.units * errors.shortfall > 16.0 * cap)
    futile = hopeless | (unmixed != 0) | (out_of_reach & (summary.units >= cap // 16))
    useless = summary.effective_units().min() < config.give_up_below * summary.units
    # A sample that was kept for having met no large value is low, so only a small part may decide.
    useless &= doubtful | replan | (jnp.minimum(wanted, cap) >= 4 * summary.units)
    useless |= has(errors.flags, Status.HEAVY_TAIL) & (summary.units >= cap)
    # Annealing follows the body, so it cannot cure a tail that an integrand alone causes.
    useless &= isinstance(problem.measure, Volume) | (findings.useful < 1 / 30)
    gave_up = (config.give_up_below > 0) & ~hopeless & useless
    futile |= gave_up
    onward = Round(done.plan, done.stop, jnp.where(futile, 0, blocks).clip(done.stop))
    retuned = done.plan._replace(tunings=tunings, attempt=done.plan.attempt + 1)
    onward = select(replan & ~futile, Round(retuned, jnp.int32(0), blocks), onward)
    following = select(restart, _opening(config, problem, retuned, budget), onward)
    return following, Result(*_result(config, problem, findings, summary, errors, flags), gave_up)


class _Errors(NamedTuple):
    noise: jax.Array
    bias: jax.Array
    shortfall: jax.Array  # how many times more samples the tolerance needs; 0 if it is met
    flags: jax.Array


def _judge(config: Config, findings: Findings, budget: Budget, summary: Summary) -> _Errors:
    live = summary.gross > 0
    rounding = findings.rounding + 4 * epsilon() * jnp.abs(summary.scale) * live
    bias, noise = jnp.hypot(rounding, findings.unresolved) * summary.gross, summary.noise()
    allowed = jnp.exp(jnp.log(budget.atol) - summary.scale) + budget.rtol * jnp.abs(summary.mean)
    allowed = jnp.where(budget.strict, allowed, DEFAULT_RTOL * summary.gross)
    # Where the systematic error alone misses the tolerance, sampling need only get down to it.
    aim = jnp.where(allowed > bias, jnp.sqrt(allowed**2 - bias**2), bias)
    shortfall = jnp.where(noise > aim, (noise / aim) ** 2, 0).max()
    blocked = budget.strict & jnp.any(bias > allowed)
    scan_at_fault = findings.unresolved > rounding.max()

    # Among many components a few look heavy by chance, and miss no more often than the rest.
    heavy = jnp.sum(summary.heavy_tailed() & (noise > bias)) > 0.02 * live.sum()
    heavy |= (summary.units < 16) & live.any()
    if len(findings.surveys) > 1 and config.method._sides == 2:
        # In a sum, an easy part hides the tail of one whose mass uniform directions never find.
        heavy |= findings.useful < 0.005
    flags = (
        findings.systematic_flags()
        | flag(blocked & ~scan_at_fault, Status.PRECISION)
        | flag(blocked & scan_at_fault, Status.UNRESOLVED)
        | flag(jnp.any(summary.residual > 0.25 * summary.gross), Status.QUADRATURE)
        | flag(heavy, Status.HEAVY_TAIL)
        | flag(~live.any(), Status.NO_HITS)
        | flag(budget.strict & (shortfall > 0), Status.MAX_SAMPLES)
    )
    return _Errors(noise, bias, shortfall, flags)


def _result(
    config: Config,
    problem: Problem,
    findings: Findings,
    summary: Summary,
    errors: _Errors,
    flags: jax.Array,
) -> tuple[Estimate, jax.Array, jax.Array, jax.Array]:
    status, (noise, bias, *_) = verdict(flags), errors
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
