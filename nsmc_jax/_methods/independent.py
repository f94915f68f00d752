"""Uniform directions: the estimator of Arun I. and Murugesan Venkatapathi, "An algorithm for
estimating volumes and other integrals in n dimensions"."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import log_ball_volume, power_of_two
from nsmc_jax._core.cpu import by_device
from nsmc_jax._core.random import draw_directions, subkey, to_directions, to_normal, to_uniform
from nsmc_jax._core.sobol import sobol
from nsmc_jax._lines.roots import first_exit
from nsmc_jax._measures.base import Measure
from nsmc_jax._measures.quadrature import default_nodes, gauss_rule
from nsmc_jax._methods.base import Effort, Layout, Method, Rays, Tuning

_SOBOL_DIMS = 6
_FEWEST_LINES, _MOST_LINES = 128, 256  # in a Sobol set; smaller ones gain nothing
_FEWEST_UNITS = 64  # for the error bar


def n_sphere(key: jax.Array, level: Callable, n: int, count: int, f: Callable | None = None) -> Any:
    """The volume of `level(x) <= 0`, or the integral of `f` over it, as the paper has it.

    The body is a star about 0, and each of `count` lines gives two rays.

    This is the specification. The engine runs the same steps in blocks, in log space and in a
    frame, and a test holds it to this function's result for the same directions.
    """
    directions = draw_directions(key, n, count)
    directions = jnp.vstack([directions, -directions])
    extents = jax.vmap(lambda s: first_exit(lambda t: level(t * s), interpolate=True))(directions)
    unit_ball = math.exp(log_ball_volume(n))
    if f is None:
        return unit_ball * jnp.mean(extents**n)

    def along_ray(s: jax.Array, extent: jax.Array) -> jax.Array:
        nodes, weights, _ = gauss_rule(default_nodes("legendre", n), exponent=0)
        radii = extent * nodes
        return extent * weights @ (radii ** (n - 1) * jax.vmap(f)(jnp.outer(radii, s)))

    return n * unit_ball * jnp.mean(jax.vmap(along_ray)(directions, extents))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Independent:
    """Uniform directions in antipodal pairs, each of which counts as two samples.

    With `sobol`, they come in randomly shifted Sobol sets, and the error is taken over the sets.
    That is the default in up to 6 dimensions and from 16,384 samples, where it pays.
    """

    sobol: bool | None = None


@dataclasses.dataclass(frozen=True)
class Uniform(Method):
    sobol: bool | None = None

    effort = Effort(2**15, 2**22, 2**26)

    def rays(
        self, key: jax.Array, part: Part, measure: Measure, tuning: Tuning, layout: Layout
    ) -> Rays:
        n = part.shape.dim
        if layout.lines == 1:
            return Rays(draw_directions(subkey(key, 0), n, layout.units)[None])
        shifts = jax.random.bits(subkey(key, 0), (n, 1, layout.units), jnp.uint32)
        normals = to_normal(to_uniform(sobol(n, layout.lines)[..., None] + shifts)).reshape(n, -1)
        return Rays(to_directions(normals).reshape(layout.lines, layout.units, n))

    def layout(self, part: Part, num_samples: int | None) -> Layout:
        n, wanted = part.shape.dim, (num_samples or self.effort.most) / 2
        lines = power_of_two(wanted / _FEWEST_UNITS, 1, _MOST_LINES)
        pays = n <= _SOBOL_DIMS and lines >= _FEWEST_LINES
        lines = lines if (pays if self.sobol is None else self.sobol) else 1
        fits = by_device(power_of_two(2**17 / n, 512, 2048), 2**17)
        most = min(fits, 2 * wanted - 1, by_device(2**22, 2**27) / n)
        return Layout(power_of_two(most / lines, _FEWEST_UNITS, 2**17), lines, 2 * lines)


@dataclasses.dataclass(frozen=True)
class Sparing(Uniform):
    """For dear lines: the least first round that can judge a tail, and the smallest blocks."""

    effort = Effort(2**9, 2**16, 2**24)

    def layout(self, part: Part, num_samples: int | None) -> Layout:
        return Layout(_FEWEST_UNITS, 1, 2)
