"""Choosing the facets whose heights make good coordinates for a polytope."""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import matmul

_MAX_EXCHANGES = 64


def edge_rows(rows: jax.Array) -> jax.Array:
    """An order of `rows` in which the first n express the others with small coefficients.

    Pivoted elimination gives a start. Exchanges of one row then lower the coefficients' sum of
    squares, which for a Birkhoff polytope means short cycles.
    """
    n = rows.shape[1]
    factors, _, order = jax.lax.linalg.lu(rows)
    others = jax.lax.linalg.triangular_solve(
        factors[:n], factors[n:], lower=True, unit_diagonal=True
    )

    def exchange(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        order, others, _, steps = state
        gram = jnp.eye(n) + matmul(others.T, others)
        pivots = jnp.where(jnp.abs(others) > 0.1, others, 1)
        lengths = jnp.sum(others**2, axis=1, keepdims=True) - 2 * pivots + 1
        change = (
            jnp.diag(gram) * (lengths / pivots + 2) / pivots - 2 * matmul(others, gram) / pivots
        )
        change = jnp.where(jnp.abs(others) > 0.1, change, 0)
        i, j = jnp.unravel_index(jnp.argmin(change), change.shape)
        better = change[i, j] < -1e-3 * jnp.trace(gram)
        unit = jnp.arange(n) == j
        shear = (others[i] - unit) / pivots[i, j]
        others = (others - others[:, j, None] * shear).at[i].set(unit - shear)
        swapped = order.at[j].set(order[n + i]).at[n + i].set(order[j])
        return jnp.where(better, swapped, order), others, better, steps + 1

    start: tuple[jax.Array, ...] = (order, others, jnp.bool_(True), jnp.int32(0))
    return jax.lax.while_loop(lambda s: s[2] & (s[3] < _MAX_EXCHANGES), exchange, start)[0]
