"""How far a summary can be trusted: its noise, its tail, and its systematic errors."""

import math
from typing import NamedTuple, Self

import numpy as np

from nsmc_jax._core.arrays import Array, epsilon, namespace
from nsmc_jax._core.kernels import together, traced_once
from nsmc_jax._engine.budget import Tolerance
from nsmc_jax._engine.interface import Pilot, TruncationLimit
from nsmc_jax._engine.summary import Moments, Summary
from nsmc_jax._status import Status, flag

DEFAULT_RTOL = 0.01
# Systematic errors beyond these shares are statuses, and below them part of the error bar.
MOST_ROUNDING, _MOST_UNRESOLVED = 0.05, 0.005
ALL_ROUNDING = 0.5  # a relative error that leaves no digit of the value
_SCALE_ULPS = 4  # a scale is a sum of a few rounded logarithms
_SMALLEST_BLOCK = 64  # units, which bounds the number of merges
FEWEST_REPLICATES = 16  # that give a usable variance
_FEWEST_ALIKE, _ALIKE = 8, 0.1  # Fewer do, if their deviation is within this share of the gross.

# The tail is a Pareto law fitted to this many of the largest values. From a shape of 1/2 up its
# variance is infinite.
_TAIL = 25
# What it adds to the error, in multiples of its largest value, for each unit of shape between
# these two. The three were chosen for coverage on cubes, simplices and l1 balls.
_UNSEEN_WEIGHT, _LIGHT_SHAPE, _HEAVIEST_SHAPE = 12, 0.4, 0.7
# The effective units that a light tail needs, the step in shape beyond 1/2 that doubles them, and
# the most doublings.
_FEWEST_EFFECTIVE, _DOUBLING_SHAPE, _MOST_DOUBLINGS = 100, 0.1, 6
_FEWEST_DOF = 3  # below which Student's law has no variance; it is that of one outlier
_OUTLIERS_DOF = 2.5 * _FEWEST_DOF  # a variance with fewer comes from one or two outliers
_STEADY = 1 / 4  # a unit's variance over its squared gross, below which no few can carry the mean
_HEAVY_BY_CHANCE = 0.02  # of many components; these miss no more often than the rest


class Spread(NamedTuple):
    """For each component, what the sample says about its own mean."""

    noise: Array  # the standard error
    dof: Array  # its degrees of freedom, which few large deviations make small
    skew: Array  # about the skewness of the mean
    ess: Array  # Kish's effective number of units
    heavy: Array  # whether too few units carry the mean for `noise` to be trusted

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
        # Values that are nearly all alike need few units, unless their spread comes from outliers,
        # of which a larger sample would show more.
        outliers = (dof < _OUTLIERS_DOF) & (count >= _SMALLEST_BLOCK)
        few = ess < _FEWEST_EFFECTIVE * xp.exp2(doublings)
        even = (ess >= count / 2) | (means.variance < _STEADY * means.absolute**2)
        normal_kurtosis = 3 + xp.sqrt(24 / count)  # with one standard error
        return cls(
            noise=noise,
            dof=xp.maximum(xp.minimum(dof, count - 1), _FEWEST_DOF),
            skew=xp.sqrt(xp.maximum(kurtosis - normal_kurtosis / count, 0)),
            ess=ess,
            heavy=xp.where(even, outliers, few),
        )


def _tail(moments: Moments) -> tuple[Array, Array]:
    """Hill's estimate of the Pareto shape, and the square of what lies beyond the largest value.

    That comes from the fit, because a sample that comes out low is one whose largest are too small.
    """
    xp, peaks = namespace(moments), moments.peaks
    # Counting finds where the tail starts, for a sort would split the loop's kernel in two.
    ranks = (peaks[:, :, None] >= peaks[:, None]).sum(axis=1, dtype=peaks.dtype)
    start = xp.where(ranks >= _TAIL, peaks, -np.inf).max(axis=1)
    shape = xp.maximum(peaks - start[:, None], 0).sum(axis=1) / (_TAIL - 1)
    shape = xp.where(shape < np.inf, shape, 1)
    capped = xp.minimum(shape, _HEAVIEST_SHAPE)
    largest = xp.exp(start - moments.means.scale + capped * math.log(_TAIL - 1))
    return shape, (_UNSEEN_WEIGHT * xp.maximum(capped - _LIGHT_SHAPE, 0) * largest) ** 2


class Errors(NamedTuple):
    spread: Spread
    bias: Array  # the error that more samples do not shrink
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
    rough = flag(~(pilot.rounding <= MOST_ROUNDING), Status.PRECISION)
    unresolved = flag(pilot.unresolved > _MOST_UNRESOLVED, Status.UNRESOLVED)
    return pilot.flags | rough | unresolved


@traced_once
def judge(
    truncation_limit: TruncationLimit | None,
    summary: Summary,
    pilot: Pilot,
    tolerance: Tolerance | None,
) -> Errors:
    """Without a tolerance the aim is `DEFAULT_RTOL`, and to miss it is no fault."""
    moments, xp = summary.moments, namespace(summary)
    scale, mean, absolute, rounding_scale, truncation = moments.means[:5]
    spread, live = Spread.of(moments), absolute > 0
    # A running mean drifts with the root of its updates, by half a unit in the last place each.
    drift = _SCALE_ULPS * xp.abs(scale) * live + xp.sqrt(moments.replicates / _SMALLEST_BLOCK) / 2
    rounding = pilot.rounding * rounding_scale + epsilon() * drift * absolute
    unresolved = pilot.unresolved * absolute
    bias = xp.sqrt(rounding**2 + unresolved**2) + (truncation if truncation_limit else 0)

    if tolerance is None:
        allowed = DEFAULT_RTOL * absolute
    else:
        size, share = xp.abs(mean), 1.0
        if tolerance.paired is not None:  # Each part gets half of the allowed squared error.
            other = xp.exp(xp.roll(xp.log(size) + scale, len(size) // 2) - scale)
            size, share = xp.minimum(xp.hypot(size, other), np.finfo(size.dtype).max), 0.5**0.5
        allowed = share * (xp.exp(xp.log(tolerance.atol) - scale) + tolerance.rtol * size)
    short = shortfall(spread.noise, bias, allowed)
    *measures, bias, rounding, short = together(*spread, bias, rounding, short)
    spread = Spread(*measures)

    heavy = (spread.heavy & (spread.noise > bias)).sum() > _HEAVY_BY_CHANCE * live.sum()
    alike = moments.means.variance < (_ALIKE * absolute) ** 2
    fewest = xp.where(alike, _FEWEST_ALIKE, FEWEST_REPLICATES)
    faults = [
        (Status.PRECISION, rounding > MOST_ROUNDING * absolute),
        (Status.HEAVY_TAIL, heavy | ((moments.replicates < fewest) & live)),
        (Status.NO_HITS, ~live.any()),
    ]
    if truncation_limit is not None:
        faults.append((truncation_limit.status, truncation > truncation_limit.share * absolute))
    if summary.jacobian is not None:
        faults.append((Status.NO_SLOPE, ~xp.isfinite(summary.jacobian.derivatives)))

    if tolerance is not None:
        blocked = (bias > allowed) & (moments.means.size > 0)
        # A bias beyond the tolerance is blamed on whatever makes up half of it.
        faults += [
            (Status.MAX_SAMPLES, short > 0),
            (Status.PRECISION, blocked & (2 * rounding >= bias)),
            (Status.UNRESOLVED, blocked & (2 * rounding < bias)),
        ]
        if truncation_limit is not None:
            faults.append((truncation_limit.status, blocked & (2 * (rounding + unresolved) < bias)))

    flags = pilot_flags(pilot) | summary.flags
    for status, found in faults:
        flags = flags | flag(found.any(), status)
    return Errors(spread, bias, short.max(), flags)
