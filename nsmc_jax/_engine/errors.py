"""How far a summary can be trusted: its noise, its tail, and its systematic errors."""

import math
from typing import NamedTuple, Self

import numpy as np

from nsmc_jax._core.arrays import Array, epsilon, namespace
from nsmc_jax._engine.budget import Budget, Tolerance
from nsmc_jax._engine.interface import Pilot, TruncationLimit
from nsmc_jax._engine.summary import Means, Moments, Summary
from nsmc_jax._status import Status, flag

DEFAULT_RTOL = 0.01
# Systematic errors beyond these shares are statuses, and below them part of the error bar.
MOST_ROUNDING, _MOST_UNRESOLVED = 0.05, 0.005
ALL_ROUNDING = 0.5  # a relative error that leaves no digit of the value
_SCALE_ULPS = 4  # a scale is a sum of a few rounded logarithms
_SMALLEST_BLOCK = 64  # replicates, which bounds the number of merges
FEWEST_REPLICATES = 16  # that give a usable variance
_FEWEST_ALIKE, _ALIKE = 8, 0.1  # Fewer do, if their relative standard deviation is below this.

# A Pareto distribution is fitted to this many of the largest values. From a shape of 1/2 up, its
# variance is infinite.
_TAIL = 25
# What the unseen tail adds to the error, in multiples of the largest value, for each unit of shape
# between these two. The three were chosen for coverage on cubes, simplices and l1 balls.
_UNSEEN_WEIGHT, _LIGHT_SHAPE, _HEAVIEST_SHAPE = 12, 0.4, 0.7
# The effective sample size that a light tail needs, the step in shape beyond 1/2 that doubles it,
# and the most doublings.
_LEAST_ESS, _DOUBLING_SHAPE, _MOST_DOUBLINGS = 100, 0.1, 6
_FEWEST_DOF = 3  # below which Student's t has no variance; a sample with one outlier has as many
_OUTLIERS_DOF = 2.5 * _FEWEST_DOF  # a variance with fewer comes from one or two outliers
_STEADY = 1 / 4  # a relative variance below which a few replicates cannot carry the mean
_FEW = 1 / 4  # of a small sample: a share that carries its mean only if those are outliers
# The share of many components that may fail a test by chance. They miss no more often.
BY_CHANCE = 0.02


class Spread(NamedTuple):
    """For each component, what the sample says about its own mean."""

    noise: Array  # the standard error
    dof: Array  # its degrees of freedom, which are few if a few deviations are large
    skew: Array  # about the skewness of the mean
    ess: Array  # Kish's effective number of replicates
    least_ess: Array  # that a tail like this one needs, unless the replicates are nearly all alike
    heavy: Array  # whether too few replicates carry the mean for `noise` to be trusted

    @classmethod
    def of(cls, moments: Moments) -> Self:
        xp, means, (shape, unseen) = namespace(moments), moments.means, _tail(moments)
        count = xp.maximum(moments.replicates, 2).astype(means.value.dtype)
        squares, fourths = count * means.variance, count * means.fourth
        # A skewed sample that comes out low also understates its variance, so the deviations that
        # dominate it count once more. For normal values that adds a few percent at most.
        noise = xp.sqrt((squares + xp.sqrt(fourths) + unseen) / (count * (count - 1)))
        dof = xp.where(fourths > 0, _FEWEST_DOF * squares**2 / fourths, np.inf)
        kurtosis = xp.where(squares > 0, (fourths + unseen**2) / (squares + unseen) ** 2, 0)
        second = means.variance + means.value**2
        ess = moments.replicates * xp.where(second > 0, means.size**2 / second, 1)
        doublings = xp.minimum(xp.maximum(shape - 0.5, 0) / _DOUBLING_SHAPE, _MOST_DOUBLINGS)
        least_ess = _LEAST_ESS * xp.exp2(doublings)
        # Values that are nearly all alike need few replicates, unless their spread comes from
        # outliers, of which a larger sample would show more.
        alike = (ess >= count / 2) | (means.variance < _STEADY * means.absolute**2)
        outliers = xp.where(count >= _SMALLEST_BLOCK, dof < _OUTLIERS_DOF, ess < _FEW * count)
        normal_kurtosis = 3 + xp.sqrt(24 / count)  # with one standard error
        return cls(
            noise=noise,
            dof=xp.maximum(xp.minimum(dof, count - 1), _FEWEST_DOF),
            skew=xp.sqrt(xp.maximum(kurtosis - normal_kurtosis / count, 0)),
            ess=ess,
            least_ess=xp.where(alike, 0, least_ess),
            heavy=xp.where(alike, outliers, ess < least_ess),
        )


def _tail(moments: Moments) -> tuple[Array, Array]:
    """Hill's estimate of the Pareto shape, and the square of what lies beyond the largest value.

    That comes from the fit, because a sample that comes out low is one whose largest are too small.
    """
    xp, maxima = namespace(moments), moments.maxima
    start = xp.sort(maxima, axis=1)[:, -_TAIL]
    shape = xp.maximum(maxima - start[:, None], 0).sum(axis=1) / (_TAIL - 1)
    shape = xp.where(shape < np.inf, shape, 1)
    capped = xp.minimum(shape, _HEAVIEST_SHAPE)
    largest = xp.exp(start - moments.means.scale + capped * math.log(_TAIL - 1))
    return shape, (_UNSEEN_WEIGHT * xp.maximum(capped - _LIGHT_SHAPE, 0) * largest) ** 2


class Errors(NamedTuple):
    spread: Spread
    bias: Array  # the error that more samples do not shrink
    allowed: Array  # the error that the tolerance allows
    shortfall: Array  # see `shortfall`; that of the worst component
    flags: Array


def shortfall(noise: Array, bias: Array | float, allowed: Array) -> Array:
    """How many times the samples so far a tolerance needs, or 0 if it is met.

    Where the systematic error alone misses the tolerance, sampling need only get down to it.
    """
    xp = namespace(noise, bias, allowed)
    aim = xp.where(allowed > bias, xp.sqrt(allowed**2 - bias**2), bias)
    return xp.where(noise > aim, (noise / aim) ** 2, 0)


def pilot_flags(pilot: Pilot) -> Array:
    """With the statuses for systematic errors that are too large for an error bar."""
    imprecise = flag(~(pilot.rounding <= MOST_ROUNDING), Status.PRECISION)
    return pilot.flags | imprecise | flag(pilot.unresolved > _MOST_UNRESOLVED, Status.UNRESOLVED)


def errors_of(
    summary: Summary, pilot: Pilot, limit: TruncationLimit | None, budget: Budget
) -> Errors:
    """Without a tolerance the aim is `DEFAULT_RTOL`, and missing that gives no status."""
    moments, means, xp = summary.moments, summary.moments.means, namespace(summary)
    spread, has_mass = Spread.of(moments), means.absolute > 0
    # A running mean drifts with the root of its updates, by half a unit in the last place each.
    updates = moments.replicates / _SMALLEST_BLOCK
    drift = _SCALE_ULPS * xp.abs(means.scale) * has_mass + xp.sqrt(updates) / 2
    rounding = pilot.rounding * means.rounding_scale + epsilon() * drift * means.absolute
    unresolved = pilot.unresolved * means.absolute
    bias = xp.sqrt(rounding**2 + unresolved**2) + (means.truncation if limit else 0)
    allowed, tolerance = (
        _allowed_error(in_result_units(means, budget), budget.tolerance),
        budget.tolerance,
    )
    short = shortfall(spread.noise, bias, allowed)

    heavy = (spread.heavy & (spread.noise > bias)).sum() > BY_CHANCE * has_mass.sum()
    alike = means.variance < (_ALIKE * means.absolute) ** 2
    too_few = moments.replicates < xp.where(alike, _FEWEST_ALIKE, FEWEST_REPLICATES)
    tests = [
        (Status.PRECISION, rounding > MOST_ROUNDING * means.absolute),
        (Status.HEAVY_TAIL, heavy | (too_few & has_mass)),
        (Status.NO_HITS, ~has_mass.any()),
    ]
    if limit is not None:
        tests.append((limit.status, means.truncation > limit.share * means.absolute))
    if summary.jacobian is not None:
        tests.append((Status.NO_SLOPE, ~xp.isfinite(summary.jacobian.derivatives)))
    if tolerance is not None:
        # A bias beyond the tolerance is blamed on whatever makes up half of it.
        too_biased = (bias > allowed) & (means.size > 0)
        tests += [
            (Status.MAX_SAMPLES, short > 0),
            (Status.PRECISION, too_biased & (2 * rounding >= bias)),
            (Status.UNRESOLVED, too_biased & (2 * rounding < bias)),
        ]
        if limit is not None:
            tests.append((limit.status, too_biased & (2 * (rounding + unresolved) < bias)))
    flags = pilot_flags(pilot) | summary.flags
    for status, holds in tests:
        flags = flags | flag(holds.any(), status)
    return Errors(spread, bias, allowed, short.max(), flags)


def in_result_units(means: Means, budget: Budget) -> Means:
    if not budget.is_relative:
        return means
    last = means.scale[-1] + namespace(means).log(means.value[-1] + (means.value[-1] == 0))
    return means._replace(scale=means.scale - last)


def _allowed_error(means: Means, tolerance: Tolerance | None) -> Array:
    xp = namespace(means)
    if tolerance is None:
        return DEFAULT_RTOL * means.absolute
    size, share = xp.abs(means.value), 1.0
    if tolerance.paired is not None:  # Each part gets half of the allowed squared error.
        other = xp.exp(xp.roll(xp.log(size) + means.scale, len(size) // 2) - means.scale)
        size, share = xp.minimum(xp.hypot(size, other), np.finfo(size.dtype).max), 0.5**0.5
    return share * (xp.exp(xp.log(tolerance.atol) - means.scale) + tolerance.rtol * size)
