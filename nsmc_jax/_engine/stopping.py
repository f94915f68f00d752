"""When a run stops. This is scalar arithmetic, in NumPy on the host and traced under `jit`.

To stop the moment the error looks small enough would favour samples that have missed the large
values. So each round is sized ahead, with a margin, and no run ends while its tail is in doubt.
A markedly skewed sample still biases any run whose length it decides, so it only plans a new one.
"""

from typing import Any, NamedTuple

from nsmc_jax._core.arrays import namespace

MARGIN = 1.1  # on the size that the error so far asks for, so that one more round is enough
MOST_GROWTH = 16  # in one round: an error bar that asks for more is too rough to plan by
DOUBT_GROWTH = 2  # at least, while the tail is in doubt
SKEWED = 0.17  # the skewness of the mean from which a sample may only plan
SKEW_MARGIN, MOST_SKEW = 3, 0.4  # a planned run is longer by this many times the skewness
EARLY = 4  # a sample is early while its run is to be this many times longer
SLOPE_RTOL = 0.025  # what a derivative aims at, in norm, unless the value's tolerance is looser
SLOPE_LOST = 0.5  # a squared relative error from which a derivative may well be 0


class Sample(NamedTuple):
    """What a run has so far."""

    units: Any
    shortfall: Any  # how many times more units the tolerance needs; 0 if it is met
    doubtful: Any  # whether its tail is heavy, or it has found nothing
    skew: Any
    planned: Any  # whether an earlier sample or trial has fixed this one's size
    starved: Any  # whether so few of its units count that another method would be cheaper


class Limits(NamedTuple):
    """In units."""

    cap: Any
    pursuit: Any  # how far the tolerance is pursued; only doubt takes a run beyond
    ours: Any  # whether the cap is the library's, and not the caller's


class Decision(NamedTuple):
    units: Any  # to have at the end of the next round; the run is over if it has them
    afresh: Any  # whether to throw the sample away first
    stalled: Any  # whether to prefer another method, if there is one


def decide(sample: Sample, limits: Limits) -> Decision:
    xp, units, cap = namespace(sample), 1.0 * sample.units, 1.0 * limits.cap
    for_error = xp.minimum(
        units * xp.minimum(MARGIN * sample.shortfall, MOST_GROWTH), limits.pursuit
    )
    wanted = xp.maximum(for_error, xp.where(sample.doubtful, DOUBT_GROWTH * units, units))

    skewed = (sample.skew > SKEWED) & (sample.shortfall < MOST_GROWTH)
    only_plans = skewed & ~sample.planned & ~sample.doubtful
    plan = wanted * (1 + SKEW_MARGIN * xp.minimum(sample.skew, MOST_SKEW))
    total = xp.minimum(xp.where(only_plans, plan, wanted), cap)

    # A tolerance far beyond a cap that the caller did not set is not chased all the way up to it.
    out_of_reach = units * sample.shortfall > MOST_GROWTH * cap
    futile = limits.ours & out_of_reach & (MOST_GROWTH * units >= cap)
    # A sample that is kept for having met no large value is low, so only an early one may decide.
    may_decide = sample.doubtful | (total >= EARLY * units) | (only_plans & (plan < cap))
    stalled = (sample.starved & may_decide) | (sample.doubtful & (units >= cap))
    # A sample that has used up its budget decided nothing, and is kept.
    return Decision(xp.where(futile, units, total), only_plans & (plan < cap) & ~futile, stalled)


def blocks_for_slope(blocks: Any, noise: Any, rtol: Any, most: Any) -> Any:
    """Once the value is settled: the blocks that its derivative, with this `noise`, is to have."""
    xp = namespace(blocks, noise)
    shortfall = noise / xp.maximum(rtol, SLOPE_RTOL) ** 2
    # An error from few blocks is too rough to plan far by.
    growth = xp.minimum(MARGIN * shortfall, xp.minimum(4.0 * blocks, MOST_GROWTH))
    wanted = xp.where((shortfall > MARGIN) & (noise < SLOPE_LOST), blocks * growth, 0)
    return xp.maximum(xp.minimum(wanted, most), blocks)
