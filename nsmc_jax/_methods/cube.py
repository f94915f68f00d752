"""Sobol sets in the unit cube, for a measure that takes such points in place of directions."""

import dataclasses

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import power_of_two
from nsmc_jax._core.cpu import by_device
from nsmc_jax._core.random import subkey, to_uniform
from nsmc_jax._core.sobol import sobol
from nsmc_jax._measures.base import Measure
from nsmc_jax._methods.base import Effort, Layout, Method, Rays, Tuning

_SETS = 32  # in a block: enough for an error bar, and no more, for large sets gain the most
_EASED_DIMS = 3


@dataclasses.dataclass(frozen=True)
class Cube(Method):
    effort = Effort(2**15, 2**22, 2**26)

    def layout(self, part: Part, num_samples: int | None) -> Layout:
        most = min(by_device(4096, 2**14), by_device(2**17, 2**22) / part.shape.dim)
        lines = power_of_two(min((num_samples or 2**30) / _SETS, most), 1, 2**14)
        return Layout(_SETS, lines, lines)

    def rays(
        self, key: jax.Array, part: Part, measure: Measure, tuning: Tuning, layout: Layout
    ) -> Rays:
        n, log_weights = part.shape.dim, 0.0
        # A digital shift keeps a set's structure, and a jitter within its cells averages out what
        # the shift's last bits would add to all points alike.
        shifts = jax.random.bits(subkey(key, 0), (n, 1, layout.units), jnp.uint32)
        jitter = jax.random.bits(subkey(key, 2), (n, layout.lines), jnp.uint32) // layout.lines
        u = to_uniform((sobol(n, layout.lines) ^ jitter)[..., None] ^ shifts)
        if n <= _EASED_DIMS:
            # Easing into the faces hides the quantiles' poles. The last coordinate is not used.
            log_weights = jnp.log(6 * u[:-1] * (1 - u[:-1])).sum(axis=0)  # type: ignore[assignment]
            u = jnp.clip(u * u * (3 - 2 * u), 2.0**-48, 1 - 2.0**-24)
        return Rays(jnp.moveaxis(u, 0, -1), log_weights)
