"""Samples, and summaries of them that merge across blocks and devices.

Every amount is held in units of exp(scale), with one scale for each component of the result, so
nothing underflows. Merging runs in NumPy on the host, and is traced under `jit`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, PyTree, namespace, real
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._engine.interface import NO_FLAGS, P, Problem
from nsmc_jax._engine.jacobian import count_parameters, value_and_jacobian

NO_SCALE = -1e30  # that of nothing: finite, so that a difference of two is no NaN
# Units fall into this many groups, each of which keeps its largest value. The largest of those are
# nearly the largest of all, and merge without a sort.
_GROUPS = 64
# The power of the scale that each row of `Moments.means` is in units of.
_POWERS = np.array([[1], [1], [1], [1], [1], [2], [4]], np.float32)
_VARIANCE = np.arange(len(_POWERS))[:, None] == 5


class Sample(NamedTuple):
    """One block. The amounts are by components and units, and are 0 for units not in use."""

    units: Array  # how many are in use; they come first
    scale: jax.Array
    values: jax.Array
    gross: jax.Array  # with no cancellation between the signs of an integrand
    fragile: jax.Array  # nor any other: what rounding errors apply to
    missed: jax.Array  # what could not be accounted for; see `Problem.missing`
    flags: jax.Array


class Moments(NamedTuple):
    units: Array
    scale: Array
    # The rows are the means of a sample's four amounts, of the absolute value, and of the second
    # and fourth powers of its deviation. The last is about each block's own mean.
    means: Array
    peaks: Array  # by components and groups: the log of the largest absolute value

    @classmethod
    def of(cls, mean: jax.Array, sample: Sample) -> Self:
        """A second pass over the deviations corrects `mean` for the rounding of its sum."""
        values, sizes = sample.values, jnp.abs(sample.values)
        used = np.arange(values.shape[1]) < sample.units
        deviations = jnp.where(used, values - mean[:, None], 0)
        amounts = deviations, sample.gross, sample.fragile, sample.missed, sizes
        sums = reduce_together(1, sums=(*amounts, deviations**2, deviations**4))
        first, *others = (total / jnp.maximum(sample.units, 1) for total in sums)
        groups = min(_GROUPS, sizes.shape[1])
        peaks = jnp.log(sizes.reshape(len(sizes), -1, groups).max(axis=1)) + sample.scale[:, None]
        peaks = jnp.pad(peaks, ((0, 0), (0, _GROUPS - groups)), constant_values=-np.inf)
        return cls(sample.units, sample.scale, jnp.stack([mean + first, *others]), peaks)

    def merge(self, other: "Moments") -> "Moments":
        """By the pairwise update of Chan, Golub and LeVeque."""
        scale, mine, gaps, share = _side_by_side(self, other, _POWERS)
        between = _VARIANCE * (share * (1 - share) * gaps[0] ** 2)
        peaks = namespace(self, other).maximum(self.peaks, other.peaks)
        return Moments(self.units + other.units, scale, mine + share * gaps + between, peaks)


class Jacobian(NamedTuple):
    """The derivative of the mean. Being noisier, it may rest on more units than the mean does."""

    units: Array
    scale: Array
    # The rows are means of the same units' gross amount, of |derivative|² / gross in each block,
    # and of the derivative in each parameter.
    means: Array

    def merge(self, other: "Jacobian") -> "Jacobian":
        scale, mine, gaps, share = _side_by_side(self, other, 1.0)
        return Jacobian(self.units + other.units, scale, mine + share * gaps)

    def as_block(self, units: Array) -> "Jacobian":
        """Counted as one independent block, between which and others the noise is measured."""
        gross, derivatives = self.means[0], self.means[2:]
        squares = jnp.sum(derivatives**2, axis=0) / jnp.where(gross > 0, gross, np.inf)
        return Jacobian(units, self.scale, jnp.vstack([gross, squares, derivatives]))

    def of_mean(self, moments: Moments) -> Array:
        """By parameters and components, on the scale of `moments`.

        As a ratio to the gross, what is exact on every line, such as a dilation, stays exact.
        """
        xp, gross, own = namespace(self, moments), moments.means[1], self.means[0]
        ratio = xp.where((own > 0) & (gross > 0), gross / own, xp.exp(self.scale - moments.scale))
        return self.means[2:] * ratio

    def relative_variance(self, blocks: Array) -> Array:
        """For each component, the squared error over the squared norm. One block shows none."""
        gross, squares, norm = self.means[0], self.means[1], (self.means[2:] ** 2).sum(axis=0)
        return (squares * gross / norm - 1) / (blocks - 1)


class Summary(NamedTuple):
    moments: Moments
    jacobian: Jacobian | None  # if derivatives are wanted
    flags: Array
    report: PyTree = None  # for `Method.review`; it is summed

    @classmethod
    def empty(cls, problem: Problem, report: PyTree = None) -> Self:
        """The summary of no units. `report` gives the shapes of its own."""
        components, none = math.prod(problem.shape), np.zeros((), np.int32)

        def rows(count: int) -> np.ndarray:
            return np.zeros((count, components), real())

        scale, peaks = rows(1)[0] + NO_SCALE, rows(_GROUPS).T - np.inf
        jacobian = Jacobian(none, scale, rows(2 + count_parameters(problem)))
        return cls(
            Moments(none, scale, rows(len(_POWERS)), peaks),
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

    def with_derivative_of(self, larger: "Summary") -> "Summary":
        """The same value, with the derivative and the statuses of a sample that went on from it."""
        return self._replace(jacobian=larger.jacobian, flags=larger.flags)


def summarise(estimator: Callable[[P], tuple[jax.Array, Sample]], problem: P) -> Summary:
    """Run an estimator, which gives a mean and its sample, and differentiate it if that is wanted."""
    if not problem.perturbed:
        mean, sample = estimator(problem)
        return Summary(Moments.of(mean, sample), None, sample.flags)
    mean, sample, derivatives = value_and_jacobian(estimator, problem)
    moments = Moments.of(mean, sample)
    rows = jnp.vstack([moments.means[1], jnp.zeros_like(mean), derivatives])
    return Summary(moments, Jacobian(sample.units, sample.scale, rows), sample.flags)


def _side_by_side(
    a: Moments | Jacobian, b: Moments | Jacobian, powers: np.ndarray | float
) -> tuple[Array, Array, Array, Array]:
    """A common scale; on it, a's means and how far b's lie from them; and b's share of the units."""
    xp = namespace(a, b)
    scale = xp.maximum(a.scale, b.scale)
    first, second = (x.means * xp.exp(powers * (x.scale - scale)) for x in (a, b))
    share = (b.units / xp.maximum(a.units + b.units, 1)).astype(scale.dtype)
    return scale, first, second - first, share
