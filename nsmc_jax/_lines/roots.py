"""Where a ray leaves a set that is known only point by point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon
from nsmc_jax._frame import full_precision

# Squares of distances between these limits stay inside float32's range.
_NEAREST, _FARTHEST = 1e-17, 1e17

Level = Callable[[jax.Array], jax.Array]


class Bracket(NamedTuple):
    """Two values of t, one inside and one outside, and the level at each."""

    new: jax.Array
    new_level: jax.Array
    old: jax.Array
    old_level: jax.Array


def find_bracket(level: Level) -> Bracket:
    """Bracket the first exit in t > 0 to a factor of 2, starting from 1; t = 0 is inside."""

    def searching(state: tuple[Bracket, jax.Array]) -> jax.Array:
        lo, _, hi, _ = state[0]
        return (hi > 2 * lo) & (lo < _FARTHEST) & (hi > _NEAREST)

    def probe(state: tuple[Bracket, jax.Array]) -> tuple[Bracket, jax.Array]:
        (lo, lo_level, hi, hi_level), factor = state
        t = jnp.where(hi == jnp.inf, lo * factor, jnp.where(lo == 0, hi / factor, (lo * hi) ** 0.5))
        t = jnp.where(factor < 1.2, 1, t)
        value = level(t)
        inside = value <= 0
        bracket = Bracket(
            jnp.where(inside, t, lo),
            jnp.where(inside, value, lo_level),
            jnp.where(inside, hi, t),
            jnp.where(inside, hi_level, value),
        )
        return bracket, jnp.minimum(factor * factor, 16)

    zero = jnp.zeros(())
    start = Bracket(zero, zero - 1, zero + jnp.inf, zero + 1), zero + 1.18
    return jax.lax.while_loop(searching, probe, start)[0]


def refine(level: Level, bracket: Bracket, interpolate: bool, floor: Any = 0.0) -> jax.Array:
    """The crossing in a bracket, to a few units in the last place or to `floor`.

    Volume goes with the n-th power, so nothing coarser will do. A boolean level is bisected. A
    continuous one takes Chandrupatla's step: inverse quadratic where that is safe, else bisection.
    The result is inf where the ray never leaves, 0 where it is never inside, and NaN where the
    level is NaN at the crossing.
    """

    def tolerance(bracket: Bracket) -> jax.Array:
        return epsilon() * jnp.maximum(jnp.abs(bracket.new), jnp.abs(bracket.old)) + floor

    def wide(state: tuple[Bracket, jax.Array, jax.Array]) -> jax.Array:
        bracket, _, steps = state
        width = jnp.abs(bracket.old - bracket.new)
        return (width > 3 * tolerance(bracket)) & (width > _NEAREST * epsilon()) & (steps < 200)

    def narrow(state: tuple[Bracket, jax.Array, jax.Array]) -> tuple[Any, ...]:
        (a, fa, b, fb), share, steps = state
        t = a + share * (b - a)
        ft = level(t)
        same = (ft <= 0) == (fa <= 0)
        c, fc = jnp.where(same, a, b), jnp.where(same, fa, fb)
        bracket = a, fa, b, fb = Bracket(t, ft, jnp.where(same, b, a), jnp.where(same, fb, fa))
        if interpolate:
            place, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
            safe = (rise**2 < place) & ((1 - rise) ** 2 < 1 - place) & (steps < 40)
            guess = fa / (fb - fa) * (fc / (fb - fc))
            guess += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
            # On a grazing ray the levels are rounding noise, and two of them may be equal.
            safe &= jnp.isfinite(guess)
            least = jnp.minimum(2 * tolerance(bracket) / jnp.abs(b - a), 0.5)
            share = jnp.clip(jnp.where(safe, guess, 0.5), least, 1 - least)
        return bracket, share, steps + 1

    never_inside = (bracket.new == 0) & (bracket.old <= _NEAREST) & (bracket.old > 0)
    start = bracket._replace(old=jnp.where(never_inside, 0, bracket.old))
    end = jax.lax.while_loop(wide, narrow, (start, jnp.full((), 0.5), jnp.int32(0)))[0]
    return jnp.where(jnp.isnan(end.new_level + end.old_level), jnp.nan, (end.new + end.old) / 2)


@jax.custom_jvp
def on_boundary(t: jax.Array, body: Any, origin: jax.Array, direction: jax.Array) -> jax.Array:
    """Crossings `t`, with the derivative that the implicit function theorem gives them.

    The search itself has none: differentiating through bisection gives 0.
    """
    return t


@on_boundary.defjvp
def _on_boundary_jvp(primals: Any, tangents: Any) -> Any:
    t, body, origin, direction = primals
    crossing = jnp.isfinite(t) & (t != 0)

    def slide(t: jax.Array, crossing: jax.Array) -> jax.Array:
        inputs = (body, origin, direction)
        _, rise = jax.jvp(lambda f, o, d: f._level(o + t * d), inputs, tuple(tangents[1:]))
        _, slope = jax.jvp(body._level, (origin + t * direction,), (direction,))
        return jnp.where(crossing, rise * jnp.where(crossing, -1 / slope, 0), 0)

    # An end that is no crossing borrows a point where the level is known to have a derivative.
    spare = jnp.where(crossing.any(), t[jnp.argmax(crossing)], 1)
    with full_precision():
        return t, jax.vmap(slide)(jnp.where(crossing, t, spare), crossing)
