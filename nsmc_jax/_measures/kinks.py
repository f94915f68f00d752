"""Searches for jumps in a function or its gradient.

A jump that the parameters move contributes a delta function to the next derivative. No sample meets
it, so that derivative would be silently wrong. So would that of a steep enough step.
"""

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

_ARCS, _ARC = 2048, 0.25  # how many arcs are searched for an edge, and their length in radians
_CHORDS, _PIECES = 128, 16  # chords that are searched for an integrand's kink, and pieces of each
_FEWER = 4  # the search for a jump in a value is this much smaller, since it runs at every gradient
_NEGLIGIBLE = 14  # a log integrand's jumps are ignored this far below its highest value
_REACH = 16  # the length that is searched of an unbounded chord
_HALVINGS = 12  # these leave a piece that float32 still resolves
_STEEP = 2.0**-9  # the share of a piece within which a step may escape a first round of samples
_AROUND = 8  # a step is compared with the function's change over this many times its width
_LEAST_JUMP = 0.002  # a relative size, well above the rounding of a derivative
_PERTURBATION = 0.01  # a relative change in a parameter that moves a kink out of the last piece

_Piece = tuple[jax.Array, jax.Array]  # the two ends of a short line, or rows of them
# A function at a point of a piece, after some amount of a small change in its parameters.
_Perturbed = Callable[[ArrayLike, jax.Array, _Piece], jax.Array]
_Three = tuple[jax.Array, ...]  # evenly spaced points, and a function's values there


def _bisect(fn: Callable[[jax.Array], jax.Array], a: jax.Array, b: jax.Array) -> jax.Array:
    """The ends of a bracket of any jump of `fn` between `a` and `b`.

    Bisection keeps the half with the larger second difference. That shrinks where `fn` is smooth,
    and stays at a jump.
    """

    def halve(_: jax.Array, piece: _Three) -> _Three:
        x = (piece[0][:-1] + piece[0][1:]) / 2
        new = x, jax.vmap(fn)(x)
        left, right = (
            tuple(jnp.stack([y[i], z[i], y[i + 1]]) for y, z in zip(piece, new, strict=True))
            for i in range(2)
        )
        bends = [jnp.abs(jnp.diff(values, 2, axis=0)).max() for _, values in (left, right)]
        return select(bends[0] > bends[1], left, right)

    x = jnp.stack([a, (a + b) / 2, b])
    whole: _Three = x, jax.vmap(fn)(x)
    return jax.lax.fori_loop(0, _HALVINGS, halve, whole)[0][::2]


def _is_step(
    fn: Callable[[jax.Array], jax.Array], ends: jax.Array, widening: ArrayLike = 2.0
) -> jax.Array:
    """Whether `fn`, of typical size 1, makes most of its change nearby within a widened bracket.

    It must keep its new level further out, which it does not at a narrow peak. The least widening
    keeps a jump within the bracket despite rounding.
    """
    offsets = widening * np.array([[-_AROUND], [-1], [1], [_AROUND]], real()) / 2
    values = jax.vmap(fn)(ends.mean(axis=0)[None] + offsets * (ends[1:] - ends[:1]))
    change = jnp.minimum(jnp.abs(values[2] - values[1]), jnp.abs(values[3] - values[0]))
    least = _LEAST_JUMP * jnp.maximum(jnp.abs(values).max(), 1)
    return jnp.any(change > jnp.maximum(jnp.ptp(values, axis=0) / 2, least))


@jax.jit
@guarded
@library_settings()
def finds_edge(star: Shape) -> jax.Array:
    """Whether the normal of a star-shaped body jumps on one of many short arcs."""
    view = star.view(star.locate(fixed_key()).frame)

    def normal(direction: jax.Array) -> jax.Array:
        gradient = jax.grad(lambda z: jnp.log(view(z).hi.max()))(direction)
        return gradient / jnp.linalg.norm(gradient)

    arcs = _arcs(star.dim, _ARCS)
    return map_lines(lambda arc: _is_step(normal, _bisect(normal, *arc)), star.width, arcs).any()


def _arcs(dim: int, count: int) -> _Piece:
    """Straight pieces that start on the unit sphere. Seen from its centre they are short arcs."""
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

    `moves` says which of its constants are parameters. If the body moves, so do the points.
    """
    gradient = jax.jacfwd(_perturbed(fn, moves, body_moves))
    pieces, width = _pieces_of_chords(part, _CHORDS), fn.dim + fn.output.size
    return _finds_moving_jump(gradient, pieces, width, steep=0)


@jax.jit
@guarded
@library_settings()
def finds_jump(fn: Traced, moves: list[bool], part: Part, body_moves: bool, log: bool) -> jax.Array:
    """As `finds_kink`, for the integrand itself. With `log`, that is the exponential of `fn`."""
    pieces, width = _pieces_of_chords(part, _CHORDS // _FEWER), fn.dim + fn.output.size
    return _finds_moving_jump(_perturbed(fn, moves, body_moves), pieces, width, log)


@jax.jit
@guarded
@library_settings()
def finds_jump_in_extent(extent: Traced, moves: list[bool]) -> jax.Array:
    """As `finds_jump`, for an extent function. Of a stack, only the first is searched."""
    kinds: PyTree = [x.aval for x in extent.program.jaxpr.invars[:-1]]
    first = [c[(0,) * (c.ndim - x.ndim)] for c, x in zip(extent.constants, kinds, strict=True)]
    perturbed = _perturbed(extent.replace(constants=first), moves, False)

    def on_sphere(amount: ArrayLike, x: jax.Array, piece: _Piece) -> jax.Array:
        return perturbed(amount, x / jnp.linalg.norm(x), piece)

    return _finds_moving_jump(on_sphere, _arcs(extent.dim, _ARCS // _FEWER), extent.dim)


def _perturbed(fn: Traced, moves: list[bool], body_moves: bool) -> _Perturbed:
    rng = np.random.default_rng(0)
    changes = [
        move * _PERTURBATION * rng.normal(size=c.shape) * jnp.where(c == 0, 1, c)
        if is_float(c)
        else 0
        for c, move in zip(fn.constants, moves, strict=True)
    ]

    def perturbed(amount: ArrayLike, x: jax.Array, piece: _Piece) -> jax.Array:
        pairs = zip(fn.constants, changes, strict=True)
        own = [c + jnp.asarray(amount * step, c.dtype) if is_float(c) else c for c, step in pairs]
        y = x + amount * (body_moves * _PERTURBATION * (piece[1] - piece[0]))
        return fn.replace(constants=own)(y).astype(real()).ravel()

    return perturbed


def _finds_moving_jump(
    fn: _Perturbed, pieces: _Piece, width: int, log: bool = False, steep: float = _STEEP
) -> jax.Array:
    """Whether `fn` jumps on one of the pieces, at a place that a perturbation moves.

    A step within the share `steep` of a piece counts too. Where `fn` is above its mean, samples
    are denser, and the step must be narrower by that factor.
    """
    starts = map_lines(lambda piece: fn(0.0, piece[0], piece), width, pieces)
    floor = jnp.nanmax(starts, axis=0) - _NEGLIGIBLE

    def floored(values: jax.Array) -> jax.Array:
        return jnp.where(log, jnp.maximum(values - floor, 0), values)

    typical = jnp.nanmean(jnp.abs(jax.vmap(floored)(starts)), axis=0)
    log_mean = jax.nn.logsumexp(starts, axis=0, where=starts < jnp.inf) - np.log(len(starts))

    def crosses(piece: _Piece) -> jax.Array:
        size = jnp.where(log, _NEGLIGIBLE, jnp.where(typical > 0, typical, 1))

        def scaled(x: jax.Array) -> jax.Array:
            return floored(fn(0.0, x, piece)) / size

        ends = _bisect(scaled, *piece)
        height = fn(0.0, ends[0], piece)
        height = jnp.where(log, jnp.exp(height - log_mean), jnp.abs(height) / size).max()
        widenings = jnp.array([2, 2 * steep * 2**_HALVINGS / jnp.maximum(height, 1)]).clip(2)
        jumps = jax.vmap(lambda widening: _is_step(scaled, ends, widening))(widenings).any()

        def gaps(amount: jax.Array) -> jax.Array:
            """Absolute and relative, since a perturbation may scale a jump or shift both sides."""
            a, b = jnp.nan_to_num(jax.vmap(lambda x: fn(amount, x, piece))(ends)) / 2
            gap = jnp.abs(a - b)
            return jnp.stack([gap / size, jnp.nan_to_num(gap / (abs(a) + abs(b)))])

        before, after = jax.vmap(gaps)(jnp.arange(2.0))
        return jumps & jnp.all((after < before / 2)[:, jnp.argmax(before[0])])

    return map_lines(crosses, width, pieces).any()
