"""Random numbers. All come from `jax.random`, by Threefry-4x32, which compiles soonest on a CPU.

Its keys need not be hashed, for any two give independent numbers, however alike they are: Salmon,
Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import is_key, is_traced, namespace, real
from nsmc_jax._core.workarounds import stored


def as_key(key: object) -> jax.Array:
    """The library's key for a caller's, which may be of any generator."""
    if isinstance(key, jax.Array | np.ndarray) and key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not isinstance(key, jax.Array) or not is_key(key) or key.ndim:
        found = (
            f"{key.dtype}{list(key.shape)}" if isinstance(key, jax.Array) else type(key).__name__
        )
        raise TypeError(f"`key` must be one key, such as jax.random.key(0), not {found}")
    data = jax.random.key_data(key)
    xp = namespace(data) if is_traced(data) else np
    pairs = xp.resize(xp.asarray(data), (2, 2))
    return wrap_key(xp.pad(pairs[0] + np.uint32(2) * pairs[1], (0, 2)))


def wrap_key(data: ArrayLike) -> jax.Array:
    return jax.random.wrap_key_data(jnp.asarray(data), impl="threefry4x32")


def subkey(key: jax.Array, number: ArrayLike) -> jax.Array:
    """`jax.random.fold_in`, for negative numbers too.

    Like each draw it is `stored`, or XLA would compile the generator anew for every use.
    """
    words = jax.random.key_data(jax.random.fold_in(key, jnp.asarray(number).astype(jnp.uint32)))
    return wrap_key(stored(words))


def fixed_key() -> jax.Array:
    """For checks of a body that are to be the same in every run."""
    return wrap_key(np.zeros(4, np.uint32) + 1)


def draw_bits(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return stored(jax.random.bits(key, shape, jnp.uint32))


def draw_uniform(key: jax.Array, shape: tuple[int, ...] = ()) -> jax.Array:
    return stored(jax.random.uniform(key, shape))


def draw_normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return stored(jax.random.normal(key, shape))


def to_uniform(bits: jax.Array) -> jax.Array:
    """Numbers strictly between 0 and 1, symmetric about 1/2."""
    return ((bits >> 9).astype(jnp.int32).astype(real()) + 0.5) * 2.0**-23


def hashed(direction: jax.Array, shape: tuple[int, ...] = (2,)) -> jax.Array:
    """Uniform numbers from the digits of a random direction, for where no key is at hand."""
    direction = stored(jax.lax.stop_gradient(direction))  # Every use must see the same digits.
    digits = jax.lax.bitcast_convert_type(direction.astype(np.float32), np.uint32)
    key = wrap_key(jnp.resize(jnp.cumsum(digits, dtype=np.uint32)[::-1], (4,)))
    return stored(to_uniform(jax.random.bits(key, shape, jnp.uint32)))


def to_normal(uniform: jax.Array) -> jax.Array:
    return 2**0.5 * jax.lax.erf_inv(2 * uniform - 1)


def to_directions(normals: jax.Array) -> jax.Array:
    """Unit vectors as rows, from columns of independent normal numbers."""
    return (normals * jax.lax.rsqrt(jnp.sum(normals * normals, axis=0))).T


def draw_directions(key: jax.Array, dim: int, count: int) -> jax.Array:
    """Uniform unit vectors, one a row."""
    return to_directions(draw_normal(key, (dim, count)))


def resample(key: jax.Array, weights: jax.Array, count: int) -> jax.Array:
    """Systematic resampling: `count` rising indices, drawn in proportion to `weights`."""
    passed = jnp.cumsum(weights)
    marks = (jnp.arange(count) + draw_uniform(key)) / count * passed[-1]
    return jnp.minimum(jnp.searchsorted(passed, marks, side="right"), jnp.argmax(passed))


class StepNoise(NamedTuple):
    """Uniform numbers for many steps of many particles, from two random words a step.

    Particle j takes the top bits of a · labels[j] + b, for the step's words a and b. Its numbers
    are then independent and uniform, and independent of any other one particle's, which is all
    that a mean and its standard error rest on. This is the multiply-add-shift family of
    Dietzfelbinger, "Universal hashing and k-wise independent random variables via integer
    arithmetic without primes".
    """

    key: jax.Array
    labels: jax.Array

    @classmethod
    def of(cls, key: jax.Array, particles: int) -> "StepNoise":
        return cls(key, draw_bits(key, (particles,)))

    def uniform(self, stage: ArrayLike, steps: int) -> jax.Array:
        """An array of shape (steps, particles), with other numbers for each `stage`."""
        a, b = draw_bits(subkey(self.key, stage), (2, steps, 1))
        return to_uniform(a * self.labels + b)
