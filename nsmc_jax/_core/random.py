"""Tables of random numbers, made cheaply from one row and one column of `jax.random` bits.

Drawing a direction with `jax.random.normal` costs more than tracing its ray. Here entry (i, j)
is a bijective hash of row[i] + column[j]. Each column, which is all that one direction sees, is
then exactly independent and uniform, and the hash removes the dependence between columns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import real
from nsmc_jax._core.normals import abscissa, exponential, normal_quantile


def _scramble(bits: jax.Array) -> jax.Array:
    """The 32-bit finaliser of MurmurHash3."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def to_uniform(bits: jax.Array) -> jax.Array:
    """Numbers strictly between 0 and 1, symmetric about 1/2."""
    return ((bits >> 9).astype(jnp.int32).astype(real()) + 0.5) * 2.0**-23


def to_directions(bits: jax.Array) -> jax.Array:
    """Unit vectors along axis 0."""
    return _normalise(normal_quantile(to_uniform(bits)))


def draw_directions(key: jax.Array, dim: int, count: int) -> jax.Array:
    """Uniform unit vectors along axis 0, from Box and Muller's pairs, which halve the work."""
    pairs = -(-dim // 2)
    rows, columns = Table.draw(key, 2 * pairs, count)
    radii = jnp.sqrt(exponential(Table(rows[:pairs], columns).uniform()))
    turns = Table(rows[pairs:], columns).bits() + np.array([0, 2**30], np.uint32)[:, None, None]
    return _normalise(abscissa(radii, to_uniform(turns)).reshape(-1, count)[:dim])


def _normalise(vectors: jax.Array) -> jax.Array:
    return vectors * jax.lax.rsqrt(jnp.sum(vectors * vectors, axis=0))


class Table(NamedTuple):
    """A rows-by-columns table of random bits."""

    rows: jax.Array
    columns: jax.Array

    @classmethod
    def draw(cls, key: jax.Array, rows: int, columns: int) -> "Table":
        bits = jax.random.bits(key, (rows + columns,), jnp.uint32)
        return cls(bits[:rows], bits[rows:])

    def page(self, number: jax.Array | int) -> "Table":
        """Another table of the same shape for each `number`."""
        offset = (jnp.asarray(number).astype(jnp.uint32) + 1) * np.uint32(0x9E3779B9)
        return Table(_scramble(self.rows + offset), self.columns)

    def head(self, rows: int) -> "Table":
        return Table(self.rows[:rows], self.columns)

    def bits(self) -> jax.Array:
        return _scramble(self.rows[:, None] + self.columns)

    def uniform(self) -> jax.Array:
        return to_uniform(self.bits())

    def directions(self) -> jax.Array:
        """One uniform unit vector for each column of the table, as rows."""
        return to_directions(self.bits()).T
