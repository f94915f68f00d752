"""When a run stops. This is scalar arithmetic, in NumPy on the host and traced under `jit`.

To stop the moment the error looks small enough would favour samples that have missed the large
values. So each round is sized ahead, with a margin, and no run ends while its tail is in doubt.
A markedly skewed sample still biases any run whose length it decides, so it only plans a new one.
"""

from typing import NamedTuple

from nsmc_jax._core.arrays import Array, namespace
from nsmc_jax._engine.errors import Errors, shortfall
from nsmc_jax._engine.summary import Jacobian
from nsmc_jax._status import Status, has

MARGIN = 1.1  # on the size that the error so far asks for, so that one more round is enough
MOST_GROWTH = 16  # in one round: an error bar that asks for more is too rough to plan by
DOUBT_GROWTH = 2  # at least, while the tail is in doubt
SKEWED = 0.17  # the skewness of the mean from which a sample may only plan
SKEW_MARGIN, MOST_SKEW = 3, 0.4  # a planned run is longer by this many times the skewness
EARLY = 4  # a sample is early while its run is to be this many times longer
GRADIENT_RTOL = 0.025  # what a derivative aims at, in norm, unless the value's tolerance is looser
GRADIENT_LOST = 0.5  # a relative variance from which a derivative may well be 0
GRADIENT_PATIENCE = 1 / 16  # the share of its budget after which such a one is given up
GRADIENT_GUESS = 0.1  # the largest relative variance that is assumed before any is measured
GRADIENT_GROWTH = 4  # at most, for each block so far: a variance from few blocks is rough


def next_size(
    size: Array | int, shortfall: Array, limit: Array | int, least_growth: Array | int = 1
) -> Array:
    """The stopping rule: the size that a sample is to grow to. Sampling ends when it has that.

    The tolerance is pursued up to `limit`. Doubt about the error bar itself sets `least_growth`.
    """
    xp = namespace(size, shortfall, limit, least_growth)
    wanted = xp.minimum(size * xp.minimum(MARGIN * shortfall, MOST_GROWTH), limit)
    return xp.maximum(wanted, 1.0 * size * least_growth)


class Limits(NamedTuple):
    """In units."""

    cap: Array | int
    pursuit: Array | int  # how far the tolerance is pursued; only doubt takes a run beyond
    ours: bool  # whether the cap is the library's, and not the caller's


class Decision(NamedTuple):
    replicates: Array  # to have at the end of the next round; the run is over if it has them
    afresh: Array  # whether to throw the sample away first
    may_switch: Array  # whether the sample may be thrown away for another method's


def for_value(replicates: Array, errors: Errors, limits: Limits, planned: Array) -> Decision:
    """`planned` says that an earlier sample, or a trial, has fixed the size of this one."""
    xp, spread, cap = namespace(errors), errors.spread, 1.0 * limits.cap
    doubtful = has(errors.flags, Status.HEAVY_TAIL, Status.NO_HITS)
    wanted = next_size(
        replicates, errors.shortfall, limits.pursuit, xp.where(doubtful, DOUBT_GROWTH, 1)
    )

    skew = xp.where(spread.noise > errors.bias, spread.skew, 0).mean()
    only_plans = (skew > SKEWED) & (errors.shortfall < MOST_GROWTH) & ~planned & ~doubtful
    wanted *= 1 + only_plans * SKEW_MARGIN * xp.minimum(skew, MOST_SKEW)
    # A sample that has used up its budget decided nothing, and is kept.
    afresh, wanted = only_plans & (wanted < cap), xp.minimum(wanted, cap)
    # A sample that is kept for having met no large value is low, so only an early one may decide.
    may_switch = doubtful | afresh | (wanted >= 1.0 * EARLY * replicates)
    if not limits.ours:
        return Decision(wanted, afresh, may_switch)
    # A tolerance far beyond a cap that the caller did not set is not chased all the way up to it.
    inapplicable = (replicates * errors.shortfall > MOST_GROWTH * cap) & (
        replicates >= cap / MOST_GROWTH
    )
    return Decision(xp.where(inapplicable, replicates, wanted), afresh & ~inapplicable, may_switch)


def for_gradient(
    blocks: Array, jacobian: Jacobian, ess: Array, rtol: Array | float, limit: Array
) -> Array:
    """The blocks that a derivative is to have. Its settled value has `ess` samples."""
    xp, parameters = namespace(jacobian), len(jacobian.derivatives)
    # One block shows no spread. At worst, each sample informs one parameter.
    guess = xp.minimum(parameters / ess, GRADIENT_GUESS)
    variance = xp.where(blocks > 1, jacobian.relative_variance(blocks), guess)
    variance = xp.where(xp.isfinite(variance), variance, 0)
    # To give up at once on one that is lost in its noise would favour those that came out small.
    lost = variance >= GRADIENT_LOST
    growth = xp.where(lost.any() & (blocks < GRADIENT_PATIENCE * limit), DOUBT_GROWTH, 1)
    noise = xp.sqrt(xp.where((variance > 0) & ~lost, variance, 0).max())
    short = shortfall(noise, 0.0, xp.maximum(rtol, GRADIENT_RTOL))
    limit = xp.minimum(limit, GRADIENT_GROWTH * (1.0 * blocks) ** 2)
    return next_size(blocks, short, limit, growth)
