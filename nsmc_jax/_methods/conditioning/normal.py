"""A normal variable of unit variance, truncated to an interval however narrow or far out.

An interval comes with its width, which `high - low` would lose. Everything is measured from the
anchor, the interval's nearest point to the centre, so nothing underflows and no squares cancel.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, legendre

from nsmc_jax._core.arrays import matmul, real, select

_ROOT_TAU = math.sqrt(2 * math.pi)
_MILLS_SHIFT = 4.0  # the Mills ratio is close to a short polynomial in 1 / (x + this)
_REACH = 5.5  # `moments` ignores densities below exp(-this² / 2) of the anchor's
_NODES = 24  # Gauss-Legendre nodes, which give six digits over that reach

# What keeps a draw accurate to a few epsilons, in each precision.
_DEGREE = {"float32": 10, "float64": 24}  # of the Mills ratio's polynomial
_NARROW = {"float32": 0.1, "float64": 1e-3}  # below this, a Taylor series gives the mass
_NEWTON_STEPS = {"float32": 1, "float64": 2}  # from a quantile of three digits
MASS_ERROR = {"float32": 4, "float64": 16}  # what remains, in epsilons


class Interval(NamedTuple):
    low: jax.Array
    high: jax.Array
    width: jax.Array

    def intersect(self, other: "Interval") -> "Interval":
        across = jnp.minimum(self.high - other.low, other.high - self.low)
        width = jnp.minimum(jnp.minimum(self.width, other.width), across)
        return Interval(jnp.maximum(self.low, other.low), jnp.minimum(self.high, other.high), width)


def draw(span: Interval, centre: jax.Array, u: jax.Array) -> tuple[jax.Array, ...]:
    """The quantile y at u, its log weight against the standard normal, and the interval's mass.

    The mass is in units of the density at the anchor. An empty interval has a log weight of -inf.
    """
    # Reflect, so that the interval is (a, b) about the centre, with b >= |a|.
    flip = span.high - centre < centre - span.low
    a = jnp.where(flip, centre - span.high, span.low - centre)
    b = jnp.where(flip, centre - span.low, span.high - centre)
    p, q = select(flip, (1 - u, u), (u, 1 - u))
    start, width = jnp.maximum(a, 0), span.width

    outside_a = _mills(jnp.abs(a)) * jnp.exp(-(jnp.minimum(a, 0) ** 2) / 2)
    above_a = jnp.where(a > 0, outside_a, _ROOT_TAU - outside_a)
    above_b = _mills(jnp.abs(b)) * _density(start, jnp.where(a > 0, width, b))
    # Where those two would cancel, integrate the density's Taylor series about the middle.
    h2, c2 = (width / 2) ** 2, (width * (a + b) / 4) ** 2
    series = 1 + (c2 - h2) / 6 + (c2 * (c2 - 6 * h2) + 3 * h2**2) / 120
    series += (c2 * (c2 * (c2 - 15 * h2) + 45 * h2**2) - 15 * h2**3) / 5040
    middle = _density(start, jnp.minimum(a, 0) + width / 2)
    narrow = h2 + c2 < _NARROW[real().name]
    mass = jnp.where(narrow, width * middle * series, above_a - above_b)

    above, below = q * above_a + p * above_b, outside_a + p * mass
    left = (a < 0) & (below < above)
    offset = _tail_offset(start, jnp.where(left, below, above))
    offset = jnp.where(left != flip, -offset, offset)
    anchor = jnp.clip(centre, span.low, span.high)
    log_weight = jnp.log(mass / _ROOT_TAU) - anchor**2 / 2 - centre * offset
    empty = width <= 0
    return jnp.where(empty, 0, anchor + offset), jnp.where(empty, -jnp.inf, log_weight), mass


def end_derivatives(
    span: Interval, centre: jax.Array, u: jax.Array, y: jax.Array, mass: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The derivatives of y and of the log mass, as the low end, the high end or both move."""
    anchor, ends = jnp.clip(centre, span.low, span.high), jnp.stack([span.low, span.high])
    low, high = _density((anchor - centre)[None], ends - anchor[None])
    at_y = _density(anchor - centre, y - anchor)
    fall = jnp.where(low + high > 0, span.width * ((span.low + span.high) / 2 - centre), 0)
    difference = jnp.sign(fall) * jnp.maximum(low, high) * jnp.expm1(-jnp.abs(fall))
    moves = jnp.stack([(1 - u) * low, u * high, (1 - u) * low + u * high]) / at_y[None]
    return moves, jnp.stack([-low, high, difference]) / mass[None]


def moments(span: Interval, centre: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The log mass, mean and variance of a vector of intervals, to six digits.

    By quadrature, since the closed forms cancel both in the tail and on narrow intervals.
    """
    nodes, weights = legendre.leggauss(_NODES)
    powers = jnp.asarray(weights * nodes ** np.arange(3)[:, None], real())
    anchor = jnp.clip(centre, span.low, span.high)
    start = anchor - centre
    reach = _REACH**2 / (jnp.sqrt(start**2 + _REACH**2) + jnp.abs(start))
    down = jnp.minimum(jnp.where(start < 0, span.width, anchor - span.low), reach)
    up = jnp.minimum(jnp.where(start > 0, span.width, span.high - anchor), reach)
    middle, half = (up - down) / 2, (up + down) / 2
    offsets = middle[None] + half[None] * jnp.asarray(nodes[:, None], real())
    total, first, second = matmul(powers, _density(start[None], offsets))
    mean = middle + half * first / total
    variance = half**2 * (second * total - first**2) / total**2
    log_mass = jnp.log(total * jnp.minimum(half, span.width / 2) / _ROOT_TAU) - start**2 / 2
    # Steep rows would magnify the quadrature's error, so an interval that cuts nothing is exact.
    uncut = jnp.minimum(up, down) >= reach
    return log_mass, anchor + jnp.where(uncut, 0, mean), jnp.where(uncut, 1, variance)


def _density(start: jax.Array, offset: jax.Array) -> jax.Array:
    """φ(start + offset) / φ(start)."""
    return jnp.exp(-offset * (start + offset / 2))


def _tail_offset(start: jax.Array, tail: jax.Array) -> jax.Array:
    """The d at which the mass beyond start + d is tail · φ(start), at most half of the whole."""
    # Hastings's three digits ("Approximations for digital computers"), then Newton's method.
    log_tail = jnp.log(tail)
    excess = 2 * (math.log(_ROOT_TAU) - log_tail)
    t = jnp.sqrt(start**2 + excess)
    d = excess / (t + start) - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    for _ in range(_NEWTON_STEPS[real().name]):
        ratio = _mills(start + d)
        d += ratio * (jnp.log(ratio / tail) - d * (start + d / 2))
    return d


def _mills(x: jax.Array) -> jax.Array:
    """The mass beyond x over the density at x, for x from just below 0 to inf."""
    t = 1 / (x + _MILLS_SHIFT)
    power = 1 - 2 * _MILLS_SHIFT * t
    terms: Sequence[float | jax.Array] = _mills_coefficients(_DEGREE[real().name])
    while len(terms) > 1:  # Estrin's scheme, whose products do not wait for one another
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        power, terms = power * power, [*pairs, *terms[2 * len(pairs) :]]
    return t * terms[0]


@functools.cache
def _mills_coefficients(degree: int) -> list[float]:
    from scipy.special import erfcx  # JAX's own makes a draw up to twice as slow

    nodes = chebyshev.chebpts1(200)
    x = 2 * _MILLS_SHIFT / (1 - nodes) - _MILLS_SHIFT
    values = (x + _MILLS_SHIFT) * _ROOT_TAU / 2 * erfcx(x / 2**0.5)
    return chebyshev.cheb2poly(chebyshev.chebfit(nodes, values, degree)).tolist()
