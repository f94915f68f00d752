"""When a run stops. This is scalar arithmetic, in NumPy on the host and traced under `jit`.

To stop the moment the error looks small enough would favour samples that have missed the large
values. So each round is sized ahead, with a margin, and no run ends while its tail is in doubt.
A markedly skewed sample would still bias a run whose length it decides. So it is only used to plan
the length of a fresh sample, and is then discarded.
"""

from typing import NamedTuple, Self

import numpy as np

from nsmc_jax._core.arrays import Array, epsilon, namespace
from nsmc_jax._engine.errors import BY_CHANCE, Errors, shortfall
from nsmc_jax._engine.interface import Problem
from nsmc_jax._engine.jacobian import moves_integrand, norms_by_order
from nsmc_jax._engine.summary import Jacobian
from nsmc_jax._status import Status, has

_MARGIN = 1.1  # on the size that the error so far asks for, so that one more round is enough
_MOST_GROWTH = 16  # in one round: an error bar that asks for more is too rough to plan by
_DOUBT_GROWTH = 2  # at least, while the tail is in doubt
_SKEWED = 0.17  # the skewness of the mean from which a sample is only used for planning
_SKEW_MARGIN, _MOST_SKEW = 3, 0.4  # a planned run is longer by this many times the skewness
_EARLY = 4  # a sample is early in its run while that is to be this many times longer
_GRADIENT_RTOL = 0.025  # what a derivative aims at, in norm, unless the value's tolerance is looser
_MOST_NOISE = 0.1  # beyond which a derivative has a status, unless that tolerance is looser
_ROUGH_RTOL = 0.09
_MAY_BE_ZERO = 0.7  # the relative noise from which a derivative may well be 0
_PATIENCE = 1 / 64  # the share of its budget after which such a derivative is given up, ...
_NEGLIGIBLE = 0.01  # ... if its noise is below this share of the value, for each unit of parameter
_RISK = 0.01  # the probability that a standard deviation exceeds the bound that is put on it
_MOST_DIRECTIONS = 4  # independent ones that are assumed in the noise of many parameters
_CLEAR = 4  # standard deviations by which the norm of a derivative that is not 0 exceeds its noise
# Nor is it 0 if its norm is this share of the mean norm of at least so many blocks. Noise about 0
# would cancel, whereas the rare samples that meet a narrow feature add up.
_ALIGNED, _ALIGNED_BLOCKS = 0.75, 32
# Noise within so many rounding errors of the value is none, if so many blocks have it alike.
_ROUNDINGS, _ALIKE_BLOCKS = 32, 8
# A step from a plan cannot take more samples when it needs them. So it has this margin on the size
# that its tolerance asks for, and this one on the effective sample size that its tail does. It is
# smaller than the run that it was planned from only if that leaves this many effective samples.
_PLAN_MARGIN, _PLAN_TAIL_MARGIN, _PLAN_ESS = 2, 4, 1000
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


def for_plan(errors: Errors, has_tolerance: bool) -> float:
    """The size of a step from a plan, as a multiple of the run that had these errors."""
    noise, ess, least_ess = errors.spread.noise, errors.spread.ess, errors.spread.least_ess
    aim = np.maximum(np.sqrt(np.maximum(errors.allowed**2 - errors.bias**2, 0)), errors.bias)
    for_tolerance = _PLAN_MARGIN * np.fmin((noise / aim) ** 2, 1)
    if not has_tolerance:  # The run was as large as a derivative expects, or as its budget allowed.
        for_tolerance = np.where(noise > aim, 1, np.maximum(for_tolerance, 1))
    for_tail = np.fmin(_PLAN_TAIL_MARGIN * least_ess / ess, _PLAN_TAIL_MARGIN)
    return float(np.max([for_tolerance, for_tail, np.fmin(_PLAN_ESS / ess, 1)]))


class DerivativeNoise(NamedTuple):
    """In norm. Arrays have a row for each order of derivative, and a column for each component."""

    relative: Array  # the standard error over the derivative; 0 if there is none
    bound: Array  # an upper confidence bound on that, which is far larger after few blocks
    nonzero: Array  # whether the derivative is clearly not 0
    negligible: Array  # whether the noise would be harmless in a derivative of 0

    @classmethod
    def of(cls, problem: Problem, jacobian: Jacobian) -> Self:
        xp, norm = namespace(jacobian), norms_by_order(problem, jacobian.derivatives)
        dof, value = xp.maximum(jacobian.blocks - 1, 1).astype(norm.dtype), jacobian.absolute[None]
        rms, margin = jacobian.rms * xp.sqrt(value), _RISK ** (-1 / dof)

        def deviation(mean: Array) -> Array:
            """Of the blocks about this mean, in units of their root mean square."""
            return xp.sqrt(xp.where(mean < rms, 1 - (mean / rms) ** 2, 0))

        noise = rms * deviation(norm) / xp.sqrt(dof)
        alike = (2 * jacobian.norms > rms) & (jacobian.blocks >= _ALIKE_BLOCKS)
        relative = xp.where(
            noise > xp.where(alike, _ROUNDINGS * epsilon() * value, 0), noise / norm, 0
        )
        # If the derivative is 0, its norm scatters about the noise as a block's does about `rms`.
        nonzero = norm > noise * (1 + _CLEAR * margin * deviation(jacobian.norms))
        nonzero |= (norm > _ALIGNED * jacobian.norms) & (jacobian.blocks >= _ALIGNED_BLOCKS)
        # A Hessian has a scale in the gradient, whose square is the other term in that of the log.
        in_hessian = xp.where(nonzero[:1], _NEGLIGIBLE * norm[:1] ** 2 / value, _MOST_NOISE * value)
        harmless = xp.concatenate([_NEGLIGIBLE * value, in_hessian])[: len(norm)]
        # A few blocks that point one way may be the first sign of much more.
        negligible = (noise <= harmless) & (norm <= _ALIGNED * jacobian.norms)
        directions = np.clip(len(jacobian.derivatives) / 2, 1, _MOST_DIRECTIONS).item()
        return cls(relative, relative * margin ** (1 / directions), nonzero, negligible)


def for_gradient(
    problem: Problem, jacobian: Jacobian, rtol: Array | float, limit: Array, rough: bool = False
) -> Array:
    """The blocks that a derivative is to have. It takes two to show any noise.

    A `rough` one aims just below the noise that gives a status, unless that is out of reach.
    """
    xp, blocks, noise = namespace(jacobian), jacobian.blocks, DerivativeNoise.of(problem, jacobian)
    may_be_zero = (noise.relative >= _MAY_BE_ZERO) & ~noise.nonzero
    # To give up at once on a derivative that may be 0 would favour those that came out small.
    doubtful = may_be_zero & (~noise.negligible | (blocks < _PATIENCE * limit))
    # A few blocks may agree by chance.
    aim = xp.maximum(rtol, _ROUGH_RTOL if rough else _GRADIENT_RTOL)
    doubtful |= ~may_be_zero & (noise.bound > xp.maximum(2 * aim, _MOST_NOISE))
    # An integrand's derivative that is 0 at every sample so far may lie in a narrow peak.
    unseen = ~jacobian.norms.any() & moves_integrand(problem)
    growth = xp.where(doubtful.any() | unseen, _DOUBT_GROWTH, 1)
    worst = xp.where(may_be_zero, 0, noise.relative).max()
    short = shortfall(worst, 0.0, aim)
    if rough:
        limit = xp.where(blocks * (noise.relative.max() / _MOST_NOISE) ** 2 > limit, blocks, limit)
    limit = xp.minimum(limit, _GRADIENT_GROWTH * (1.0 * blocks) ** 2)
    return xp.clip(next_size(blocks, short, limit, growth), 2, xp.maximum(limit, 2))


def is_too_noisy(problem: Problem, jacobian: Jacobian, rtol: Array | float) -> Array:
    """A gradient that may be 0 has no scale to judge its noise by, but a Hessian does."""
    xp, noise = namespace(jacobian), DerivativeNoise.of(problem, jacobian)
    is_hessian = np.arange(len(noise.relative))[:, None] == 1
    matters = noise.nonzero | (is_hessian & ~noise.negligible)
    fails = matters & (noise.relative > xp.maximum(rtol, _MOST_NOISE))
    return fails.any(axis=0).mean() > BY_CHANCE
