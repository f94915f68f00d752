"""What annealing needs from a way of moving particles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Node
from nsmc_jax._core.normals import exponential
from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, Part


class Particles(NamedTuple):
    """Points in the walk's own form, and whatever it measured along their rays."""

    points: jax.Array
    measured: Any


class Scene(NamedTuple):
    part: Part
    measure: Measure
    frame: Frame


class Walk(Node):
    """Moves directions so that their law stays proportional to mass(s, power).

    For a body with one extent R(s), mass(s, power) = R(s) ** power, and `power` rises to n.
    """

    def begin(self, scene: Scene, directions: jax.Array) -> Particles:
        """Particles on the given unit directions, which are rows."""
        raise NotImplementedError

    def log_mass(self, scene: Scene, particles: Particles, power: jax.Array) -> jax.Array:
        raise NotImplementedError

    def move(
        self, scene: Scene, particles: Particles, power: jax.Array, table: Table
    ) -> tuple[Particles, jax.Array]:
        """One stage of moves, and the share that was accepted. `table` has dim + 3 rows."""
        raise NotImplementedError

    def directions(self, points: jax.Array) -> jax.Array:
        """Unit directions in the frame, as rows."""
        return points / jnp.linalg.norm(points, axis=-1, keepdims=True)

    def observe(self, scene: Scene, points: jax.Array) -> Any:
        """Statistics of final points, of shape (snapshots, ...), for `adapt`."""
        return ()

    def adapt(
        self, part: Part, frame: Frame, accepted: jax.Array, observed: Any
    ) -> tuple["Walk", Frame, jax.Array]:
        """A better walk and frame, and whether they changed enough to need another trial."""
        return self, frame, jnp.bool_(False)


def slice_growth(uniform: jax.Array, exponent: jax.Array) -> jax.Array:
    """Slicing the density |x|^-exponent at a random height leaves a ball: how far |x|² may grow."""
    return jnp.exp(jnp.minimum(exponential(uniform) * (2 / jnp.maximum(exponent, 1e-6)), 25)) - 1


def rescale_step(step: jax.Array, accepted: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A step size that would be accepted about 45% of the time, and whether that is far off."""
    odds = jnp.clip(accepted, 0.02, 0.98)
    factor = odds / (1 - odds) * (0.55 / 0.45)
    return step * factor, jnp.abs(jnp.log(factor)) > 1
