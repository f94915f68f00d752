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

# A point is in the core of the mass if this part of its density is from the normal components of
# modes that have at least the second share.
_CORE, _CORE_SHARE = 1 / 50, 1e-4
_REACH = 3  # deviations beyond the typical radius, within which a component's samples reach a point
_SKEW_SCALE = 3  # in u, as in Wilson and Hilferty's cube root of a gamma variable

Pair = tuple[jax.Array, jax.Array]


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

    def rounding(self) -> jax.Array:
        """The relative error from the inverse, and from the spacing of floats across it."""
        steepness = epsilon() * jnp.abs(self.inverse).max(axis=0)
        spacing = steepness * (jnp.abs(self.centre) + ~self.linear)[:, 0]
        return jnp.sum(steepness * jnp.abs(self.root).max(axis=1) + spacing**2)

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
    in_core: jax.Array  # A NaN of the integrand elsewhere is an overflow, and not a fault.
    logs: jax.Array  # of each share times its density, with axes for centres, kinds and points


class Mixture(NamedTuple):
    ranges: RangeMap
    components: Component  # stacked: first a broad one, then those of the modes
    shares: jax.Array  # a row for each centre: its normal's share, and its Cauchy's
    crowded: jax.Array  # whether there were too many modes, so that only the broad one is in use

    def draw(self, y: jax.Array) -> MixtureDraws:
        """From standard normal columns, whose last row picks a component and a Cauchy's scale."""
        ranges, components, shares, _ = self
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
        total, normals, logs = self._log_densities(x, jnp.where(linear, ranges.inverse(x), v))
        valid = jnp.all(within & jnp.isfinite(x), axis=0) & jnp.isfinite(total)
        in_core = valid & (normals - total > math.log(_CORE))
        return MixtureDraws(x, jnp.where(valid, total, jnp.inf), in_core, logs)

    @property
    def core(self) -> jax.Array:
        """Which normal components make the core. The broad one does only if there is no mode."""
        heavy = (self.shares[:, 0] > _CORE_SHARE).at[0].set(False)
        return heavy.at[0].set(~heavy.any() & ~self.crowded)

    def in_core(self, draws: MixtureDraws) -> jax.Array:
        """`MixtureDraws.in_core` for points that were drawn with other shares."""
        logs = jax.nn.logsumexp(draws.logs[:, 0], axis=0, where=self.core[:, None])
        return logs - draws.log_density > math.log(_CORE)

    def nearest(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """As `highest_uncovered` asks. With no mode in use, the broad component covers all."""
        x, used = self.ranges(u), (self.shares[:, 0] > 0).at[0].set(False)

        def squares(row: tuple[Component, jax.Array]) -> jax.Array:
            found = if_needed(row[1], lambda: jnp.sum(row[0].standardised(x, u)[0] ** 2, 0), u[0])
            return jnp.where(row[1], found, jnp.inf)

        distances = jnp.sqrt(jax.lax.map(squares, (self.components, used)))
        centres = jax.vmap(lambda own: own.place(self.ranges, own.centre)[0])(self.components)
        covers = (distances.min(axis=0) < len(u) ** 0.5 + _REACH) | ~used.any()
        return self.ranges.inverse(centres[distances.argmin(axis=0), :, 0].T), covers

    def _log_densities(self, x: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Those of the mixture, of its core, and of each component.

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

        def add(sums: Pair, row: tuple[Component, jax.Array, jax.Array]) -> tuple[Pair, jax.Array]:
            def added() -> tuple[Pair, jax.Array]:
                logs = of(*row[:2])
                total = jax.nn.logsumexp(jnp.vstack([sums[0], logs]), axis=0)
                normal = jax.lax.stop_gradient(jnp.where(row[2], logs[0], -jnp.inf))
                return (total, jnp.logaddexp(sums[1], normal)), logs

            return if_needed(row[1].sum() > 0, added, (sums, jnp.stack([nothing, nothing])))

        nothing = jnp.full(x.shape[1], -jnp.inf, x.dtype)
        rows = self.components, self.shares, self.core
        sums, logs = jax.lax.scan(jax.checkpoint(add), (nothing, nothing), rows)
        return *sums, logs


def _times(matrices: jax.Array, columns: jax.Array) -> jax.Array:
    return matrices * columns if matrices.shape[-1] == 1 else matrices @ columns
