"""The interface between annealing and a Markov chain."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, Node, PyTree
from nsmc_jax._core.random import StepNoise
from nsmc_jax._engine.interface import NO, NO_FLAGS
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, PartPilot
from nsmc_jax._methods.n_sphere import Rays

Pair = tuple[jax.Array, jax.Array]


class RayTarget(NamedTuple):
    """What is measured, and the frame of the rays that measure it."""

    part: Part
    measure: Measure
    frame: Frame


class Walk(Node):
    """A Markov chain that leaves invariant a distribution proportional to the particles' mass.

    That distribution changes as `progress` rises from 0, where `begin` draws it exactly, to 1.
    """

    statuses: Array = NO_FLAGS  # statuses that show the walk to be of no use
    is_crowded: Array = NO  # whether there were too many modes to start from
    spare_stages = 0  # how many stages a run may add to those it needs, because they are cheap

    def begin(self, key: jax.Array, dim: int, count: int) -> PyTree:
        """Draw the first points."""
        raise NotImplementedError

    def advance(
        self, target: RayTarget, points: PyTree, progress: Array, following: Array, first: Array
    ) -> tuple[PyTree, jax.Array, jax.Array]:
        """The particles, their log masses, and their log weights' increments up to `following`.

        A particle is a point, together with whatever its mass is computed from. `first` marks the
        first stage.
        """
        raise NotImplementedError

    def move(
        self, target: RayTarget, particles: PyTree, progress: Array, noise: StepNoise, stage: Array
    ) -> tuple[PyTree, jax.Array]:
        """The points after one stage of moves, and the acceptance rate."""
        raise NotImplementedError

    def finish(
        self, target: RayTarget, positions: jax.Array, log_masses: jax.Array, key: jax.Array
    ) -> tuple[Rays, PyTree]:
        """Make rays from snapshots of the particles' first field, and of their log masses.

        The rays' log weights add to the particles' own. Also returns statistics for `adapt`.
        """
        raise NotImplementedError

    def evaluations(self, part: Part) -> Array | int:
        """The calls of the user's functions for a particle in a stage. Their total is limited.

        A walk through a volume gives 0, because its stages rightly grow with the dimension.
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

    def kept(self) -> Self:
        """Without whatever it holds of the problem."""
        return self

    def resumed(
        self, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot, frame: Frame
    ) -> tuple["Walk", Frame]:
        """A walk that was `kept`, and its frame, for a problem that may have changed."""
        return self, part.shape.frame_from(part_pilot.frame.origin, frame)


WalkFit = tuple[Walk, Frame, jax.Array]  # a walk, its rays' frame, and a number of stages
WalkFactory = Callable[[jax.Array, Part, Measure, PartPilot], WalkFit]
