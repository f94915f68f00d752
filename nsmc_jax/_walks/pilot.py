"""The resampled run that finds a surrogate's path: its stages, and a stride for each."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import quantiles, select, stacked
from nsmc_jax._core.random import StepNoise, subkey
from nsmc_jax._surrogates.base import Stage, Surrogate
from nsmc_jax._walks.flow import Flow, deviation
from nsmc_jax._walks.hamiltonian import Stride, Swarm, force_at, leap, log_density

_KEPT = 0.6  # the effective share of the particles that a change of stage must leave
_COPIED = 0.25  # the scouts' weight in a resampling, against the others'
_MOVES = 3  # at each stage


class Knot(NamedTuple):
    stage: Stage
    flow: Flow
    mark: jax.Array  # the sum of the deviations that the steps so far give the log weights
    stride: Stride  # for the way up to this knot


class Path(NamedTuple):
    knots: Knot  # stacked, from 0 to `last`
    last: jax.Array

    def knot(self, index: Any) -> Knot:
        return jax.tree.map(lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False), self.knots)

    @property
    def length(self) -> jax.Array:
        return self.knot(self.last).mark

    def at(self, progress: jax.Array) -> Knot:
        """Between knots, at a share of the length."""
        mark, marks = progress * self.length, self.knots.mark
        index = jnp.sum((marks < mark) & (np.arange(len(marks)) < self.last)).clip(1)
        before, after = self.knot(index - 1), self.knot(index)
        back = jnp.where(progress < 1, (after.mark - mark) / (after.mark - before.mark), 0)
        between = jax.tree.map(lambda a, b: b + back * (a - b), before[:3], after[:3])
        return Knot._make([*between, after.stride])


class Pilot(NamedTuple):
    path: Path
    swarm: Swarm
    pace: jax.Array  # a scout shortens its steps until they suit its own peak
    settled: jax.Array  # stages since the last change
    steps: jax.Array


def fly(
    key: jax.Array, surrogate: Surrogate, y: jax.Array, count: int, stride: Stride, knots: int
) -> Pilot:
    """From standard normal particles `y`, for at most so many knots.

    The first `count` are resampled. That can wipe out a peak which holds few of them, and a flow
    that is fitted to the rest would then ruin its weights. So the others are scouts, which are
    never replaced, but may be copied and have their say in the flow.
    """
    dim, numbers = len(y), StepNoise.of(subkey(key, -3), y.shape[1])
    is_scout = np.arange(y.shape[1]) >= count
    prior = np.where(is_scout, _COPIED * count / max(is_scout.sum(), 1), 1)

    def leading(swarm: Any) -> Any:
        return jax.tree.map(lambda x: x[..., :count], swarm)

    def advance(pilot: Pilot) -> Pilot:
        path, swarm, pace, settled, steps = pilot
        old, flow, mark, stride = path.knot(path.last)
        heading, there = surrogate.heading(old, leading(swarm.terms))
        there |= settled > 0
        gains = heading.log_weight(swarm.terms)
        share = _largest_share(leading(gains))
        stage = select(there, old, jax.tree.map(lambda x, change: x + share * change, old, heading))
        # The lure's share must end on 1 exactly, for that is what the rays are finished against.
        stage = stage._replace(share=jnp.where(stage.share > 1 - 1e-6, 1, stage.share))
        logs = stage.log_weight(swarm.terms) - jnp.sum(swarm.y**2, axis=0) / 2
        # A scout that is lower than nearly all of the others has been left behind.
        (low,) = quantiles(leading(logs), 0.02)
        counted = logs > jnp.where(is_scout, low, -jnp.inf)
        gains = jnp.where(counted, jnp.where(there, 0, share * gains), -jnp.inf)

        ends, before = stacked([old, stage][not surrogate.flows :]), swarm.y
        forces = jax.vmap(lambda end: force_at(surrogate, end, before))(ends)
        chosen = _resample(subkey(key, -2 - steps), jax.nn.softmax(gains) * prior, count)
        swarm, force = jax.tree.map(lambda x: x[..., chosen], (swarm, forces[-1]))
        stride = stride.matched(*leading((swarm.y, force)))

        def move(number: jax.Array, state: Any) -> Any:
            swarm, stride, pace = state
            uniform = numbers.uniform(_MOVES * steps + number, dim + 2)
            swarm, moved = leap(surrogate, stage, stride, swarm, uniform, pace)
            pace = jnp.where(is_scout, jnp.minimum(pace * jnp.where(moved == 0, 0.5, 1.4), 1), 1)
            return swarm, stride.tuned(jnp.nan_to_num(jnp.nanmean(leading(moved)))), pace

        swarm, stride, pace = jax.lax.fori_loop(0, _MOVES, move, (swarm, stride, pace))
        length = deviation(gains)
        if surrogate.flows:
            to, left = flow.followed(before, gains, forces, stride)
            between = jax.tree.map(jnp.mean, ends)
            cliff = flow.meets_cliff(
                to, leading(swarm.y), functools.partial(log_density, surrogate, between)
            )
            flow, length = select(cliff | there, (flow, length), (to, left))
        new = ~there | (path.last == 0)
        knot = Knot(stage, flow, mark + new * (length + 1e-3), stride)
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=path.last + new, axis=0)
        path = Path(jax.tree.map(put, path.knots, knot), path.last + new)
        return Pilot(path, swarm, pace, settled + there, steps + 1)

    def going(pilot: Pilot) -> jax.Array:
        stage, _, mark, _ = pilot.path.knot(pilot.path.last)
        alive = jnp.isfinite(stage.share + stage.stiffness + mark)
        return alive & (pilot.settled < surrogate.settling) & (pilot.path.last < knots - 1)

    nought, zero = jnp.zeros(()), jnp.int32(0)
    first = Knot(Stage(nought, nought), Flow.still(dim * surrogate.flows), nought, stride)
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (knots, *x.shape)), first)
    start = Pilot(Path(rows, zero), Swarm.at(surrogate, y), jnp.ones(y.shape[1]), zero, zero)
    return jax.lax.while_loop(going, advance, start)


def _largest_share(gains: jax.Array) -> jax.Array:
    """How much to make of a change that would add `gains` to the log weights."""
    low, high = quantiles(gains, 0.25, 0.75)
    shares = jnp.minimum(2 / (high - low), 1) * 0.8 ** np.arange(32)
    weights = jnp.exp(shares[:, None] * (gains - gains.max()))
    kept = weights.sum(axis=1) ** 2 / jnp.sum(weights**2, axis=1) / jnp.isfinite(gains).sum()
    return shares[jnp.argmax((kept >= _KEPT).at[-1].set(True))]


def _resample(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """For each particle, the one that it becomes.

    Systematic, so that copies stay side by side and the swarm's halves nearly independent.
    """
    passed = jnp.cumsum(weights)
    marks = (jnp.arange(count) + jax.random.uniform(key)) / count * passed[-1]
    chosen = jnp.searchsorted(passed, marks, side="right", method="compare_all")
    return jnp.append(jnp.minimum(chosen, len(passed) - 1), jnp.arange(count, len(passed)))
