"""Random numbers. All come from `jax.random`, by Threefry-4x32, which compiles to few kernels.

A key travels as its four words, a plain array that NumPy can hold too. Two are the caller's, and
the others number a block and a stream in it. The generator is made to give independent numbers for
any two keys, however close: Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as
1, 2, 3".
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import is_traced, namespace, real


def words_of(key: Any) -> Any:
    """The words of a caller's key, of any generator."""
    if getattr(key, "dtype", None) == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    if not jax.dtypes.issubdtype(getattr(key, "dtype", object), jax.dtypes.prng_key) or key.ndim:
        raise TypeError(
            f"`key` must be one key, such as jax.random.key(0), not {type(key).__name__}"
        )
    data: Any = jax.random.key_data(key)
    data = data if is_traced(data) else np.asarray(data)
    pairs = namespace(data).resize(data, (2, 2))
    return namespace(data).pad(pairs[0] + np.uint32(2) * pairs[1], (0, 2))


def derive(words: Any, number: Any) -> Any:
    """The words of another block."""
    return words + jnp.asarray(number).astype(jnp.uint32) * np.array([0, 0, 1, 0], np.uint32)


def stream(words: Any, number: Any = 0) -> jax.Array:
    """The key of one of a block's streams."""
    offsets = jnp.asarray(number).astype(jnp.uint32) * np.array([0, 0, 0, 1], np.uint32)
    return jax.random.wrap_key_data(words + offsets, impl="threefry4x32")


def mixed(words: Any, number: Any) -> jax.Array:
    """Words with blocks and streams of their own, for each `number`."""
    return jax.random.key_data(jax.random.fold_in(stream(words), number))


NO_KEY: Any = np.zeros(4, np.uint32)  # for a look that no estimate's randomness rests on


def to_uniform(bits: jax.Array) -> jax.Array:
    """Numbers strictly between 0 and 1, symmetric about 1/2."""
    return ((bits >> 9).astype(jnp.int32).astype(real()) + 0.5) * 2.0**-23


def hashed(direction: jax.Array, shape: tuple[int, ...] = (2,)) -> jax.Array:
    """Uniform numbers from the digits of a random direction, for where no key is at hand."""
    digits = jax.lax.bitcast_convert_type(direction.astype(np.float32), np.uint32)
    words = jnp.resize(jnp.cumsum(digits)[::-1], (4,))
    return to_uniform(jax.random.bits(stream(words), shape, jnp.uint32))


def to_normal(uniform: jax.Array) -> jax.Array:
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1)


def to_directions(normals: jax.Array) -> jax.Array:
    """Unit vectors as rows, from columns of independent normal numbers."""
    return (normals * jax.lax.rsqrt(jnp.sum(normals * normals, axis=0))).T


def draw_directions(key: jax.Array, dim: int, count: int) -> jax.Array:
    """Uniform unit vectors, one a row."""
    return to_directions(jax.random.normal(key, (dim, count)))


def probes(dim: int, count: int) -> jax.Array:
    return draw_directions(stream(NO_KEY), dim, count)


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
        """The streams of `words` from 2 up, and -1, are used; the rest are the caller's."""
        return cls(words, jax.random.bits(stream(words, -1), (particles,), jnp.uint32))

    def uniform(self, page: Any, steps: int) -> jax.Array:
        """Steps by particles; other numbers for each `page`."""
        a, b = jax.random.bits(stream(self.words, page + 2), (2, steps, 1), jnp.uint32)
        return to_uniform(a * self.labels + b)
