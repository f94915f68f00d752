"""Where a ray leaves a set that is known only point by point.

The crossing is bracketed, and then found by bisection or by Chandrupatla's method, which uses
inverse quadratic interpolation where that is safe. A level is at most 0 inside the set.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import PyTree, epsilon, is_float, library_settings
from nsmc_jax._core.workarounds import stored

# Squares of distances between these limits stay inside float32's range.
_NEAREST, _FARTHEST = 1e-17, 1e17
# In a fitted frame the exit is near 1, so the first step from there is short. Later ones grow to
# a factor that crosses the whole range above in about 30 steps.
_FIRST_RATIO, _LARGEST_RATIO = 1.4, 16
# Interpolation can crawl. Bisection takes over, and then has more steps than float64 has bits.
_INTERPOLATED_STEPS, _MAX_STEPS = 60, 250
_ROUGH = 1 / 32  # the share of a ray's volume that a rough search leaves in its bracket
# Where the level's derivative is tried, in rounding errors inwards from a crossing: just inside,
# clear of a noisy level's rounding, and just outside.
_BESIDE = np.array([8, 512, -8])
_ANYWHERE = np.array([1, 1 / 32, 1 / 1024])  # values of t to try on a ray that has no crossing

Level = Callable[[jax.Array], jax.Array]


class Bracket(NamedTuple):
    """Two values of t, one inside and one outside, and the level at each."""

    new: jax.Array
    new_level: jax.Array
    old: jax.Array
    old_level: jax.Array


class _RootSearch(NamedTuple):
    bracket: Bracket
    t: jax.Array  # the next to try; once the search is done, the last again
    steps: jax.Array

    def active(self) -> jax.Array:
        return jnp.abs(self.t - self.bracket.new) > 0  # and so not where either is NaN


def first_exit(level: Level, interpolate: bool, expensive: bool = False) -> jax.Array:
    """The exit in t > 0 of a ray that starts inside, at any scale, searched for from t = 1.

    It is inf where the ray never leaves, and 0 where it is never inside.
    """
    t = _middle(_search(level, None, interpolate, expensive, epsilon()))
    return jnp.where(t < _NEAREST, 0, t)


def randomised_exit(level: Level, n: int, uniforms: jax.Array) -> jax.Array:
    """A random t whose n-th power has that of `first_exit` as its mean.

    It is for a boolean level that is expensive to evaluate, so the search stops early. A point
    drawn evenly from the volume left in the bracket then lies inside with just the probability
    that the bracket's far end should have.
    """
    # Without a random scale, all rays of a ball would share one bracket, and perhaps one end.
    scale = _FIRST_RATIO ** (uniforms[0] - 0.5)
    end = _search(lambda t: level(scale * t), None, False, True, _ROUGH / (3 * n))
    lo, hi = scale * jnp.minimum(end.new, end.old), scale * jnp.maximum(end.new, end.old)
    inside = level(lo * (1 + uniforms[1] * ((hi / lo) ** n - 1)) ** (1 / n)) <= 0
    return jnp.where(inside | (hi == jnp.inf), hi, lo)


def refine(
    level: Level, bracket: Bracket, interpolate: bool, expensive: bool, floor: ArrayLike
) -> jax.Array:
    """The crossing in a bracket, to a few units in the last place or to `floor`.

    Volume goes with the n-th power, so nothing coarser will do.
    """
    return _middle(_search(level, bracket, interpolate, expensive, epsilon(), floor))


def narrow(level: Level, bracket: Bracket, interpolate: bool, rtol: float, atol: float) -> Bracket:
    """A part of `bracket` that holds a crossing, and is under 3 (rtol · |t| + atol) wide."""
    return _search(level, bracket, interpolate, False, rtol, atol)


def _middle(end: Bracket) -> jax.Array:
    """NaN where the level is NaN at the crossing."""
    invalid = jnp.isnan(end.new_level) | jnp.isnan(end.old_level)
    return jnp.where(invalid, jnp.nan, (end.new + end.old) / 2)


def _search(
    level: Level,
    known: Bracket | None,
    interpolate: bool,
    expensive: bool,
    rtol: float,
    atol: ArrayLike = 0,
) -> Bracket:
    """A bracket of under 3 (rtol · t + atol), from a known one or else from all of t > 0.

    Under `vmap` the level is still evaluated for searches that are done, until all are. They give
    an `expensive` level only NaN, which it skips.
    """

    def step(search: _RootSearch) -> _RootSearch:
        (a, fa, b, fb), t, steps = search
        # Near the root, two roundings of the level may differ in sign, which would lose the root.
        ft = stored(level(jnp.where(search.active(), t, jnp.nan) if expensive else t))
        same_side = (ft <= 0) == (fa <= 0)
        c, fc = jnp.where(same_side, a, b), jnp.where(same_side, fa, fb)
        b, fb = jnp.where(same_side, b, a), jnp.where(same_side, fb, fa)
        bracket = Bracket(t, ft, b, fb)

        lo, hi = jnp.minimum(t, b), jnp.maximum(t, b)
        tolerance = rtol * jnp.maximum(-lo, hi) + atol
        following, go_on = (lo + hi) / 2, hi - lo > 3 * tolerance
        if interpolate:
            guess, safe = _inverse_quadratic(bracket, c, fc)
            # The level at t = 0 is never evaluated; the start only takes that point to be inside.
            safe &= (steps < _INTERPOLATED_STEPS) & ((c != 0) | (known is not None))
            guess = jnp.clip(guess, lo + 2 * tolerance, hi - 2 * tolerance)
            following = jnp.where(safe & (hi - lo > 4 * tolerance), guess, following)
        if known is None:
            wide = hi > 2 * lo
            following = jnp.where(wide, _by_ratios(lo, hi), following)
            go_on = jnp.where(wide, (lo <= _FARTHEST) & (hi >= _NEAREST), go_on)
        following = jnp.where(go_on & (steps < _MAX_STEPS), following, t)
        return _RootSearch(bracket, following, steps + 1)

    if known is None:
        zero, one = jnp.zeros(()), jnp.ones(())
        start = _RootSearch(Bracket(zero, zero, jnp.full((), jnp.inf), one), one, jnp.int32(0))
    else:
        start = _RootSearch(known, (known.new + known.old) / 2, jnp.int32(0))
    return jax.lax.while_loop(_RootSearch.active, step, start).bracket


def _by_ratios(lo: jax.Array, hi: jax.Array) -> jax.Array:
    """The next t in a wide bracket: growing steps away from 1, then bisection of ln t."""
    up = lo * jnp.minimum(_FIRST_RATIO * lo, _LARGEST_RATIO)
    down = hi * jnp.maximum(hi / _FIRST_RATIO, 1 / _LARGEST_RATIO)
    return jnp.where(hi == jnp.inf, up, jnp.where(lo == 0, down, jnp.sqrt(lo * hi)))


def _inverse_quadratic(bracket: Bracket, c: jax.Array, fc: jax.Array) -> tuple[jax.Array, ...]:
    """The root by interpolation through a third point, and Chandrupatla's test that it is safe."""
    a, fa, b, fb = bracket
    xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
    # On a grazing ray the levels are rounding noise, and two of them may be equal.
    safe = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi) & (fa != fc)
    towards_b = (b - a) * (fa / (fb - fa)) * (fc / (fb - fc))
    towards_c = (c - a) * (fa / (fc - fa)) * (fb / (fc - fb))
    return a + (towards_b + towards_c), safe


@jax.custom_jvp
def on_boundary(
    t: jax.Array, inward: jax.Array, level: Level, origin: jax.Array, direction: jax.Array
) -> jax.Array:
    """Crossings `t`, with the derivative that the implicit function theorem gives them.

    The search itself has none: differentiating through bisection gives 0. `inward` is the sign
    of a step from each crossing into the set, and `level`, a pytree, takes a point.
    """
    return t


@on_boundary.defjvp
@library_settings()
def _on_boundary_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    # For a second derivative, the crossing at which the level's gradient is read has to move too.
    t, (_, inward, level, origin, direction) = on_boundary(*primals), primals
    unit = epsilon() * jnp.abs(origin).max() / jnp.abs(direction).max()

    any_change = sum(x.sum() for x in jax.tree.leaves(tangents[2:4]) if is_float(x))

    def probe(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(level, (origin + t * direction,), (direction,))

    def velocity(t: jax.Array, inward: jax.Array) -> jax.Array:
        # A level may overflow or saturate on one side, and be flat on the boundary itself. So the
        # derivative is taken just beside it: inside if that is usable, else outside.
        crossing = jnp.isfinite(t) & (t != 0)
        beside = t + inward * (unit + epsilon() * jnp.abs(t)) * _BESIDE
        # An end that is no crossing needs only some point where the derivative is finite.
        beside = jnp.where(crossing, beside, _ANYWHERE)
        values, rates = jax.vmap(probe)(beside)
        usable = jnp.where(_BESIDE > 0, (values <= 0) & (rates * inward < 0), rates != 0)
        usable = jnp.isfinite(rates) & (usable | ~crossing)
        t, rate = (
            jnp.where(usable[0], x[0], jnp.where(usable[1], x[1], x[2])) for x in (beside, rates)
        )
        inputs = (level, origin, direction)
        _, change = jax.jvp(lambda f, o, d: f(o + t * d), inputs, tuple(tangents[2:]))
        # A discontinuous level has no usable derivative. That must give NaN, and not a silent 0.
        change += jnp.where(usable.any() | ~crossing, 0, jnp.nan) * any_change
        return jnp.where(crossing, change * jnp.where(crossing, -1 / rate, 0), 0)

    return t, jax.vmap(velocity)(t, inward)
