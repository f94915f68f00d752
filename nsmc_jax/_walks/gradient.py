"""The walk for functions: anneal points towards a smooth surrogate, then finish on their rays.

A final point x with weight w has E[w · h(x)] = ∫ h q for the surrogate q. Put a lattice of step d
in ln ρ on its ray, with x on a random one of its nodes, and let m = d · Σ ρⁿ q over them. With M
the true mass on the stretch of the ray that the lattice spans, the mean of w · M / m is then the
true total, whatever q and d. So this is the paper's estimator with weighted directions.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import log_ball_volume, power_of_two, select
from nsmc_jax._core.random import StepNoise, subkey
from nsmc_jax._frame import Frame, scales
from nsmc_jax._measures.base import Survey
from nsmc_jax._status import Status, flag
from nsmc_jax._surrogates.base import Stage, Surrogate
from nsmc_jax._walks.base import Ending, Scene, Walk
from nsmc_jax._walks.hamiltonian import Stride, Swarm, leap
from nsmc_jax._walks.pilot import Path, Pilot, fly
from nsmc_jax._walks.summits import has_lone_summit

_NODES, _SPAN, _WIDEST = 10, 9.0, 2.0  # a lattice spans so many deviations of ln ρ, or this much
_MOST_DENSE = 128  # dimensions up to which a stride may have a full matrix
_PASSES = 4  # of the pilot, each from a start that is fitted to the last


class GradientWalk(Walk):
    def __init__(self, surrogate: Surrogate, path: Path, spacing: jax.Array, faults: Any) -> None:
        self.surrogate, self.path, self.spacing, self.faults = surrogate, path, spacing, faults

    @classmethod
    def fit(
        cls, key: jax.Array, surrogate: Surrogate, survey: Survey, most_leaps: float = 1e3
    ) -> Any:
        """As a `Fit`. To need too many leaps is a fault."""
        n, wanted = len(survey.frame.origin), survey.flags == 0
        dense = surrogate.flows and n <= _MOST_DENSE
        count = 512 if dense and n > 40 else 256 if n <= 512 else 64
        knots = 256 if n * (n if dense else 1) <= 4096 else 128
        stride = Stride(
            jnp.full((), min(0.8, 1.5 * n**-0.25)),
            jnp.eye(n) if dense else jnp.ones(n),
            jnp.ones(()),
        )
        scouts = surrogate.flows * power_of_two(2**14 / n, count // 2, 1024)
        first = jax.random.normal(subkey(key, 0), (n, count + scouts))

        def again(state: tuple[Any, ...]) -> tuple[Any, ...]:
            surrogate, _, _, passes = state
            pilot = fly(subkey(key, passes), surrogate, first, count, stride, knots)
            better, saving = surrogate.refitted(pilot.swarm.y)
            redo = (saving > 0.5 + pilot.path.length**2 / 16) & (passes < _PASSES - 1)
            return select(redo, better, surrogate), pilot, redo, passes + 1

        like = jax.eval_shape(lambda: fly(key, surrogate, first, count, stride, knots))
        start = surrogate, jax.tree.map(jnp.zeros_like, like), wanted, jnp.int32(0)
        pilot: Pilot
        surrogate, pilot, _, _ = jax.lax.while_loop(lambda state: state[2], again, start)

        path, (y, scouted) = pilot.path, jnp.split(pilot.swarm.y, [count], axis=1)
        x = surrogate.point(y)[0]
        frame, (stage, _, _, stride) = surrogate.rays(x), path.knot(path.last)
        offsets = x - frame.origin[:, None]
        slopes = jax.grad(lambda u: _on_ray(surrogate, stage, frame, offsets, u).sum())(0 * x[0])
        # The slopes' spread in ln ρ is the inverse of ln ρ's own.
        deviation = 0.8 / jnp.abs(slopes).mean(where=jnp.isfinite(slopes))
        spacing = jnp.nan_to_num(jnp.minimum(_SPAN * deviation, _WIDEST), nan=1 / n) / _NODES
        lost = (
            (pilot.settled == 0)
            | ~(stride.step * most_leaps > surrogate.trajectory)
            | ~jnp.isfinite(frame.origin).all()
        )
        faults = surrogate.faults(first, y) | flag(lost, Status.NOT_MIXED)
        frame = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 1), frame)
        stages = jnp.where(faults, 1, jnp.clip(2 * path.length**2, path.last + 2, 4096))
        if scouts:
            lone = has_lone_summit(surrogate, stage, stride, scouted)
            faults |= flag(lone & (faults == 0), Status.MISSED_PEAK)
        return cls(surrogate, path, spacing, faults), frame, stages

    def begin(self, key: jax.Array, dim: int, count: int) -> Swarm:
        return Swarm.at(self.surrogate, jax.random.normal(key, (dim, count)))

    def advance(
        self, scene: Scene, points: Swarm, progress: Any, following: Any, first: Any
    ) -> Any:
        (old, flow, *_), (new, to, *_) = self.path.at(progress), self.path.at(following)
        before, gain = old.log_weight(points.terms), jnp.zeros(())
        if self.surrogate.flows:
            y, log_jacobian = flow.carry(points.y, to)
            gain = log_jacobian - jnp.sum((y - points.y) * (y + points.y), axis=0) / 2
            points = Swarm.at(self.surrogate, y)
        return points, before, new.log_weight(points.terms) - before + gain

    def move(
        self, scene: Scene, particles: Swarm, progress: Any, steps: StepNoise, stage: Any
    ) -> Any:
        knot, uniform = self.path.at(progress), steps.uniform(stage, len(particles.y) + 2)
        swarm, moved = leap(self.surrogate, knot.stage, knot.stride, particles, uniform)
        return swarm, jnp.nan_to_num(jnp.nanmean(moved))

    def finish(self, scene: Scene, places: jax.Array, log_masses: jax.Array, key: Any) -> Ending:
        (snapshots, n, count), frame = places.shape, scene.frame
        stage, scale = self.path.knot(self.path.last).stage, scales(frame)[0]
        y = jnp.moveaxis(places, 0, 1).reshape(n, -1)
        offsets = self.surrogate.point(y)[0] - frame.origin[:, None]
        distance = jnp.linalg.norm(offsets, axis=0)
        lowest = -self.spacing * jnp.floor(_NODES * jax.random.uniform(key, distance.shape))

        def at_node(node: jax.Array) -> jax.Array:
            return _on_ray(self.surrogate, stage, frame, offsets, lowest + node * self.spacing)

        lattice = jax.nn.logsumexp(jax.lax.map(at_node, jnp.arange(_NODES)), axis=0)
        log_mass = lattice + n * jnp.log(distance / scale) + jnp.log(self.spacing)
        # A line's mass is that of a uniform one: the whole sphere's, and half of it on each ray.
        log_sphere = log_ball_volume(n) + math.log(n / 2) + frame.log_det()
        logs = self.surrogate.log_offset(n) - log_sphere - log_mass
        ends = (
            distance / scale * jnp.exp(lowest + self.spacing * np.array([[-0.5], [_NODES - 0.5]]))
        )
        sound = jnp.isfinite(logs) & jnp.isfinite(ends).all(axis=0)
        directions = jnp.where(sound, offsets / distance, n**-0.5).T.reshape(snapshots, count, n)
        logs = jnp.where(sound, logs, -jnp.inf).reshape(snapshots, count)
        lo, hi = jnp.where(sound, ends, 0).reshape(2, snapshots, count)
        return Ending(directions, logs, (lo, hi))


def _on_ray(surrogate: Surrogate, stage: Stage, frame: Frame, offsets: Any, u: Any) -> jax.Array:
    """The log of q · ρⁿ, where ρ is e^u times each particle's own and counted in units of that."""
    x = frame.origin[:, None] + offsets * jnp.exp(u)
    logs = len(x) * u + surrogate.log_density(x, stage.stiffness)
    return jnp.where(logs < jnp.inf, logs, -jnp.inf)
