"""A smooth map from the real line onto each coordinate's whole range.

The walls of a box are then never met, and a heavy tail in x is a light one in y.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_FARTHEST = 35.0  # the largest |u|, at which exp(2 u) still fits in float32
_OFF_WALL = 1e-6  # the least share of a range between its wall and the start's median
# The start's deviation in u: between two walls, where that makes it about uniform; on an endless
# range whose scale is known; and on one whose scale is a guess, which must span orders of size.
_SPREAD_BOUNDED, _SPREAD_SCALED, _SPREAD_GUESSED = 1.8, 1.1, 2.5


class RangeMap(NamedTuple):
    """With u = shift + spread · y: a logistic between two walls, exp from one, and otherwise sinh.

    Each field is a column, with a row for each coordinate.
    """

    bounded: jax.Array  # whether it has two walls
    free: jax.Array  # whether it has none
    # What x is measured from where u < 0, and elsewhere. Between two walls that is the nearer one,
    # so that a peak against either is resolved.
    base: jax.Array
    upper_base: jax.Array
    scale: jax.Array
    shift: jax.Array
    spread: jax.Array

    @classmethod
    def around(
        cls, origin: jax.Array, extent: jax.Array, lower: jax.Array, upper: jax.Array
    ) -> "RangeMap":
        """For a body that reaches about `extent` from `origin`; 0 or NaN says that is unknown."""
        has_lower, has_upper, known = jnp.isfinite(lower), jnp.isfinite(upper), extent > 0
        bounded, free = has_lower & has_upper, ~has_lower & ~has_upper
        base = jnp.where(has_lower, lower, jnp.where(has_upper, upper, origin))
        room = jnp.minimum(origin - lower, upper - origin)
        size = jnp.where(known, jnp.where(~free & (room > 0), room, extent), 1)
        scale = jnp.where(has_lower, size, jnp.where(has_upper, -size, size / 2))
        place = jnp.clip((origin - lower) / (upper - lower), _OFF_WALL, 1 - _OFF_WALL)
        spread = jnp.where(known, _SPREAD_SCALED, _SPREAD_GUESSED)
        rows = cls(
            bounded=bounded,
            free=free,
            base=base,
            upper_base=jnp.where(bounded, upper, base),
            scale=jnp.where(bounded, upper - lower, scale),
            shift=jnp.where(bounded & known, jnp.log(place / (1 - place)), 0),
            spread=jnp.where(bounded, _SPREAD_BOUNDED, spread),
        )
        return cls(*(row[:, None] for row in rows))

    def __call__(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """x, and the log of the Jacobian less `log_constant`."""
        u = self.shift + self.spread * y
        offset, log_slope = _unit_map(u, self.bounded, self.free)
        x = jnp.where(u < 0, self.base, self.upper_base) + self.scale * offset
        return x, jnp.sum(jnp.where(jnp.abs(u) < _FARTHEST, log_slope, -jnp.inf), axis=0)

    def log_constant(self) -> jax.Array:
        return jnp.log(jnp.abs(self.scale) * self.spread).sum()


@jax.custom_jvp
def _unit_map(u: jax.Array, bounded: jax.Array, free: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The offset from the base at a scale of 1, and the log of its slope."""
    exp = jnp.exp(jnp.clip(u, -_FARTHEST, _FARTHEST))
    # All three maps are ratios of polynomials in exp(u), so one division serves them.
    numerator = jnp.where(free, (exp - 1) * (exp + 1), jnp.where(bounded & (u >= 0), -1, exp))
    denominator = jnp.where(free, exp, jnp.where(bounded, 1 + exp, 1))
    log_sum = jnp.log(1 + exp * jnp.where(free, exp, 1))
    log_slope = jnp.where(free, log_sum - u, jnp.where(bounded, u - 2 * log_sum, u))
    return numerator / denominator, log_slope


@_unit_map.defjvp
def _unit_map_jvp(
    primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """In closed form, which compiles to half the kernels of JAX's own wherever a force is taken."""
    (u, bounded, free), change = primals, tangents[0]
    exp = jnp.exp(jnp.clip(u, -_FARTHEST, _FARTHEST))
    power = exp * jnp.where(free, exp, 1)
    slope = jnp.where(free, 1 + power, exp) / jnp.where(free, exp, (1 + bounded * exp) ** 2)
    bend = jnp.where(free, power - 1, jnp.where(bounded, 1 - power, 1 + power)) / (1 + power)
    return _unit_map(u, bounded, free), (slope * change, bend * change)
