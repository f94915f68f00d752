"""Random numbers. All come from `jax.random`, by Philox, its generator that compiles fastest.

A key travels as its two words, a plain array that NumPy can hold too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import namespace, real


def words_of(key: Any) -> Any:
    """The words of a caller's key, of any generator."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not jax.dtypes.issubdtype(getattr(key, "dtype", object), jax.dtypes.prng_key) or key.ndim:
        raise TypeError(
            f"`key` must be one key, such as jax.random.key(0), not {type(key).__name__}"
        )
    data = jax.random.key_data(key)
    data = data if isinstance(data, jax.core.Tracer) else np.asarray(data)
    return namespace(data).stack([data[0], data[-1]])


def mixed(words: Any) -> jax.Array:
    """Words that are unrelated to those of any other key, even of the next seed."""
    return jax.random.key_data(jax.random.fold_in(philox(words), 0))


def derive(words: Any, number: Any) -> Any:
    """Other words for each `number`, once they are `mixed`.

    Philox is made to give independent streams for any two keys, however close: Salmon, Moraes,
    Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3".
    """
    return words + jnp.asarray(number).astype(jnp.uint32)


def philox(words: Any, stream: Any = 0) -> jax.Array:
    """The key of one of the streams of `words`. No stream of derived words is the same."""
    offsets = jnp.asarray(stream).astype(jnp.uint32) * np.array([1, 2], np.uint32)
    return jax.random.wrap_key_data(words + offsets, impl="philox4x32")


def to_uniform(bits: jax.Array) -> jax.Array:
    """Numbers strictly between 0 and 1, symmetric about 1/2."""
    return ((bits >> 9).astype(jnp.int32).astype(real()) + 0.5) * 2.0**-23


def to_normal(uniform: jax.Array) -> jax.Array:
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1)


def to_directions(normals: jax.Array) -> jax.Array:
    """Unit vectors as rows, from columns of independent normal numbers."""
    return (normals * jax.lax.rsqrt(jnp.sum(normals * normals, axis=0))).T


def draw_directions(key: jax.Array, dim: int, count: int) -> jax.Array:
    """Uniform unit vectors, one a row."""
    return to_directions(jax.random.normal(key, (dim, count)))


def probes(dim: int, count: int) -> jax.Array:
    """Directions for a look that no estimate's randomness rests on."""
    return draw_directions(philox(np.zeros(2, np.uint32)), dim, count)


class Steps(NamedTuple):
    """Uniform numbers for many steps of many particles, from two random words a step.

    Particle j takes the top bits of a · labels[j] + b, for the step's words a and b. Its numbers
    are then independent and uniform, and independent of any other one particle's, which is all
    that a mean and its standard error rest on. This is the multiply-add-shift family of
    Dietzfelbinger, "Universal hashing and k-wise independent random variables via integer
    arithmetic without primes".
    """

    words: jax.Array
    labels: jax.Array

    @classmethod
    def of(cls, words: jax.Array, particles: int) -> "Steps":
        """The streams of `words` from 2 up are used; 0 and 1 are the caller's."""
        return cls(words, jax.random.bits(philox(words, -1), (particles,), jnp.uint32))

    def uniform(self, page: Any, steps: int) -> jax.Array:
        """Steps by particles; other numbers for each `page`."""
        a, b = jax.random.bits(philox(self.words, page + 2), (2, steps, 1), jnp.uint32)
        return to_uniform(a * self.labels + b)
