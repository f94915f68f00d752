"""Bodies with a given extent density, and their exact volumes.

They are the test cases of Arun I. and Murugesan Venkatapathi, "An algorithm for estimating volumes
and other integrals in n dimensions". Parameters are plain numbers, and exact values are floats.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.stars import StarBody
from nsmc_jax._core.arrays import as_count, log_ball_volume, real

__all__ = ["Arcsine", "Beta", "Density", "Polynomial", "UQuadratic", "Uniform"]

# The beta quantile is tabulated at this many steps, for log odds between ± this limit. The
# limit leaves out shares of 1e-14, which no run samples.
_STEPS, _LOG_ODDS = 2**14, 32.0
_TINY = 1e-300  # Stands in for a quantile that underflows, to keep its log finite.


class Density:
    """The distribution of the extent R along a uniform direction.

    Example:
        >>> isinstance(nsmc.paper.Uniform(), nsmc.paper.Density)
        True
    """

    def body(self, dim: int) -> StarBody:
        """A body with this extent density about the origin, for `dim` of 2 or more.

        Its extent is a continuous function of the angle of the second and third coordinates, and
        so is independent of the first. In the plane it is a function of the polar angle.

        Args:
            dim: The number of dimensions.

        Returns:
            A `StarBody`.

        Example:
            >>> nsmc.paper.Uniform().body(10).dim
            10
        """
        first = 0 if as_count("dim", dim, 2) == 2 else 1

        def extent(direction: jax.Array) -> jax.Array:
            angle = jnp.arctan2(jnp.abs(direction[first + 1]), direction[first])
            return self._exceeded_by(jnp.minimum(angle / math.pi, 1))

        return StarBody(extent, dim)

    def log_volume(self, dim: int) -> float:
        """The log of vₙ E[Rⁿ], the volume of any body with this extent density.

        Args:
            dim: The number of dimensions, n.

        Returns:
            The exact value.

        Example:
            >>> round(nsmc.paper.Uniform().log_volume(2), 4)  # ln(π / 3)
            0.0461
        """
        dim = as_count("dim", dim)
        return log_ball_volume(dim) + self._log_moment(dim)

    def moment_ratio(self, k: int) -> float:
        """√Var[Rᵏ] / E[Rᵏ]. N directions give a k-dimensional volume to this over √N.

        Args:
            k: The power of the extent.

        Returns:
            The exact value.

        Example:
            >>> round(nsmc.paper.Uniform().moment_ratio(1), 4)  # 1 / √3
            0.5774
        """
        k = as_count("k", k)
        return math.sqrt(max(math.expm1(self._log_moment(2 * k) - 2 * self._log_moment(k)), 0))

    def _exceeded_by(self, share: jax.Array) -> jax.Array:
        """The inverse survival function, precise in the upper tail, where the volume is."""
        raise NotImplementedError

    def _log_moment(self, k: int) -> float:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Uniform(Density):
    """Extents spread evenly from `a` to `b`.

    Args:
        a: The least extent, 0 or more.
        b: The largest.

    Example:
        >>> round(nsmc.paper.Uniform(a=1, b=2).log_volume(1), 4)  # ln 3
        1.0986
    """

    a: float = 0.0
    b: float = 1.0

    def __post_init__(self) -> None:
        if not 0 <= self.a < self.b < math.inf:
            raise ValueError(f"`a` and `b` must be finite with 0 <= a < b, not {self.a}, {self.b}")

    def _exceeded_by(self, share: jax.Array) -> jax.Array:
        return self.a + (self.b - self.a) * (1 - share)

    def _log_moment(self, k: int) -> float:
        width = (self.b - self.a) / self.b
        kept = -math.expm1((k + 1) * math.log1p(-width)) if width < 1 else 1
        return k * math.log(self.b) + math.log(kept / (width * (k + 1)))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Beta(Density):
    """The density ∝ r^(alpha - 1) (1 - r)^(beta - 1) on [0, 1].

    Args:
        alpha: Positive; the larger it is, the rarer are short extents.
        beta: The same for long extents.

    Example:
        >>> round(nsmc.paper.Beta(alpha=2, beta=2).moment_ratio(1), 4)  # 1 / √5
        0.4472
    """

    alpha: float = 2.0
    beta: float = 2.0

    def __post_init__(self) -> None:
        for name, value in (("alpha", self.alpha), ("beta", self.beta)):
            if not 0 < value < math.inf:
                raise ValueError(f"`{name}` must be positive and finite, not {value}")

    def _exceeded_by(self, share: jax.Array) -> jax.Array:
        # JAX has no beta quantile. Between log odds it is nearly straight, far into both tails.
        table = jnp.asarray(_beta_table(float(self.alpha), float(self.beta)), real())
        log_odds = jnp.clip(jnp.log(share) - jnp.log1p(-share), -_LOG_ODDS, _LOG_ODDS)
        place = (log_odds / _LOG_ODDS + 1) * (_STEPS / 2)
        index = jnp.minimum(place.astype(jnp.int32), _STEPS - 1)
        rise = table[index + 1] - table[index]
        return jax.nn.sigmoid(table[index] + (place - index.astype(place.dtype)) * rise)

    def _log_moment(self, k: int) -> float:
        a, total = self.alpha, self.alpha + self.beta
        return math.lgamma(a + k) - math.lgamma(a) - math.lgamma(total + k) + math.lgamma(total)


@dataclasses.dataclass(frozen=True)
class Arcsine(Density):
    """The density 1 / (π √(r (1 - r))) on [0, 1], which is beta(1/2, 1/2).

    Example:
        >>> round(nsmc.paper.Arcsine().moment_ratio(1), 4)  # 1 / √2
        0.7071
    """

    def _exceeded_by(self, share: jax.Array) -> jax.Array:
        return jnp.cos(math.pi / 2 * share) ** 2

    def _log_moment(self, k: int) -> float:
        return Beta(alpha=0.5, beta=0.5)._log_moment(k)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Polynomial(Density):
    """The density (m + 1) rᵐ on [0, 1].

    Args:
        m: The exponent, greater than -1.

    Example:
        >>> round(nsmc.paper.Polynomial(m=1).log_volume(2), 4)  # ln(π / 2)
        0.4516
    """

    m: float

    def __post_init__(self) -> None:
        if not -1 < self.m < math.inf:
            raise ValueError(f"`m` must be finite and greater than -1, not {self.m}")

    def _exceeded_by(self, share: jax.Array) -> jax.Array:
        return jnp.exp(jnp.log1p(-share) / (self.m + 1))

    def _log_moment(self, k: int) -> float:
        return -math.log1p(k / (self.m + 1))


@dataclasses.dataclass(frozen=True)
class UQuadratic(Density):
    """The density 12 (r - 1/2)² on [0, 1].

    Example:
        >>> round(nsmc.paper.UQuadratic().log_volume(2), 4)  # ln(2π / 5)
        0.2284
    """

    def _exceeded_by(self, share: jax.Array) -> jax.Array:
        return jnp.maximum(1 + jnp.cbrt(1 - 2 * share), 0) / 2

    def _log_moment(self, k: int) -> float:
        return math.log(3 * (k * k + k + 2) / ((k + 1) * (k + 2) * (k + 3)))


@functools.lru_cache(maxsize=16)
def _beta_table(alpha: float, beta: float) -> np.ndarray:
    """The log odds of the extents that are exceeded with evenly spaced log odds."""
    from scipy.special import betainccinv, betaincinv, expit

    log_odds = np.linspace(-_LOG_ODDS, _LOG_ODDS, _STEPS + 1)
    # Both r and 1 - r come from the smaller of the two shares, which alone is held precisely.
    share, top = expit(-np.abs(log_odds)), log_odds < 0
    r = np.where(top, betainccinv(alpha, beta, share), betaincinv(alpha, beta, share))
    rest = np.where(top, betaincinv(beta, alpha, share), betainccinv(beta, alpha, share))
    return np.log(np.maximum(r, _TINY)) - np.log(np.maximum(rest, _TINY))
