"""The proposal distribution: a normal and a Cauchy component about each of a few centres.

The Cauchy components cover whatever has the shape of a mode but is wider, at any scale.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, epsilon, select
from nsmc_jax._core.loops import if_needed
from nsmc_jax._methods.ranges import RangeMap, farthest

_SKEW_SCALE = 3  # in u, as in Wilson and Hilferty's cube root of a gamma variable


class Skew(NamedTuple):
    """A monotone map from v to u, because mass against a bound has an exponential tail in u.

    From a normal variable it makes nearly the log of a gamma variable. Fields are columns.
    """

    pivot: jax.Array
    # Whether the mass reaches the bound at low u, and at high u. With neither, u = v.
    low: jax.Array
    high: jax.Array

    @classmethod
    def none(cls, like: jax.Array) -> "Skew":
        return cls(jnp.zeros_like(like), *jnp.zeros((2, *like.shape), bool))

    def to_u(self, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """u, and the log of du/dv. It grows as a square towards a bound, and otherwise as a log."""
        size = jnp.abs(v - self.pivot) / _SKEW_SCALE
        to_bound = jnp.where(v < self.pivot, self.low, self.high)
        log = jnp.log1p(jnp.where(to_bound, 2 * size, size))
        skewed = jnp.where(to_bound, size + size**2, log)
        u = self.pivot + _SKEW_SCALE * jnp.sign(v - self.pivot) * skewed
        return select(self.low | self.high, (u, jnp.where(to_bound, log, -log)), (v, 0 * size))

    def to_v(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The inverse of `to_u`, and again the log of du/dv."""
        size = jnp.abs(u - self.pivot) / _SKEW_SCALE
        to_bound = jnp.where(u < self.pivot, self.low, self.high)
        log = jnp.where(to_bound, jnp.log1p(4 * size) / 2, jnp.minimum(size, farthest() / 4))
        unskewed = jnp.expm1(log) / jnp.where(to_bound, 2, 1)
        v = self.pivot + _SKEW_SCALE * jnp.sign(u - self.pivot) * unskewed
        return select(self.low | self.high, (v, jnp.where(to_bound, log, -size)), (u, 0 * size))


class Component(NamedTuple):
    """The distribution of v = centre + root @ z. Each v is x itself, or is skewed into a u."""

    linear: jax.Array  # a column: whether the coordinate is x
    skew: Skew
    centre: jax.Array  # a column
    root: jax.Array  # a matrix, or its diagonal as a column
    inverse: jax.Array
    log_det: jax.Array

    def moved(self, centre: jax.Array, root: jax.Array) -> "Component":
        """With a new centre and root. The rows are equilibrated, since their units may differ."""
        sizes = jnp.abs(root).max(axis=1)
        scaled = root / sizes[:, None]
        log_det = jnp.linalg.slogdet(scaled)[1] + jnp.log(sizes).sum()
        inverse = jnp.linalg.inv(scaled) / sizes
        return self._replace(centre=centre, root=root, inverse=inverse, log_det=log_det)

    def place(self, ranges: RangeMap, v: jax.Array) -> tuple[jax.Array, jax.Array]:
        """x at these coordinates, and the logs of dx/dv."""
        u, log_jacobians = self.skew.to_u(v)
        return select(self.linear, (v, 0 * v), (ranges(u), ranges.log_jacobians(u) + log_jacobians))

    def standardised(self, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """z, and the logs of du/dv."""
        v, log_jacobians = self.skew.to_v(u)
        return _times(self.inverse, jnp.where(self.linear, x, v) - self.centre), log_jacobians


class MixtureDraws(NamedTuple):
    x: jax.Array
    log_density: jax.Array  # inf for a point beyond the ranges, which therefore has no weight
    responsibilities: jax.Array  # each component's part of the density, laid out as `shares`


class Mixture(NamedTuple):
    ranges: RangeMap
    components: Component  # stacked: first a broad one, then those of the modes
    shares: jax.Array  # a row for each centre: its normal's share, and its Cauchy's

    def draw(self, y: jax.Array) -> MixtureDraws:
        """From standard normal columns, whose last row picks a component and a Cauchy's scale."""
        ranges, components, shares = self
        edges = jnp.cumsum(shares.ravel())
        pick = jax.lax.stop_gradient(jax.scipy.special.ndtr(y[-1]))
        pick = jnp.clip(pick, epsilon(), 1 - epsilon()) * edges[-1]
        slot = jnp.sum(edges[:, None] < pick, axis=0)
        rest = jnp.clip((edges[slot] - pick) / shares.ravel()[slot], epsilon(), 1 - epsilon())
        z = y[:-1] / jnp.where(slot % 2 == 1, 2**0.5 * jax.lax.erf_inv(rest), 1)

        def place(v: jax.Array, row: tuple[Array, Component, Array]) -> tuple[jax.Array, None]:
            index, own, share = row

            def placed() -> jax.Array:
                u, _ = own.skew.to_u(own.centre + _times(own.root, z))
                return jnp.where(slot // 2 == index, u, v)

            return if_needed(share > 0, jax.checkpoint(placed), v), None

        v = jax.lax.scan(place, z, (jnp.arange(len(shares)), components, shares.sum(axis=1)))[0]
        linear = components.linear[slot // 2, :, 0].T
        within = jnp.where(linear, (v > ranges.lower) & (v < ranges.upper), jnp.abs(v) < farthest())
        within |= ~linear & (ranges.bounded | (~ranges.free & (v < 0)))
        x = jnp.where(linear, ranges.inside_bounds(v), ranges(v))
        logs = self.log_densities(x, jnp.where(linear, ranges.inverse(x), v))
        total = jax.nn.logsumexp(logs, axis=(0, 1))
        valid = jnp.all(within & jnp.isfinite(x), axis=0) & jnp.isfinite(total)
        responsibilities = jnp.where(valid, jnp.exp(logs - total), 0)
        return MixtureDraws(x, jnp.where(valid, total, jnp.inf), responsibilities)

    def log_densities(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """The log of each share times its density in x, with axes for centres, kinds and points.

        `u` is given as well as x because it resolves points near a bound, which x cannot.
        """
        n, log_jacobians = len(x), self.ranges.log_jacobians(u)

        def of(component: Component, shares: jax.Array) -> jax.Array:
            z, log_skews = component.standardised(x, u)
            squares = jnp.sum(z * z, axis=0)
            stretch = jnp.sum(jnp.where(component.linear, 0, log_jacobians + log_skews), axis=0)
            normal = -squares / 2 - n / 2 * math.log(2 * math.pi)
            cauchy = math.lgamma((n + 1) / 2) - (n + 1) / 2 * jnp.log(math.pi * (1 + squares))
            logs = jnp.stack([normal, cauchy]) + jnp.log(shares)[:, None]
            return logs - component.log_det - stretch

        def if_used(row: tuple[Component, jax.Array]) -> jax.Array:
            nothing = jnp.full((2, x.shape[1]), -jnp.inf, x.dtype)
            return if_needed(row[1].sum() > 0, lambda: of(*row), nothing)

        return jax.lax.map(jax.checkpoint(if_used), (self.components, self.shares))


def _times(matrices: jax.Array, columns: jax.Array) -> jax.Array:
    return matrices * columns if matrices.shape[-1] == 1 else matrices @ columns
