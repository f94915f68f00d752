"""What annealing needs from a way of moving particles."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, Node, PyTree
from nsmc_jax._core.random import StepNoise
from nsmc_jax._engine.interface import NO, NO_FLAGS
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Window
from nsmc_jax._measures.base import Measure, PartPilot


class Scene(NamedTuple):
    part: Part
    measure: Measure
    frame: Frame


class Ending(NamedTuple):
    """Final particles as lines, by snapshots and particles; see `Rays`."""

    directions: jax.Array
    log_weights: jax.Array  # to add to the particles' own
    window: Window
    observed: PyTree = ()  # statistics for `adapt`


class Walk(Node):
    """Moves particles so that their law stays proportional to their mass.

    That law changes as `progress` rises from 0, where `begin` draws it exactly, to 1.
    """

    faults: Array = NO_FLAGS  # statuses that show the walk to be of no use
    spare_stages = 0  # how many more than it needs a run may take, for they cost little

    def begin(self, key: jax.Array, dim: int, count: int) -> PyTree:
        """The first points."""
        raise NotImplementedError

    def advance(
        self,
        scene: Scene,
        points: PyTree,
        progress: jax.Array,
        following: jax.Array,
        first: jax.Array,
    ) -> tuple[PyTree, jax.Array, jax.Array]:
        """Particles, their log masses, and what their log weights gain as the law goes on.

        A particle is a point with whatever its mass follows from. `first` marks the first stage.
        """
        raise NotImplementedError

    def move(
        self,
        scene: Scene,
        particles: PyTree,
        progress: jax.Array,
        steps: StepNoise,
        stage: jax.Array,
    ) -> tuple[PyTree, jax.Array]:
        """The points after one stage of moves, and the share that was accepted."""
        raise NotImplementedError

    def finish(
        self, scene: Scene, places: jax.Array, log_masses: jax.Array, key: jax.Array
    ) -> Ending:
        """From snapshots of the particles' first field, and of their log masses."""
        raise NotImplementedError

    def evaluations(self, part: Part) -> Array | int:
        """Of the caller's functions, for one particle in a stage. Their total in a run is bounded.

        0 is for a walk through a volume, whose stages grow with the dimension by right.
        """
        return 0

    def grazes(self, part: Part) -> bool:
        """Whether the first particles may miss the mass, or graze it."""
        return False

    def adapt(
        self, part: Part, frame: Frame, accepted: Array, observed: PyTree
    ) -> tuple[Self, Frame, Array]:
        """A better walk and frame, and whether they changed enough to need another trial.

        On the host the arrays are NumPy's.
        """
        return self, frame, NO


Fitted = tuple[Walk, Frame, jax.Array]  # a first walk, its rays' frame, and a number of stages
Fit = Callable[[jax.Array, Part, Measure, PartPilot], Fitted]
