"""The pilot run: sequential Monte Carlo, which finds the path to a surrogate.

Resampling can wipe out a peak that holds few particles, and a transport that is fitted to the rest
would then ruin its weights. So there may also be scouts: particles that are never replaced, but
may be copied and have their say in the transport. They are the last columns.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, quantiles, select, stacked
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.means import weighted_moments
from nsmc_jax._core.random import StepNoise, resample, subkey
from nsmc_jax._methods.annealed.surrogates.base import (
    Surrogate,
    Tempering,
    linearize,
    log_density,
    log_normal,
)
from nsmc_jax._methods.annealed.walks.hamiltonian import Leapfrog, Particles, hamiltonian_move
from nsmc_jax._methods.annealed.walks.path import Knot, Path

_MOVES = 3  # at each stage
_KEPT = 0.6  # the effective share of the particles that a stage must leave
# The shares of a change that are tried: from the one that parts the quartiles of the log weights
# by this much, down by these factors.
_MOST_PARTED, _BACKTRACKING = 2, 0.8 ** np.arange(32)
_SHORTEST = 1e-3  # added to the length of each stage, so that no two knots coincide
_COPIED = 0.25  # the scouts' weight in a resampling, against the others'
_LEFT_BEHIND = 0.02  # a scout does not count if it is lower than all but this share of the others
# A scout's steps must suit its own peak: they grow after an acceptance, and shrink otherwise.
_GROWTH, _SHRINKAGE = 1.4, 0.5

_Moving = tuple[Particles, Leapfrog, jax.Array]


class Smc(NamedTuple):
    path: Path
    y: jax.Array
    step_scale: jax.Array  # for each particle; below 1 only for scouts
    settled: jax.Array  # stages spent at the end of the path


def run_smc(key: jax.Array, surrogate: Surrogate, start: Smc, count: int, wanted: Array) -> Smc:
    """Until it has settled, or the path is full or broken. All but `count` particles are scouts."""
    noise = StepNoise.of(subkey(key, -1), start.y.shape[1])

    def unfinished(smc: Smc) -> jax.Array:
        path, end = smc.path, smc.path.end
        sound = jnp.isfinite(end.length + end.tempering.power + end.tempering.stiffness)
        room = path.last < len(path.rows) - 1
        return wanted & sound & room & (smc.settled < surrogate.settling)

    return jax.lax.while_loop(
        unfinished, functools.partial(_stage, key, noise, surrogate, count), start
    )


def _stage(key: jax.Array, noise: StepNoise, surrogate: Surrogate, count: int, smc: Smc) -> Smc:
    """Temper, reweight, resample and move; then record a knot."""
    path, y, step_scale, settled = smc
    old, number, scouts = path.end, path.last + settled, y.shape[1] - count
    terms, force_of = linearize(surrogate, y)

    resampled = jax.tree.map(lambda x: x[:count], terms)
    change, arrived = surrogate.next_change(old.tempering, resampled)
    arrived |= settled > 0
    gains = change.log_weight(terms)
    share = _largest_share(gains[:count])
    power, stiffness = (x + share * step for x, step in zip(old.tempering, change, strict=True))
    # The power must end on 1 exactly, for that is what the rays are finished against.
    changed = Tempering(jnp.where(power > 1 - 1e-6, 1, power), stiffness)
    tempering = select(arrived, old.tempering, changed)
    counted = _counted(tempering.log_weight(terms) + log_normal(y), count)
    gains = jnp.where(counted, jnp.where(arrived, 0, share * gains), -jnp.inf)
    # `argmax` compiles to one kernel, and `max` to as many as four.
    halfway = jnp.exp((gains - gains[jnp.argmax(gains)]) / 2)

    ends = [tempering] if old.transport is None else [old.tempering, tempering]
    forces = jax.vmap(force_of)(stacked(ends))
    prior = np.r_[np.ones(count), np.full(scouts, _COPIED * count / max(scouts, 1))]
    chosen = resample(subkey(key, number), halfway**2 * prior, count)
    chosen = jnp.append(chosen, np.arange(count, count + scouts))
    particles = jax.tree.map(lambda x: x[..., chosen], Particles(y, terms))
    leapfrog = old.leapfrog.fitted(particles.y[:, :count], forces[-1][:, chosen[:count]])

    def move(index: jax.Array, state: _Moving) -> _Moving:
        particles, leapfrog, step_scale = state
        uniform = noise.uniform(_MOVES * number + index, len(y) + 2)
        particles, accepted, acceptance = hamiltonian_move(
            surrogate, tempering, leapfrog, particles, uniform, step_scale, count
        )
        if scouts:
            step_scale = jnp.minimum(step_scale * jnp.where(accepted, _GROWTH, _SHRINKAGE), 1)
            step_scale = jnp.where(np.arange(count + scouts) < count, 1, step_scale)
        return particles, leapfrog.tuned(acceptance), step_scale

    state = particles, leapfrog, step_scale
    particles, leapfrog, step_scale = jax.lax.fori_loop(0, _MOVES, move, state)

    transport = old.transport
    length = jnp.sqrt(weighted_moments(gains[None], halfway)[1][0, 0])
    if transport is not None:
        fitted, left = transport.following(y, gains, halfway, forces, leapfrog, surrogate.labels)
        between = jax.tree.map(lambda a, b: (a + b) / 2, *ends)
        density = functools.partial(log_density, surrogate, between)
        cliff = transport.meets_cliff(fitted, particles.y[:, :count], density)
        transport, length = select(cliff | arrived, (transport, length), (fitted, left))

    # While it settles, the pilot only retunes the last knot.
    is_new = ~arrived | (path.last == 0)
    knot = Knot(old.length + is_new * (length + _SHORTEST), tempering, transport, leapfrog)
    path = path.ending_in(knot, path.last + is_new)
    return Smc(path, particles.y, step_scale, settled + arrived)


def _largest_share(gains: jax.Array) -> jax.Array:
    """How much to make of a change that would add `gains` to the log weights."""
    low, high = quantiles(gains, 0.25, 0.75)
    shares = jnp.minimum(_MOST_PARTED / (high - low), 1) * _BACKTRACKING
    weights = jnp.exp(shares[:, None] * (gains - gains[jnp.argmax(gains)]))
    finite = jnp.broadcast_to(jnp.isfinite(gains), weights.shape).astype(weights.dtype)
    count, total, squares = reduce_together(sums=(finite, weights, weights**2), axis=1)
    is_last = np.arange(len(shares)) == len(shares) - 1
    return shares[jnp.argmax((total**2 >= _KEPT * count * squares) | is_last)]


def _counted(log_densities: jax.Array, count: int) -> jax.Array:
    """Which particles have any density, and are not scouts that have been left behind."""
    if len(log_densities) == count:
        return log_densities > -jnp.inf
    (low,) = quantiles(log_densities[:count], _LEFT_BEHIND)
    return log_densities > jnp.where(np.arange(len(log_densities)) < count, -jnp.inf, low)
