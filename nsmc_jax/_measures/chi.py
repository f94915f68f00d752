"""The chi law in log space.

JAX's incomplete gamma function underflows in float32 and loses digits in high dimension. Here a
tail is its density times a slowly varying ratio, which a short Chebyshev series holds.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import real


@functools.cache
def _series(n: int, upper: bool, degree: int) -> tuple[np.ndarray, float]:
    """The series of log(tail / (density of ln ρ) / y), and the least y.

    y = 1 / (1 + √(n/8) |ρ²/n − 1|) falls from 1 at the mode.
    """
    from scipy.integrate import quad

    rate, sign = math.sqrt(n / 8), 1 if upper else -1
    least = 0.0 if upper else 1 / (1 + rate)

    def log_ratio(place: float) -> float:
        y = least + (1 - least) * (place + 1) / 2
        half_square, width = n / 2 * (1 + sign * (1 / y - 1) / rate), sign * y / math.sqrt(n)

        def density(w: float) -> float:
            return math.exp(n * width * w - half_square * math.expm1(min(2 * width * w, 50)))

        return math.log(quad(density, 0, np.inf, epsabs=0, epsrel=1e-13)[0] / math.sqrt(n))

    return np.polynomial.chebyshev.chebinterpolate(np.vectorize(log_ratio), degree), least


def _log_tail(n: int, radius: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log probability beyond `radius`, looking away from √n, and whether that is upwards."""
    ratio = jnp.minimum(radius, 1e15) / math.sqrt(n)
    square = ratio**2
    upper = square > 1
    degree = 14 if real() == np.float32 else 40
    (below, least), (above, _) = _series(n, False, degree), _series(n, True, degree)
    y = 1 / (1 + math.sqrt(n / 8) * jnp.abs(square - 1))
    place = 2 * jnp.where(upper, y, (y - least) / (1 - least)) - 1
    terms = [jnp.where(upper, a, b) for a, b in zip(above.tolist(), below.tolist(), strict=True)]
    latest = earlier = jnp.zeros_like(y)
    for term in terms[:0:-1]:
        latest, earlier = term + 2 * place * latest - earlier, latest
    peak = math.log(2) + n / 2 * (math.log(n / 2) - 1) - math.lgamma(n / 2)
    density = peak + n / 2 * (2 * jnp.log(ratio) - (ratio - 1) * (ratio + 1))
    return density + jnp.log(y) + terms[0] + place * latest - earlier, upper


def chi_masses(n: int, near: jax.Array, far: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A log scale and, on it, the probability that an n-D normal's length is in each interval."""
    logs, upper = _log_tail(n, jnp.stack([near, far]))
    used = far > near
    across = used & upper[1] & ~upper[0]
    scale = jnp.where(across.any(), 0, jnp.where(used, logs, -jnp.inf).max())
    tails = jnp.where(used & (scale > -jnp.inf), jnp.where(upper, -1, 1) * jnp.exp(logs - scale), 0)
    return scale, jnp.maximum(across + tails[1] - tails[0], 0)
