"""Searches for jumps in a derivative, which hold a part of the next that no sample meets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.csg.members import line_width
from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import is_float, own_settings, real, select
from nsmc_jax._core.closures import Traced
from nsmc_jax._core.cpu import map_lines
from nsmc_jax._core.outlining import outlined
from nsmc_jax._core.random import draw_directions, fixed_key, subkey

_ARCS, _ARC = 2048, 0.25  # how many are searched for an edge, and their length in radians
_CHORDS, _PIECES = 128, 16  # as many pieces of chords are searched for an integrand's kink
_REACH = 16  # the length that is searched of a chord without an end
_HALVINGS = 12  # leave a piece that float32 still resolves
_LEAST_JUMP = 0.002  # a relative size, well above the rounding of a derivative
_NUDGE = 0.01  # a relative change in a parameter that moves a kink out of the last piece

_Piece = tuple[jax.Array, jax.Array]  # the two ends of a short line, or rows of them
_Three = tuple[jax.Array, ...]  # evenly spaced points, and a function's values there


def _find_jump(
    fn: Callable[[jax.Array], jax.Array], a: jax.Array, b: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether `fn`, whose values are about 1, jumps from `a` to `b`; and points beside the jump.

    The half with the larger second difference is kept. A smooth one shrinks, and a jump's stays.
    """

    def halve(piece: _Three, _: None) -> tuple[_Three, jax.Array]:
        x = (piece[0][:-1] + piece[0][1:]) / 2
        new = x, jax.vmap(fn)(x)
        left, right = (
            tuple(jnp.stack([y[i], z[i], y[i + 1]]) for y, z in zip(piece, new, strict=True))
            for i in range(2)
        )
        bends = [jnp.abs(jnp.diff(values, 2, axis=0)).max() for _, values in (left, right)]
        return select(bends[0] > bends[1], left, right), jnp.maximum(*bends)

    x = jnp.stack([a, (a + b) / 2, b])
    whole: _Three = x, jax.vmap(fn)(x)
    last, bends = jax.lax.scan(halve, whole, length=_HALVINGS)
    return bends[-1] > jnp.maximum(bends[-4] / 2, _LEAST_JUMP), last[0][::2]


@jax.jit
@outlined
@own_settings()
def finds_edge(star: Shape) -> jax.Array:
    """Whether the normal of a star-shaped body jumps on one of many short arcs."""
    view = star.view(star.locate(fixed_key()).frame)

    def normal(direction: jax.Array) -> jax.Array:
        slope = jax.grad(lambda z: jnp.log(view(z).hi.max()))(direction)
        return slope / jnp.linalg.norm(slope)

    def crosses(arc: tuple[jax.Array, ...]) -> jax.Array:
        return _find_jump(normal, arc[0], arc[0] + _ARC * arc[1])[0]

    arcs = tuple(draw_directions(subkey(fixed_key(), i), star.dim, _ARCS) for i in range(2))
    return map_lines(crosses, star.width, arcs).any()


def _pieces_of_chords(part: Part) -> _Piece:
    """Short pieces of lines through a part's anchor, inside it."""
    shape, origin = part.shape, part.shape.anchor()

    def along(direction: jax.Array) -> jax.Array:
        lo, hi, _ = shape.segments(origin, direction)
        longest = jnp.argmax(hi - lo)
        lo, hi = lo[longest], hi[longest]
        lo = jnp.where(lo == -jnp.inf, jnp.minimum(hi, 0) - _REACH, lo)
        hi = jnp.where(hi == jnp.inf, jnp.maximum(lo, 0) + _REACH, hi)
        # Uneven shares keep the cuts off round numbers, and off the boundary.
        t = lo + (hi - lo) * jnp.sin(np.linspace(0.01, 1.5, _PIECES + 1, dtype=real()))
        x = origin + t[:, None] * direction
        return x if part.chart is None else part.chart.point(x)

    directions = draw_directions(fixed_key(), shape.dim, _CHORDS)
    x = map_lines(along, line_width(shape), directions)
    return jnp.concatenate(x[:, :-1]), jnp.concatenate(x[:, 1:])


@jax.jit
@outlined
@own_settings()
def finds_kink(fn: Traced, moves: list[bool], part: Part, body_moves: bool) -> jax.Array:
    """Whether an integrand's derivative jumps at a place that the parameters move.

    `moves` marks those among its constants. Where the body moves, so do the points.
    """
    rng, pieces = np.random.default_rng(0), _pieces_of_chords(part)
    nudges = [
        move * _NUDGE * rng.normal(size=c.shape) * jnp.where(c == 0, 1, c) if is_float(c) else 0
        for c, move in zip(fn.constants, moves, strict=True)
    ]

    def slope(amount: ArrayLike, x: jax.Array, piece: _Piece) -> jax.Array:
        """Along the nudges, at this amount of them."""

        def nudged(amount: jax.Array) -> jax.Array:
            pairs = zip(fn.constants, nudges, strict=True)
            own = [c + (amount * step).astype(c.dtype) if is_float(c) else c for c, step in pairs]
            y = x + amount * body_moves * _NUDGE * (piece[1] - piece[0])
            return fn.replace(constants=own)(y).astype(real()).ravel()

        return jax.jacfwd(nudged)(amount)

    width = fn.dim + fn.output.size
    usual = jnp.nanmean(jnp.abs(map_lines(lambda p: slope(0.0, p[0], p), width, pieces)), axis=0)

    def crosses(piece: _Piece) -> jax.Array:
        size = jnp.maximum(usual, jnp.abs(slope(0.0, piece[0], piece)))
        size = jnp.where(size > 0, size, 1)
        jumps, (a, b) = _find_jump(lambda x: slope(0.0, x, piece) / size, *piece)
        gaps = jax.vmap(lambda s: slope(s, a, piece) - slope(s, b, piece))(jnp.arange(2.0))
        before, after = jnp.abs(gaps / size).max(axis=1)
        return jumps & (after < before / 2)

    return map_lines(crosses, width, pieces).any()
