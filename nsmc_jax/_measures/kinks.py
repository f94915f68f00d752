"""Searches for jumps, which hold a part of the next derivative that no sample meets."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.csg.members import line_width
from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import PyTree, is_float, library_settings, real, select
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.closures import Traced
from nsmc_jax._core.random import draw_directions, fixed_key, subkey
from nsmc_jax._core.workarounds import guarded

_ARCS, _ARC = 2048, 0.25  # how many are searched for an edge, and their length in radians
_CHORDS, _PIECES = 128, 16  # as many pieces of chords are searched for an integrand's kink
_FEWER = 4  # times as few are searched for a jump in a value, since a loop does that at every step
_FADED = 14  # how far below its highest value a log integrand may jump unheeded
_REACH = 16  # the length that is searched of a chord without an end
_HALVINGS = 12  # leave a piece that float32 still resolves
_LEAST_JUMP = 0.002  # a relative size, well above the rounding of a derivative
_NUDGE = 0.01  # a relative change in a parameter that moves a kink out of the last piece

_Piece = tuple[jax.Array, jax.Array]  # the two ends of a short line, or rows of them
# A function at a point of a piece, after some amount of a small change in its parameters.
_Nudged = Callable[[ArrayLike, jax.Array, _Piece], jax.Array]
_Three = tuple[jax.Array, ...]  # evenly spaced points, and a function's values there


def _find_jump(
    fn: Callable[[jax.Array], jax.Array], a: jax.Array, b: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Whether `fn`, whose usual size is 1, jumps from `a` to `b`; and points beside the jump.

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
    least = _LEAST_JUMP * jnp.maximum(jnp.abs(last[1]).max(), 1)
    return bends[-1] > jnp.maximum(bends[-4] / 2, least), last[0][::2]


@jax.jit
@guarded
@library_settings()
def finds_edge(star: Shape) -> jax.Array:
    """Whether the normal of a star-shaped body jumps on one of many short arcs."""
    view = star.view(star.locate(fixed_key()).frame)

    def normal(direction: jax.Array) -> jax.Array:
        slope = jax.grad(lambda z: jnp.log(view(z).hi.max()))(direction)
        return slope / jnp.linalg.norm(slope)

    return map_lines(
        lambda arc: _find_jump(normal, *arc)[0], star.width, _arcs(star.dim, _ARCS)
    ).any()


def _arcs(dim: int, count: int) -> _Piece:
    """Straight pieces from the unit sphere, which are short arcs as its centre sees them."""
    starts, headings = (draw_directions(subkey(fixed_key(), i), dim, count) for i in range(2))
    return starts, starts + _ARC * headings


def _pieces_of_chords(part: Part, count: int) -> _Piece:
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

    directions = draw_directions(fixed_key(), shape.dim, count)
    x = map_lines(along, line_width(shape), directions)
    return jnp.concatenate(x[:, :-1]), jnp.concatenate(x[:, 1:])


@jax.jit
@guarded
@library_settings()
def finds_kink(fn: Traced, moves: list[bool], part: Part, body_moves: bool) -> jax.Array:
    """Whether an integrand's derivative jumps at a place that the parameters move.

    `moves` marks those among its constants. Where the body moves, so do the points.
    """
    slope = jax.jacfwd(_nudged(fn, moves, body_moves))
    return _finds_moving_jump(slope, _pieces_of_chords(part, _CHORDS), fn.dim + fn.output.size)


@jax.jit
@guarded
@library_settings()
def finds_jump(fn: Traced, moves: list[bool], part: Part, body_moves: bool, log: bool) -> jax.Array:
    """The same for the integrand itself. With `log`, that is the exponential of `fn`."""
    pieces = _pieces_of_chords(part, _CHORDS // _FEWER)
    return _finds_moving_jump(_nudged(fn, moves, body_moves), pieces, fn.dim + fn.output.size, log)


@jax.jit
@guarded
@library_settings()
def finds_jump_in_extent(extent: Traced, moves: list[bool]) -> jax.Array:
    """The same for a function of the direction. Of a stack of them, the first stands for all."""
    kinds: PyTree = [x.aval for x in extent.program.jaxpr.invars[:-1]]
    first = [c[(0,) * (c.ndim - x.ndim)] for c, x in zip(extent.constants, kinds, strict=True)]
    nudged = _nudged(extent.replace(constants=first), moves, False)

    def on_sphere(amount: ArrayLike, x: jax.Array, piece: _Piece) -> jax.Array:
        return nudged(amount, x / jnp.linalg.norm(x), piece)

    return _finds_moving_jump(on_sphere, _arcs(extent.dim, _ARCS // _FEWER), extent.dim)


def _nudged(fn: Traced, moves: list[bool], body_moves: bool) -> _Nudged:
    rng = np.random.default_rng(0)
    nudges = [
        move * _NUDGE * rng.normal(size=c.shape) * jnp.where(c == 0, 1, c) if is_float(c) else 0
        for c, move in zip(fn.constants, moves, strict=True)
    ]

    def nudged(amount: ArrayLike, x: jax.Array, piece: _Piece) -> jax.Array:
        pairs = zip(fn.constants, nudges, strict=True)
        own = [c + jnp.asarray(amount * step, c.dtype) if is_float(c) else c for c, step in pairs]
        y = x + amount * (body_moves * _NUDGE * (piece[1] - piece[0]))
        return fn.replace(constants=own)(y).astype(real()).ravel()

    return nudged


def _finds_moving_jump(fn: _Nudged, pieces: _Piece, width: int, log: bool = False) -> jax.Array:
    """Whether `fn` jumps on one of the pieces, at a place where it does not once it is nudged."""
    starts = map_lines(lambda piece: fn(0.0, piece[0], piece), width, pieces)
    floor = jnp.nanmax(starts, axis=0) - _FADED

    def leveled(values: jax.Array) -> jax.Array:
        return jnp.where(log, jnp.maximum(values - floor, 0), values)

    usual = jnp.nanmean(jnp.abs(jax.vmap(leveled)(starts)), axis=0)

    def crosses(piece: _Piece) -> jax.Array:
        size = jnp.where(log, _FADED, jnp.where(usual > 0, usual, 1))
        jumps, ends = _find_jump(lambda x: leveled(fn(0.0, x, piece)) / size, *piece)

        def gaps(amount: jax.Array) -> jax.Array:
            """Absolute and relative: a nudge may scale a jump down, or add to both its sides."""
            a, b = jnp.nan_to_num(jax.vmap(lambda x: fn(amount, x, piece))(ends)) / 2
            gap = jnp.abs(a - b)
            return jnp.stack([gap / size, jnp.nan_to_num(gap / (abs(a) + abs(b)))])

        before, after = jax.vmap(gaps)(jnp.arange(2.0))
        return jumps & jnp.all((after < before / 2)[:, jnp.argmax(before[0])])

    return map_lines(crosses, width, pieces).any()
