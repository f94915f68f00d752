"""Walks on directions, whose law is proportional to R(s) ** power as `power` rises to n."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, PyTree, namespace
from nsmc_jax._core.means import weighted_moments
from nsmc_jax._core.random import draw_directions
from nsmc_jax._measures.base import PartPilot
from nsmc_jax._methods.annealed.walks.base import Ending, Scene, Walk

_ACCEPTED = 0.45  # the share of Metropolis moves that step sizes aim at
_LEAST_SHARE = 0.02  # of moves accepted or refused, which bounds one change of the step size
_FEWEST_STAGES, _VARIANCE_PER_STAGE = 12, 6  # a first trial is short, for it is thrown away
_LEAST_POWER = 0.5  # radii go with U^(1 / power), and would underflow at less
_LARGEST_LOG_GROWTH = 25  # a slice this wide holds the whole chord, and its square stays finite


class Particles(NamedTuple):
    """Points in the walk's own form, and whatever it measured along their rays."""

    points: jax.Array
    measured: PyTree


class DirectionWalk(Walk):
    """A subclass provides `fit`, `measure`, `log_mass` and `move`."""

    def measure(self, scene: Scene, points: jax.Array) -> Particles:
        raise NotImplementedError

    def log_mass(self, scene: Scene, particles: Particles, progress: jax.Array) -> jax.Array:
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
        self,
        scene: Scene,
        points: jax.Array,
        progress: jax.Array,
        following: jax.Array,
        first: jax.Array,
    ) -> tuple[Particles, jax.Array, jax.Array]:
        particles = self.measure(scene, points)
        mass = jnp.where(first, 0, self.log_mass(scene, particles, progress))
        return particles, mass, self.log_mass(scene, particles, following) - mass

    def finish(
        self, scene: Scene, places: jax.Array, log_masses: jax.Array, key: jax.Array
    ) -> Ending:
        directions = jax.vmap(self.directions)(places)
        # Only the forward ray of each line counts, which is half of its mass.
        logs = math.log(2) - log_masses
        return Ending(directions, logs, (0.0, jnp.inf), self.observe(directions, log_masses))

    def grazes(self, part: Part) -> bool:
        return part.shape.geometry == "general"


def power_at(scene: Scene, progress: jax.Array) -> jax.Array:
    return jnp.maximum(progress * scene.part.shape.dim, _LEAST_POWER)


def first_stages(part: Part, part_pilot: PartPilot) -> jax.Array:
    """A guess for the first trial run, which then measures what is needed."""
    _, variance = weighted_moments(part_pilot.logs[None], jnp.isfinite(part_pilot.logs))
    wanted = jnp.nan_to_num(variance[0, 0] / _VARIANCE_PER_STAGE)
    return jnp.clip(wanted, _FEWEST_STAGES, _FEWEST_STAGES + part.shape.dim / 2)


def slice_growth(uniform: jax.Array, exponent: jax.Array) -> jax.Array:
    """Slicing the density |x|^-exponent at a random height leaves a ball: how far |x|² may grow."""
    log_growth = jnp.log(uniform) * (-2 / jnp.maximum(exponent, 1e-6))  # which ends at 0
    return jnp.exp(jnp.minimum(log_growth, _LARGEST_LOG_GROWTH)) - 1


def rescale_step(step: Array, accepted: Array) -> tuple[Array, Array]:
    """A better step size, and whether the last was far off."""
    xp = namespace(accepted)
    share = xp.clip(accepted, _LEAST_SHARE, 1 - _LEAST_SHARE)
    factor = share / (1 - share) * (1 - _ACCEPTED) / _ACCEPTED
    return step * factor, xp.abs(xp.log(factor)) > 1
