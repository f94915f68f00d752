"""Walks on directions s, whose density is proportional to R(s) ** power as `power` rises to n."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, PyTree
from nsmc_jax._core.means import weighted_moments
from nsmc_jax._core.random import draw_directions
from nsmc_jax._measures.base import PartPilot
from nsmc_jax._methods.annealed.walks.base import RayTarget, Walk
from nsmc_jax._methods.n_sphere import Rays

_FEWEST_STAGES, _VARIANCE_PER_STAGE = 12, 6  # a first trial is short, for it is thrown away
_LEAST_POWER = 0.5  # a radius is U^(1 / power), which would underflow at a lower power
_LARGEST_LOG_GROWTH = 25  # a slice this wide holds the whole chord, and its square stays finite


class Walkers(NamedTuple):
    """Points in the walk's own form, and whatever it measured along their rays."""

    points: jax.Array
    measured: PyTree


class DirectionWalk(Walk):
    """A subclass provides `fit`, `measure`, `log_mass` and `move`."""

    def measure(self, target: RayTarget, points: jax.Array) -> Walkers:
        raise NotImplementedError

    def log_mass(self, target: RayTarget, particles: Walkers, progress: Array) -> jax.Array:
        raise NotImplementedError

    def place(self, directions: jax.Array) -> jax.Array:
        """Points on the given unit directions, which are rows."""
        return directions

    def directions(self, points: jax.Array) -> jax.Array:
        """The inverse of `place`."""
        return points / jnp.linalg.norm(points, axis=-1, keepdims=True)

    def observe(self, directions: jax.Array, log_masses: jax.Array) -> PyTree:
        return ()

    def begin(self, key: jax.Array, dim: int, count: int) -> jax.Array:
        return self.place(draw_directions(key, dim, count))

    def advance(
        self, target: RayTarget, points: jax.Array, progress: Array, following: Array, first: Array
    ) -> tuple[Walkers, jax.Array, jax.Array]:
        particles = self.measure(target, points)
        mass = jnp.where(first, 0, self.log_mass(target, particles, progress))
        return particles, mass, self.log_mass(target, particles, following) - mass

    def finish(
        self, target: RayTarget, positions: jax.Array, log_masses: jax.Array, key: jax.Array
    ) -> tuple[Rays, PyTree]:
        directions = jax.vmap(self.directions)(positions)
        # Only the forward ray of each line counts, which is half of its mass.
        logs = math.log(2) - log_masses
        return Rays(directions, logs, (0.0, jnp.inf)), self.observe(directions, log_masses)

    def grazes(self, part: Part) -> bool:
        return part.shape.geometry == "general"


def power_at(target: RayTarget, progress: Array) -> jax.Array:
    return jnp.maximum(progress * target.part.shape.dim, _LEAST_POWER)


def first_stages(part: Part, part_pilot: PartPilot) -> jax.Array:
    """A guess for the first trial run, which then measures what is needed."""
    _, variance = weighted_moments(part_pilot.log_masses[None], jnp.isfinite(part_pilot.log_masses))
    wanted = jnp.nan_to_num(variance[0, 0] / _VARIANCE_PER_STAGE)
    return jnp.clip(wanted, _FEWEST_STAGES, _FEWEST_STAGES + part.shape.dim / 2)


def slice_growth(uniform: jax.Array, exponent: jax.Array) -> jax.Array:
    """Slice sampling of the density |x|^-exponent: the fraction by which |x|² may grow."""
    log_growth = jnp.log(uniform) * (-2 / jnp.maximum(exponent, 1e-6))  # the last exponent is 0
    return jnp.exp(jnp.minimum(log_growth, _LARGEST_LOG_GROWTH)) - 1
