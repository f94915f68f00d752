"""Volume: the unit ball's, times the n-th power of the extent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import log_ball_volume
from nsmc_jax._frame import Frame
from nsmc_jax._lines.segments import Segments
from nsmc_jax._measures.base import Mass, Measure, Part
from nsmc_jax._status import Status, flag


class Volume(Measure):
    infinite_if_unbounded = True

    def bind(self, part: Part, frame: Frame, sides: int) -> Callable[..., Mass]:
        n = part.body.dim
        line = part.body._view(frame)
        log_unit, unit = unit_ball(part, frame)

        def along(direction: jax.Array, shift: Any = None) -> Mass:
            # Signed powers serve both rays at once; XLA is slow on a last axis of length 2.
            found = line(direction)
            lo, hi = found.rays(1) if sides == 1 else (found.lo, found.hi)
            lo, hi, top, flags = _rescale(lo, hi, found.flags)
            power = jnp.sum(hi * jnp.abs(hi) ** (n - 1) - lo * jnp.abs(lo) ** (n - 1)) / sides
            return Mass.exact(n * top + log_unit, power * unit, flags)

        return along


def unit_ball(part: Part, frame: Frame) -> tuple[jax.Array, jax.Array]:
    """The log volume of the frame's unit ball, and a factor of 1 that carries its derivative."""
    log_unit = log_ball_volume(part.body.dim) + part.log_det(frame)
    fixed = jax.lax.stop_gradient(log_unit)
    return fixed, jnp.exp(log_unit - fixed)


def finite_rays(found: Segments, sides: int) -> tuple[jax.Array, ...]:
    """Near and far ends in units of the farthest, the log of that unit, and the statuses."""
    return _rescale(*found.rays(sides), found.flags)


def _rescale(lo: jax.Array, hi: jax.Array, flags: jax.Array) -> tuple[jax.Array, ...]:
    flags |= flag(jnp.any(jnp.isinf(lo) | jnp.isinf(hi)), Status.UNBOUNDED)
    lo, hi = (jnp.where(jnp.isinf(lo) | jnp.isinf(hi), 0, end) for end in (lo, hi))
    top = jax.lax.stop_gradient(jnp.maximum(-lo, hi).max())
    unit = jnp.where(top == 0, 1, top)
    return lo / unit, hi / unit, jnp.log(top), flags
