"""Functions of uniform numbers, as cheaply as float32 allows.

They are most of the cost of a uniform direction. XLA's `erf_inv`, `log` and `sin` guard against
arguments that cannot occur here, and take at least twice as long as these short polynomials.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

_SHIFT, _POLE = 8.0, 29.0
_ROOT_HALF = np.float32(0.5**0.5).view(np.int32)


def normal_quantile(u: jax.Array) -> jax.Array:
    """For u from 2⁻²⁴ to 1 - 2⁻²⁴, to about a relative 1e-6."""
    v = 2 * u - 1
    if u.dtype != np.float32:
        return math.sqrt(2) * jax.lax.erf_inv(v)
    # The quantile over v is nearly linear in this root.
    root = jnp.sqrt(_SHIFT - _log((1 - v) * (1 + v)))
    return v * _evaluate(_fit(_quantile_over_v, _SHIFT**0.5, (_SHIFT + 15.3) ** 0.5, 11), root)


def exponential(u: jax.Array) -> jax.Array:
    """-ln u, for u from 2⁻²⁴ to 1 - 2⁻²⁴, to about 1e-6 and never 0."""
    return jnp.maximum(-_log(u), 2.0**-24) if u.dtype == np.float32 else -jnp.log(u)


def abscissa(radius: jax.Array, turn: jax.Array) -> jax.Array:
    """radius · cos(2π turn), for a turn from 0 to 1, to about a relative 1e-6."""
    x = jnp.abs(4 * turn - 2) - 1
    if turn.dtype != np.float32:
        return radius * jnp.sin(math.pi / 2 * x)
    # Ending on a division also keeps XLA from repeating all of this for each use of the result.
    return radius * x * _evaluate(_fit(_sine_numerator, 0.0, 1.0, 3), x * x) / (_POLE + x * x)


def _sine_numerator(square: float) -> float:
    return math.sin(math.pi / 2 * square**0.5) / square**0.5 * (_POLE + square)


def _quantile_over_v(root: float) -> float:
    v = math.sqrt(-math.expm1(_SHIFT - root**2))
    return statistics.NormalDist().inv_cdf((1 + v) / 2) / v


def _log(x: jax.Array) -> jax.Array:
    """From the exponent, and a mantissa between √½ and √2."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int32) - _ROOT_HALF
    mantissa = jax.lax.bitcast_convert_type((bits & 0x7FFFFF) + _ROOT_HALF, x.dtype)
    fraction = _evaluate(_fit(math.log, 0.5**0.5, 2**0.5, 7), mantissa)
    return (bits >> 23).astype(x.dtype) * math.log(2) + fraction


@functools.cache
def _fit(fn: Callable[[float], float], lo: float, hi: float, degree: int) -> Polynomial:
    series = Chebyshev.interpolate(np.vectorize(fn), degree, [lo, hi])
    return Polynomial(np.polynomial.chebyshev.cheb2poly(series.coef), [lo, hi])


def _evaluate(polynomial: Polynomial, x: jax.Array) -> jax.Array:
    """By Estrin's scheme, whose steps, unlike Horner's, do not wait for one another."""
    offset, scale = map(float, polynomial.mapparms())
    x = offset + scale * x
    terms: list[Any] = polynomial.coef.tolist()
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        x, terms = x * x, pairs + terms[2 * len(pairs) :]
    return terms[0]
