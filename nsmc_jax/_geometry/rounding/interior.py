"""Finding a point inside a convex set by the ellipsoid method, with deep cuts."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import select
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Segments

# From a point to the values of some functions there, and their gradients as rows.
Constraints: TypeAlias = Callable[[jax.Array], tuple[jax.Array, jax.Array]]

# Every 2n(n + 1) cuts shrink the ellipsoid's mean radius by a factor of e. The search
# gives up after this many such factors.
_FOLDS = 40
_SWEEPS = 4  # over the axes; a later rounding does the rest of the centring
# A centre that is nearer to the boundary than this / n, in units of the ellipsoid, may be inside by
# rounding alone, so the search goes on. From an edge, chords along the axes may all have no length,
# and no ray crosses the facets that meet there.
_SHALLOW = 1e-3


class Feasibility(NamedTuple):
    """The last ellipsoid. Its centre is inside if `found`; it holds none of the set if `empty`."""

    frame: Frame
    found: jax.Array
    empty: jax.Array


def find_interior(constraints: Constraints, start: Frame) -> Feasibility:
    """Look in the unit ball of `start` for a point where convex functions are all negative."""
    n = len(start.origin)

    def cut(state: tuple[Feasibility, Frame, jax.Array]) -> tuple[Feasibility, Frame, jax.Array]:
        best, frame, cuts_left = state
        values, gradients = constraints(frame.origin)
        normals = gradients @ frame.dense()
        lengths = jnp.linalg.norm(normals, axis=1)
        depths = values / lengths
        depths = jnp.where((values < 0) & ~(depths > -1), -1, depths)
        worst = jnp.argmax(depths)
        depth, normal = depths[worst], normals[worst] / lengths[worst]
        along = n * (1 - depth) / (n + 1)
        across = n * jnp.sqrt((1 - depth**2) / max(n * n - 1, 1))
        axis = frame.vector(normal)
        smaller = Frame(
            frame.origin - (1 + n * depth) / (n + 1) * axis,
            across * frame.dense() + (along - across) * jnp.outer(axis, normal),
        )
        go_on = (depth >= -_SHALLOW / n) & (depth < 1)
        inside = jnp.all(values < 0)
        best = select(best.found & ~inside, best, Feasibility(frame, inside, depth >= 1))
        return best, smaller, jnp.where(go_on, cuts_left - 1, 0)

    no = jnp.bool_(False)
    first = Feasibility(Frame(start.origin, start.dense()), no, no)
    cuts = jnp.int32(min(_FOLDS * 2 * n * (n + 1), 2**30))
    return jax.lax.while_loop(lambda state: state[2] > 0, cut, (first, first.frame, cuts))[0]


def centred(chord: Callable[[jax.Array, jax.Array], Segments], frame: Frame) -> Frame:
    """`frame`, moved away from the boundary by going to the middle of chords along its axes."""
    axes = frame.dense().T

    def move(step: jax.Array, x: jax.Array) -> jax.Array:
        axis = axes[step % len(axes)]
        found = chord(x, axis)
        middle = jnp.where((found.lo < 0) & (found.hi > 0), found.lo + found.hi, 0).sum() / 2
        return x + jnp.where(jnp.isfinite(middle), middle, 0) * axis

    return Frame(jax.lax.fori_loop(0, _SWEEPS * len(axes), move, frame.origin), frame.matrix)
