"""Convex hulls of points."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import BuiltIn
from nsmc_jax._bodies.generated import rounded, whiten
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import as_real, library_settings, matmul

_REWEIGHTS = 24  # an inexact frame only adds variance, so the iteration need not converge


class ConvexHull(BuiltIn):
    """The convex hull of a set of points.

    Its facets are never enumerated: each ray solves a linear programme instead. The volume is not
    differentiable where a vertex is repeated or a facet holds more than `dim` points. There the
    gradient is that of one triangulation of the facets.

    Args:
        points: A matrix with one point in each row. Repeated and interior points are allowed.

    Example:
        >>> body = nsmc.ConvexHull([[0, 0], [1, 0], [0, 1]])
        >>> body.contains([[0.2, 0.2], [1, 1]]).tolist()
        [True, False]
    """

    _ranks = (("points", 2),)

    def __init__(self, points: ArrayLike) -> None:
        self.points = as_real("points", points, None, None)

    dim = property(lambda self: self.points.shape[-1])

    def _shape(self) -> Shape:
        return _round(self.points)


@jax.jit
@library_settings()
def _round(points: jax.Array) -> Shape:
    """The hull in the coordinates of an approximate minimum-volume enclosing ellipsoid.

    Titterington's iteration for that ellipsoid shares a vertex's weight among its copies, and takes
    weight away from interior points. Either kind of point would distort the plain covariance.
    """
    n = points.shape[1]
    # Too few points are padded with copies, so that the usual test finds the hull flat.
    points = jnp.pad(points, ((0, max(n + 1 - len(points), 0)), (0, 0)), mode="edge")
    fixed = jax.lax.stop_gradient(points)
    offsets = fixed - fixed[0]

    def reweight(_: jax.Array, weights: jax.Array) -> jax.Array:
        white = whiten(offsets - matmul(weights, offsets), weights)[1]
        weights *= 1 + jnp.sum(white**2, axis=1)
        return weights / weights.sum()

    weights = jax.lax.fori_loop(0, _REWEIGHTS, reweight, jnp.ones_like(fixed[:, 0]) / len(points))
    center = fixed[0] + jnp.nan_to_num(matmul(weights, offsets))
    return rounded(points - center, weights, center, jnp.abs(fixed).max(axis=0), is_hull=True)
