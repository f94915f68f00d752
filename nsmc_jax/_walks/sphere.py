"""The walk for a measure that is not a volume: Metropolis steps on the sphere of directions."""

from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Part
from nsmc_jax._walks.base import Particles, Scene, Walk, rescale_step

_MOVES = 8


class SphereWalk(Walk):
    """Here mass(s, power) is the measure's own mass to the power `power / n`."""

    def __init__(self, step: jax.Array) -> None:
        self.step = step

    def begin(self, scene: Scene, directions: jax.Array) -> Particles:
        mass = jax.vmap(scene.measure.bind(scene.part, scene.frame, 1))(directions)
        return Particles(directions, (mass.scale + jnp.log(mass.value))[:, 0])

    def log_mass(self, scene: Scene, particles: Particles, power: jax.Array) -> jax.Array:
        return particles.measured * (power / scene.part.body.dim)

    def move(
        self, scene: Scene, particles: Particles, power: jax.Array, table: Table
    ) -> tuple[Particles, jax.Array]:
        n = scene.part.body.dim

        def step(number: jax.Array, carry: Any) -> Any:
            old, accepted = carry
            page = table.page(number)
            uniform = page.uniform()
            length = self.step * 16 ** (uniform[n] - 0.5)
            moved = old.points + length[:, None] * page.head(n).directions()
            new = self.begin(scene, self.directions(moved))
            odds = self.log_mass(scene, new, power) - self.log_mass(scene, old, power)
            alive = old.measured > -jnp.inf
            accept = alive & (jnp.log(uniform[n + 1]) < odds)
            points = jnp.where(accept[:, None], new.points, old.points)
            kept = Particles(points, jnp.where(accept, new.measured, old.measured))
            return kept, accepted + accept.sum() / jnp.maximum(alive.sum(), 1) / _MOVES

        return jax.lax.fori_loop(0, _MOVES, step, (particles, jnp.zeros(())))

    def adapt(
        self, part: Part, frame: Frame, accepted: jax.Array, observed: Any
    ) -> tuple[Walk, Frame, jax.Array]:
        step, far_off = rescale_step(self.step, accepted)
        return self.replace(step=jnp.minimum(step, 2)), frame, far_off & (step < 2)
