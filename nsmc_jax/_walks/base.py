"""What annealing needs from a way of moving particles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Node, namespace
from nsmc_jax._core.random import Steps
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, Survey

_ACCEPTED = 0.45  # the share of Metropolis moves that step sizes aim at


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
    `fit`, `measure`, `log_mass` and `move` have no default.
    """

    @classmethod
    def fit(cls, part: Part, survey: Survey) -> tuple["Walk", Frame]:
        """A first walk, and the frame that it works in."""
        raise NotImplementedError

    def grazes(self, part: Part) -> bool:
        """Whether uniform rays may miss the mass, or graze it."""
        return part.shape.geometry == "general"

    def begin(self, directions: jax.Array) -> jax.Array:
        """Points on the given unit directions, which are rows."""
        return directions

    def directions(self, points: jax.Array) -> jax.Array:
        """The inverse of `begin`."""
        return points / jnp.linalg.norm(points, axis=-1, keepdims=True)

    def measure(self, scene: Scene, points: jax.Array) -> Particles:
        raise NotImplementedError

    def log_mass(self, scene: Scene, particles: Particles, power: jax.Array) -> jax.Array:
        raise NotImplementedError

    def move(self, scene: Scene, particles: Particles, power: Any, steps: Steps, stage: Any) -> Any:
        """The points after one stage of moves, and the share that was accepted."""
        raise NotImplementedError

    def observe(self, directions: jax.Array, log_masses: jax.Array) -> Any:
        """Statistics for `adapt`, of final particles whose first axis is their snapshots."""
        return ()

    def adapt(self, part: Part, frame: Frame, accepted: Any, observed: Any) -> tuple[Any, ...]:
        """A better walk and frame, and whether they changed enough to need another trial.

        On the host the arrays are NumPy's.
        """
        return self, frame, np.False_


Fit = Callable[[Part, Survey], tuple[Walk, Frame]]


def slice_growth(uniform: jax.Array, exponent: jax.Array) -> jax.Array:
    """Slicing the density |x|^-exponent at a random height leaves a ball: how far |x|² may grow."""
    return jnp.exp(jnp.minimum(jnp.log(uniform) * (-2 / jnp.maximum(exponent, 1e-6)), 25)) - 1


def rescale_step(step: Any, accepted: Any) -> tuple[Any, Any]:
    """A better step size, and whether the last was far off."""
    xp = namespace(accepted)
    share = xp.clip(accepted, 0.02, 0.98)
    factor = share / (1 - share) * (1 - _ACCEPTED) / _ACCEPTED
    return step * factor, xp.abs(xp.log(factor)) > 1
