"""Whether annealing would leave a peak out, judged by where the pilot's scouts climb to.

Peaks share out the particles early, by their widths alone. Each particle's weight then has to make
up for the height of its peak. Those of a peak that is higher than the rest, and narrower, have so
long a tail that most runs meet none of the large ones, and come out low with a short error bar.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import select
from nsmc_jax._surrogates.base import Stage, Surrogate
from nsmc_jax._walks.hamiltonian import Stride, log_density

_STEPS = 16
_VALLEY = 10  # with 1 more for each dimension: the fall in the log density between separate peaks
_TOO_HIGH = 6  # times the mean height


def has_lone_summit(surrogate: Surrogate, stage: Stage, stride: Stride, y: jax.Array) -> jax.Array:
    """Whether a few of the particles `y` are on a peak of their own, far above the others'."""
    logs_at = functools.partial(log_density, surrogate, stage)

    def step(_: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        best, trial, pace = state
        logs, pull = jax.vjp(logs_at, trial)
        better = logs > best[1]
        best = select(better, (trial, logs, pull(jnp.ones_like(logs))[0]), best)
        pace *= jnp.where(better, 1.3, 0.3)
        return best, best[0] + pace * jax.vmap(stride.displacement, 1, 1)(best[2]), pace

    pace = jnp.full(y.shape[1], 0.5)
    start = (y, -jnp.inf * pace, jnp.zeros_like(y)), y, pace
    y, heights, _ = jax.lax.fori_loop(0, _STEPS, step, start)[0]
    highest = y[:, jnp.argmax(heights), None]
    apart = logs_at((y + highest) / 2) < heights - _VALLEY - len(y)
    shares = jnp.where(apart, jnp.exp(heights - heights.max()), 1)
    return shares.mean(where=heights > -jnp.inf) * _TOO_HIGH < 1
