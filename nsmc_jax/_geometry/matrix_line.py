"""The interval of t on which matrix + t * rate is positive semidefinite.

Its ends are generalised eigenvalues. Each is returned as the Rayleigh quotient of its eigenvector,
held fixed, which has the eigenvalue's derivatives and, unlike `eigh`, keeps them finite where
eigenvalues repeat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, matmul
from nsmc_jax._geometry.rounding.pencils import congruent, largest_entry
from nsmc_jax._geometry.segments import Segments
from nsmc_jax._status import Status, flag

_ROUNDING = 4  # A sum within this many epsilons of its terms' size counts as zero.
_LEAST_SHRINKAGE = 0.75  # Midway between a step that halves the arc and one that does nothing.


class _AngleBracket(NamedTuple):
    """The range of angles a at which cos(a) matrix + sin(a) rate may still be semidefinite."""

    lo: jax.Array
    hi: jax.Array
    vectors: jax.Array  # for the two ends, once `hits` is positive
    hits: jax.Array


def from_identity(matrix: jax.Array, rate: jax.Array) -> Segments:
    """For a `matrix` that is the identity, but for rounding and its derivatives."""
    vectors = jnp.linalg.eigh(jax.lax.stop_gradient(rate))[1]
    return _between(matrix, rate, _outermost(vectors), jnp.bool_(True), jnp.int32(0))


def from_anywhere(matrix: jax.Array, rate: jax.Array) -> Segments:
    """For any symmetric `matrix`. A line that only touches the set misses it.

    The eigenproblem is symmetric only about a point inside. To find one, bisect on the angle:
    every vector v rules out the half circle on which vᵀ (cos(a) matrix + sin(a) rate) v < 0.
    """
    a, b = jax.lax.stop_gradient((matrix, rate))
    invalid = ~jnp.isfinite(a).all() | ~jnp.isfinite(b).all()
    a, b = (_normalised(jnp.where(invalid, 0, x)) for x in (a, b))
    # Starting from the line's least matrix keeps a distant origin from squeezing the arc.
    # On a line through the apex of a cone, nothing but rounding would be left of that matrix.
    least = _ROUNDING * epsilon()
    nearest = a - b * jnp.sum(a * b) / jnp.maximum(jnp.sum(b * b), 1)
    a = jnp.where(jnp.abs(nearest).max() > least, _normalised(nearest), b)

    def step(arc: _AngleBracket) -> _AngleBracket:
        angle = (arc.lo + arc.hi) / 2
        here = jnp.cos(angle) * a + jnp.sin(angle) * b
        ahead = jnp.cos(angle) * b - jnp.sin(angle) * a
        values, vectors = jnp.linalg.eigh(here)
        inside = values[0] > 0
        root = vectors.T * jax.lax.rsqrt(jnp.where(inside, values, 1))[:, None]
        pairs = matmul(root.T, jnp.linalg.eigh(congruent(root, ahead))[1])
        vectors = jnp.where(inside, pairs, vectors)
        best = angle + jnp.arctan2(_forms(ahead, vectors), _forms(here, vectors))
        lo = jnp.maximum(arc.lo, best.max() - jnp.pi / 2)
        hi = jnp.minimum(arc.hi, best.min() + jnp.pi / 2)
        # From outside, half of the arc goes. If none does, the line lies in the boundary.
        stuck = ~inside & (hi - lo > _LEAST_SHRINKAGE * (arc.hi - arc.lo))
        return _AngleBracket(
            lo=lo,
            hi=jnp.where(stuck, lo, hi),
            vectors=jnp.where(inside, _outermost(vectors), arc.vectors),
            hits=arc.hits + inside,
        )

    # The first point found may be barely inside; the second is in the middle of the chord.
    quarter = jnp.full((), jnp.pi / 2, a.dtype)
    end = jax.lax.while_loop(
        lambda arc: (arc.hits < 2) & (arc.hi - arc.lo > least),
        step,
        _AngleBracket(-quarter, quarter, jnp.ones((len(a), 2)), jnp.int32(0)),
    )
    return _between(matrix, rate, end.vectors, end.hits > 0, flag(invalid, Status.INVALID))


def _between(
    matrix: jax.Array, rate: jax.Array, vectors: jax.Array, hit: jax.Array, flags: jax.Array
) -> Segments:
    """From the eigenvectors, as columns, of the lower and the upper end."""
    slack, speed = _forms(matrix, vectors), _forms(rate, vectors)
    signs = jnp.array([-1, 1], speed.dtype)
    noise = _ROUNDING * epsilon() * _forms(jnp.abs(rate), jnp.abs(vectors))
    # The eigenvector has errors of its own, which matter where the terms themselves vanish.
    noise += epsilon() ** 1.5 * jnp.abs(rate).max() * jnp.sum(vectors**2, axis=0)
    ends = hit & ~(-signs * speed <= noise)
    lo, hi = jnp.where(ends, -slack / jnp.where(ends, speed, 1), jnp.where(hit, signs * jnp.inf, 0))
    return Segments.of(lo, hi, flags)


def _outermost(vectors: jax.Array) -> jax.Array:
    return jnp.stack([vectors[:, -1], vectors[:, 0]], axis=1)


def _forms(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
    """vᵀ M v for each column v."""
    return jnp.sum(vectors * matmul(matrix, vectors), axis=0)


def _normalised(matrix: jax.Array) -> jax.Array:
    return matrix / largest_entry(matrix)
