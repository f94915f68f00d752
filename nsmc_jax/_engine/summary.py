"""Samples, and summaries of them that merge across blocks and devices.

Every amount is held in units of exp(scale), with one scale for each component of the result, so
nothing underflows. Merging runs in NumPy on the host, and is traced under `jit`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, namespace, real, select
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._engine.interface import NO_FLAGS, P, Problem
from nsmc_jax._engine.jacobian import count_parameters, value_and_derivatives

NO_SCALE = -1e30  # that of nothing: finite, so that a difference of two is no NaN
# Units fall into this many groups, each of which keeps its largest value. The largest of those are
# nearly the largest of all, and merge without a sort.
_GROUPS = 64


class Sample(NamedTuple):
    """One block. The amounts are by components and units, and are 0 for units not in use."""

    replicates: Array  # how many are in use, which is at least 1; they come first
    scale: jax.Array
    values: jax.Array
    absolute: jax.Array  # with no cancellation between the signs of an integrand
    rounding_scale: jax.Array  # nor any other: what rounding errors apply to
    truncation: jax.Array  # what could not be accounted for; see `Problem.truncation_limit`
    flags: jax.Array

    def mean(self) -> jax.Array:
        return self.values.sum(axis=1) / self.replicates


class Means(NamedTuple):
    """Over a sample's units, for each component."""

    scale: Array
    value: Array
    absolute: Array
    rounding_scale: Array
    truncation: Array
    size: Array  # of the absolute value
    variance: Array
    fourth: Array  # of the fourth power of the deviation from the mean, nearly


class Moments(NamedTuple):
    replicates: Array
    table: Array  # the `Means` as rows of one array, which one kernel updates
    peaks: Array  # by components and groups: the log of the largest absolute value

    @property
    def means(self) -> Means:
        return Means(*self.table)

    @classmethod
    def of(cls, mean: jax.Array, sample: Sample) -> Self:
        """A second pass over the deviations corrects `mean` for the rounding of its sum."""
        chex.assert_equal_shape(
            [sample.values, sample.absolute, sample.rounding_scale, sample.truncation]
        )
        values, sizes = sample.values, jnp.abs(sample.values)
        used = np.arange(values.shape[1]) < sample.replicates
        deviations = jnp.where(used, values - mean[:, None], 0)
        amounts = deviations, sample.absolute, sample.rounding_scale, sample.truncation, sizes
        sums = reduce_together((*amounts, deviations**2, deviations**4), axis=1)
        correction, *others = (total / sample.replicates for total in sums)
        groups = min(_GROUPS, sizes.shape[1])
        peaks = jnp.log(sizes.reshape(len(sizes), -1, groups).max(axis=1)) + sample.scale[:, None]
        peaks = jnp.pad(peaks, ((0, 0), (0, _GROUPS - groups)), constant_values=-np.inf)
        return cls(sample.replicates, jnp.stack([sample.scale, mean + correction, *others]), peaks)

    def merge(self, other: "Moments") -> "Moments":
        """By the pairwise update of Chan, Golub and LeVeque, and Pébay's without third moments."""
        xp, a, b = namespace(self, other), self.means, other.means
        pool = _Pool.of(self.replicates, a.scale, other.replicates, b.scale)
        gap = pool.second * b.value - pool.first * a.value
        rest = 1 - pool.share
        mixing = pool.share * rest
        within = pool.share * pool.first**2 * a.variance + rest * pool.second**2 * b.variance
        between = mixing * gap**2 * (6 * within + (1 - 3 * mixing) * gap**2)
        means = Means(
            scale=pool.scale,
            value=pool.mean(a.value, b.value),
            absolute=pool.mean(a.absolute, b.absolute),
            rounding_scale=pool.mean(a.rounding_scale, b.rounding_scale),
            truncation=pool.mean(a.truncation, b.truncation),
            size=pool.mean(a.size, b.size),
            variance=pool.mean(a.variance, b.variance, 2) + mixing * gap**2,
            fourth=pool.mean(a.fourth, b.fourth, 4) + between,
        )
        # Blocks of few units fill the groups in turn.
        groups = (np.arange(_GROUPS) - self.replicates) % _GROUPS
        peaks = xp.maximum(self.peaks, xp.take(other.peaks, groups, axis=1, mode="clip"))
        return Moments(self.replicates + other.replicates, xp.stack(means), peaks)


class Jacobian(NamedTuple):
    """The derivative of the mean. Being noisier, it may rest on more units than the mean does."""

    replicates: Array
    scale: Array
    # The rows are means over those units: of the gross amount, of each block's squared derivative
    # over its gross, and of the derivative in each parameter.
    table: Array

    @property
    def derivatives(self) -> Array:
        return self.table[2:]

    def merge(self, other: "Jacobian") -> "Jacobian":
        pool = _Pool.of(self.replicates, self.scale, other.replicates, other.scale)
        return Jacobian(
            self.replicates + other.replicates, pool.scale, pool.mean(self.table, other.table)
        )

    def as_block(self, replicates: Array) -> "Jacobian":
        """Counted as one independent block, between which and others the noise is measured."""
        absolute, derivatives = self.table[0], self.derivatives
        squares = jnp.sum(derivatives**2, axis=0) / jnp.where(absolute > 0, absolute, np.inf)
        return Jacobian(replicates, self.scale, jnp.vstack([absolute, squares, derivatives]))

    def of_mean(self, means: Means) -> Array:
        """By parameters and components, on the scale of `means`.

        As a ratio to the gross, what is exact on every line, such as a dilation, stays exact.
        """
        xp, absolute = namespace(self, means), self.table[0]
        tied = (absolute > 0) & (means.absolute > 0)
        return self.derivatives * xp.where(
            tied, means.absolute / absolute, xp.exp(self.scale - means.scale)
        )

    def relative_variance(self, blocks: Array) -> Array:
        """For each component, the squared error over the squared norm. One block shows none."""
        absolute, squares, norm = self.table[0], self.table[1], (self.derivatives**2).sum(axis=0)
        return (squares * absolute / norm - 1) / (blocks - 1)


class _Pool(NamedTuple):
    """Two samples taken as one."""

    scale: Array
    first: Array  # the factors that bring each to that scale
    second: Array
    share: Array  # the second's, of the units

    @classmethod
    def of(cls, replicates: Array, scale: Array, other_units: Array, other_scale: Array) -> Self:
        xp = namespace(scale, other_scale)
        common = xp.maximum(scale, other_scale)
        share = (other_units / xp.maximum(replicates + other_units, 1)).astype(common.dtype)
        return cls(common, xp.exp(scale - common), xp.exp(other_scale - common), share)

    def mean(self, a: Array, b: Array, power: int = 1) -> Array:
        """Of two means that are in units of this power of their scales."""
        a, b = a * self.first**power, b * self.second**power
        return a + self.share * (b - a)


class Summary(NamedTuple):
    moments: Moments
    jacobian: Jacobian | None  # if derivatives are wanted
    flags: Array
    report: PyTree = None  # for `Method.review`; it is summed

    @classmethod
    def empty(cls, problem: Problem, report: PyTree = None) -> Self:
        """The summary of no units. `report` gives the shapes of its own."""
        none, zero = np.zeros((), np.int32), np.zeros(math.prod(problem.shape), real())
        scale, peaks = zero + NO_SCALE, np.full((len(zero), _GROUPS), -np.inf, real())
        means = np.stack([scale] + [zero] * (len(Means._fields) - 1))
        jacobian = Jacobian(none, scale, np.tile(zero, (2 + count_parameters(problem), 1)))
        return cls(
            Moments(none, means, peaks),
            jacobian if problem.perturbed else None,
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
        (replicates, _, peaks), means = self.moments, self.moments.means
        nothing: PyTree = 0, NO_SCALE, -np.inf
        replicates, scale, peaks = select(condition, nothing, (replicates, means.scale, peaks))
        moments = Moments(replicates, jnp.stack(means._replace(scale=scale)), peaks)
        report = jax.tree.map(lambda x: jnp.where(condition, 0, x), self.report)
        return self._replace(moments=moments, report=report)


def summarise(estimator: Callable[[P], tuple[jax.Array, Sample]], problem: P) -> Summary:
    """Run an estimator, which gives a mean and its sample, with any derivative that is wanted."""
    if not problem.perturbed:
        mean, sample = estimator(problem)
        return Summary(Moments.of(mean, sample), None, sample.flags)
    mean, sample, derivatives = value_and_derivatives(estimator, problem)
    moments = Moments.of(mean, sample)
    table = jnp.vstack([moments.means.absolute, jnp.zeros_like(mean), derivatives])
    return Summary(moments, Jacobian(sample.replicates, sample.scale, table), sample.flags)
