"""Ellipsoids fitted to a body's extents or normals. Each fit is a map from the unit ball.

A diagonal map is a vector. Directions, points and normals are rows.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, epsilon, matmul, namespace, real

# A fit to the logs of lengths is a Newton step, which is trusted up to a factor of e² an axis.
_LARGEST_LOG_STRETCH = 2
_EXPONENTIAL_STEPS = 16  # make that matrix exponential good to 1%, and far better for a short step
# Up to this dimension a fixed set of lines suffices, so no normals or random numbers are compiled.
FIXED_DIMS = 6
FIXED_LINES = 256  # with 12 or more to each unknown, the fit's noise adds little to the spread
_ROUNDING = 100  # an eigenvalue below this many rounding errors of the largest is noise
_OBLIQUE_SIGMAS = 4  # high, since a false alarm costs a full matrix in up to a thousand dimensions
_LEAST_NORMAL = 1e-12  # of the largest mean square: no normal has a component along a cylinder
_TINY = 1e-30  # keeps 0 / 0 from being NaN


@functools.cache
def _design(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions, and the matrix that takes values on them to the nearest quadratic form."""
    bases = np.linalg.qr(np.random.default_rng(0).normal(size=(FIXED_LINES // n + 1, n, n)))[0]
    directions = bases.reshape(-1, n)[:FIXED_LINES]
    products = directions[:, :, None] * directions[:, None, :]
    return directions, np.linalg.pinv(products.reshape(-1, n * n), rcond=1e-9)


def fixed_directions(n: int) -> jax.Array:
    """Orthonormal bases, rotated at random with a fixed seed, so that they favour no axis."""
    return jnp.asarray(_design(n)[0], real())


def fit_fixed_lengths(n: int, log_lengths: jax.Array) -> jax.Array:
    """exp(E), for the least-squares fit of sᵀ E s to `log_lengths` along `fixed_directions`."""
    form = _design(n)[1].astype(real()) @ log_lengths
    trusted = jnp.minimum(1, _LARGEST_LOG_STRETCH * 2**0.5 / jnp.linalg.norm(form))
    # The exponential is taken by scaling and squaring.
    small = form.reshape(n, n) * trusted / _EXPONENTIAL_STEPS
    return jnp.linalg.matrix_power(jnp.eye(n) + small + small @ small / 2, _EXPONENTIAL_STEPS)


def fit_lengths(directions: jax.Array, log_lengths: jax.Array, dense: bool) -> jax.Array:
    """The same fit for uniform directions, whose known moments solve the normal equations."""
    n = directions.shape[1]
    halves = directions.reshape(2, -1, n)
    centred = (log_lengths - log_lengths.mean()).reshape(2, -1) * (n * (n + 2) / 2)
    if dense:
        return of_eigenvalues(_stretch, shrunk_mean(outer_means(halves, centred)))
    return _stretch(shrunk_mean(jnp.mean(halves**2 * centred[..., None], axis=1)))


def _stretch(logs: jax.Array) -> jax.Array:
    return jnp.exp(jnp.clip(logs, -_LARGEST_LOG_STRETCH, _LARGEST_LOG_STRETCH))


def fit_points(points: jax.Array) -> jax.Array:
    """The ellipsoid xᵀ Q x = 1 that fits a few `points` of about unit length by least squares."""
    n = points.shape[1]
    rows, columns = np.triu_indices(n)
    # The weights keep points that are over twice the typical distance from dominating the fit.
    squares = jnp.sum(points**2, axis=1)
    weights = 1 / (4 + squares)
    terms = points[:, rows] * points[:, columns] * weights[:, None]
    entries = jnp.linalg.solve(terms.T @ terms, terms.T @ weights)
    upper = jnp.zeros((n, n)).at[rows, columns].set(entries / 2)
    least = 1 / (4 * squares.max())  # No axis goes beyond twice the farthest point.
    shape = of_eigenvalues(lambda v: jnp.maximum(jnp.abs(v), least) ** -0.5, upper + upper.T)
    return jnp.where(jnp.isfinite(shape).all(), shape, jnp.eye(n))


def fit_normals(points: jax.Array, normals: jax.Array, dense: bool) -> jax.Array:
    """The map after which boundary points and their normals have the same second moment."""
    if not dense:
        n = points.shape[1]
        spread, normal = (jnp.mean(x.reshape(2, -1, n) ** 2, axis=1) for x in (points, normals))
        logs = jnp.log(spread / jnp.maximum(normal, _LEAST_NORMAL * normal.max())) / 4
        scale = jnp.exp(shrunk_mean(logs - logs.mean(axis=1, keepdims=True)))
        return jnp.where(jnp.isfinite(scale).all(), scale, 1)

    def power(exponent: float, moment: jax.Array) -> jax.Array:
        floor = _ROUNDING * epsilon()  # times the last eigenvalue, which is the largest
        return of_eigenvalues(lambda v: jnp.maximum(v, floor * v[-1]) ** exponent, moment)

    root = power(1 / 2, outer_means(points))
    shape = root @ power(-1 / 4, outer_means(normals @ root))
    return jnp.where(jnp.isfinite(shape).all(), shape, jnp.eye(len(shape)))


def is_oblique(directions: jax.Array, normals: jax.Array) -> jax.Array:
    """Whether the body's principal axes differ significantly from those of the frame.

    For normals H s, the covariance of the sample's two halves estimates the sum of the squares of
    H's entries off its diagonal.
    """
    normals -= directions * jnp.sum(normals * directions, axis=0) / jnp.sum(directions**2, axis=0)
    (s, t), (g, h) = jnp.split(directions, 2), jnp.split(normals, 2)
    # H is symmetric, so it shows in products across the halves, which have far less noise.
    terms = (s @ h.T) * (g @ t.T) - (s * g) @ (t * h).T
    return terms.sum() > _OBLIQUE_SIGMAS * jnp.linalg.norm(terms)


def shrunk_mean(halves: Array) -> jax.Array:
    """The mean of two independent estimates, scaled down by the share of it that is noise."""
    mean = (halves[0] + halves[1]) / 2
    signal, total = (halves[0] * halves[1]).sum(), (mean**2).sum()
    return mean * (signal / (total + _TINY)).clip(0, 1)


def outer_means(vectors: jax.Array, weights: jax.Array | float = 1.0) -> jax.Array:
    """The mean of weight * v vᵀ over the second last axis."""
    weighted = vectors * jnp.asarray(weights)[..., None]
    return matmul(jnp.swapaxes(weighted, -1, -2), vectors) / vectors.shape[-2]


def of_eigenvalues(fn: Callable[[jax.Array], jax.Array], symmetric: Array) -> jax.Array:
    """A function of a symmetric matrix. `fn` gets the eigenvalues in rising order."""
    values, vectors = namespace(symmetric).linalg.eigh(symmetric)
    return matmul(vectors * fn(values), vectors.T)
