"""A normal distribution, which may be singular, and in log space the chi distribution of a radius.

JAX's incomplete gamma function underflows in float32 and loses digits in high dimension. Here a chi
tail probability is the density times a slowly varying ratio, which is a short Chebyshev series.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import epsilon, library_settings, real, tangent_only
from nsmc_jax._frame import Frame

_NOISE = 4  # times sqrt(n) epsilons: a smaller pivot of the correlations is rounding error
_ASYMMETRY = 0.05  # in correlation: more is a mistake, such as a triangular factor for `cov`

_DEGREES = {4: 14, 8: 40}  # at which a series is accurate to rounding, by the bytes in a float
_FARTHEST = 1e15  # a radius whose square float32 still holds
_LOG_STEP = 1 / 16  # of the trapezoidal rule, which is then accurate to float64's rounding


class Normal(NamedTuple):
    """X = mean + factor @ Z, for a standard normal Z.

    A factor of None is the identity, and one of NaN stands for an invalid covariance.
    """

    mean: jax.Array
    factor: jax.Array | None

    @classmethod
    def of(cls, mean: jax.Array, cov: jax.Array | None) -> "Normal":
        return cls(mean, None if cov is None else _factor(cov))

    @property
    def frame(self) -> Frame:
        """The frame in which it is a standard normal."""
        return Frame(self.mean, self.factor)

    def is_valid(self) -> jax.Array:
        return jnp.isfinite(jnp.vstack(jax.tree.leaves(self))).all()

    def whiten(self, x: jax.Array) -> jax.Array:
        """The Z whose X is nearest to `x`."""
        return x - self.mean if self.factor is None else self._inverse() @ (x - self.mean)

    def offset(self) -> jax.Array:
        """The size of the mean in standard deviations, which rounding errors grow with."""
        size = jnp.abs(self.mean)
        return jnp.linalg.norm(size if self.factor is None else jnp.abs(self._inverse()) @ size)

    def guarded(self) -> "Normal":
        """With NaN derivatives in a singular covariance, which cannot change in every direction."""
        if self.factor is None:
            return self
        unless_singular = jnp.where(self.is_regular(), 1, jnp.nan)
        return self._replace(factor=scale_derivative(self.factor, unless_singular))

    def is_regular(self) -> jax.Array | bool:
        return self.factor is None or self.factor.any(axis=0).all()

    def log_density_change(self, moved: "Normal", z: jax.Array) -> jax.Array:
        """To first order, as this distribution becomes `moved`, at the X of each column of Z."""
        shift = tangent_only(moved.mean)[:, None]
        if self.factor is None or moved.factor is None:
            return jnp.sum(z * shift, axis=0)
        inverse = self._inverse()
        stretch = inverse @ tangent_only(moved.factor)
        return jnp.sum(z * (inverse @ shift + stretch @ z), axis=0) - jnp.trace(stretch)

    def _inverse(self) -> jax.Array:
        factor = self.frame.dense()
        deviations = jnp.linalg.norm(factor, axis=1)
        deviations = jnp.where(deviations > 0, deviations, 1)
        return jnp.linalg.pinv(factor / deviations[:, None], rtol=epsilon()) / deviations


@jax.jit
@library_settings()
def _factor(cov: jax.Array) -> jax.Array:
    """Cholesky's factor or, for a singular `cov`, one with columns of zeros."""
    fixed, n = jax.lax.stop_gradient(cov), len(cov)
    deviations, noise = jnp.sqrt(jnp.diag(fixed)), _NOISE * n**0.5 * epsilon()
    symmetric = jnp.abs(fixed - fixed.T) <= _ASYMMETRY * jnp.outer(deviations, deviations)

    def singular() -> jax.Array:
        unit = jnp.where(deviations == 0, 1, deviations)
        values, vectors = jnp.linalg.eigh(fixed / unit / unit[:, None])
        least = noise * jnp.maximum(values[-1], 1)
        factor = deviations[:, None] * vectors * jnp.sqrt(jnp.where(values > least / 4, values, 0))
        valid = symmetric & (values[0] > -4 * least) & ((deviations > 0) | (fixed == 0))
        return jnp.where(valid.all(), factor, jnp.nan)

    factor = jnp.linalg.cholesky(cov)
    regular = jnp.all(symmetric & ((factor**2 > noise * fixed) | ~jnp.eye(n, dtype=bool)))
    # Adding the change in `cov` lets the NaN derivative of a singular factor through.
    other = jax.lax.cond(regular, lambda: fixed, singular) + tangent_only(cov)
    return jnp.where(regular, factor, other)


@jax.custom_jvp
def scale_derivative(x: jax.Array, factor: ArrayLike) -> jax.Array:
    """`x`, with its derivative multiplied by `factor`."""
    return x


scale_derivative.defjvps(lambda change, _, x, factor: change * factor, None)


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
