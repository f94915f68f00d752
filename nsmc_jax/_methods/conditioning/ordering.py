"""Orthonormal coordinates y in which each slab bounds the last coordinate that it involves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import matmul
from nsmc_jax._methods.conditioning.normal import Interval, moments
from nsmc_jax._methods.conditioning.slabs import Slabs, tolerance


class Order(NamedTuple):
    basis: jax.Array  # y = basis @ z, with rows of zeros beyond the rank
    stage: jax.Array  # for each slab, the coordinate that it bounds; n if it is not active


class _Pivoting(NamedTuple):
    rank: jax.Array
    order: Order
    rest: jax.Array  # the part of each row that the basis does not yet span
    edge: jax.Array  # each slab's, given the coordinates so far at their conditional means


def choose_order(slabs: Slabs) -> tuple[Order, jax.Array]:
    """Gram-Schmidt with pivoting, which takes the least probable slab next. Also gives the rank."""
    m, n = slabs.rows.shape
    active = slabs.active()

    def waiting(state: _Pivoting) -> jax.Array:
        return active & (state.order.stage == n)

    def step(state: _Pivoting) -> _Pivoting:
        k, (basis, stage), rest, edge = state
        scale = jax.lax.rsqrt(jnp.sum(rest**2, axis=1))
        span = Interval(*(x * scale for x in slabs._replace(edge=edge).interval()))
        log_mass, mean, _ = moments(span, jnp.zeros(m))
        pivot = jnp.argmin(jnp.where(waiting(state), jnp.nan_to_num(log_mass), jnp.inf))
        # A second projection keeps the basis orthogonal where the rows are nearly dependent.
        axis = rest[pivot] - matmul(matmul(basis, rest[pivot]), basis)
        axis /= jnp.linalg.norm(axis)
        along = matmul(rest, axis)
        rest -= along[:, None] * axis[None]
        # A row is divided by its last coefficient, which must stand out from what is dropped.
        spanned = jnp.linalg.norm(rest, axis=1) <= jnp.minimum(tolerance(), jnp.abs(along))
        done = waiting(state) & (spanned | (jnp.arange(m) == pivot) | (k == n - 1))
        order = Order(basis.at[k].set(axis), jnp.where(done, k, stage))
        return _Pivoting(k + 1, order, rest, edge - along * mean[pivot])

    # Under `shard_map` a carry must vary by device from the start, as the edges do.
    zeros = jnp.zeros_like(slabs.edge, shape=(n, n))
    order = Order(zeros, jnp.full_like(slabs.edge, n, int))
    start = _Pivoting(jnp.zeros_like(order.stage[0]), order, slabs.rows + zeros[:1], slabs.edge)
    end = jax.lax.while_loop(lambda state: waiting(state).any(), step, start)
    return end.order, end.rank


def triangulate(slabs: Slabs, order: Order) -> Slabs:
    """The slabs in the coordinates y, each scaled to have 1 or -1 at its stage.

    After the stage a row is zero up to rounding, but its derivative need not be.
    """
    n, turn = len(order.basis), order.basis.T
    active, own = order.stage < n, jnp.arange(n)[None] == order.stage[:, None]
    rows = _stay_triangular(jnp.where(active[:, None], matmul(slabs.rows, turn), 0), own)
    last = jnp.where(active, jnp.abs(jnp.where(own, rows, 0).sum(axis=1)), 1)
    # An infinite numerator would make the derivative of the quotient NaN.
    edge, width = (
        jnp.where(finite, jnp.where(finite, x, 0) / last, jnp.inf)
        for x, finite in ((slabs.edge, active), (slabs.width, active & jnp.isfinite(slabs.width)))
    )
    return Slabs(rows / last[:, None], edge, width, matmul(slabs.skew, turn) / last[:, None])


def dropped(slabs: Slabs, order: Order) -> jax.Array:
    """The length of the part of each active row that lies beyond its stage, and should be zero."""
    kept = jnp.arange(len(order.basis))[None] <= order.stage[:, None]
    coefficients = jnp.where(kept, matmul(slabs.rows, order.basis.T), 0)
    beyond = jnp.linalg.norm(slabs.rows - matmul(coefficients, order.basis), axis=1)
    return jnp.where(order.stage < len(order.basis), beyond, 0)


@jax.custom_jvp
def _stay_triangular(rows: jax.Array, own: jax.Array) -> jax.Array:
    """The identity. In its derivative the basis turns with the rows, as in QR, for any rank."""
    return rows


@_stay_triangular.defjvp
def _stay_triangular_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (rows, own), change = primals, tangents[0]
    # Each coordinate follows the row with the largest coefficient, of those that bound it.
    pivots = jnp.argmax(jnp.where(own, jnp.abs(rows), -1), axis=0)
    bounded = own.any(axis=0)[:, None]
    triangle = jnp.where(bounded, rows[pivots], jnp.eye(len(pivots)))
    moved = jnp.where(bounded, change[pivots], 0)
    turn = jnp.triu(jax.lax.linalg.triangular_solve(triangle, moved, left_side=True, lower=True), 1)
    return rows, change + matmul(rows, turn.T - turn)
