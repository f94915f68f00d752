"""The choices that are never differentiated: which rows pair up, their order, and the tilt."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._conditioning import slabs, tilt
from nsmc_jax._conditioning.normal import Interval, moments
from nsmc_jax._core.arrays import matmul

_FOLDS = 8  # conditioning suits this many more slabs than dimensions
_NOWHERE = 1e3  # standard deviations: an unsolved body that is provably further off is empty


class Plan(NamedTuple):
    order: slabs.Order
    saddle: tilt.Saddle
    empty: jax.Array  # no point satisfies the rows, or only a set of probability 0
    suits: jax.Array  # conditioning is the method to use; it is unbiased either way
    steepness: jax.Array  # the weights may change within 1 / this of a standard deviation


def plan(A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None) -> Plan:
    """How to estimate P(A x <= b), where x = mean + factor @ z and z is standard normal."""
    A, b, mean, factor = jax.lax.stop_gradient((A, b, mean, factor))
    (m, n), size = A.shape, slabs.sizes(A, factor)[0]
    slack, live = b - matmul(A, mean), (size > 0) & jnp.isfinite(b)
    rows = jnp.where(live[:, None], slabs.whiten(A, factor) / size[:, None], 0)
    length = jnp.where(live, jnp.linalg.norm(rows, axis=1), 1)
    rows, high = rows / length[:, None], slack / size / length

    leads, partner = _pair(rows, high, live)
    index = jnp.arange(m)
    gap = slabs.gaps(A, b, mean, slabs.ratios(size, index, partner), index, partner)[1]
    width = jnp.where(partner != index, gap / size / length, jnp.inf)
    stage, is_pivot = _pivot(rows, high, width, leads)

    row = jnp.argsort(2 * stage + jnp.where(is_pivot, 0, 1))
    stage, coordinates = stage[row], jnp.arange(n)[:, None]
    pivots = jnp.where(stage[None] == coordinates, index[None], m).min(axis=1)
    order = slabs.Order(row, jnp.where(stage < n, partner[row], row), stage, pivots)
    arranged = slabs.arrange(A, b, mean, factor, order)[0]
    saddle = tilt.solve(arranged, stage)

    folds = leads.sum() - is_pivot.sum()
    empty = jnp.any(jnp.where(live, width <= 0, slack < 0))
    empty |= (folds > 0) & ~saddle.solved & (saddle.distance > _NOWHERE)
    # Draws can miss a folded slab altogether, unless the tilt leads them to it.
    suits = empty | (folds == 0) | (saddle.solved & (leads.sum() <= n + _FOLDS))
    return Plan(order, saddle, empty, suits, jnp.linalg.norm(arranged.rows, axis=1).max())


def _pair(rows: jax.Array, high: jax.Array, live: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Which unit rows lead a slab, and their partners. Of equal rows only the tightest counts."""

    def tightest(row: jax.Array) -> jax.Array:
        # Cosines would resolve angles only to the square root of the precision.
        apart = jnp.sum((rows[None] - jnp.stack([row, -row])[:, None]) ** 2, axis=2)
        near = live[None] & (apart <= slabs.tolerance() ** 2)
        first = jnp.argmin(jnp.where(near, jnp.nan_to_num(high)[None], jnp.inf), axis=1)
        return jnp.where(near.any(axis=1), first, -1)

    index = jnp.arange(len(rows))
    same, facing = jax.lax.map(tightest, rows).T
    kept = live & (same == index)
    partner = jnp.where(kept & (facing >= 0) & (facing[facing] == index), facing, index)
    partner = jnp.where(kept[partner], partner, index)
    return kept & (index <= partner), partner


def _pivot(
    rows: jax.Array, high: jax.Array, width: jax.Array, leads: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The coordinate that each row bounds (n for none), and whether it is that one's pivot.

    Gram-Schmidt takes next the slab that is least likely, with those before it at their means.
    """
    m, n = rows.shape

    def step(state: tuple) -> tuple:
        k, rest, high, basis, stage, is_pivot = state
        waiting, spread = leads & (stage == n), jnp.linalg.norm(rest, axis=1)
        span = Interval((high - width) / spread, high / spread, width / spread)
        log_mass, mean, _ = moments(span, jnp.zeros(m))
        best = jnp.argmin(jnp.where(waiting, jnp.nan_to_num(log_mass), jnp.inf))
        axis = rest[best] - matmul(matmul(basis, rest[best]), basis)
        axis /= jnp.linalg.norm(axis)
        along = matmul(rest, axis)
        rest -= along[:, None] * axis[None]
        # A row is divided by its last coefficient, which must stand out from what is dropped.
        spent = jnp.linalg.norm(rest, axis=1) <= jnp.minimum(slabs.tolerance(), jnp.abs(along))
        chosen = jnp.arange(m) == best
        stage = jnp.where(waiting & (spent | chosen | (k == n - 1)), k, stage)
        return (
            k + 1,
            rest,
            high - along * mean[best],
            basis.at[k].set(axis),
            stage,
            is_pivot | chosen,
        )

    basis, stage = jnp.zeros_like(rows, shape=(n, n)), jnp.full_like(high, n, int)
    start = (0, rows, high, basis, stage, jnp.zeros_like(leads))
    *_, stage, is_pivot = jax.lax.while_loop(lambda s: jnp.any(leads & (s[4] == n)), step, start)
    return stage, is_pivot
