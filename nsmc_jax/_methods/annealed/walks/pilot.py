"""The pilot run of HMC: adaptive sequential Monte Carlo (SMC), which finds a path to a surrogate.

Resampling can wipe out a mode that holds few particles, and a transport that is fitted to the rest
would then ruin its weights. So the last columns may be unresampled chains. These are never
replaced, but they may be copied, and they count in the fit of the transport.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, quantiles, select, stacked
from nsmc_jax._core.means import weighted_mean, weighted_moments
from nsmc_jax._core.random import StepNoise, resample, subkey
from nsmc_jax._methods.annealed.surrogates.base import Surrogate, Tempering, log_normal
from nsmc_jax._methods.annealed.walks.hamiltonian import HmcState, Leapfrog, hamiltonian_move
from nsmc_jax._methods.annealed.walks.path import Knot, Path

_MOVES = 3  # at each stage
_LEAST_ESS = 0.6  # the effective sample size that a stage must leave, as a fraction
# The fractions of a change that are tried. The first gives the log weights this interquartile
# range, and the rest are smaller by these factors.
_MOST_IQR, _BACKTRACKING = 2, 0.8 ** np.arange(32)
_SHORTEST = 1e-3  # added to the length of each stage, so that no two knots coincide
_CHAIN_WEIGHT = 0.25  # of all unresampled chains in a resampling, relative to the other particles
_LEFT_BEHIND = 0.02  # such a chain is ignored if its density is below this quantile of the others'
# Its step size must suit its own mode, so it grows after an acceptance and shrinks otherwise.
_GROWTH, _SHRINKAGE = 1.4, 0.5

# For `has_rare_high_mode`: the steps of ascent; and the damping of Newton's step at first, with its
# factors after a rise and after a fall.
_ASCENT_STEPS, _FIRST_DAMPING, _DAMPING_GROWTH, _DAMPING_SHRINKAGE = 16, 0.5, 1.3, 0.3
_VALLEY = 10  # plus the dimension: the least fall in the log density between separate modes
_TOO_HIGH = 6  # times the mean density at the chains' modes

_Moving = tuple[HmcState, Leapfrog, jax.Array]


class SmcState(NamedTuple):
    path: Path
    y: jax.Array
    step_scale: jax.Array  # for each particle; below 1 only for unresampled chains
    settled: jax.Array  # stages spent at the end of the path


def run_smc(
    key: jax.Array, surrogate: Surrogate, start: SmcState, count: int, wanted: Array
) -> SmcState:
    """Run until it has settled, or the path is full or not finite. Resample `count` particles."""
    noise = StepNoise.of(subkey(key, -1), start.y.shape[1])

    def unfinished(smc: SmcState) -> jax.Array:
        path, end = smc.path, smc.path.end
        finite = jnp.isfinite(end.length + end.tempering.power + end.tempering.stiffness)
        has_capacity = path.last < len(path.knots.length) - 1
        return finite & wanted & has_capacity & (smc.settled < surrogate.settling)

    stage = functools.partial(_stage, key, noise, surrogate, count)
    return jax.lax.while_loop(unfinished, stage, start)


def _stage(
    key: jax.Array, noise: StepNoise, surrogate: Surrogate, count: int, smc: SmcState
) -> SmcState:
    """Temper, reweight, resample and move; then record a knot."""
    path, y, step_scale, settled = smc
    old, number, unresampled = path.end, path.last + settled, y.shape[1] - count
    terms, force_of = surrogate.linearize(y)

    resampled = jax.tree.map(lambda x: x[:count], terms)
    change, arrived = surrogate.next_change(old.tempering, resampled)
    arrived |= settled > 0
    increments = change.log_weight(terms)
    share = _largest_share(increments[:count])
    power, stiffness = (x + share * step for x, step in zip(old.tempering, change, strict=True))
    # The power must end on exactly 1, because the rays' weights assume that.
    changed = Tempering(jnp.where(power > 1 - 1e-6, 1, power), stiffness)
    tempering = select(arrived, old.tempering, changed)
    counted = _counted(tempering.log_weight(terms) + log_normal(y), count)
    increments = jnp.where(counted, jnp.where(arrived, 0, share * increments), -jnp.inf)
    halfway = jnp.exp((increments - increments.max()) / 2)

    ends = [tempering] if old.transport is None else [old.tempering, tempering]
    forces = jax.vmap(force_of)(stacked(ends))
    prior = np.r_[np.ones(count), np.full(unresampled, _CHAIN_WEIGHT * count / max(unresampled, 1))]
    chosen = resample(subkey(key, number), halfway**2 * prior, count)
    chosen = jnp.append(chosen, np.arange(count, count + unresampled))
    particles = jax.tree.map(lambda x: x[..., chosen], HmcState(y, terms))
    leapfrog = old.leapfrog.fitted(particles.y[:, :count], forces[-1][:, chosen[:count]])

    def move(index: jax.Array, state: _Moving) -> _Moving:
        particles, leapfrog, step_scale = state
        uniform = noise.uniform(_MOVES * number + index, len(y) + 2)
        particles, accepted, acceptance = hamiltonian_move(
            surrogate, tempering, leapfrog, particles, uniform, step_scale, count
        )
        if unresampled:
            step_scale = jnp.minimum(step_scale * jnp.where(accepted, _GROWTH, _SHRINKAGE), 1)
            step_scale = jnp.where(np.arange(count + unresampled) < count, 1, step_scale)
        return particles, leapfrog.tuned(acceptance), step_scale

    state = particles, leapfrog, step_scale
    particles, leapfrog, step_scale = jax.lax.fori_loop(0, _MOVES, move, state)

    transport = old.transport
    length = jnp.sqrt(weighted_moments(increments[None], halfway)[1][0, 0])
    if transport is not None:
        fitted, left = transport.following(
            y, increments, halfway, forces, leapfrog, surrogate.labels
        )
        between = jax.tree.map(lambda a, b: (a + b) / 2, *ends)
        density = functools.partial(surrogate.log_density, between)
        cliff = transport.meets_cliff(fitted, particles.y[:, :count], density)
        transport, length = select(cliff | arrived, (transport, length), (fitted, left))

    # While it settles, the pilot only retunes the last knot.
    is_new = ~arrived | (path.last == 0)
    knot = Knot(old.length + is_new * (length + _SHORTEST), tempering, transport, leapfrog)
    path = path.ending_in(knot, path.last + is_new)
    return SmcState(path, particles.y, step_scale, settled + arrived)


def _largest_share(increments: jax.Array) -> jax.Array:
    """The largest fraction of these increments to the log weights that leaves `_LEAST_ESS`."""
    low, high = quantiles(increments, 0.25, 0.75)
    shares = jnp.minimum(_MOST_IQR / (high - low), 1) * _BACKTRACKING
    count = jnp.isfinite(increments).sum()
    weights = jnp.exp(shares[:, None] * (increments - increments.max()))
    enough = weights.sum(axis=1) ** 2 >= _LEAST_ESS * count * jnp.sum(weights**2, axis=1)
    return shares[jnp.argmax(enough.at[-1].set(True))]


def _counted(log_densities: jax.Array, count: int) -> jax.Array:
    """Which particles have any density, and are not unresampled chains that were left behind."""
    if len(log_densities) == count:
        return log_densities > -jnp.inf
    (low,) = quantiles(log_densities[:count], _LEFT_BEHIND)
    return log_densities > jnp.where(np.arange(len(log_densities)) < count, -jnp.inf, low)


def has_rare_high_mode(surrogate: Surrogate, knot: Knot, unresampled: jax.Array) -> jax.Array:
    """Whether a few of the unresampled chains ascend to a mode of their own, far above the rest.

    Modes share out the particles early, by their widths alone, and each particle's weight then has
    to make up for the height of its mode. The weights of a high, narrow mode have so long a tail
    that most runs meet none of the large ones, and come out low with a short error bar.
    """

    def ascend(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """A damped Newton step, from the highest point that each chain has reached."""
        y, height, newton_step, damping = state
        trial = y + damping * newton_step
        terms, force_of = surrogate.linearize(trial)
        reached = knot.tempering.log_weight(terms) + log_normal(trial)
        onward, rose = knot.leapfrog.newton_step(force_of(knot.tempering)), reached > height
        best = select(rose, (trial, reached, onward), (y, height, newton_step))
        return *best, damping * jnp.where(rose, _DAMPING_GROWTH, _DAMPING_SHRINKAGE)

    ones = jnp.ones(unresampled.shape[1])
    start = unresampled, -jnp.inf * ones, jnp.zeros_like(unresampled), _FIRST_DAMPING * ones
    y, heights, _, _ = jax.lax.fori_loop(0, _ASCENT_STEPS, ascend, start)
    top = jnp.argmax(heights)
    midway = surrogate.log_density(knot.tempering, (y + y[:, top, None]) / 2)
    apart = midway < heights - _VALLEY - len(y)
    shares = jnp.where(apart, jnp.exp(heights - heights[top]), 1)
    return weighted_mean(shares, heights > -jnp.inf) * _TOO_HIGH < 1
