"""The walk for any body: Metropolis steps along the frame's axes, which need only membership."""

from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import matmul, select
from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Part
from nsmc_jax._measures.volume import finite_rays
from nsmc_jax._rounding.moments import of_eigenvalues, outer_means, shrunk
from nsmc_jax._walks.base import Particles, Scene, Walk, rescale_step, slice_growth

# Finding an extent costs tens of membership tests, so a stage makes at least as many moves.
_LEAST_MOVES = 48


class PointWalk(Walk):
    def __init__(self, step: jax.Array) -> None:
        self.step = step

    def begin(self, scene: Scene, directions: jax.Array) -> Particles:
        found = jax.vmap(scene.part.body._view(scene.frame))(directions)
        near, far, top, _ = jax.vmap(lambda line: finite_rays(line, 1))(found)
        return Particles(directions, (near, far, top))

    def log_mass(self, scene: Scene, particles: Particles, power: jax.Array) -> jax.Array:
        near, far, top = particles.measured
        return power * top + jnp.log(jnp.sum(far**power - near**power, axis=1))

    def move(
        self, scene: Scene, particles: Particles, power: jax.Array, table: Table
    ) -> tuple[Particles, jax.Array]:
        """Points have density |x|^(power - n) in the body: redraw their radius, then sweep."""
        body, frame = scene.part.body, scene.frame
        n = body.dim
        uniform = table.uniform()
        near, far, top = particles.measured
        alive = top > -jnp.inf
        radius = draw_radii(near, far, power, uniform[n]) * jnp.exp(top)
        z = particles.points * radius[:, None]

        def step(carry: Any, inputs: Any) -> tuple[Any, jax.Array]:
            x, square = carry
            axis, z, t, growth = inputs
            change = t * (2 * z + t)
            accept = (change <= square * growth) & jax.vmap(body.inside)(x + t[:, None] * axis)
            t = jnp.where(accept, t, 0)
            return (x + t[:, None] * axis, square + jnp.where(accept, change, 0)), t

        def sweep(number: jax.Array, carry: Any) -> Any:
            z, accepted = carry
            # Lengths spread over a factor of 16 suit narrow and wide parts of a body alike.
            signed = 2 * table.page(2 * number).uniform()[:n] - 1
            proposals = self.step * jnp.sign(signed) * 16 ** (jnp.abs(signed) - 0.5)
            growth = slice_growth(table.page(2 * number + 1).uniform()[:n], n - power)
            start = (frame.point(z), jnp.sum(z**2, axis=1))
            _, t = jax.lax.scan(step, start, (frame.dense().T, z.T, proposals, growth))
            return z + t.T, accepted + jnp.sum((t != 0) & alive)

        sweeps = -(-_LEAST_MOVES // n)
        z, accepted = jax.lax.fori_loop(0, sweeps, sweep, (z, jnp.zeros(())))
        directions = jnp.where(alive[:, None], self.directions(z), particles.points)
        return self.begin(scene, directions), accepted / (sweeps * n * jnp.maximum(alive.sum(), 1))

    def observe(self, scene: Scene, points: jax.Array) -> Any:
        """First and second moments of the boundary points, for two halves of the particles."""
        n = scene.part.body.dim
        directions = jnp.swapaxes(points, 0, 1).reshape(-1, n)
        top = self.begin(scene, directions).measured[2]
        halves = (directions * jnp.exp(top)[:, None]).reshape(2, -1, n)
        return halves.mean(axis=1), outer_means(halves)

    def adapt(
        self, part: Part, frame: Frame, accepted: jax.Array, observed: Any
    ) -> tuple[Walk, Frame, jax.Array]:
        step, far_off = rescale_step(self.step, accepted)
        if part.body.geometry == "general":
            return self.replace(step=step), frame, far_off
        means, moments = observed
        n = part.body.dim
        # The centroid of a cone lies at n / (n + 1) of the way to its base.
        shift = shrunk(means) * n / (n + 1) * (part.body.geometry == "convex")
        moments -= jnp.outer(shift, shift)
        size = jnp.trace(moments.mean(axis=0)) / n
        change = shrunk(moments / size - jnp.eye(n))
        shape = of_eigenvalues(lambda v: jnp.maximum(1 + v, 0.05) ** 0.5, change)
        rounder = Frame(frame.point(shift), matmul(frame.dense(), shape))
        # About the variance that the old frame adds to the log weights.
        gain = jnp.sum(shift**2) / size + jnp.sum(change**2) / 2
        return self.replace(step=step), select(gain > 1, rounder, frame), far_off | (gain > 1)


def draw_radii(near: jax.Array, far: jax.Array, power: Any, uniform: jax.Array) -> jax.Array:
    """A distance with density ρ^(power - 1) on each row's segments."""
    masses = far**power - near**power
    after = jnp.cumsum(masses, axis=1)
    target = uniform[:, None] * after[:, -1:]
    chosen = jnp.argmax(after >= target, axis=1)[:, None]
    powers = jnp.take_along_axis(near**power + (target - (after - masses)), chosen, axis=1)
    return jnp.maximum(powers[:, 0], 0) ** (1 / power)
