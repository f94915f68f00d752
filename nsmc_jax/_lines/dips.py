"""Chords that fall between two points of a scan.

A grazing line's chord holds next to no volume, but its ends stand for much area, and for much of a
derivative. Both differentiate the scan, so that is when such chords are looked for.
"""

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import PyTree, own_settings, select
from nsmc_jax._lines.roots import Level

_HALVINGS = 6  # which find chords 64 times shorter than a step


@jax.custom_jvp
def with_dips(
    level: Level, points: jax.Array, levels: jax.Array, moving: PyTree
) -> tuple[jax.Array, jax.Array]:
    """`points` and their `levels`, with two moved into dips if `moving` is being differentiated.

    `level`, a pytree, takes a value of t.
    """
    return points, levels


@with_dips.defjvp
@own_settings()
def _with_dips_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    found = _into_dips(*jax.lax.stop_gradient(primals[:3]))
    return found, tuple(map(jnp.zeros_like, found))


def _into_dips(level: Level, points: jax.Array, levels: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The points at which the level most nearly changes side go to where it comes nearest."""
    side = jnp.where(levels[1:-1] > 0, 1.0, -1.0)
    before, here, after = side * levels[:-2], side * levels[1:-1], side * levels[2:]
    dips = (here < before) & (here <= after) & (here < jnp.inf)
    nearness = jnp.where(dips, jnp.nan_to_num(here / jnp.maximum(before, after)), jnp.inf)

    def descend(first: jax.Array) -> tuple[jax.Array, jax.Array]:
        def halve(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            lo, t, hi, least = state
            left, right = (lo + t) / 2, (t + hi) / 2
            a, b = side[first] * jax.vmap(level)(jnp.stack([left, right]))
            state = select(a < least, (lo, left, t, a), (left, t, right, least))
            return select(b < state[3], (t, right, hi, b), state)

        start = *jax.lax.dynamic_slice_in_dim(points, first, 3), here[first]
        _, t, _, least = jax.lax.fori_loop(0, _HALVINGS, halve, start)
        return t, side[first] * least

    # A line through a centre of symmetry grazes twice.
    order = jnp.arange(len(nearness))
    best = jnp.argmin(nearness)
    places = jnp.stack([best, jnp.argmin(jnp.where(order == best, jnp.inf, nearness))])
    for place, t, found in zip(places, *jax.vmap(descend)(places), strict=True):
        moved = jnp.pad((order == place) & dips, 1)
        points, levels = jnp.where(moved, t, points), jnp.where(moved, found, levels)
    return points, levels
