"""The HMC walk: anneal points towards a smooth surrogate, then measure the rays through them.

A final point x with weight w has E[w · h(x)] = ∫ h q for the surrogate q. Put a grid of step d in
ln ρ on its ray, with x on a random one of its K nodes, and let m = d · Σ ρⁿ q over them. With M the
true mass from the first node to the last, the mean of w · M / m · K / (K − 1) is then the true
total, whatever q and d. So this is the paper's estimator with weighted directions.

The mass stops at the outer nodes, because beyond them it could lie on a grid that q never reaches.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, log_ball_volume, select
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._core.random import StepNoise, draw_normal, draw_uniform, subkey
from nsmc_jax._frame import Frame, scales
from nsmc_jax._measures.base import Measure, PartPilot
from nsmc_jax._methods.annealed.surrogates.base import NORMAL_ENTROPY, Surrogate, Tempering, Terms
from nsmc_jax._methods.annealed.walks.base import RayTarget, Walk, WalkFit
from nsmc_jax._methods.annealed.walks.hamiltonian import HmcState, Leapfrog, hamiltonian_move
from nsmc_jax._methods.annealed.walks.path import Knot, Path, Transport
from nsmc_jax._methods.annealed.walks.pilot import SmcState, run_smc
from nsmc_jax._methods.n_sphere import Rays
from nsmc_jax._status import Status, flag

_NODES, _SPAN, _WIDEST = 10, 9.0, 2.0  # a grid spans so many deviations of ln ρ, or at most this
_MOST_DENSE = 128  # dimensions up to which the preconditioner may be a full matrix
# Among too many modes, particles mix only if the modes are alike. So such a run is not begun if a
# particle needs more than so many steps, and is given up after this many times fewer evaluations.
_MOST_CROWDED_STEPS, _IMPATIENCE = 2**13, 32
# The pilot runs at most so often. It is repeated from a refitted start if that saves this much
# variance in the log weights, plus this fraction of the variance that a single stage would have.
_MOST_PILOTS, _WORTH_SAVING, _WORTH_SHARE = 3, 0.5, 1 / 16
# K stages leave a variance of length² / K, so the first trial's K = 2 length² aims at 1/2.
_STAGES_PER_VARIANCE, _MOST_FIRST_STAGES = 2, 4096

_Refitting = tuple[Surrogate, SmcState, Array, jax.Array]


class GradientWalk(Walk):
    def __init__(
        self, surrogate: Surrogate, path: Path, spacing: jax.Array, statuses: Array
    ) -> None:
        self.surrogate, self.path, self.spacing, self.statuses = surrogate, path, spacing, statuses
        self.steps = path.end.leapfrog.steps(surrogate.trajectory)
        self.is_crowded = surrogate.is_crowded

    @classmethod
    def fit(
        cls, key: jax.Array, surrogate: Surrogate, part_pilot: PartPilot, most_steps: float = 1e3
    ) -> WalkFit:
        """Run the SMC pilot. The walk has failed if a trajectory needs more than `most_steps`."""
        rows = len(part_pilot.frame.origin) + surrogate.labels
        start = _pilot_start(subkey(key, 0), surrogate, rows)
        wanted = part_pilot.flags == 0
        if surrogate.fitted_start:
            surrogate, smc = _refit_start(subkey(key, 1), surrogate, start, wanted)
        else:
            smc = run_smc(subkey(key, 1), surrogate, start, wanted)

        end, y = smc.path.end, smc.y
        frame, statuses = surrogate.inspect(y)
        stuck = ~(end.leapfrog.step_size * most_steps > surrogate.trajectory)
        failed = (smc.settled == 0) | stuck | ~jnp.isfinite(frame.origin).all()
        statuses |= flag(failed, Status.NOT_MIXED)
        stages = _STAGES_PER_VARIANCE * end.length**2
        too_long = stages * end.leapfrog.steps(surrogate.trajectory) > _MOST_CROWDED_STEPS
        statuses |= flag(surrogate.is_crowded & too_long, Status.MISSED_PEAK)
        stages = jnp.where(statuses, 1, jnp.clip(stages, smc.path.last + 2, _MOST_FIRST_STAGES))
        frame = jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 1), frame)
        spacing = _spacing(surrogate, end.tempering, frame, y)
        return cls(surrogate, smc.path, spacing, statuses), frame, stages

    def evaluations(self, part: Part) -> Array:
        return (self.steps + 1) * (1 + (_IMPATIENCE - 1) * self.is_crowded)

    def kept(self) -> Self:
        return self.replace(surrogate=self.surrogate.kept())

    def resumed(
        self, key: jax.Array, part: Part, measure: Measure, part_pilot: PartPilot, frame: Frame
    ) -> tuple[Walk, Frame]:
        surrogate = self.surrogate.resumed(part, measure, part_pilot)
        return self.replace(surrogate=surrogate), surrogate.frame_from(part_pilot, frame)

    def begin(self, key: jax.Array, dim: int, count: int) -> HmcState:
        y = draw_normal(key, (dim + self.surrogate.labels, count))
        if self.surrogate.fitted_start:
            return HmcState(y, self.surrogate.relative_terms(y))
        # The terms have no weight at first, and `advance` evaluates them after its transport.
        return HmcState(y, Terms(jnp.zeros(count), jnp.zeros(count)))

    def advance(
        self, target: RayTarget, points: HmcState, progress: Array, following: Array, first: Array
    ) -> tuple[HmcState, jax.Array, jax.Array]:
        old, new = self.path.at(progress), self.path.at(following)
        before, increment = old.tempering.log_weight(points.terms), jnp.zeros(())
        if old.transport is not None and new.transport is not None:
            y, log_jacobian = old.transport.carry(points.y, new.transport)
            increment = log_jacobian - jnp.sum((y - points.y) * (y + points.y), axis=0) / 2
            points = HmcState(y, self.surrogate.relative_terms(y))
        return points, before, new.tempering.log_weight(points.terms) - before + increment

    def move(
        self, target: RayTarget, state: HmcState, progress: Array, noise: StepNoise, stage: Array
    ) -> tuple[HmcState, jax.Array]:
        knot, uniform = self.path.at(progress), noise.uniform(stage, len(state.y) + 2)
        return hamiltonian_move(self.surrogate, knot.tempering, knot.leapfrog, state, uniform)

    def finish(
        self, target: RayTarget, positions: jax.Array, log_masses: jax.Array, key: jax.Array
    ) -> tuple[Rays, tuple[()]]:
        (snapshots, rows, count), frame, n = positions.shape, target.frame, target.part.shape.dim
        y = jnp.moveaxis(positions, 0, 1).reshape(rows, -1)
        offsets = self.surrogate.point(y)[0] - frame.origin[:, None]
        distance = jnp.linalg.norm(offsets, axis=0)
        radius = distance / scales(frame)[0]
        lowest = -self.spacing * jnp.floor(_NODES * draw_uniform(key, distance.shape))

        def add_node(node: jax.Array, total: jax.Array) -> jax.Array:
            u, tempering = lowest + node * self.spacing, self.path.end.tempering
            return jnp.logaddexp(total, _on_ray(self.surrogate, tempering, frame, offsets, u))

        log_sum = jax.lax.fori_loop(0, _NODES, add_node, jnp.full_like(distance, -jnp.inf))
        log_mass = log_sum + n * jnp.log(radius) + jnp.log(self.spacing * (_NODES - 1) / _NODES)
        # A line is weighted as a uniform one: by the whole sphere's area, half of it on each ray.
        log_sphere = log_ball_volume(n) + math.log(n / 2) + frame.log_det()
        # What `relative_terms` leaves out: the map's constant, and the normal's entropy.
        log_constant = self.surrogate.log_constant + rows * NORMAL_ENTROPY
        logs = log_constant - log_sphere - log_mass
        ends = radius * jnp.exp(lowest + self.spacing * np.array([[0], [_NODES - 1]]))
        finite = jnp.isfinite(logs) & jnp.isfinite(ends[1])
        directions = jnp.where(finite, offsets / distance, n**-0.5).T.reshape(snapshots, count, n)
        logs = jnp.where(finite, logs, -jnp.inf).reshape(snapshots, count)
        lo, hi = jnp.where(finite, ends, 0).reshape(2, snapshots, count)
        return Rays(directions, logs, (lo, hi)), ()


def _pilot_start(key: jax.Array, surrogate: Surrogate, n: int) -> SmcState:
    """The pilot's state before its first stage."""
    long = not surrogate.fitted_start
    dense = long and 1 < n <= _MOST_DENSE
    # A full matrix needs several particles a dimension. Large particles and knots must be few.
    count = 512 if dense and n > 40 else 256 if n <= 512 else 64
    knots = 256 if (n * n if dense else n) <= 4096 else 128
    zero, transport = jnp.zeros(()), Transport(jnp.zeros(n), jnp.zeros(n)) if long else None
    first = Knot(zero, Tempering(zero, zero), transport, Leapfrog.for_normal(n, dense))
    return SmcState(Path.starting_at(first, knots), draw_normal(key, (n, count)), jnp.int32(0))


def _refit_start(
    key: jax.Array, surrogate: Surrogate, start: SmcState, wanted: Array
) -> tuple[Surrogate, SmcState]:
    """Repeat the pilot, each time from a start that is fitted to the last one's end."""

    def repeat(state: _Refitting) -> _Refitting:
        surrogate, _, wanted, done = state
        smc = run_smc(subkey(key, done), surrogate, start, wanted)
        better, saving = surrogate.refitted(smc.y)
        again = saving > _WORTH_SAVING + _WORTH_SHARE * smc.path.end.length**2
        again &= done + 1 < _MOST_PILOTS
        return select(again, better, surrogate), smc, again, done + 1

    first = surrogate, start, wanted, jnp.int32(0)
    return jax.lax.while_loop(lambda state: state[2], repeat, first)[:2]


def _spacing(surrogate: Surrogate, tempering: Tempering, frame: Frame, y: jax.Array) -> jax.Array:
    """The step in ln ρ of the grids on the rays, chosen from the pilot's final particles."""
    offsets = surrogate.point(y)[0] - frame.origin[:, None]
    along = jax.grad(lambda u: _on_ray(surrogate, tempering, frame, offsets, u).sum())
    gradients = along(jnp.zeros(y.shape[1]))
    # The gradient of a normal log density has a mean size of √(2 / π) over the standard deviation.
    deviation = math.sqrt(2 / math.pi) / weighted_mean(jnp.abs(gradients), jnp.isfinite(gradients))
    # A shell of constant density has no gradient, and must not fit between two nodes.
    spread = jnp.log(jnp.linalg.norm(offsets, axis=0)).std()
    deviation = jnp.where(spread > 0, jnp.fmin(deviation, spread), deviation)
    span = jnp.minimum(_SPAN * deviation, _WIDEST)
    return jnp.where(jnp.isnan(span), 1 / len(offsets), span) / _NODES


def _on_ray(
    surrogate: Surrogate, tempering: Tempering, frame: Frame, offsets: jax.Array, u: jax.Array
) -> jax.Array:
    """The log of q · ρⁿ at ρ = e^u, where ρ is in units of each particle's own radius."""
    x = frame.origin[:, None] + offsets * jnp.exp(u)
    return len(x) * u + tempering.log_weight(surrogate.terms(x))
