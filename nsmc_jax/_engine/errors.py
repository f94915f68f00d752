"""How far a summary can be trusted: its noise, its tail, and its systematic errors."""

from typing import Any, NamedTuple

import numpy as np

from nsmc_jax._core.arrays import epsilon, namespace
from nsmc_jax._engine.problem import Budget, Problem
from nsmc_jax._engine.summary import Summary
from nsmc_jax._engine.survey import MOST_ROUNDING, Findings
from nsmc_jax._status import Status, bits

DEFAULT_RTOL = 0.01
_TAIL = 25  # how many of the largest values the tail is fitted to
_FEWEST_UNITS, _FEWEST_EFFECTIVE = 16, 100
_SMALLEST_BLOCK = 64


class Spread(NamedTuple):
    """For each component, what the sample says about its own mean."""

    noise: Any  # the standard error
    dof: Any  # its degrees of freedom, which few large deviations make small
    skew: Any  # about the skewness of the mean
    effective: Any  # Kish's effective number of units
    heavy: Any  # whether too few units carry the mean for `noise` to be trusted

    @classmethod
    def of(cls, summary: Summary) -> "Spread":
        xp, (squares, fourths) = namespace(summary), summary.powers
        mean, size = summary.means[0], summary.means[4]
        count = xp.maximum(summary.units, 2).astype(squares.dtype)

        # Hill's estimate of the tail's Pareto shape; the variance is infinite from 1/2 up.
        top = xp.sort(summary.peaks, axis=1)[:, -_TAIL:]
        shape = top[:, 1:].mean(axis=1) - top[:, 0]
        shape = xp.where(shape < np.inf, shape, 1)
        # What a heavy tail should add to the sum beyond its largest value so far. It comes from
        # the fit, because a sample that comes out low is one whose own largest are too small.
        # The constants were chosen for coverage on cubes, simplices and l1 balls.
        capped = xp.minimum(shape, 0.7)
        largest = xp.exp(top[:, 0] - summary.scale + capped * float(np.log(_TAIL - 1)))
        unseen = (12 * xp.maximum(capped - 0.4, 0) * largest) ** 2
        # A skewed sample that comes out low also understates its variance, so the deviations that
        # dominate it count once more. For normal values that adds a few percent at most.
        noise = xp.sqrt((squares + xp.sqrt(fourths) + unseen) / (count * (count - 1)))

        dof = xp.where(fourths > 0, 3 * squares**2 / fourths, np.inf)
        kurtosis = xp.where(squares > 0, (fourths + unseen**2) / (squares + unseen) ** 2, 0)
        second = squares / count + mean**2
        effective = summary.units * xp.where(second > 0, size**2 / second, 1)
        # Each 0.1 of shape beyond 1/2 doubles the effective units needed. Values that are nearly
        # all alike need few, unless their spread comes from one or two exceptions, of which a
        # larger sample would show more.
        needed = _FEWEST_EFFECTIVE * 2 ** (10 * xp.clip(shape - 0.5, 0, 0.6))
        exceptions = (dof < 7.5) & (count >= _SMALLEST_BLOCK)
        return cls(
            noise=noise,
            dof=xp.maximum(xp.minimum(dof, count - 1), 3),
            skew=xp.sqrt(xp.maximum(kurtosis - 3 / count, 0)),
            effective=effective,
            heavy=xp.where(effective >= count / 2, exceptions, effective < needed),
        )


class Errors(NamedTuple):
    spread: Spread
    bias: Any  # the error that more samples do not shrink
    shortfall: Any  # how many times more samples the tolerance needs; 0 if it is met
    flags: Any


def judge(
    problem: Problem, findings: Findings, budget: Budget, summary: Summary, paired: Any
) -> Any:
    """The `Errors` of a summary; `paired` says that its lines are uniform."""
    xp, spread, missing = namespace(summary), Spread.of(summary), problem.measure.missing
    mean, gross, fragile, unseen, _ = summary.means
    noise, live = spread.noise, gross > 0
    # The scale is a rounded logarithm, and a running mean drifts with the root of its updates.
    drift = 4 * abs(summary.scale) * live + xp.sqrt(summary.units / _SMALLEST_BLOCK) / 2
    rounding = findings.rounding * fragile + epsilon() * drift * gross
    unresolved = findings.unresolved * gross
    bias = xp.sqrt(rounding**2 + unresolved**2) + missing.is_bias * unseen

    allowed = xp.exp(xp.log(budget.atol) - summary.scale) + budget.rtol * abs(mean)
    allowed = xp.where(budget.strict, allowed, DEFAULT_RTOL * gross)
    # Where the systematic error alone misses the tolerance, sampling need only get down to it.
    aim = xp.where(allowed > bias, xp.sqrt(allowed**2 - bias**2), bias)
    shortfall = xp.where(noise > aim, (noise / aim) ** 2, 0).max()
    blocked = budget.strict & (bias > allowed)

    # Among many components a few look heavy by chance, and miss no more often than the rest.
    heavy = xp.sum(spread.heavy & (noise > bias)) > 0.02 * live.sum()
    heavy |= (summary.units < _FEWEST_UNITS) & live.any()
    # In a sum, an easy part hides the tail of one whose mass uniform directions never find.
    heavy |= (len(problem.parts) > 1) & paired & (findings.shares[0] < 0.005)
    missed = (unseen > missing.share * gross) | (blocked & (bias > 2 * (rounding + unresolved)))
    faults = {
        Status.PRECISION: (blocked & (2 * rounding >= bias)) | (rounding > MOST_ROUNDING * gross),
        Status.UNRESOLVED: blocked & (2 * rounding < bias),
        missing.status: missed,
        Status.HEAVY_TAIL: heavy,
        Status.NO_HITS: ~live.any(),
        Status.MAX_SAMPLES: budget.strict & (shortfall > 0),
        Status.NO_SLOPE: ~xp.isfinite(summary.slope.jacobian if summary.slope else 0.0),
    }
    flags = findings.flags | findings.systematic_flags() | summary.flags
    for status, found in faults.items():
        flags |= found.any() * bits(status)
    return Errors(spread, bias, shortfall, flags)
