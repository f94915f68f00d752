"""The walk for any body: Metropolis steps along the frame's axes, which need only membership."""

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, namespace, select
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import StepNoise
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.rounding.ellipsoids import of_eigenvalues, outer_means, shrunk_mean
from nsmc_jax._measures.base import Measure, PartPilot
from nsmc_jax._measures.powers import rescale
from nsmc_jax._methods.annealed.walks.base import RayTarget, WalkFit
from nsmc_jax._methods.annealed.walks.directions import (
    DirectionWalk,
    Walkers,
    first_stages,
    power_at,
    rescale_step,
    slice_growth,
)

# Finding an extent costs tens of membership tests, so a stage makes at least as many moves.
_LEAST_MOVES = 48
_LENGTH_RANGE = 16  # steps whose lengths spread so far suit narrow and wide parts of a body alike
_LEAST_VARIANCE = 0.05  # of an axis, relative to the mean, so that noise cannot flatten the frame

Pair = tuple[jax.Array, jax.Array]


class PointWalk(DirectionWalk):
    def __init__(self, step: jax.Array) -> None:
        self.step = step

    @classmethod
    def fit(cls, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot) -> WalkFit:
        frame, logs, n = part_pilot.frame, part_pilot.log_masses, part.shape.dim
        log_extent = (weighted_mean(logs, jnp.isfinite(logs)) - part.log_det(frame)) / n
        walk = cls(jnp.exp(log_extent) / n**0.5)
        return walk, Frame(frame.origin, frame.dense()), first_stages(part, part_pilot)

    def measure(self, target: RayTarget, points: jax.Array) -> Walkers:
        return measure_rays(target, self.directions(points))

    def log_mass(self, target: RayTarget, particles: Walkers, progress: jax.Array) -> jax.Array:
        (near, far, top), power = particles.measured, power_at(target, progress)
        return power * top + jnp.log(jnp.sum(far**power - near**power, axis=1))

    def move(
        self,
        target: RayTarget,
        particles: Walkers,
        progress: jax.Array,
        noise: StepNoise,
        stage: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """Points have density |x|^(power - n) in the body: redraw their radius, then sweep."""
        shape, frame, power = target.part.shape, target.frame, power_at(target, progress)
        n, alive = shape.dim, particles.measured[2] > -jnp.inf
        sweeps = -(-_LEAST_MOVES // n)
        uniform = noise.uniform(stage, 2 * sweeps * n + 1)

        def step(point: Pair, inputs: tuple[jax.Array, ...]) -> tuple[Pair, jax.Array]:
            x, square = point
            axis, z, t, growth = inputs
            change = t * (2 * z + t)
            accept = (change <= square * growth) & jax.vmap(shape.inside)(x + t[:, None] * axis)
            t = jnp.where(accept, t, 0)
            return (x + t[:, None] * axis, square + jnp.where(accept, change, 0)), t

        def sweep(state: Pair, uniform: jax.Array) -> tuple[Pair, None]:
            (z, accepted), signed = state, 2 * uniform[0] - 1
            proposals = self.step * jnp.sign(signed) * _LENGTH_RANGE ** (jnp.abs(signed) - 0.5)
            inputs = frame.dense().T, z.T, proposals, slice_growth(uniform[1], n - power)
            _, t = jax.lax.scan(step, (frame.point(z), jnp.sum(z**2, axis=1)), inputs)
            return (z + t.T, accepted + (t != 0)), None

        z = draw_points(particles, power, uniform[0])
        by_sweep = uniform[1:].reshape(sweeps, 2, n, -1)
        (z, accepted), _ = jax.lax.scan(sweep, (z, jnp.zeros(z.T.shape)), by_sweep)
        share = weighted_mean(accepted.ravel(), jnp.tile(alive, n)) / sweeps
        return jnp.where(alive[:, None], z, particles.points), jnp.nan_to_num(share)

    def observe(self, directions: jax.Array, log_masses: jax.Array) -> tuple[jax.Array, jax.Array]:
        """First and second moments of the boundary points, for two halves of the particles."""
        n = directions.shape[-1]
        boundary = directions * jnp.exp(log_masses / n)[..., None]
        halves = jnp.swapaxes(boundary, 0, 1).reshape(2, -1, n)
        return halves.mean(axis=1), outer_means(halves)

    def adapt(
        self, part: Part, frame: Frame, accepted: Array, observed: tuple[Array, Array]
    ) -> tuple["PointWalk", Frame, Array]:
        """Also round the frame by the boundary points' moments, and centre it in a convex body."""
        step, far_off = rescale_step(self.step, accepted)
        if part.shape.geometry == "general":
            return self.replace(step=step), frame, far_off
        xp, n, (means, moments) = namespace(observed), part.shape.dim, observed
        origin, shift = frame.origin, xp.zeros(n, moments.dtype)
        if part.shape.geometry == "convex":
            # The centroid of a cone lies at n / (n + 1) of the way to its base.
            shift = shrunk_mean(means) * n / (n + 1)
            origin, moments = frame.point(shift), moments - xp.outer(shift, shift)
        size = xp.trace(moments.mean(axis=0)) / n
        change = xp.nan_to_num(shrunk_mean(moments / size - xp.eye(n)), posinf=0, neginf=0)
        shape = of_eigenvalues(lambda v: xp.maximum(1 + v, _LEAST_VARIANCE) ** 0.5, change)
        rounder = frame.replace(origin=origin, matrix=frame.dense() @ shape)
        # About the variance that the old frame adds to the log weights.
        gain = xp.sum(shift**2) / size + xp.sum(change**2) / 2
        return self.replace(step=step), select(gain > 1, rounder, frame), far_off | (gain > 1)


def measure_rays(target: RayTarget, directions: jax.Array) -> Walkers:
    """The near and far ends of each ray's segments, relative to a scale, and that scale's log."""
    view = target.part.shape.view(target.frame)
    return Walkers(directions, jax.vmap(lambda s: rescale(*view(s).rays(1), 0)[:3])(directions))


def draw_points(particles: Walkers, power: jax.Array | float, uniform: jax.Array) -> jax.Array:
    """A point with density ρ^(power - 1) on the segments of each ray from `measure_rays`."""
    near, far, top = particles.measured
    masses = far**power - near**power
    after = jnp.cumsum(masses, axis=1)
    target = uniform[:, None] * after[:, -1:]
    chosen = jnp.argmax(after >= target, axis=1)[:, None]
    powers = jnp.take_along_axis(near**power + (target - (after - masses)), chosen, axis=1)
    return particles.points * jnp.maximum(powers, 0) ** (1 / power) * jnp.exp(top)[:, None]
