"""HMC's pilot run: adaptive sequential Monte Carlo (SMC), which finds a path to a surrogate."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, quantiles, select, stacked
from nsmc_jax._core.means import weighted_moments
from nsmc_jax._core.random import StepNoise, resample, subkey
from nsmc_jax._methods.annealed.surrogates.base import Surrogate, Tempering
from nsmc_jax._methods.annealed.walks.hamiltonian import HmcState, Leapfrog, hamiltonian_move
from nsmc_jax._methods.annealed.walks.path import Knot, Path

_MOVES = 3  # at each stage
_LEAST_ESS = 0.6  # the effective sample size that a stage must leave, as a fraction
# The fractions of a change that are tried. The first gives the log weights this interquartile
# range, and the rest are smaller by these factors.
_MOST_IQR, _BACKTRACKING = 2, 0.8 ** np.arange(32)
_SHORTEST = 1e-3  # added to the length of each stage, so that no two knots coincide

_Moving = tuple[HmcState, Leapfrog]


class SmcState(NamedTuple):
    path: Path
    y: jax.Array
    settled: jax.Array  # stages spent at the end of the path


def run_smc(key: jax.Array, surrogate: Surrogate, start: SmcState, wanted: Array) -> SmcState:
    """Run until it has settled, or the path is full or not finite."""
    noise = StepNoise.of(subkey(key, -1), start.y.shape[1])

    def unfinished(smc: SmcState) -> jax.Array:
        path, end = smc.path, smc.path.end
        finite = jnp.isfinite(end.length + end.tempering.power + end.tempering.stiffness)
        has_capacity = path.last < len(path.knots.length) - 1
        return finite & wanted & has_capacity & (smc.settled < surrogate.settling)

    stage = functools.partial(_stage, key, noise, surrogate)
    return jax.lax.while_loop(unfinished, stage, start)


def _stage(key: jax.Array, noise: StepNoise, surrogate: Surrogate, smc: SmcState) -> SmcState:
    """Temper, reweight, resample and move; then record a knot."""
    path, y, settled = smc
    old, number = path.end, path.last + settled
    terms, force_of = surrogate.linearize(y)

    change, arrived = surrogate.next_change(old.tempering, terms)
    arrived |= settled > 0
    increments = change.log_weight(terms)
    share = _largest_share(increments)
    power, stiffness = (x + share * step for x, step in zip(old.tempering, change, strict=True))
    # The power must end on exactly 1, because the rays' weights assume that.
    changed = Tempering(jnp.where(power > 1 - 1e-6, 1, power), stiffness)
    tempering = select(arrived, old.tempering, changed)
    counted = tempering.log_weight(terms) > -jnp.inf
    increments = jnp.where(counted, jnp.where(arrived, 0, share * increments), -jnp.inf)
    halfway = jnp.exp((increments - increments.max()) / 2)

    ends = [tempering] if old.transport is None else [old.tempering, tempering]
    forces = jax.vmap(force_of)(stacked(ends))
    chosen = resample(subkey(key, number), halfway**2, y.shape[1])
    particles = jax.tree.map(lambda x: x[..., chosen], HmcState(y, terms))
    leapfrog = old.leapfrog.fitted(particles.y, forces[-1][:, chosen])

    def move(index: jax.Array, state: _Moving) -> _Moving:
        uniform = noise.uniform(_MOVES * number + index, len(y) + 2)
        particles, acceptance = hamiltonian_move(surrogate, tempering, state[1], state[0], uniform)
        return particles, state[1].tuned(acceptance)

    particles, leapfrog = jax.lax.fori_loop(0, _MOVES, move, (particles, leapfrog))

    transport = old.transport
    length = jnp.sqrt(weighted_moments(increments[None], halfway)[1][0, 0])
    if transport is not None:
        fitted, left = transport.following(
            y, increments, halfway, forces, leapfrog, surrogate.labels
        )
        between = jax.tree.map(lambda a, b: (a + b) / 2, *ends)
        density = functools.partial(surrogate.log_density, between)
        cliff = transport.meets_cliff(fitted, particles.y, density)
        transport, length = select(cliff | arrived, (transport, length), (fitted, left))

    # While it settles, the pilot only retunes the last knot.
    is_new = ~arrived | (path.last == 0)
    knot = Knot(old.length + is_new * (length + _SHORTEST), tempering, transport, leapfrog)
    path = path.ending_in(knot, path.last + is_new)
    return SmcState(path, particles.y, settled + arrived)


def _largest_share(increments: jax.Array) -> jax.Array:
    """The largest fraction of these increments to the log weights that leaves `_LEAST_ESS`."""
    low, high = quantiles(increments, 0.25, 0.75)
    shares = jnp.minimum(_MOST_IQR / (high - low), 1) * _BACKTRACKING
    count = jnp.isfinite(increments).sum()
    weights = jnp.exp(shares[:, None] * (increments - increments.max()))
    enough = weights.sum(axis=1) ** 2 >= _LEAST_ESS * count * jnp.sum(weights**2, axis=1)
    return shares[jnp.argmax(enough.at[-1].set(True))]
