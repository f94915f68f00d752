"""A law to draw an integrand's points from: a normal and a Cauchy law about each of a few centres.

The Cauchy laws cover whatever has the shape of a summit but is wider, at any scale.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, select
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.linalg import invert, log_abs_det
from nsmc_jax._core.loops import if_needed
from nsmc_jax._methods.ranges import RangeMap, farthest

_BEND = 3  # in u, as in Wilson and Hilferty's cube root of a gamma variable


class Skew(NamedTuple):
    """A bend in u, for mass that presses against a wall has an exponential tail there.

    From a normal variable it makes nearly the log of a gamma variable. Fields are columns.
    """

    pivot: jax.Array
    # Whether the mass reaches the wall at low u, and at high u. With neither there is no bend.
    low: jax.Array
    high: jax.Array

    @classmethod
    def none(cls, like: jax.Array) -> "Skew":
        return cls(jnp.zeros_like(like), *jnp.zeros((2, *like.shape), bool))

    def bent(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """u, and the log of its slope. Towards a wall it grows as a square, and else as a log."""
        size, walled = jnp.abs(v - self.pivot) / _BEND, jnp.where(v < self.pivot, *self[1:])
        log = jnp.log1p(jnp.where(walled, 2 * size, size))
        u = self.pivot + _BEND * jnp.sign(v - self.pivot) * jnp.where(walled, size + size**2, log)
        return select(self.low | self.high, (u, jnp.where(walled, log, -log)), (v, 0 * size))

    def straight(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The inverse of `bent`, and the same log slope."""
        size, walled = jnp.abs(u - self.pivot) / _BEND, jnp.where(u < self.pivot, *self[1:])
        log = jnp.where(walled, jnp.log1p(4 * size) / 2, jnp.minimum(size, farthest() / 4))
        v = self.pivot + _BEND * jnp.sign(u - self.pivot) * jnp.expm1(log) / jnp.where(walled, 2, 1)
        return select(self.low | self.high, (v, jnp.where(walled, log, -size)), (u, 0 * size))


class Law(NamedTuple):
    """That of v = centre + root @ z. Each coordinate is x itself, or is bent into a map's u."""

    linear: jax.Array  # a column: whether the coordinate is x
    skew: Skew
    centre: jax.Array  # a column
    root: jax.Array  # a matrix, or its diagonal as a column
    inverse: jax.Array
    log_det: jax.Array

    def moved(self, centre: jax.Array, root: jax.Array) -> "Law":
        """The rows are scaled alike for the elimination, whatever their units."""
        sizes = jnp.abs(root).max(axis=1)
        scaled = root / sizes[:, None]
        log_det = log_abs_det(scaled) + jnp.log(sizes).sum()
        return Law(self.linear, self.skew, centre, root, invert(scaled) / sizes, log_det)

    def place(self, ranges: RangeMap, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """x at these coordinates, and the logs of its slopes in them."""
        u, log_slopes = self.skew.bent(v)
        return select(self.linear, (v, 0 * v), (ranges(u), ranges.log_slopes(u) + log_slopes))

    def standardised(self, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """z, and the logs of the skew's slopes."""
        v, log_slopes = self.skew.straight(u)
        return _times(self.inverse, jnp.where(self.linear, x, v) - self.centre), log_slopes


class Draws(NamedTuple):
    x: jax.Array
    log_density: jax.Array  # inf for a point beyond the ranges, which so has no weight
    responsibilities: jax.Array  # each law's share of the density there, as `Mixture.shares`


class Mixture(NamedTuple):
    ranges: RangeMap
    laws: Law  # stacked: first a broad one, then those of the summits
    shares: jax.Array  # a row for each law: its normal's share, and its Cauchy's

    def draw(self, y: jax.Array) -> Draws:
        """From standard normal columns. Their last row picks a law, and a Cauchy law's scale."""
        ranges, laws, shares = self
        edges = jnp.cumsum(shares.ravel())
        pick = jax.lax.stop_gradient(jax.scipy.special.ndtr(y[-1]))
        pick = jnp.clip(pick, epsilon(), 1 - epsilon()) * edges[-1]
        slot = jnp.sum(edges[:, None] < pick, axis=0)
        rest = jnp.clip((edges[slot] - pick) / shares.ravel()[slot], epsilon(), 1 - epsilon())
        z = y[:-1] / jnp.where(slot % 2 == 1, 2**0.5 * jax.lax.erf_inv(rest), 1)

        def place(v: jax.Array, row: tuple[jax.Array, Law, jax.Array]) -> tuple[jax.Array, None]:
            index, law, share = row
            placed = jax.checkpoint(
                lambda: jnp.where(
                    slot // 2 == index, law.skew.bent(law.centre + _times(law.root, z))[0], v
                )
            )
            return if_needed(share > 0, placed, v), None

        v = jax.lax.scan(place, z, (jnp.arange(len(shares)), laws, shares.sum(axis=1)))[0]
        linear = laws.linear[slot // 2, :, 0].T
        within = jnp.where(linear, (v > ranges.lower) & (v < ranges.upper), jnp.abs(v) < farthest())
        within |= ~linear & (ranges.bounded | (~ranges.free & (v < 0)))
        x = jnp.where(linear, ranges.off_walls(v), ranges(v))
        logs = self.log_densities(x, jnp.where(linear, ranges.inverse(x), v))
        total = jax.nn.logsumexp(logs, axis=(0, 1))
        sound = jnp.all(within & jnp.isfinite(x), axis=0) & jnp.isfinite(total)
        return Draws(
            x, jnp.where(sound, total, jnp.inf), jnp.where(sound, jnp.exp(logs - total), 0)
        )

    def log_densities(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """In x and times the shares, by laws, kinds and points. `u` resolves what x cannot."""
        n, log_slopes = len(x), self.ranges.log_slopes(u)

        def of(law: Law, shares: jax.Array) -> jax.Array:
            z, bends = law.standardised(x, u)
            squares, stretch = reduce_together(
                (z * z, jnp.where(law.linear, 0, log_slopes + bends))
            )
            normal = -squares / 2 - n / 2 * math.log(2 * math.pi)
            cauchy = math.lgamma((n + 1) / 2) - (n + 1) / 2 * jnp.log(math.pi * (1 + squares))
            return jnp.stack([normal, cauchy]) + jnp.log(shares)[:, None] - law.log_det - stretch

        def if_used(row: tuple[Law, jax.Array]) -> jax.Array:
            return if_needed(
                row[1].sum() > 0, lambda: of(*row), jnp.full((2, x.shape[1]), -jnp.inf, x.dtype)
            )

        return jax.lax.map(jax.checkpoint(if_used), (self.laws, self.shares))


def _times(matrices: jax.Array, columns: jax.Array) -> jax.Array:
    return matrices * columns if matrices.shape[-1] == 1 else matrices @ columns
