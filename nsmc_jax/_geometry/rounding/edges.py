"""Choosing the facets whose heights make good coordinates for a polytope."""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import matmul
from nsmc_jax._core.linalg import diagonal

_MAX_EXCHANGES = 64  # each costs about as much as a step of rounding, and any order is valid
_LEAST_PIVOT = 0.1  # a smaller one would magnify the coefficients, and their rounding errors
_LEAST_GAIN = 1e-3  # the share of the sum of squares that an exchange must save, so that ties stop

# An order, the rows after its first n as combinations of those, and the exchanges left.
_Tableau = tuple[jax.Array, jax.Array, jax.Array]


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
    start = order, others, jnp.int32(_MAX_EXCHANGES)
    return jax.lax.while_loop(lambda tableau: tableau[2] > 0, _exchange, start)[0]


def _exchange(tableau: _Tableau) -> _Tableau:
    """The best exchange of one of the other rows, i, for one of the first, j."""
    order, others, exchanges_left = tableau
    count, n = others.shape
    gram = matmul(others.T, others)
    squares = 1 + diagonal(gram)
    lengths = 1 + jnp.sum(others**2, axis=1, keepdims=True)
    # For each entry as the pivot, the change in the sum of squares.
    change = squares * lengths / others**2 - 2 * matmul(others, gram) / others - 2
    change = jnp.where(jnp.abs(others) > _LEAST_PIVOT, change, 0).ravel()
    best = jnp.argmin(change).astype(np.uint32)
    better = change[best] < -_LEAST_GAIN * squares.sum()

    # Masks fuse into one kernel, where each update of an entry would be several.
    i, j = jax.lax.div(best, np.uint32(n)), jax.lax.rem(best, np.uint32(n))
    at_i, at_j = jnp.arange(count, dtype=np.uint32) == i, jnp.arange(n, dtype=np.uint32) == j
    shear = (others[i] - at_j) / others[i, j]
    others = jnp.where(at_i[:, None], at_j - shear, others - others[:, j, None] * shear)
    first, rest = jnp.where(at_j, order[n + i], order[:n]), jnp.where(at_i, order[j], order[n:])
    order = jnp.where(better, jnp.concatenate([first, rest]), order)
    return order, others, jnp.where(better, exchanges_left - 1, 0)
