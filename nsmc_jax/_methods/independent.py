"""The paper's estimator: V = vₙ · mean(Rⁿ) over uniform directions."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import on_cpu, power_of_two
from nsmc_jax._core.random import Table, draw_directions, to_directions
from nsmc_jax._measures.base import Measure, Part
from nsmc_jax._methods.base import Layout, Method, Rays, Tuning

_SOBOL_DIMS = 6
_FEWEST_LINES, _MOST_LINES = 128, 256  # smaller sets gain nothing


@dataclasses.dataclass(frozen=True, kw_only=True)
class Independent(Method):
    """Uniform directions in antipodal pairs, each of which counts as two samples.

    With `sobol`, they come in randomly shifted Sobol sets, and the error is taken over the sets.
    That is the default in up to 6 dimensions and from 16,384 samples, where it pays.
    """

    sobol: bool | None = None

    _sides = 2
    _first, _default_cap, _cap = 2**15, 2**22, 2**26

    def _rays(
        self, key: jax.Array, part: Part, measure: Measure, tuning: Tuning, layout: Layout
    ) -> Rays:
        n = part.body.dim
        if layout.lines == 1:
            directions = draw_directions(key, n, layout.units)
        else:
            shifts = Table.draw(key, n, layout.units).bits()[:, None, :]
            directions = to_directions((_sobol(n, layout.lines)[..., None] + shifts).reshape(n, -1))
        shape = (layout.lines, layout.units)
        return Rays(directions.T.reshape(*shape, n), jnp.zeros(shape))

    def _layout(self, part: Part, num_samples: int | None) -> Layout:
        wanted = (num_samples or self._cap) / 2
        # At least 64 units are kept, for the error bar.
        lines = power_of_two(wanted / 64, 1, _MOST_LINES)
        pays = part.body.dim <= _SOBOL_DIMS and lines >= _FEWEST_LINES
        lines = lines if (pays if self.sobol is None else self.sobol) else 1
        fits = power_of_two(2**17 / part.body.dim, 512, 2048) if on_cpu() else 2**17
        return Layout(power_of_two(min(2 * wanted - 1, fits) / lines, 64, 2**17), lines, 2 * lines)


@functools.cache
def _sobol(dim: int, count: int) -> np.ndarray:
    from scipy.stats import qmc

    return (qmc.Sobol(dim, scramble=False).random(count).T * 2.0**32).astype(np.uint32)
