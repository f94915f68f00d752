"""Moments of the units' values, held on a log scale, that merge across blocks and devices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._measures.base import Mass
from nsmc_jax._status import union

LANES = 64
NO_SCALE = -1e30
_TAIL = 25  # how many of the largest values the tail is fitted to


class Summary(NamedTuple):
    """Everything but `scale` and `peaks` is in units of exp(scale), component by component."""

    units: jax.Array
    scale: jax.Array
    mean: jax.Array
    size: jax.Array  # the mean absolute value
    squares: jax.Array  # the sum of squared deviations
    fourths: jax.Array  # of their fourth powers, taken about each block's own mean
    gross: jax.Array  # these two are means of the fields of `Mass`
    residual: jax.Array
    peaks: jax.Array  # the log of the largest absolute value in each lane
    jacobian: jax.Array  # of the mean, in the differentiated parameters
    flags: jax.Array
    reports: Any

    @classmethod
    def of(cls, mass: Mass, used: jax.Array, jacobian: jax.Array, reports: Any) -> "Summary":
        """From one block, whose `mass` is units by components, and zero where not `used`."""
        scale, values = mass.scale, mass.value
        units = used.sum(dtype=jnp.int32)
        count = jnp.maximum(units, 1)
        mean = values.sum(axis=0) / count
        deviations = jnp.where(used[:, None], values - mean, 0) ** 2
        lanes = jnp.abs(values).reshape(-1, LANES, len(scale)).max(axis=0)
        return cls(
            units=units,
            scale=scale,
            mean=mean,
            size=jnp.abs(values).sum(axis=0) / count,
            squares=deviations.sum(axis=0),
            fourths=(deviations**2).sum(axis=0),
            gross=mass.gross.sum(axis=0) / count,
            residual=mass.residual.sum(axis=0) / count,
            peaks=jnp.log(lanes) + scale,
            jacobian=jacobian / count,
            flags=union(mass.flags),
            reports=reports,
        )

    @classmethod
    def empty(cls, like: "Summary") -> "Summary":
        """The summary of nothing, with the shapes of `like`."""
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
        return zeros._replace(scale=zeros.scale + NO_SCALE, peaks=zeros.peaks - jnp.inf)

    def merge(self, other: "Summary") -> "Summary":
        """The summary of both samples, by the pairwise update of Chan, Golub and LeVeque."""
        units = self.units + other.units
        scale = jnp.maximum(self.scale, other.scale)
        a, b = jnp.exp(self.scale - scale), jnp.exp(other.scale - scale)
        share = (other.units / jnp.maximum(units, 1)).astype(scale.dtype)

        def average(mine: jax.Array, theirs: jax.Array) -> jax.Array:
            mine, theirs = (mine.T * a).T, (theirs.T * b).T
            return mine + share * (theirs - mine)

        gap = b * other.mean - a * self.mean
        return Summary(
            units=units,
            scale=scale,
            mean=average(self.mean, other.mean),
            size=average(self.size, other.size),
            squares=a**2 * self.squares + b**2 * other.squares + gap**2 * self.units * share,
            fourths=a**4 * self.fourths + b**4 * other.fourths,
            gross=average(self.gross, other.gross),
            residual=average(self.residual, other.residual),
            peaks=jnp.maximum(self.peaks, other.peaks),
            jacobian=average(self.jacobian, other.jacobian),
            flags=self.flags | other.flags,
            reports=jax.tree.map(jnp.add, self.reports, other.reports),
        )

    def noise(self) -> jax.Array:
        """The standard error of the mean.

        A skewed sample that comes out low also understates its variance, so the deviations that
        dominate it are counted once more. For normal values that adds a few percent at most.
        """
        count = jnp.maximum(self.units, 2).astype(self.mean.dtype)
        spread = self.squares + jnp.sqrt(self.fourths) + self._unseen() ** 2
        return jnp.sqrt(spread / (count * (count - 1)))

    def _unseen(self) -> jax.Array:
        """What a heavy tail is expected to add to the sum, beyond the largest value so far.

        It comes from the tail's fit, which is steady, because a sample that comes out low is one
        whose own largest values are too small. The constants were chosen for coverage on cubes,
        simplices and l1 balls, and add nothing for a light tail.
        """
        shape = jnp.minimum(self.pareto_shape(), 0.7)
        largest = jnp.exp(self._tail()[0] - self.scale) * (_TAIL - 1) ** shape
        return 12 * jnp.maximum(shape - 0.4, 0) * largest

    def _tail(self) -> jax.Array:
        return jnp.sort(self.peaks, axis=0)[-_TAIL:]

    def dof(self) -> jax.Array:
        """The degrees of freedom of `noise`, which few large deviations make small."""
        effective = jnp.where(self.fourths > 0, 3 * self.squares**2 / self.fourths, jnp.inf)
        return jnp.maximum(jnp.minimum(effective, self.units - 1), 3)

    def skew(self) -> jax.Array:
        """About the skewness of the mean, from the kurtosis beyond a normal sample's."""
        unseen = self._unseen() ** 2
        share = (self.fourths + unseen**2) / (self.squares + unseen) ** 2
        share = jnp.where(self.squares > 0, share, 0)
        return jnp.sqrt(jnp.maximum(share - 3 / jnp.maximum(self.units, 1), 0))

    def effective_units(self) -> jax.Array:
        """Kish's effective sample size of the absolute values."""
        second = self.squares / jnp.maximum(self.units, 1) + self.mean**2
        return jnp.where(second > 0, self.units * self.size**2 / second, self.units)

    def pareto_shape(self) -> jax.Array:
        """Hill's estimate from the largest values; the variance is infinite from 1/2 up."""
        top = self._tail()
        return jnp.nan_to_num(top[1:].mean(axis=0) - top[0], nan=1, posinf=1)

    def heavy_tailed(self) -> jax.Array:
        """For each component, whether too few units carry it for `noise` to be trusted.

        A light tail needs 100 effective units, and each 0.1 of Pareto shape beyond 1/2 doubles
        that. Values that are nearly all alike need only be 16, unless their spread comes from one
        or two exceptions, of which a larger sample would show more.
        """
        needed = 100 * 2 ** (10 * jnp.clip(self.pareto_shape() - 0.5, 0, 0.6))
        alike = self.effective_units() >= self.units / 2
        exceptions = (self.squares**2 < 2.5 * self.fourths) & (self.units >= 64)
        return jnp.where(alike, exceptions, self.effective_units() < needed) | (self.units < 16)
