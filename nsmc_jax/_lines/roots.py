"""Where a ray leaves a set that is known only point by point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon, is_float, own_settings

# Squares of distances between these limits stay inside float32's range.
_NEAREST, _FARTHEST = 1e-17, 1e17
_INTERPOLATED_STEPS, _MAX_STEPS = 60, 250
_ROUGH = 1 / 32  # the share of a ray's volume that a rough search leaves in its bracket

Level = Callable[[jax.Array], jax.Array]


class Bracket(NamedTuple):
    """Two values of t, one inside and one outside, and the level at each."""

    new: jax.Array
    new_level: jax.Array
    old: jax.Array
    old_level: jax.Array


def first_exit(level: Level, interpolate: bool, dear: bool = False) -> jax.Array:
    """The exit in t > 0 of a ray that starts inside, at any scale, searched for from t = 1.

    It is inf where the ray never leaves, and 0 where it is never inside.
    """
    t = _middle(_narrow(level, None, interpolate, dear, epsilon()))
    return jnp.where(t < _NEAREST, 0, t)


def rough_exit(level: Level, n: int, uniforms: jax.Array) -> jax.Array:
    """A random t whose n-th power has that of `first_exit` as its mean, for a dear boolean level.

    The search stops early. A point drawn evenly from the volume left in the bracket then lies
    inside with just the probability that the bracket's far end should have.
    """
    # Without a random scale, all rays of a ball would share one bracket, and perhaps one end.
    scale = 1.4 ** (uniforms[0] - 0.5)
    end = _narrow(lambda t: level(scale * t), None, False, True, _ROUGH / (3 * n))
    lo, hi = scale * jnp.minimum(end.new, end.old), scale * jnp.maximum(end.new, end.old)
    inside = level(lo * (1 + uniforms[1] * ((hi / lo) ** n - 1)) ** (1 / n)) <= 0
    return jnp.where(inside | (hi == jnp.inf), hi, lo)


def refine(level: Level, bracket: Bracket, interpolate: bool, dear: bool, floor: Any) -> jax.Array:
    """The crossing in a bracket, to a few units in the last place or to `floor`.

    Volume goes with the n-th power, so nothing coarser will do.
    """
    return _middle(_narrow(level, bracket, interpolate, dear, epsilon(), floor))


def _middle(end: Bracket) -> jax.Array:
    """NaN where the level is NaN at the crossing."""
    spoilt = jnp.isnan(end.new_level) | jnp.isnan(end.old_level)
    return jnp.where(spoilt, jnp.nan, (end.new + end.old) / 2)


def _narrow(
    level: Level, known: Bracket | None, interpolate: bool, dear: bool, unit: float, floor: Any = 0
) -> Bracket:
    """A bracket of under 3 (unit · t + floor), from a known one or else from all of t > 0.

    A boolean level is bisected. A continuous one takes Chandrupatla's step: inverse quadratic
    where that is safe, else bisection. Under `vmap` a search idles until the last is done, and
    meanwhile asks a `dear` level only about NaN.
    """
    from_zero = known is None

    def advance(state: tuple[Bracket, jax.Array, jax.Array]) -> tuple[Any, ...]:
        (a, fa, b, fb), t, steps = state
        ft = level(jnp.where(steps < _MAX_STEPS, t, jnp.nan) if dear else t)
        same = (ft <= 0) == (fa <= 0)
        c, fc = jnp.where(same, a, b), jnp.where(same, fa, fb)
        bracket = a, fa, b, fb = Bracket(t, ft, jnp.where(same, b, a), jnp.where(same, fb, fa))
        least = (unit * jnp.maximum(jnp.abs(a), jnp.abs(b)) + floor) / jnp.abs(b - a)
        share: Any = 0.5
        if interpolate:
            place, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
            guess = fa / (fb - fa) * (fc / (fb - fc))
            guess += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
            # On a grazing ray the levels are rounding noise, and two of them may be equal.
            safe = (rise**2 < place) & ((1 - rise) ** 2 < 1 - place) & jnp.isfinite(guess)
            safe &= (steps < _INTERPOLATED_STEPS) & ((c != 0) | (not from_zero))
            margin = jnp.minimum(2 * least, 0.5)
            share = jnp.clip(jnp.where(safe, guess, 0.5), margin, 1 - margin)
        t, done = a + share * (b - a), ~(least < 1 / 3)
        if from_zero:
            lo, hi = jnp.minimum(a, b), jnp.maximum(a, b)
            t = jnp.where(hi > 2 * lo, _by_ratios(lo, hi), t)
            done = jnp.where(hi > 2 * lo, (lo > _FARTHEST) | (hi < _NEAREST), done)
        return bracket, t, jnp.where(done, _MAX_STEPS, steps + 1)

    if known is None:
        start = Bracket(*jnp.array([0, -1, jnp.inf, 1])), jnp.ones(()), jnp.int32(0)
    else:
        start = known, (known.new + known.old) / 2, jnp.int32(_MAX_STEPS) * (known.new == known.old)
    return jax.lax.while_loop(lambda state: state[2] < _MAX_STEPS, advance, start)[0]


def _by_ratios(lo: jax.Array, hi: jax.Array) -> jax.Array:
    """The next t in a wide bracket: steps from 1 grow to a factor of 16, then ln t is bisected."""
    up, down = lo * jnp.minimum(1.4 * lo, 16), hi * jnp.maximum(hi / 1.4, 1 / 16)
    return jnp.where(hi == jnp.inf, up, jnp.where(lo == 0, down, jnp.sqrt(lo * hi)))


@jax.custom_jvp
def on_boundary(t: Any, inward: Any, level: Level, origin: Any, direction: Any) -> jax.Array:
    """Crossings `t`, with the derivative that the implicit function theorem gives them.

    The search itself has none: differentiating through bisection gives 0. `inward` is the sign
    of a step from each crossing into the set, and `level`, a pytree, takes a point.
    """
    return t


@on_boundary.defjvp
@own_settings()
def _on_boundary_jvp(primals: Any, tangents: Any) -> Any:
    t, inward, level, origin, direction = primals
    unit = epsilon() * jnp.abs(origin).max() / jnp.abs(direction).max()

    any_change = sum(x.sum() for x in jax.tree.leaves(tangents[2:4]) if is_float(x))

    def probe(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(level, (origin + t * direction,), (direction,))

    def slide(t: jax.Array, inward: jax.Array) -> jax.Array:
        # A level may overflow or saturate on one side, and be flat on the boundary itself. So the
        # slope is taken just beside it: inside if that serves, else outside.
        crossing = jnp.isfinite(t) & (t != 0)
        beside = t + inward * (unit + epsilon() * jnp.abs(t)) * np.array([8, 512, -8])
        # An end that is no crossing needs only some point where the derivative is finite.
        beside = jnp.where(crossing, beside, np.array([1, 1 / 32, 1 / 1024]))
        values, slopes = jax.vmap(probe)(beside)
        serves = jnp.where(np.arange(3) < 2, (values <= 0) & (slopes * inward < 0), slopes != 0)
        serves = jnp.isfinite(slopes) & (serves | ~crossing)
        t, slope = (
            jnp.where(serves[0], x[0], jnp.where(serves[1], x[1], x[2])) for x in (beside, slopes)
        )
        inputs = (level, origin, direction)
        _, rise = jax.jvp(lambda f, o, d: f(o + t * d), inputs, tuple(tangents[2:]))
        # A level that jumps may have no derivative in the parameters, which would pass for 0.
        rise += jnp.where(serves.any() | ~crossing, 0, jnp.nan) * any_change
        return jnp.where(crossing, rise * jnp.where(crossing, -1 / slope, 0), 0)

    return t, jax.vmap(slide)(t, inward)
