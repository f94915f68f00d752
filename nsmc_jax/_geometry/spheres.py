"""Evenly spread lines through the origin in two and three dimensions, and random rotations.

A weighted lattice under a uniformly random rotation gives an unbiased mean over directions.
Where the extent is smooth, its error falls faster than any power of the number of lines.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import GOLDEN, Array, real
from nsmc_jax._core.random import draw_uniform

LATTICE_DIMS = (2, 3)


def rotations(dim: int, uniform: jax.Array) -> jax.Array:
    """Uniform rotations, of shape (dim, dim, ...), from uniform numbers of shape (3, ...)."""
    first, middle, last = uniform
    if dim == 2:
        cos, sin = jnp.cos(2 * np.pi * first), jnp.sin(2 * np.pi * first)
        return jnp.array([[cos, -sin], [sin, cos]])
    # By Euler's angles, of which the middle one has a uniform cosine.
    (c1, c3), (s1, s3) = (f(2 * np.pi * jnp.stack([first, last])) for f in (jnp.cos, jnp.sin))
    c2, s2 = 2 * middle - 1, 2 * jnp.sqrt(middle * (1 - middle))
    rows = [
        [c1 * c2 * c3 - s1 * s3, -c1 * c2 * s3 - s1 * c3, c1 * s2],
        [s1 * c2 * c3 + c1 * s3, c1 * c3 - s1 * c2 * s3, s1 * s2],
        [-s2 * c3, s2 * s3, c2],
    ]
    return jnp.array(rows)


def draw_lattices(key: jax.Array, dim: int, lines: int, count: int) -> tuple[jax.Array, Array]:
    """Directions, of shape (lines, count, dim), and their log weights against uniform ones."""
    if dim == 2:
        # A prime size cannot alias a polygon's symmetry. Each lattice draws its own, so that
        # they cannot all err alike where the extent jumps. Lines that are left over have no weight.
        numbers = range(lines // 2, lines + 1)
        primes = [p for p in numbers if all(p % d for d in range(2, math.isqrt(p) + 1))]
        choices, shifts = draw_uniform(key, (2, count))
        sizes = jnp.asarray(np.array(primes, real()))[(choices * len(primes)).astype(np.int32)]
        index = np.arange(lines, dtype=real())[:, None]
        angles = np.pi * (index + shifts) / sizes
        log_weights = jnp.where(index < sizes, jnp.log(lines / sizes), -np.inf)
        return jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=-1), log_weights
    points, weights = (x.astype(real()) for x in _rings(lines))
    turns = rotations(dim, draw_uniform(key, (3, count)))
    directions = sum(points[:, k, None, None] * turns[k].T for k in range(dim))
    return jnp.asarray(directions), np.log(lines * weights)[:, None]


@functools.cache
def _rings(lines: int) -> tuple[np.ndarray, np.ndarray]:
    """Points on a hemisphere, and weights that add up to 1: a reduced Gaussian grid.

    Rings lie at Gauss–Legendre's heights, and have equal angles. Each has points in proportion to
    its weight, so the cells are about square and alike, which also suits bodies with edges.
    """
    rings = max(round(math.sqrt(lines * math.pi / 8)), 1)
    heights, shares = (x[rings:] for x in np.polynomial.legendre.leggauss(2 * rings))
    sizes = np.diff(np.round(lines * np.cumsum(shares)).astype(int), prepend=0)
    ring = np.repeat(np.arange(rings), sizes)
    angles = 2 * np.pi * (np.arange(lines) + GOLDEN * ring) / sizes[ring]
    radii = np.sqrt(1 - heights[ring] ** 2)
    points = np.c_[radii * np.cos(angles), radii * np.sin(angles), heights[ring]]
    return points, (shares / sizes)[ring]
