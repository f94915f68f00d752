"""The resampled run that finds a surrogate's path: its stages, and a stride for each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.random import Steps, stream
from nsmc_jax._surrogates.base import Stage, Surrogate, quantiles
from nsmc_jax._walks.hamiltonian import Stride, Swarm, force_at, leap

_KEPT = 0.6  # the effective share of the particles that a change of stage must leave
_MOVES = 3  # at each stage
_SETTLING = 4  # stages without change at the end, in which the particles find the far parts


class Path(NamedTuple):
    """Knots 0 to `last`, about equally far apart; knot i's stride serves on the way up to it."""

    stages: Stage
    strides: Stride
    last: jax.Array
    length: jax.Array  # the sum of the deviations that its steps give the log weights

    def at(self, progress: jax.Array) -> tuple[Stage, Stride]:
        place = progress * self.last
        knot = jnp.clip(jnp.ceil(place), 1, jnp.maximum(self.last, 1)).astype(jnp.int32)
        stage = jax.tree.map(
            lambda x: x[knot] + (place - knot) * (x[knot] - x[knot - 1]), self.stages
        )
        return stage, jax.tree.map(lambda x: x[knot], self.strides)


class Pilot(NamedTuple):
    path: Path
    swarm: Swarm
    settled: jax.Array  # stages since the last change; the pilot has arrived if there are enough
    steps: jax.Array

    @property
    def arrived(self) -> jax.Array:
        return self.settled >= _SETTLING


def fly(words: Any, surrogate: Surrogate, y: jax.Array, stride: Stride, knots: int) -> Pilot:
    """From standard normal particles `y`, for at most so many knots."""
    dim, count = y.shape
    numbers = Steps.of(words, count)

    def advance(pilot: Pilot) -> Pilot:
        path, swarm, settled, steps = pilot
        stage, stride = jax.tree.map(lambda x: x[path.last], (path.stages, path.strides))
        heading, there = surrogate.heading(stage, swarm.terms)
        there |= settled > 0
        share, gains = _largest_share(heading.log_weight(swarm.terms))
        share, gains = jnp.where(there, 0, share), jnp.where(there, 0, gains)
        stage = jax.tree.map(
            lambda x, change: x + jnp.where(there, 0, share * change), stage, heading
        )
        # The lure's share must end on 1 exactly, for that is what the rays are finished against.
        stage = stage._replace(share=jnp.where(stage.share > 1 - 1e-6, 1, stage.share))
        weights = jnp.where(stage.log_weight(swarm.terms) > -jnp.inf, jnp.exp(gains), 0)
        swarm = _resample(stream(words, -2 - steps), swarm, weights)
        stride = stride.matched(swarm.y, force_at(surrogate, stage, swarm.y))

        def move(number: jax.Array, state: Any) -> Any:
            uniform = numbers.uniform(_MOVES * steps + number, dim + 2)
            swarm, accepted = leap(surrogate, stage, state[1], state[0], uniform)
            return swarm, state[1].tuned(accepted)

        swarm, stride = jax.lax.fori_loop(0, _MOVES, move, (swarm, stride))
        last = path.last + (~there | (path.last == 0))
        stages, strides = jax.tree.map(
            lambda x, new: x.at[last].set(new), path[:2], (stage, stride)
        )
        low, high = quantiles(gains, 0.16, 0.84)
        path = Path(stages, strides, last, path.length + (high - low) / 2)
        return Pilot(path, swarm, settled + there, steps + 1)

    def going(pilot: Pilot) -> jax.Array:
        stage = jax.tree.map(lambda x: x[pilot.path.last], pilot.path.stages)
        alive = jnp.isfinite(stage.share + stage.stiffness) & jnp.isfinite(pilot.path.length)
        return alive & ~pilot.arrived & (pilot.path.last < knots - 1)

    rows = jax.tree.map(lambda x: jnp.stack([x]).repeat(knots, 0), (Stage(0.0, 0.0), stride))
    zero = jnp.int32(0)
    start = Pilot(Path(*rows, zero, jnp.zeros(())), Swarm.at(surrogate, y), zero, zero)
    return jax.lax.while_loop(going, advance, start)


def _largest_share(gains: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How much to make of a change that would add `gains` to the log weights, and its gains."""
    low, high = quantiles(gains, 0.25, 0.75)
    shares = jnp.minimum(2 / (high - low), 1) * 0.8 ** np.arange(32)
    scaled = shares[:, None] * (gains - gains.max())
    weights = jnp.exp(scaled)
    kept = weights.sum(axis=1) ** 2 / jnp.sum(weights**2, axis=1) / jnp.isfinite(gains).sum()
    best = jnp.argmax((kept >= _KEPT).at[-1].set(True))
    return shares[best], scaled[best]


def _resample(key: jax.Array, swarm: Swarm, weights: jax.Array) -> Swarm:
    """Systematic, so that copies stay side by side and the swarm's halves nearly independent."""
    passed = jnp.cumsum(weights)
    marks = (jnp.arange(len(passed)) + jax.random.uniform(key)) / len(passed) * passed[-1]
    chosen = jnp.searchsorted(passed, marks, side="right", method="compare_all")
    return jax.tree.map(lambda x: x[..., jnp.minimum(chosen, len(passed) - 1)], swarm)
