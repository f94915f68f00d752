"""Zonotopes: Minkowski sums of line segments."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import BuiltIn
from nsmc_jax._bodies.generated import rounded, whiten
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import as_real, library_settings

_REWEIGHTS = 10  # an inexact frame only adds variance, so the iteration need not converge
_MIN_LENGTH = 1e-12  # keeps the weight of a zero generator finite


class Zonotope(BuiltIn):
    """The points center + Σ cᵢ generators[i], with every cᵢ in [-1, 1].

    Its facets are never enumerated: each ray solves a linear programme instead.

    Args:
        center: A vector, whose length is the dimension.
        generators: A matrix with one generator in each row. They may be zero or parallel.

    Example:
        >>> body = nsmc.Zonotope([0, 0], [[1, 0], [1, 1]])
        >>> body.contains([[1.5, 0.8], [-1.5, 0.8]]).tolist()
        [True, False]
    """

    _ranks = (("center", 1),)

    def __init__(self, center: ArrayLike, generators: ArrayLike) -> None:
        self.center = as_real("center", center, None)
        self.generators = as_real("generators", generators, None, self.dim)

    dim = property(lambda self: self.center.shape[-1])

    def _shape(self) -> Shape:
        return _round(self.center, self.generators)


@jax.jit
@library_settings()
def _round(center: jax.Array, generators: jax.Array) -> Shape:
    """The zonotope in Lewis's position, which stays the same if a generator is split in two."""
    # Too few generators are padded with zeros, so that the usual test finds the zonotope flat.
    generators = jnp.pad(generators, ((0, max(len(center) - len(generators), 0)), (0, 0)))
    fixed = jax.lax.stop_gradient(generators)

    def reweight(_: jax.Array, weights: jax.Array) -> jax.Array:
        lengths = jnp.linalg.norm(whiten(fixed, weights)[1], axis=1)
        return 1 / jnp.maximum(lengths, _MIN_LENGTH)

    weights = jax.lax.fori_loop(0, _REWEIGHTS, reweight, jnp.ones_like(fixed[:, 0]))
    return rounded(generators, weights, center, jnp.abs(fixed).sum(axis=0), is_hull=False)
