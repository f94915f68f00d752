"""Normals and tangents of a boundary, from the gradients of its level."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.kernels import materialised, total
from nsmc_jax._core.random import hashed, to_normal


class Level(Protocol):
    def __call__(self, z: jax.Array) -> jax.Array: ...

    def near(self, z: jax.Array) -> "Level":
        """One that is the same around `z`, and may be cheaper."""


class Plane(NamedTuple):
    """The boundary near a point, to first order."""

    normal: jax.Array
    slope: jax.Array  # of the level
    distance: jax.Array  # from the point

    @classmethod
    def at(cls, level: Level, point: jax.Array) -> "Plane":
        value, gradient = jax.value_and_grad(level)(point)
        top = total(jnp.abs(gradient))
        slope = top * jnp.sqrt(total((gradient / top) ** 2))
        return cls(gradient / slope, slope, jnp.abs(value) / slope)


def random_tangents(point: jax.Array, normal: jax.Array, count: int) -> jax.Array:
    """Orthonormal rows, which are uniform and follow from the digits of `point`."""
    draws = materialised(to_normal(hashed(point, (count, len(point) - 1))))
    rows = jnp.zeros((0, len(point) - 1 - count))
    for draw in reversed(draws):
        axis = draw[: rows.shape[1] + 1]
        axis /= jnp.sqrt(total(axis**2))
        rows = jnp.concatenate([axis[None], across(axis, rows)])
    return across(normal, rows)


def across(axis: jax.Array, rows: jax.Array) -> jax.Array:
    """Rows of one dimension less, put at right angles to `axis` by Householder's reflection."""
    mirror = axis + jnp.where(axis[-1] < 0, -1, 1) * (np.arange(len(axis)) == len(axis) - 1)
    rows, mirror = jnp.pad(rows, ((0, 0), (0, 1))), mirror[None]
    return rows - total((rows * mirror).T)[:, None] * mirror / jnp.abs(mirror[0, -1])
