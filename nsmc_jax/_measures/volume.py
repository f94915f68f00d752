"""Volume: the unit ball's, times the n-th power of the extent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._arrays import log_ball_volume
from nsmc_jax._bodies.segments import Segments
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Mass, Measure, Part
from nsmc_jax._status import Status, flag


class Volume(Measure):
    infinite_if_unbounded = True

    def bind(self, part: Part, frame: Frame, sides: int) -> Callable[..., Mass]:
        n = part.body.dim
        line = part.body._view(frame)
        log_unit, unit = unit_ball(part, frame)

        def along(direction: jax.Array, shift: Any = None) -> Mass:
            near, far, top, flags = finite_rays(line(direction), sides)
            power = jnp.sum(far**n - near**n) / sides
            return Mass.exact(n * top + log_unit, power * unit, flags)

        return along


def unit_ball(part: Part, frame: Frame) -> tuple[jax.Array, jax.Array]:
    """The log volume of the frame's unit ball, and a factor of 1 that carries its derivative."""
    log_unit = log_ball_volume(part.body.dim) + part.log_det(frame)
    fixed = jax.lax.stop_gradient(log_unit)
    return fixed, jnp.exp(log_unit - fixed)


def finite_rays(found: Segments, sides: int) -> tuple[jax.Array, ...]:
    """Near and far ends in units of the farthest, the log of that unit, and the statuses."""
    near, far = found.rays(sides)
    flags = found.flags | flag(jnp.any(far == jnp.inf), Status.UNBOUNDED)
    near, far = (jnp.where(far == jnp.inf, 0, end) for end in (near, far))
    top = jax.lax.stop_gradient(far.max())
    unit = jnp.where(top == 0, 1, top)
    return near / unit, far / unit, jnp.log(top), flags
