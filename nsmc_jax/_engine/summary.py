"""Samples, and summaries of them that merge across blocks and devices.

Every amount is held as a multiple of exp(scale), with one scale for each component of the result,
so nothing underflows. Merging runs in NumPy on the host, and is traced under `jit`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, namespace, real, select
from nsmc_jax._engine.interface import NO_FLAGS, P, Problem
from nsmc_jax._engine.jacobian import count_parameters, norms_by_order, value_and_derivatives
from nsmc_jax._status import Status, flag

NO_SCALE = -1e30  # the scale of an empty sample: finite, so that a difference of two is no NaN
# Replicates fall into this many groups, each of which keeps its largest value. These block maxima
# describe the tail, and merge without a sort.
_GROUPS = 64


class Sample(NamedTuple):
    """One block. Each amount has the shape (components, replicates), and is 0 where not in use."""

    replicates: Array  # how many are in use, which is at least 1; they come first
    scale: jax.Array  # for each component, the log of its amounts' unit; not differentiated
    values: jax.Array  # each is an unbiased estimate of the result
    absolute: jax.Array  # the same for the absolute value of the integrand
    rounding_scale: jax.Array  # the size of the terms that rounding errors are relative to
    truncation: jax.Array  # the size of what was left out; see `Problem.truncation_limit`
    flags: jax.Array  # the statuses that came up

    @classmethod
    def from_logs(cls, logs: jax.Array, replicates: Array) -> Self:
        """For a positive scalar result, from the logs of its estimates by points and replicates."""
        logs = jnp.where(np.arange(logs.shape[1]) < replicates, logs, -np.inf)
        scale = jnp.maximum(jax.lax.stop_gradient(logs).max(), NO_SCALE)
        values = jnp.exp(logs - scale).mean(axis=0)[None]
        flags = flag(~(scale < np.inf), Status.INVALID)
        return cls(replicates, scale[None], values, values, values, 0 * values, flags)

    def mean(self) -> jax.Array:
        return self.values.sum(axis=1) / self.replicates


class Means(NamedTuple):
    """For each component, means over the replicates. The first five are as in `Sample`."""

    scale: Array
    value: Array
    absolute: Array
    rounding_scale: Array
    truncation: Array
    size: Array  # of the absolute value of a replicate
    variance: Array
    fourth: Array  # the fourth central moment, nearly


class Moments(NamedTuple):
    replicates: Array
    means: Means
    maxima: Array  # (components, groups): the log of the largest absolute value in each group

    @classmethod
    def of(cls, mean: jax.Array, sample: Sample) -> Self:
        """A second pass over the deviations corrects `mean` for the rounding of its sum."""
        amounts = sample.absolute, sample.rounding_scale, sample.truncation, jnp.abs(sample.values)
        chex.assert_equal_shape([sample.values, *amounts])
        components, count = sample.values.shape
        used = np.arange(count) < sample.replicates
        deviations = jnp.where(used, sample.values - mean[:, None], 0)
        terms = jnp.stack([deviations, *amounts, deviations**2, deviations**4])
        correction, *others = terms.sum(axis=2) / sample.replicates
        sizes = jnp.pad(jnp.abs(sample.values), ((0, 0), (0, -count % _GROUPS)))
        maxima = jnp.log(sizes.reshape(components, -1, _GROUPS).max(axis=1)) + sample.scale[:, None]
        return cls(sample.replicates, Means(sample.scale, mean + correction, *others), maxima)

    def merge(self, other: "Moments") -> "Moments":
        """By the pairwise update of Chan, Golub and LeVeque, and Pébay's without third moments."""
        xp, a, b = namespace(self, other), self.means, other.means
        pooled = _Pooled.of(self.replicates, a.scale, other.replicates, b.scale)
        gap, rest = pooled.second * b.value - pooled.first * a.value, 1 - pooled.share
        mixing = pooled.share * rest
        within = pooled.share * pooled.first**2 * a.variance + rest * pooled.second**2 * b.variance
        between = mixing * gap**2 * (6 * within + (1 - 3 * mixing) * gap**2)
        means = Means(
            scale=pooled.scale,
            value=pooled.mean(a.value, b.value),
            absolute=pooled.mean(a.absolute, b.absolute),
            rounding_scale=pooled.mean(a.rounding_scale, b.rounding_scale),
            truncation=pooled.mean(a.truncation, b.truncation),
            size=pooled.mean(a.size, b.size),
            variance=pooled.mean(a.variance, b.variance, 2) + mixing * gap**2,
            fourth=pooled.mean(a.fourth, b.fourth, 4) + between,
        )
        # Blocks of few replicates fill the groups in turn.
        groups = (np.arange(_GROUPS) - self.replicates) % _GROUPS
        maxima = xp.maximum(self.maxima, xp.take(other.maxima, groups, axis=1, mode="clip"))
        return Moments(self.replicates + other.replicates, means, maxima)


class Jacobian(NamedTuple):
    """The derivative of the mean. Being noisier, it may rest on more replicates than the mean."""

    replicates: Array
    blocks: Array  # They are independent, and the noise is measured between them.
    scale: Array
    # Means over those replicates:
    derivatives: Array  # (parameters, components)
    absolute: Array  # as in `Sample`
    norms: Array  # of each block's derivatives; see `norms_by_order`
    rms: Array  # the root mean square of those norms, each over the root of its block's `absolute`

    @classmethod
    def of_block(
        cls, problem: Problem, replicates: Array, scale: Array, derivatives: Array, absolute: Array
    ) -> Self:
        xp, norms = namespace(derivatives), norms_by_order(problem, derivatives)
        rms = norms / xp.sqrt(xp.where(absolute > 0, absolute, np.inf))[None]
        return cls(replicates, xp.sign(replicates), scale, derivatives, absolute, norms, rms)

    def merge(self, other: "Jacobian") -> "Jacobian":
        xp = namespace(self, other)
        pooled = _Pooled.of(self.replicates, self.scale, other.replicates, other.scale)
        first, second = pooled.first * (1 - pooled.share), pooled.second * pooled.share
        rms = xp.hypot(self.rms * xp.sqrt(first), other.rms * xp.sqrt(second))
        counts = self.replicates + other.replicates, self.blocks + other.blocks
        return Jacobian._make(
            [*counts, pooled.scale, *map(pooled.mean, self[3:6], other[3:6]), rms]
        )

    def of_mean(self, means: Means) -> Array:
        """The derivatives on the scale of `means`, as a ratio estimator.

        So a derivative that is exact on every line, such as that of a dilation, stays exact.
        """
        xp, has_ratio = namespace(self, means), (self.absolute > 0) & (means.absolute > 0)
        ratio = means.absolute / self.absolute
        return self.derivatives * xp.where(has_ratio, ratio, xp.exp(self.scale - means.scale))


class _Pooled(NamedTuple):
    """Two samples taken as one."""

    scale: Array
    first: Array  # the factors that bring each to that scale
    second: Array
    share: Array  # of the replicates, that the second has

    @classmethod
    def of(cls, count: Array, scale: Array, other_count: Array, other_scale: Array) -> Self:
        xp = namespace(scale, other_scale)
        common = xp.maximum(scale, other_scale)
        share = (other_count / xp.maximum(count + other_count, 1)).astype(common.dtype)
        return cls(common, xp.exp(scale - common), xp.exp(other_scale - common), share)

    def mean(self, a: Array, b: Array, power: int = 1) -> Array:
        """Of two means that are multiples of this power of their scales."""
        a, b = a * self.first**power, b * self.second**power
        return a + self.share * (b - a)


class Summary(NamedTuple):
    """All that is kept of a sample. Its size does not depend on the number of replicates."""

    moments: Moments
    jacobian: Jacobian | None  # if derivatives are wanted
    flags: Array
    report: PyTree = None  # for `Method.retune`; it is summed over the blocks

    @classmethod
    def empty(cls, problem: Problem, report: PyTree = None) -> Self:
        """The summary of no replicates. `report` gives the shapes of its own report."""
        none, zero = np.zeros((), np.int32), np.zeros(math.prod(problem.shape), real())
        scale, maxima = zero + NO_SCALE, np.full((len(zero), _GROUPS), -np.inf, real())
        means = Means(scale, *[zero] * (len(Means._fields) - 1))
        derivatives = np.tile(zero, (count_parameters(problem), 1))
        return cls(
            Moments(none, means, maxima),
            Jacobian.of_block(problem, none, scale, derivatives, zero)
            if problem.perturbed
            else None,
            NO_FLAGS,
            jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), report),
        )

    def merge(self, other: "Summary") -> "Summary":
        return Summary(
            self.moments.merge(other.moments),
            self.jacobian and other.jacobian and self.jacobian.merge(other.jacobian),
            self.flags | other.flags,
            jax.tree.map(lambda a, b: a + b, self.report, other.report),
        )

    def without_value(self, condition: Array) -> "Summary":
        """Where `condition` holds, this adds only its derivative and its statuses to a merge."""
        replicates, means, maxima = self.moments
        nothing: PyTree = 0, jnp.full_like(means.scale, NO_SCALE), jnp.full_like(maxima, -np.inf)
        replicates, scale, maxima = select(condition, nothing, (replicates, means.scale, maxima))
        moments = Moments(replicates, means._replace(scale=scale), maxima)
        report = jax.tree.map(lambda x: jnp.where(condition, 0, x), self.report)
        return self._replace(moments=moments, report=report)


def summarise(estimator: Callable[[P], tuple[jax.Array, Sample]], problem: P) -> Summary:
    """Run an estimator, which gives a mean and its sample, with any derivative that is wanted.

    The estimator is differentiated in its argument, so it must read the problem from there.
    """
    if not problem.perturbed:
        mean, sample = estimator(problem)
        return Summary(Moments.of(mean, sample), None, sample.flags)
    mean, sample, derivatives = value_and_derivatives(estimator, problem)
    moments = Moments.of(mean, sample)
    absolute = moments.means.absolute
    jacobian = Jacobian.of_block(problem, sample.replicates, sample.scale, derivatives, absolute)
    return Summary(moments, jacobian, sample.flags)
