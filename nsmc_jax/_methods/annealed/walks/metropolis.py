"""Two Metropolis walks: among the points of a body, and on the sphere of directions."""

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, PyTree, namespace, select
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import StepNoise, to_directions, to_normal
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.rounding.ellipsoids import of_eigenvalues, outer_means, shrunk_mean
from nsmc_jax._measures.base import Line, Measure, PartPilot
from nsmc_jax._measures.volume import rescale
from nsmc_jax._methods.annealed.walks.base import Pair, RayTarget, Walk, WalkFit
from nsmc_jax._methods.annealed.walks.directions import (
    DirectionWalk,
    Walkers,
    first_stages,
    power_at,
    slice_growth,
)

_TARGET_ACCEPTANCE = 0.45  # the acceptance rate that Metropolis step sizes aim at
_LEAST_SHARE = 0.02  # the rate is kept this far from 0 and 1, which limits a change of step size

# Finding an extent costs tens of membership tests, so a stage makes at least as many moves.
_LEAST_MOVES = 48
_LENGTH_RANGE = 16  # steps whose lengths spread so far suit narrow and wide parts of a body alike
_LEAST_VARIANCE = 0.05  # of an axis, relative to the mean, so that noise cannot flatten the frame

_MOVES = 8  # at each stage of a `SphereWalk`
_FIRST_STEP, _LONGEST_STEP = 0.3, 2  # the longest is the sphere's diameter
_JITTER = 16  # each step's length is log-uniform over a range with this ratio


class PointWalk(DirectionWalk):
    """For any body: steps along the frame's axes, which need only membership tests."""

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

    def log_mass(self, target: RayTarget, particles: Walkers, progress: Array) -> jax.Array:
        (near, far, top), power = particles.measured, power_at(target, progress)
        return power * top + jnp.log(jnp.sum(far**power - near**power, axis=1))

    def move(
        self, target: RayTarget, particles: Walkers, progress: Array, noise: StepNoise, stage: Array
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
        step, far_off = _rescale_step(self.step, accepted)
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


class SphereWalk(DirectionWalk):
    """For a measure that is not a volume. A ray's mass is its own, to the power `progress`."""

    def __init__(self, step: jax.Array) -> None:
        self.step = step

    @classmethod
    def fit(cls, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot) -> WalkFit:
        frame = Frame(jnp.zeros(part.shape.dim))
        return cls(jnp.full((), _FIRST_STEP)), frame, first_stages(part, part_pilot)

    def resumed(
        self, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot, frame: Frame
    ) -> tuple[Walk, Frame]:
        return self, Frame(jnp.zeros(part.shape.dim))

    def evaluations(self, part: Part) -> int:
        return _MOVES * part.shape.traits.line_cost

    def grazes(self, part: Part) -> bool:
        return True

    def measure(self, target: RayTarget, points: jax.Array) -> Walkers:
        along = target.measure.bind(target.part, target.frame)
        mass = jax.vmap(lambda direction: along(Line(direction, (0.0, jnp.inf))))(points)
        return Walkers(points, (mass.scale + jnp.log(mass.value))[:, 0])

    def log_mass(self, target: RayTarget, particles: Walkers, progress: Array) -> jax.Array:
        return particles.measured * progress

    def move(
        self, target: RayTarget, particles: Walkers, progress: Array, noise: StepNoise, stage: Array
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
        step, far_off = _rescale_step(self.step, accepted)
        walk = self.replace(step=namespace(step).minimum(step, _LONGEST_STEP))
        return walk, frame, far_off & (step < _LONGEST_STEP)


def _rescale_step(step: Array, accepted: Array) -> tuple[Array, Array]:
    """A better step size, and whether the last one was far from it."""
    xp = namespace(accepted)
    share = xp.clip(accepted, _LEAST_SHARE, 1 - _LEAST_SHARE)
    factor = share / (1 - share) * (1 - _TARGET_ACCEPTANCE) / _TARGET_ACCEPTANCE
    return step * factor, xp.abs(xp.log(factor)) > 1
