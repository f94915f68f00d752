"""A normal distribution, by its mean and a factor of its covariance, which may be singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import epsilon, library_settings, tangent_only
from nsmc_jax._frame import Frame

_NOISE = 4  # times sqrt(n) epsilons: a smaller pivot of the correlations is rounding error
_ASYMMETRY = 0.05  # in correlation: more is a mistake, such as a triangular factor for `cov`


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
        regular = self.factor.any(axis=0).all()
        return self._replace(factor=scale_derivative(self.factor, jnp.where(regular, 1, jnp.nan)))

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
