"""The rows as slabs, in orthonormal coordinates y in which each bounds the last one it involves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from nsmc_jax._conditioning.normal import Interval
from nsmc_jax._core.arrays import epsilon, matmul


class Order(NamedTuple):
    """The slabs in the order of conditioning, padded to one for each row of A."""

    row: jax.Array  # a row with a finite bound
    partner: jax.Array  # the row that faces it, or itself if there is none
    stage: jax.Array  # the coordinate that the slab bounds; n in the padding
    pivots: jax.Array  # for each coordinate, its first slab; m beyond the rank


class Slabs(NamedTuple):
    """0 <= side · (edge - rows @ y) <= width - skew @ y, where each row has a 1 at its stage.

    `skew`, and `rows` after the stage, are zero up to rounding. Their derivatives need not be.
    """

    rows: jax.Array
    edge: jax.Array
    width: jax.Array
    skew: jax.Array
    side: jax.Array

    def interval(self) -> Interval:
        """The bounds on rows @ y."""
        other = self.edge - self.side * self.width
        return Interval(jnp.minimum(self.edge, other), jnp.maximum(self.edge, other), self.width)


def tolerance() -> float:
    """The angle within which a row counts as lying in the span of others."""
    return 32 * epsilon()


def whiten(A: jax.Array, factor: jax.Array | None) -> jax.Array:
    return A if factor is None else matmul(A, factor)


def sizes(A: jax.Array, factor: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Each whitened row's largest entry, 0 if that is mere rounding, and the same uncancelled."""
    A, factor = stop_gradient((A, factor))
    size = jnp.abs(whiten(A, factor)).max(axis=1)
    gross = whiten(jnp.abs(A), None if factor is None else jnp.abs(factor)).max(axis=1)
    return jnp.where(size <= 2 * epsilon() * gross, 0, size), gross


def ratios(size: jax.Array, row: jax.Array, partner: jax.Array) -> jax.Array:
    """What scales each partner to minus its row: exactly 1 where rounding may hide that it is."""
    ratio = jnp.where(partner != row, size[row] / size[partner], 1)
    return jnp.where(jnp.abs(ratio - 1) <= 2 * epsilon(), 1, ratio)


def gaps(
    A: jax.Array, b: jax.Array, mean: jax.Array, ratio: jax.Array, row: jax.Array, other: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each row plus its partner, and the room between them, which never meets the mean in a box."""
    paired = other != row
    both = jnp.where(paired[:, None], A[row] + ratio[:, None] * A[other], 0)
    return both, jnp.where(paired, b[row] + ratio * b[other], 0) - matmul(both, mean)


def arrange(
    A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None, order: Order
) -> tuple[Slabs, jax.Array]:
    """The slabs, and what each row was divided by. Those in the padding have rows of zeros."""
    n, row = len(mean), order.row
    used, size = order.stage < n, sizes(A, factor)[0]
    scale = jnp.where(used, size[row], 1)
    rows = jnp.where(used[:, None], whiten(A[row], factor) / scale[:, None], 0)
    leading = stop_gradient(rows).at[order.pivots].get(mode="fill", fill_value=0)
    basis, triangle = jnp.linalg.qr(leading.T)
    basis *= jnp.where(jnp.diag(triangle) < 0, -1, 1)[None]
    rows = _stay_triangular(matmul(rows, basis), order.pivots)

    own = jnp.arange(n)[None] == order.stage[:, None]
    pivot = jnp.where(used, jnp.where(own, rows, 0).sum(axis=1), 1)
    side, divisor = jnp.sign(pivot), jnp.abs(pivot) * scale
    both, gap = gaps(A, b, mean, ratios(size, row, order.partner), row, order.partner)
    edge = side * jnp.where(used, b[row] - matmul(A[row], mean), 0) / divisor
    width = jnp.where(order.partner != row, gap / divisor, jnp.inf)
    skew = matmul(whiten(both, factor), basis) / divisor[:, None]
    return Slabs(rows / pivot[:, None], edge, width, skew, side), divisor


@jax.custom_jvp
def _stay_triangular(rows: jax.Array, pivots: jax.Array) -> jax.Array:
    """The identity, but the basis turns with the pivots: QR's derivative, for any rank."""
    return rows


@_stay_triangular.defjvp
def _turn(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (rows, pivots), change = primals, tangents[0]
    live = (pivots < len(rows))[:, None]
    triangle = jnp.where(live, rows[pivots], jnp.eye(len(pivots)))
    moved = jnp.where(live, change[pivots], 0)
    turn = jnp.triu(jax.lax.linalg.triangular_solve(triangle, moved, left_side=True, lower=True), 1)
    return rows, change + matmul(rows, turn.T - turn)
