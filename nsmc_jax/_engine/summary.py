"""Moments of the units' values, held on a log scale, that merge across blocks and devices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import namespace
from nsmc_jax._status import union

LANES = 64
NO_SCALE = -1e30


class Block(NamedTuple):
    units: Any  # those in use, which come first; the others' amounts are 0
    scale: Any
    amounts: Any  # the four of a `Mass`, by components, by units
    slope: Any  # a `Slope`, if derivatives are wanted
    flags: Any
    reports: Any


class Summary(NamedTuple):
    """`means` and `powers` are in units of exp(scale), component by component."""

    units: Any
    scale: Any
    means: Any  # of the amounts (value, gross, fragile, missed), and of the absolute value
    # The sums of squared deviations, and of fourth powers, those about each block's own mean.
    powers: Any
    peaks: Any  # the log of the largest absolute value in each lane
    slope: Any
    flags: Any
    reports: Any

    @classmethod
    def of(cls, blocks: Block) -> "Summary":
        """From blocks that are stacked along a first axis."""
        xp, values, units = (
            namespace(blocks),
            blocks.amounts[:, 0],
            blocks.units.sum(dtype=np.int32),
        )
        scale = blocks.scale.max(axis=0)
        # NumPy carries on in float64 from here.
        factors = xp.exp((blocks.scale - scale).astype(float))
        counts = xp.maximum(blocks.units, 1)[:, None].astype(values.dtype)
        sizes = abs(values)
        sums = xp.concatenate([blocks.amounts.sum(axis=-1), sizes.sum(axis=-1)[:, None]], axis=1)
        means = (sums * factors[:, None]).sum(axis=0) / xp.maximum(units, 1)
        used = np.arange(values.shape[-1]) < blocks.units[:, None, None]
        squares = used * (values - (sums[:, 0] / counts)[..., None]) ** 2
        between = blocks.units[:, None] * (sums[:, 0] / counts * factors - means[0]) ** 2
        powers = factors**2 * squares.sum(-1) + between, factors**4 * (squares * squares).sum(-1)
        lanes = sizes.reshape(*factors.shape, -1, min(LANES, sizes.shape[-1])).max(axis=2)
        return cls(
            units=units,
            scale=scale.astype(float),
            means=means,
            powers=xp.stack(powers).sum(axis=1),
            peaks=(xp.log(lanes) + blocks.scale[..., None]).max(axis=0),
            slope=blocks.slope and blocks.slope.summed(),
            flags=union(blocks.flags),
            reports=jax.tree.map(lambda report: report.sum(axis=0), blocks.reports),
        )

    @classmethod
    def empty(cls, like: "Summary") -> "Summary":
        """The summary of nothing, with the shapes of `like`."""
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
        scale = zeros.scale + NO_SCALE
        slope = zeros.slope and zeros.slope._replace(scale=scale)
        return zeros._replace(scale=scale, peaks=zeros.peaks - jnp.inf, slope=slope)

    def merge(self, other: "Summary") -> "Summary":
        """The summary of both samples, by the pairwise update of Chan, Golub and LeVeque."""
        xp, units = namespace(self), self.units + other.units
        scale = xp.maximum(self.scale, other.scale)
        a, b = xp.exp(self.scale - scale), xp.exp(other.scale - scale)
        share = (other.units / xp.maximum(units, 1)).astype(scale.dtype)
        between = (b * other.means[0] - a * self.means[0]) ** 2 * self.units * share
        of_a, of_b = xp.stack([a**2, a**4]), xp.stack([b**2, b**4])
        return Summary(
            units=units,
            scale=scale,
            means=a * self.means + share * (b * other.means - a * self.means),
            powers=of_a * self.powers + of_b * other.powers + xp.stack([between, 0 * between]),
            peaks=xp.maximum(self.peaks, other.peaks),
            slope=self.slope and self.slope.merge(other.slope),
            flags=self.flags | other.flags,
            reports=jax.tree.map(xp.add, self.reports, other.reports),
        )
