"""When a run stops. This is scalar arithmetic, in NumPy on the host and traced under `jit`.

To stop the moment the error looks small enough would favour samples that have missed the large
values. So each round is sized ahead, with a margin, and no run ends while its tail is in doubt.
A markedly skewed sample would still bias a run whose length it decides. So it is only used to plan
the length of a fresh sample, and is then discarded.
"""

from typing import NamedTuple

from nsmc_jax._core.arrays import Array, namespace
from nsmc_jax._engine.errors import Errors, shortfall
from nsmc_jax._engine.summary import Jacobian
from nsmc_jax._status import Status, has

_MARGIN = 1.1  # on the size that the error so far asks for, so that one more round is enough
_MOST_GROWTH = 16  # in one round: an error bar that asks for more is too rough to plan by
_DOUBT_GROWTH = 2  # at least, while the tail is in doubt
_SKEWED = 0.17  # the skewness of the mean from which a sample is only used for planning
_SKEW_MARGIN, _MOST_SKEW = 3, 0.4  # a planned run is longer by this many times the skewness
_EARLY = 4  # a sample is early in its run while that is to be this many times longer
_GRADIENT_RTOL = 0.025  # what a derivative aims at, in norm, unless the value's tolerance is looser
_MAY_BE_ZERO = 0.5  # the relative variance from which a derivative may well be 0
_PATIENCE = 1 / 16  # the share of its budget after which such a derivative is given up
_GUESSED_VARIANCE = 0.1  # the largest relative variance that is assumed before any is measured
_GRADIENT_GROWTH = 4  # at most, for each block so far: a variance from few blocks is rough


def next_size(
    size: Array | int, shortfall: Array, limit: Array | int, least_growth: Array | int = 1
) -> Array:
    """The stopping rule: the size that a sample is to grow to. Sampling ends when it has that.

    The tolerance is pursued up to `limit`. Doubt about the error bar itself sets `least_growth`.
    """
    xp = namespace(size, shortfall, limit, least_growth)
    wanted = xp.minimum(size * xp.minimum(_MARGIN * shortfall, _MOST_GROWTH), limit)
    return xp.maximum(wanted, 1.0 * size * least_growth)


class Caps(NamedTuple):
    """On the replicates in a run."""

    most: Array | int
    for_tolerance: Array | int  # Only doubt about the error bar takes a run beyond this.
    automatic: bool  # whether they are the library's, and not the caller's `num_samples`


class Decision(NamedTuple):
    replicates: Array  # to have at the end of the next round; the run is over if it has them
    restart: Array  # whether to discard the sample first
    may_switch: Array  # whether the sample may be discarded in favour of another method


def for_value(replicates: Array, errors: Errors, caps: Caps, planned: Array) -> Decision:
    """`planned` says that an earlier sample, or a trial, has fixed the size of this one."""
    xp, spread, most = namespace(errors), errors.spread, 1.0 * caps.most
    doubtful = has(errors.flags, Status.HEAVY_TAIL, Status.NO_HITS)
    least_growth = xp.where(doubtful, _DOUBT_GROWTH, 1)
    wanted = next_size(replicates, errors.shortfall, caps.for_tolerance, least_growth)
    skew = xp.where(spread.noise > errors.bias, spread.skew, 0).mean()
    only_plans = (skew > _SKEWED) & (errors.shortfall < _MOST_GROWTH) & ~planned & ~doubtful
    wanted *= 1 + only_plans * _SKEW_MARGIN * xp.minimum(skew, _MOST_SKEW)
    # A sample that has used up its budget did not decide its own length, and is kept.
    restart, wanted = only_plans & (wanted < most), xp.minimum(wanted, most)
    # Keeping just the samples that met no large value would bias them low. So the method may
    # change only while the sample is a small part of its run, or would be discarded anyway.
    may_switch = doubtful | restart | (wanted >= 1.0 * _EARLY * replicates)
    if not caps.automatic:
        return Decision(wanted, restart, may_switch)
    # A tolerance far beyond a cap that the caller did not set is not pursued all the way up to it.
    out_of_reach = replicates * errors.shortfall > _MOST_GROWTH * most
    gives_up = out_of_reach & (replicates >= most / _MOST_GROWTH)
    return Decision(xp.where(gives_up, replicates, wanted), restart & ~gives_up, may_switch)


def for_gradient(
    blocks: Array, jacobian: Jacobian, ess: Array, rtol: Array | float, limit: Array
) -> Array:
    """The blocks that a derivative is to have. `ess` is the effective sample size of its value."""
    xp, parameters = namespace(jacobian), len(jacobian.derivatives)
    # One block shows no spread. At worst, each sample informs one parameter.
    guess = xp.minimum(parameters / ess, _GUESSED_VARIANCE)
    variance = xp.where(blocks > 1, jacobian.relative_variance(blocks), guess)
    variance = xp.where(xp.isfinite(variance), variance, 0)
    # To give up at once on a derivative that may be 0 would favour those that came out small.
    may_be_zero = variance >= _MAY_BE_ZERO
    growth = xp.where(may_be_zero.any() & (blocks < _PATIENCE * limit), _DOUBT_GROWTH, 1)
    noise = xp.sqrt(xp.where((variance > 0) & ~may_be_zero, variance, 0).max())
    short = shortfall(noise, 0.0, xp.maximum(rtol, _GRADIENT_RTOL))
    limit = xp.minimum(limit, _GRADIENT_GROWTH * (1.0 * blocks) ** 2)
    return next_size(blocks, short, limit, growth)
