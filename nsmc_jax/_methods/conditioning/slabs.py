"""The rows of A x <= b as slabs about a standard normal z, with rows of length 1 or 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from nsmc_jax._core.arrays import epsilon, matmul
from nsmc_jax._methods.conditioning.normal import Interval


class Slabs(NamedTuple):
    """0 <= edge - rows @ z <= width - skew @ z. A slab with an edge of +inf is padding.

    The edge is the tighter face, so that a distant one costs no digits. The skew is zero up to
    rounding, but its derivative need not be.
    """

    rows: jax.Array
    edge: jax.Array
    width: jax.Array
    skew: jax.Array

    def interval(self) -> Interval:
        """The bounds on rows @ z."""
        low = jnp.where(self.width == jnp.inf, -jnp.inf, self.edge - self.width)
        return Interval(low, self.edge, self.width)

    def active(self) -> jax.Array:
        """Which slabs depend on z."""
        return self.rows.any(axis=1) & jnp.isfinite(self.edge)

    def violated(self) -> jax.Array:
        """Which slabs have a probability of 0, whatever the others are."""
        return jnp.where(self.active(), self.width <= 0, self.edge < 0)


class SlabErrors(NamedTuple):
    """Bounds on the rounding errors with which the slabs were formed, in units of epsilon."""

    rows: jax.Array
    edge: jax.Array
    width: jax.Array


def tolerance() -> float:
    """The angle within which a row counts as lying in the span of others."""
    return 32 * epsilon()


def _of_box(b: jax.Array, mean: jax.Array, factor: jax.Array | None) -> tuple[Slabs, SlabErrors]:
    """One slab for each coordinate, where A is [I; -I], or several of those for an intersection."""
    n = len(mean)
    upper, minus_lower = b.reshape(-1, 2, n).min(axis=0)
    above, below = upper - mean, minus_lower + mean
    rows = jnp.eye(n) if factor is None else factor
    length = jnp.linalg.norm(stop_gradient(rows), axis=1)
    length = jnp.where(length == 0, 1, length)
    flip = below < above
    slabs = Slabs(
        rows / jnp.where(flip, -length, length)[:, None],
        jnp.where(flip | jnp.isnan(below), below, above) / length,
        (upper + minus_lower) / length,
        jnp.zeros((n, n)),
    )
    return slabs, SlabErrors(jnp.abs(slabs.rows).max(axis=1), jnp.zeros(n), jnp.zeros(n))


def slabs_of(
    A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None, partner: jax.Array | None
) -> tuple[Slabs, SlabErrors]:
    """One slab for each row, closed by the face of its `partner` from `pair`. A box has None."""
    if partner is None:
        return _of_box(b, mean, factor)
    rows = _whiten(A, factor)
    size = jnp.abs(stop_gradient(rows)).max(axis=1)
    # A row counts as zero if it is no more than the rounding error of its terms.
    uncancelled = _whiten(*jax.tree.map(jnp.abs, (A, factor))).max(axis=1)
    vanishes = size <= 2 * epsilon() * uncancelled
    # Dividing by the largest entry first keeps the squares within range.
    length = size * jnp.linalg.norm(stop_gradient(rows) / size[:, None], axis=1)
    length = jnp.where(vanishes, 1, length)

    paired = (partner >= 0) & (partner != jnp.arange(len(A)))
    # What scales each partner to minus its row: exactly 1 where rounding may hide that it is.
    ratio = jnp.where(paired, size / size[partner], 1)
    ratio = jnp.where(jnp.abs(ratio - 1) <= 2 * epsilon(), 1, ratio)
    # The faces are added before they meet the mean, which keeps the digits of a narrow slab.
    both = jnp.where(paired[:, None], A + ratio[:, None] * A[partner], 0)
    slabs = Slabs(
        jnp.where(vanishes[:, None], 0, rows) / length[:, None],
        jnp.where(partner >= 0, b - matmul(A, mean), jnp.inf) / length,
        jnp.where(paired, b + ratio * b[partner] - matmul(both, mean), jnp.inf) / length,
        _whiten(both, factor) / length[:, None],
    )

    # Picking out a coordinate is exact, and so is scaling by a power of two.
    product = matmul(jnp.abs(A), jnp.abs(mean))
    picks = ((A != 0).sum(axis=1) == 1) & (jnp.abs(A).max(axis=1) == 1)
    scaled = jnp.where(jnp.frexp(ratio)[0] == 0.5, 0, ratio * (jnp.abs(b) + product)[partner])
    return slabs, SlabErrors(
        uncancelled / length,
        jnp.where(picks, 0, product) / length,
        (scaled + matmul(jnp.abs(both), jnp.abs(mean))) / length,
    )


def pair(half_spaces: Slabs) -> jax.Array:
    """For each row, the one that faces it, or itself if none does.

    Of parallel rows only the tightest makes a slab, and the others get -1.
    """
    rows, edge, active = half_spaces.rows, half_spaces.edge, half_spaces.active()

    def tightest(row: jax.Array) -> jax.Array:
        # Cosines would resolve angles only to the square root of the precision.
        apart = jnp.sum((rows[None] - jnp.stack([row, -row])[:, None]) ** 2, axis=2)
        near = active[None] & (apart <= tolerance() ** 2)
        first = jnp.argmin(jnp.where(near, jnp.nan_to_num(edge)[None], jnp.inf), axis=1)
        return jnp.where(near.any(axis=1), first, -1)

    index = jnp.arange(len(rows))
    same, facing = jax.lax.map(tightest, rows).T
    kept = active & (same == index)
    mutual = kept & (facing >= 0) & kept[facing] & (facing[facing] == index)
    partner = jnp.where(mutual, facing, index)
    looser = jnp.where(edge == edge[partner], index > partner, edge > edge[partner])
    return jnp.where(active & (looser | ~kept), -1, partner)


def _whiten(A: jax.Array, factor: jax.Array | None) -> jax.Array:
    return A if factor is None else matmul(A, factor)
