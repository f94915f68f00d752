"""The walk for a measure that is not a volume: Metropolis steps on the sphere of directions."""

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, PyTree, namespace
from nsmc_jax._core.random import StepNoise, to_directions, to_normal
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Line, Measure, PartPilot
from nsmc_jax._methods.annealed.walks.base import RayTarget, WalkFit
from nsmc_jax._methods.annealed.walks.directions import (
    DirectionWalk,
    Walkers,
    first_stages,
    rescale_step,
)

_MOVES = 8  # at each stage
_FIRST_STEP, _LONGEST_STEP = 0.3, 2  # the longest is the sphere's diameter
_JITTER = 16  # each step's length is log-uniform over a range with this ratio


class SphereWalk(DirectionWalk):
    """Here a ray's mass is the measure's own, to the power `progress`."""

    def __init__(self, step: jax.Array) -> None:
        self.step = step

    @classmethod
    def fit(cls, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot) -> WalkFit:
        frame = Frame(jnp.zeros(part.shape.dim))
        return cls(jnp.full((), _FIRST_STEP)), frame, first_stages(part, part_pilot)

    def evaluations(self, part: Part) -> int:
        return _MOVES * part.shape.traits.line_cost

    def grazes(self, part: Part) -> bool:
        return True

    def measure(self, target: RayTarget, points: jax.Array) -> Walkers:
        along = target.measure.bind(target.part, target.frame)
        mass = jax.vmap(lambda direction: along(Line(direction, (0.0, jnp.inf))))(points)
        return Walkers(points, (mass.scale + jnp.log(mass.value))[:, 0])

    def log_mass(self, target: RayTarget, particles: Walkers, progress: jax.Array) -> jax.Array:
        return particles.measured * progress

    def move(
        self,
        target: RayTarget,
        particles: Walkers,
        progress: jax.Array,
        noise: StepNoise,
        stage: Array,
    ) -> tuple[jax.Array, jax.Array]:
        def step(old: Walkers, number: jax.Array) -> tuple[Walkers, jax.Array]:
            uniform = noise.uniform(stage * _MOVES + number, target.part.shape.dim + 2)
            length = self.step * _JITTER ** (uniform[0] - 0.5)
            moved = old.points + length[:, None] * to_directions(to_normal(uniform[2:]))
            new = self.measure(target, self.directions(moved))
            odds = self.log_mass(target, new, progress) - self.log_mass(target, old, progress)
            alive = old.measured > -jnp.inf
            accept = alive & (jnp.log(uniform[1]) < odds)
            points = jnp.where(accept[:, None], new.points, old.points)
            kept = Walkers(points, jnp.where(accept, new.measured, old.measured))
            return kept, accept.sum() / jnp.maximum(alive.sum(), 1.0)

        particles, accepted = jax.lax.scan(step, particles, jnp.arange(_MOVES))
        return particles.points, accepted.mean()

    def adapt(
        self, part: Part, frame: Frame, accepted: Array, observed: PyTree
    ) -> tuple["SphereWalk", Frame, Array]:
        step, far_off = rescale_step(self.step, accepted)
        walk = self.replace(step=namespace(step).minimum(step, _LONGEST_STEP))
        return walk, frame, far_off & (step < _LONGEST_STEP)
