"""Walks on directions, whose law is proportional to R(s) ** power as `power` rises to n."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import namespace
from nsmc_jax._core.random import draw_directions
from nsmc_jax._measures.base import Survey
from nsmc_jax._walks.base import Ending, Scene, Walk

_ACCEPTED = 0.45  # the share of Metropolis moves that step sizes aim at


class Particles(NamedTuple):
    """Points in the walk's own form, and whatever it measured along their rays."""

    points: jax.Array
    measured: Any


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

    def observe(self, directions: jax.Array, log_masses: jax.Array) -> Any:
        return ()

    def begin(self, key: jax.Array, dim: int, count: int) -> jax.Array:
        return self.place(draw_directions(key, dim, count))

    def advance(self, scene: Scene, points: Any, progress: Any, following: Any, first: Any) -> Any:
        particles = self.measure(scene, points)
        mass = jnp.where(first, 0, self.log_mass(scene, particles, progress))
        return particles, mass, self.log_mass(scene, particles, following) - mass

    def finish(self, scene: Scene, places: jax.Array, log_masses: jax.Array, key: Any) -> Ending:
        directions = jax.vmap(self.directions)(places)
        # Only the forward ray of each line counts, which is half of its mass.
        logs = math.log(2) - log_masses
        return Ending(directions, logs, (0.0, jnp.inf), self.observe(directions, log_masses))

    def grazes(self, part: Part) -> bool:
        return part.shape.geometry == "general"


def power_at(scene: Scene, progress: Any) -> jax.Array:
    """Radii go with U^(1 / power), and would underflow at less than 1/2."""
    return jnp.maximum(progress * scene.part.shape.dim, 0.5)


def first_stages(part: Part, survey: Survey) -> jax.Array:
    variance = jnp.var(survey.logs, where=jnp.isfinite(survey.logs))
    return jnp.clip(jnp.nan_to_num(variance / 6), 12, 12 + part.shape.dim / 2)


def slice_growth(uniform: jax.Array, exponent: jax.Array) -> jax.Array:
    """Slicing the density |x|^-exponent at a random height leaves a ball: how far |x|² may grow."""
    return jnp.exp(jnp.minimum(jnp.log(uniform) * (-2 / jnp.maximum(exponent, 1e-6)), 25)) - 1


def rescale_step(step: Any, accepted: Any) -> tuple[Any, Any]:
    """A better step size, and whether the last was far off."""
    xp = namespace(accepted)
    share = xp.clip(accepted, 0.02, 0.98)
    factor = share / (1 - share) * (1 - _ACCEPTED) / _ACCEPTED
    return step * factor, xp.abs(xp.log(factor)) > 1
