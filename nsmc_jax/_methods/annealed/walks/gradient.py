"""The walk for functions: anneal points towards a smooth surrogate, then finish on their rays.

A final point x with weight w has E[w · h(x)] = ∫ h q for the surrogate q. Put a lattice of step d
in ln ρ on its ray, with x on a random one of its K nodes, and let m = d · Σ ρⁿ q over them. With M
the true mass from the first node to the last, the mean of w · M / m · K / (K − 1) is then the true
total, whatever q and d. So this is the paper's estimator with weighted directions.

The mass stops at the outer nodes, for beyond them it could lie in a lattice that q never reaches.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, log_ball_volume, power_of_two, select
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import StepNoise, draw_normal, draw_uniform, subkey
from nsmc_jax._frame import Frame, scales
from nsmc_jax._measures.base import PartPilot
from nsmc_jax._methods.annealed.surrogates.base import (
    NORMAL_ENTROPY,
    Surrogate,
    Tempering,
    Terms,
    relative_terms,
)
from nsmc_jax._methods.annealed.walks.base import Ending, Fitted, Scene, Walk
from nsmc_jax._methods.annealed.walks.hamiltonian import Leapfrog, Particles, hamiltonian_move
from nsmc_jax._methods.annealed.walks.modes import has_lone_summit
from nsmc_jax._methods.annealed.walks.path import Knot, Path
from nsmc_jax._methods.annealed.walks.pilot import Smc, run_smc
from nsmc_jax._methods.annealed.walks.transport import Transport
from nsmc_jax._status import Status, flag

_NODES, _SPAN, _WIDEST = 10, 9.0, 2.0  # a lattice spans so many deviations of ln ρ, or this much
_MOST_DENSE = 128  # dimensions up to which the preconditioner may be a full matrix
_SCOUT_NUMBERS, _MOST_SCOUTS = 2**14, 1024  # scouts are many where they are small
# The pilot is repeated from a refitted start, at most so often in all, if that saves this much
# variance in the log weights, and this share of what a single stage would have.
_MOST_PILOTS, _WORTH_SAVING, _WORTH_SHARE = 3, 0.5, 1 / 16
# K stages leave a variance of length² / K, so the first trial's K = 2 length² aims at 1/2.
_STAGES_PER_VARIANCE, _MOST_FIRST_STAGES = 2, 4096

_Refitting = tuple[Surrogate, Smc, Array, jax.Array]


class GradientWalk(Walk):
    def __init__(self, surrogate: Surrogate, path: Path, spacing: jax.Array, faults: Array) -> None:
        self.surrogate, self.path, self.spacing, self.faults = surrogate, path, spacing, faults
        self.steps = path.end.leapfrog.steps(surrogate.trajectory)

    @classmethod
    def fit(
        cls, key: jax.Array, surrogate: Surrogate, part_pilot: PartPilot, most_steps: float = 1e3
    ) -> Fitted:
        """As a `Fit`. For a trajectory to need more than `most_steps` is a fault."""
        rows = len(part_pilot.frame.origin) + surrogate.labels
        start, count = _pilot_start(subkey(key, 0), surrogate, rows)
        wanted = part_pilot.flags == 0
        if surrogate.fitted_start:
            surrogate, smc = _refit_start(subkey(key, 1), surrogate, start, count, wanted)
        else:
            smc = run_smc(subkey(key, 1), surrogate, start, count, wanted)

        end, (y, scouts) = smc.path.end, jnp.split(smc.y, [count], axis=1)
        frame, faults = surrogate.inspect(start.y, y)
        stuck = ~(end.leapfrog.step_size * most_steps > surrogate.trajectory)
        failed = (smc.settled == 0) | stuck | ~jnp.isfinite(frame.origin).all()
        faults |= flag(failed, Status.NOT_MIXED)
        stages = _STAGES_PER_VARIANCE * end.length**2
        stages = jnp.where(faults, 1, jnp.clip(stages, smc.path.last + 2, _MOST_FIRST_STAGES))
        if scouts.size:
            lone = has_lone_summit(surrogate, end, scouts)
            faults |= flag(lone & (faults == 0), Status.MISSED_PEAK)
        frame = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 1), frame)
        spacing = _spacing(surrogate, end.tempering, frame, y)
        return cls(surrogate, smc.path, spacing, faults), frame, stages

    def evaluations(self, part: Part) -> Array:
        return self.steps + 1

    def begin(self, key: jax.Array, dim: int, count: int) -> Particles:
        y = draw_normal(key, (dim + self.surrogate.labels, count))
        if self.surrogate.fitted_start:
            return Particles(y, relative_terms(self.surrogate, y))
        # The terms have no weight at first, and `advance` evaluates them after its transport.
        return Particles(y, Terms(jnp.zeros(count), jnp.zeros(count)))

    def advance(
        self, scene: Scene, points: Particles, progress: Array, following: Array, first: Array
    ) -> tuple[Particles, jax.Array, jax.Array]:
        old, new = self.path.at(progress), self.path.at(following)
        before, gain = old.tempering.log_weight(points.terms), jnp.zeros(())
        if old.transport is not None and new.transport is not None:
            y, log_jacobian = old.transport.carry(points.y, new.transport)
            gain = log_jacobian - jnp.sum((y - points.y) * (y + points.y), axis=0) / 2
            points = Particles(y, relative_terms(self.surrogate, y))
        return points, before, new.tempering.log_weight(points.terms) - before + gain

    def move(
        self, scene: Scene, particles: Particles, progress: Array, steps: StepNoise, stage: Array
    ) -> tuple[Particles, jax.Array]:
        knot, uniform = self.path.at(progress), steps.uniform(stage, len(particles.y) + 2)
        moved, _, acceptance = hamiltonian_move(
            self.surrogate, knot.tempering, knot.leapfrog, particles, uniform
        )
        return moved, acceptance

    def finish(
        self, scene: Scene, places: jax.Array, log_masses: jax.Array, key: jax.Array
    ) -> Ending:
        (snapshots, rows, count), frame, n = places.shape, scene.frame, scene.part.shape.dim
        y = jnp.moveaxis(places, 0, 1).reshape(rows, -1)
        offsets = self.surrogate.point(y)[0] - frame.origin[:, None]
        distance = jnp.linalg.norm(offsets, axis=0)
        radius = distance / scales(frame)[0]
        lowest = -self.spacing * jnp.floor(_NODES * draw_uniform(key, distance.shape))

        def add_node(node: jax.Array, total: jax.Array) -> jax.Array:
            u, tempering = lowest + node * self.spacing, self.path.end.tempering
            return jnp.logaddexp(total, _on_ray(self.surrogate, tempering, frame, offsets, u))

        lattice = jax.lax.fori_loop(0, _NODES, add_node, jnp.full_like(distance, -jnp.inf))
        log_mass = lattice + n * jnp.log(radius) + jnp.log(self.spacing * (_NODES - 1) / _NODES)
        # A line's mass is that of a uniform one: the whole sphere's, and half of it on each ray.
        log_sphere = log_ball_volume(n) + math.log(n / 2) + frame.log_det()
        # What `relative_terms` leaves out: the map's constant, and the normal's entropy.
        log_constant = self.surrogate.log_constant + rows * NORMAL_ENTROPY
        logs = log_constant - log_sphere - log_mass
        ends = radius * jnp.exp(lowest + self.spacing * np.array([[0], [_NODES - 1]]))
        sound = jnp.isfinite(logs) & jnp.isfinite(ends[1])
        directions = jnp.where(sound, offsets / distance, n**-0.5).T.reshape(snapshots, count, n)
        logs = jnp.where(sound, logs, -jnp.inf).reshape(snapshots, count)
        lo, hi = jnp.where(sound, ends, 0).reshape(2, snapshots, count)
        return Ending(directions, logs, (lo, hi))


def _pilot_start(key: jax.Array, surrogate: Surrogate, n: int) -> tuple[Smc, int]:
    """The pilot before its first stage, and how many of its particles are not scouts."""
    long = not surrogate.fitted_start
    dense = long and 1 < n <= _MOST_DENSE
    # A full matrix needs several particles a dimension. Large particles and knots must be few.
    count = 512 if dense and n > 40 else 256 if n <= 512 else 64
    knots = 256 if (n * n if dense else n) <= 4096 else 128
    scouts = power_of_two(_SCOUT_NUMBERS / n, count // 2, _MOST_SCOUTS)
    scouts *= long and surrogate.scouted
    zero, transport = jnp.zeros(()), Transport(jnp.zeros(n), jnp.zeros(n)) if long else None
    first = Knot(zero, Tempering(zero, zero), transport, Leapfrog.for_normal(n, dense))
    y = draw_normal(key, (n, count + scouts))
    return Smc(Path(first, knots), y, jnp.ones(count + scouts), jnp.int32(0)), count


def _refit_start(
    key: jax.Array, surrogate: Surrogate, start: Smc, count: int, wanted: Array
) -> tuple[Surrogate, Smc]:
    """Repeat the pilot, each time from a start that is fitted to the last one's end."""

    def repeat(state: _Refitting) -> _Refitting:
        surrogate, _, wanted, done = state
        smc = run_smc(subkey(key, done), surrogate, start, count, wanted)
        better, saving = surrogate.refitted(smc.y)
        again = saving > _WORTH_SAVING + _WORTH_SHARE * smc.path.end.length**2
        again &= done + 1 < _MOST_PILOTS
        return select(again, better, surrogate), smc, again, done + 1

    first = surrogate, start, wanted, jnp.int32(0)
    return jax.lax.while_loop(lambda state: state[2], repeat, first)[:2]


def _spacing(surrogate: Surrogate, tempering: Tempering, frame: Frame, y: jax.Array) -> jax.Array:
    """The step in ln ρ of the lattices, from final particles."""
    offsets = surrogate.point(y)[0] - frame.origin[:, None]
    along = jax.grad(lambda u: _on_ray(surrogate, tempering, frame, offsets, u).sum())
    slopes = along(jnp.zeros(y.shape[1]))
    # In a normal law, the log density's slope has a mean size of √(2 / π) over the deviation.
    deviation = math.sqrt(2 / math.pi) / weighted_mean(jnp.abs(slopes), jnp.isfinite(slopes))
    # A level shell has no slope, and must not fit between two nodes.
    spread = jnp.log(jnp.linalg.norm(offsets, axis=0)).std()
    span = jnp.minimum(
        _SPAN * jnp.where(spread > 0, jnp.fmin(deviation, spread), deviation), _WIDEST
    )
    return jnp.where(jnp.isnan(span), 1 / len(offsets), span) / _NODES


def _on_ray(
    surrogate: Surrogate, tempering: Tempering, frame: Frame, offsets: jax.Array, u: jax.Array
) -> jax.Array:
    """The log of q · ρⁿ, where ρ is e^u times each particle's own and counted in units of that."""
    x = frame.origin[:, None] + offsets * jnp.exp(u)
    return len(x) * u + tempering.log_weight(surrogate.terms(x))
