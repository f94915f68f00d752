"""Ellipsoids fitted to what rays find of a body. Each fit is a map from the unit ball.

A diagonal map is a vector. Directions, points and normals are rows.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, matmul, real
from nsmc_jax._core.linalg import identity
from nsmc_jax._geometry.rounding.moments import of_eigenvalues, outer_means, shrunk

# A fit to the logs of lengths is a Newton step, which is trusted up to a factor of e² an axis.
_LARGEST_LOG_STRETCH = 2
_SQUARINGS = 4  # leave that exponential good to 1%, and a short step far better
FIXED_DIMS = 6  # up to which fixed lines do, which need no normals or random numbers compiled
FIXED_LINES = 256  # with 12 or more to each unknown, the fit's noise adds little to the spread
_ROUNDING = 100  # an eigenvalue below this many rounding errors of the largest is noise
_OBLIQUE_SIGMAS = 4  # a false alarm costs a full matrix in up to a thousand dimensions


@functools.cache
def _design(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions, and the matrix that takes values on them to the nearest quadratic form."""
    bases = np.linalg.qr(np.random.default_rng(0).normal(size=(FIXED_LINES // n + 1, n, n)))[0]
    directions = bases.reshape(-1, n)[:FIXED_LINES]
    products = directions[:, :, None] * directions[:, None, :]
    return directions, np.linalg.pinv(products.reshape(-1, n * n), rcond=1e-9)


def fixed_directions(n: int) -> jax.Array:
    """Orthonormal bases, turned at random once and for all, so that they favour no axis."""
    return jnp.asarray(_design(n)[0], real())


def fit_fixed_lengths(n: int, log_lengths: jax.Array) -> jax.Array:
    """exp(E), for the least-squares fit of sᵀ E s to `log_lengths` along `fixed_directions`."""
    form = matmul(_design(n)[1].astype(real()), log_lengths)
    # By scaling and squaring, which unlike eigenvalues needs no library.
    trusted = jnp.minimum(1, _LARGEST_LOG_STRETCH * 2**0.5 / jnp.linalg.norm(form))
    small = form.reshape(n, n) * trusted / 2**_SQUARINGS
    root = identity(n) + small + matmul(small, small) / 2
    return jax.lax.fori_loop(0, _SQUARINGS, lambda _, x: matmul(x, x), root)


def fit_lengths(directions: jax.Array, log_lengths: jax.Array, dense: bool) -> jax.Array:
    """The same along uniform directions, whose moments stand in for the normal equations."""
    n = directions.shape[1]
    halves = directions.reshape(2, -1, n)
    centred = (log_lengths - log_lengths.mean()).reshape(2, -1) * (n * (n + 2) / 2)
    if dense:
        return of_eigenvalues(_stretch, shrunk(outer_means(halves, centred)))
    return _stretch(shrunk(jnp.mean(halves**2 * centred[..., None], axis=1)))


def _stretch(logs: jax.Array) -> jax.Array:
    return jnp.exp(jnp.clip(logs, -_LARGEST_LOG_STRETCH, _LARGEST_LOG_STRETCH))


def fit_points(points: jax.Array) -> jax.Array:
    """The ellipsoid xᵀ Q x = 1 that fits a few `points` of about unit length by least squares."""
    n = points.shape[1]
    rows, columns = np.triu_indices(n)
    # The weights keep points that are over twice as far as most from deciding all.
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
        return _fit_scales(points, normals)

    def power(exponent: float, moment: jax.Array) -> jax.Array:
        floor = _ROUNDING * epsilon()  # times the last eigenvalue, which is the largest
        return of_eigenvalues(lambda v: jnp.maximum(v, floor * v[-1]) ** exponent, moment)

    root = power(1 / 2, outer_means(points))
    shape = root @ power(-1 / 4, outer_means(normals @ root))
    return jnp.where(jnp.isfinite(shape).all(), shape, jnp.eye(len(shape)))


def _fit_scales(points: jax.Array, normals: jax.Array) -> jax.Array:
    spread, pull = (jnp.mean(x.reshape(2, -1, x.shape[1]) ** 2, axis=1) for x in (points, normals))
    # Along a cylinder's axis no normal has a component; the floor keeps that stretch finite.
    logs = jnp.log(spread / jnp.maximum(pull, 1e-12 * pull.max())) / 4
    scale = jnp.exp(shrunk(logs - logs.mean(axis=1, keepdims=True)))
    return jnp.where(jnp.isfinite(scale).all(), scale, 1)


def is_oblique(directions: jax.Array, normals: jax.Array) -> jax.Array:
    """Whether normals depend on other coordinates of the direction than their own.

    For normals H s, the two halves' agreement estimates the sum of H's squares off its diagonal.
    """
    normals -= directions * jnp.sum(normals * directions, axis=0) / jnp.sum(directions**2, axis=0)
    (s, t), (g, h) = jnp.split(directions, 2), jnp.split(normals, 2)
    # A symmetric H shows in products across the two, where noise is far less than within each.
    terms = (s @ h.T) * (g @ t.T) - (s * g) @ (t * h).T
    return terms.sum() > _OBLIQUE_SIGMAS * jnp.linalg.norm(terms)
