"""The chi distribution in log space.

JAX's incomplete gamma function underflows in float32 and loses digits in high dimension. Here a
tail probability is the density times a slowly varying ratio, which is a short Chebyshev series.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import real

_DEGREES = {4: 14, 8: 40}  # at which a series is accurate to rounding, by the bytes in a float
_FARTHEST = 1e15  # a radius whose square float32 still holds
_LOG_STEP = 1 / 16  # of the trapezoidal rule, which is then accurate to float64's rounding


@functools.cache
def _series(n: int, upper: bool, degree: int) -> tuple[np.ndarray, float]:
    """The series of log(tail / (density of ln ρ) / y), and the least y.

    y = 1 / (1 + √(n/8) |ρ²/n − 1|) falls from 1 at the mode.
    """
    rate, sign = math.sqrt(n / 8), 1 if upper else -1
    least = 0.0 if upper else 1 / (1 + rate)

    def log_ratio(place: float) -> float:
        y = least + (1 - least) * (place + 1) / 2
        half_square, width = n / 2 * (1 + sign * (1 / y - 1) / rate), sign * y / math.sqrt(n)

        # The trapezoid rule in ln w, on which the integrand dies away fast at both ends.
        w = np.exp(np.arange(-40, 8, _LOG_STEP))
        logs = n * width * w - half_square * np.expm1(np.minimum(2 * width * w, 50))
        return math.log(np.sum(w * np.exp(logs)) * _LOG_STEP / math.sqrt(n))

    return np.polynomial.chebyshev.chebinterpolate(np.vectorize(log_ratio), degree), least


def _log_tail(n: int, radius: jax.Array) -> tuple[jax.Array, ...]:
    """The log probability of the tail from `radius` that does not hold √n.

    Also returns the log density of ln ρ there, and whether that tail is the upper one.
    """
    ratio = jnp.minimum(radius, _FARTHEST) / math.sqrt(n)
    square = ratio**2
    upper = square > 1
    degree = _DEGREES[real().itemsize]
    (below, least), (above, _) = _series(n, False, degree), _series(n, True, degree)
    y = 1 / (1 + math.sqrt(n / 8) * jnp.abs(square - 1))
    place = 2 * jnp.where(upper, y, (y - least) / (1 - least)) - 1
    terms = [jnp.where(upper, a, b) for a, b in zip(above.tolist(), below.tolist(), strict=True)]
    latest = earlier = jnp.zeros_like(y)
    for term in terms[:0:-1]:  # Clenshaw's recurrence
        latest, earlier = term + 2 * place * latest - earlier, latest
    peak = math.log(2) + n / 2 * (math.log(n / 2) - 1) - math.lgamma(n / 2)
    density = peak + n / 2 * (2 * jnp.log(ratio) - (ratio - 1) * (ratio + 1))
    return density + jnp.log(y) + terms[0] + place * latest - earlier, density, upper


def chi_masses(n: int, near: jax.Array, far: jax.Array) -> tuple[jax.Array, ...]:
    """The probability that the length of an n-D standard normal lies in each interval.

    Returns a log scale, the probabilities on it, and their rounding scales. Those add the tails
    that were subtracted to each tail's sensitivity to a relative change in the n-th power of its
    end.
    """
    logs, densities, upper = _log_tail(n, jnp.stack([near, far]))
    used = far > near
    across = used & upper[1] & ~upper[0]
    scale = jnp.where(across.any(), 0, jnp.where(used, logs, -jnp.inf).max())
    tails, densities = (
        jnp.where(used & (scale > -jnp.inf), jnp.exp(x - scale), 0) for x in (logs, densities)
    )
    masses = jnp.maximum(across + jnp.diff(jnp.where(upper, -tails, tails), axis=0)[0], 0)
    return scale, masses, jnp.maximum(masses, jnp.sum(tails + densities / n, axis=0))
