"""Looks at a level set before it is measured: where it lies, and how fine its features are."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import real, select
from nsmc_jax._core.kernels import any_of, materialised, reduce_together, total
from nsmc_jax._methods.parallel_lines.enclosures import WORTH_SHRINKING, Enclosure

# A level may reach 0 beside a point where it is less than this many times its change in one step.
_SLOPE_MARGIN = 1.25
_GROWTH, _MOST_LOOKS = 3, 24  # of an ellipsoid that proves too small, and at one level in all
_PROBES, _DOUBLINGS = 24, 4  # lines that show how fine a grid must be, and how often it may double
# The share of a grid's changes of side that may lie between two others. Only some of those are a
# short chord beside a short gap, and only some of their area is lost.
_MOST_ALTERNATING = 0.02

Level = Callable[[jax.Array], jax.Array]


def around_level(
    level: Level, start: Enclosure, limit: Enclosure, side: int, connected: bool, may_vanish: bool
) -> Enclosure:
    """An ellipsoid around a level set, or around as much of it as lies within `limit`.

    Each look is at a grid over the last ellipsoid. It keeps the points near which the level might
    be negative, and unless the set is `connected`, those where the level is flat and tells nothing.
    If there are none it is void, where it `may_vanish`.
    """
    n, step = len(start.centre), 2 / (side - 1)
    cells = np.indices((side,) * n, np.int32).reshape(n, -1)
    points = (step * cells - 1).astype(real())
    radii, strides = np.linalg.norm(points, axis=0), side ** np.arange(n)[::-1, None]
    moves = np.vstack([strides * (cells < side - 1), -strides * (cells > 0)])
    neighbours = (np.arange(side**n) + moves).astype(np.int32)

    def look(state: tuple[Enclosure, jax.Array]) -> tuple[Enclosure, jax.Array]:
        last, looks = state
        x = last.point(points)
        levels = materialised(jax.vmap(level, 1)(x))
        depths = jnp.where(limit.log_size < np.inf, total(limit.coordinates(x) ** 2), 0)
        change = functools.reduce(jnp.fmax, [jnp.abs(levels[i] - levels) for i in neighbours])
        near = (levels <= _SLOPE_MARGIN * change) | ((change == 0) & (not connected))
        near &= (radii < 1 + step) & (depths < (1 + step) ** 2)
        tighter = last.around(points, near, step / 2)
        grows = any_of((levels <= 0) & (radii > 1 + step / 2) & (depths < 1))
        grows &= last.log_size < limit.log_size
        following = select(grows, last.grown(_GROWTH).smaller(limit), last.smaller(tighter))
        size = jnp.where(grows & (looks == 1), np.inf, following.log_size)
        if may_vanish:
            size = jnp.where(any_of(near | jnp.isnan(levels)), size, -np.inf)
        goes_on = grows | (last.log_size - tighter.log_size > WORTH_SHRINKING)
        return following._replace(log_size=size), jnp.where(goes_on, looks - 1, 0)

    first = start.smaller(limit)
    looks = jnp.where(jnp.isfinite(first.log_size), _MOST_LOOKS, 0)
    return jax.lax.while_loop(lambda state: state[1] > 0, look, (first, looks))[0].smaller(limit)


def refinement(level: Level, enclosure: Enclosure, side: int) -> jax.Array:
    """How many times `side` points a line needs, judged by a few lines with very many."""
    n, count, strides = len(enclosure.centre), side << _DOUBLINGS, 2 ** np.arange(_DOUBLINGS)[::-1]
    ways, offsets = np.random.default_rng(0).normal(size=(2, n, _PROBES, 1))
    ways /= np.linalg.norm(ways, axis=0)
    offsets = (offsets - ways * np.sum(offsets * ways, axis=0)) / 3
    points = (offsets + ways * np.linspace(-1, 1, count)).reshape(n, -1).astype(real())
    inside = materialised(jax.vmap(level, 1)(enclosure.point(points))).reshape(_PROBES, -1) <= 0

    length = count - 3 * strides[0]
    a, b, c, d = (jnp.stack([inside[:, k * s :][:, :length] for s in strides]) for k in range(4))
    changes, alternating = reduce_together(
        (1.0 * (b != c), 1.0 * ((a != b) & (b != c) & (c != d))), axis=(1, 2)
    )
    coarse = alternating > _MOST_ALTERNATING * changes
    return jnp.where(coarse, 2.0 ** np.arange(1, _DOUBLINGS + 1, dtype=real()), 1).max()
