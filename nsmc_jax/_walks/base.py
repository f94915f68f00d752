"""What annealing needs from a way of moving particles."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Node
from nsmc_jax._core.random import StepNoise
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, Survey
from nsmc_jax._status import bits


class Scene(NamedTuple):
    part: Part
    measure: Measure
    frame: Frame


class Ending(NamedTuple):
    """Final particles as lines, by snapshots and particles; see `Rays`."""

    directions: jax.Array
    log_weights: jax.Array  # to add to the particles' own
    window: tuple[Any, Any]
    observed: Any = ()  # statistics for `adapt`


class Walk(Node):
    """Moves particles so that their law stays proportional to their mass.

    That law changes as `progress` rises from 0, where `begin` draws it exactly, to 1.
    """

    faults: Any = bits()  # statuses that show the walk to be of no use
    spare_stages = 0  # how many more than it needs a run may take, for they cost little

    def begin(self, key: jax.Array, dim: int, count: int) -> Any:
        """The first points."""
        raise NotImplementedError

    def advance(self, scene: Scene, points: Any, progress: Any, following: Any, first: Any) -> Any:
        """Particles, their log masses, and what their log weights gain as the law goes on.

        A particle is a point with whatever its mass follows from. `first` marks the first stage.
        """
        raise NotImplementedError

    def move(
        self, scene: Scene, particles: Any, progress: Any, steps: StepNoise, stage: Any
    ) -> Any:
        """The points after one stage of moves, and the share that was accepted."""
        raise NotImplementedError

    def finish(self, scene: Scene, places: jax.Array, log_masses: jax.Array, key: Any) -> Ending:
        """From snapshots of the particles' first field, and of their log masses."""
        raise NotImplementedError

    def grazes(self, part: Part) -> bool:
        """Whether the first particles may miss the mass, or graze it."""
        return False

    def adapt(self, part: Part, frame: Frame, accepted: Any, observed: Any) -> tuple[Any, ...]:
        """A better walk and frame, and whether they changed enough to need another trial.

        On the host the arrays are NumPy's.
        """
        return self, frame, np.False_


# From a key's key: a first walk, the frame of its rays, and a first number of stages.
Fit = Callable[[Any, Part, Measure, Survey], tuple[Walk, Frame, Any]]
