"""Lists of varying length, in arrays of a fixed capacity."""

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import matmul

_MIXER = np.uint32(0x9E3779B1)  # Fibonacci hashing, which spreads a lattice of lines evenly
_UNROLLED = 4  # neighbours on each side that one pass over the entries compares
_TABLE = 4  # a hash table has at least this many slots for each entry
_RUN = 32  # the length of a block of `running_sum`


def running_sum(x: jax.Array) -> jax.Array:
    """`cumsum` along the last axis, of finite floats, as products with a triangular matrix.

    On a CPU, `jnp.cumsum` nearly doubles the cost of a level set's lattice, and compiles more
    slowly.
    """
    *batch, count = x.shape
    if count <= 4 * _RUN:
        return matmul(x, np.tri(count, dtype=x.dtype).T)
    padded = jnp.pad(x, [(0, 0)] * len(batch) + [(0, -count % _RUN)])
    within = running_sum(padded.reshape(-1, _RUN)).reshape(*batch, -1, _RUN)
    before = running_sum(within[..., -1]) - within[..., -1]
    return (within + before[..., None]).reshape(*batch, -1)[..., :count]


def compact(chosen: jax.Array, capacity: int) -> tuple[jax.Array, jax.Array]:
    """The indices where `chosen` holds, padded with 0, and how many there are."""
    passed = running_sum(1.0 * chosen).astype(np.int32)
    indices = jnp.arange(len(chosen), dtype=np.int32)
    places = jnp.where(chosen, passed - 1, capacity)
    return jnp.zeros(capacity, np.int32).at[places].set(indices, mode="drop"), passed[-1]


def integers_between(lo: jax.Array, hi: jax.Array, capacity: int) -> tuple[jax.Array, ...]:
    """The integers in the finite ranges [lo, hi), one range after another.

    Returns the index of each integer's range, the integers as floats, and how many there are.
    """
    counts = jnp.where(hi > lo, jnp.ceil(hi) - jnp.ceil(lo), 0)
    ends = running_sum(counts)
    places = jnp.minimum(ends, capacity).astype(np.int32)
    passed = running_sum(jnp.zeros(capacity).at[places].add(1, mode="drop"))
    ranges = jnp.minimum(passed.astype(np.int32), len(lo) - 1)
    return ranges, jnp.ceil(lo)[ranges] + (jnp.arange(capacity) - (ends - counts)[ranges]), ends[-1]


def along_lines(lines: jax.Array, t: jax.Array, used: jax.Array) -> jax.Array:
    """An order in which each line's entries lie together, by rising `t`. Unused ones come last.

    XLA sorts bare integers seven times faster than records. So entries are sorted into buckets by
    a hash of their line that shares a word with their index, and are then ranked within those.
    """
    count, last = len(lines), np.uint32(2**32 - 1)
    bits, index = (count - 1).bit_length(), jnp.arange(count, dtype=np.int32)
    hashes = jnp.where(used, (lines.astype(np.uint32) * _MIXER) >> 1, last)
    keys = jax.lax.sort(hashes >> bits << bits | index.astype(np.uint32), is_stable=False)
    grouped = (keys & ((1 << bits) - 1)).astype(np.int32)
    hashes, t = hashes[grouped], jnp.where(used, t, 0)[grouped]
    padding = count + _UNROLLED
    around = (
        jnp.pad(hashes, padding, constant_values=np.array([0, last], np.uint32)),
        jnp.pad(t, padding, constant_values=(-np.inf, np.inf)),
    )

    def shifted(distance: jax.Array) -> list[jax.Array]:
        return [jax.lax.dynamic_slice_in_dim(x, padding + distance, count) for x in around]

    def compare(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """An entry moves one place for each on either side that it is out of order with."""
        distance, ranks = state
        for more in range(_UNROLLED):
            (ahead, later), (behind, earlier) = (shifted(x * (distance + more)) for x in (1, -1))
            ranks += (ahead < hashes) | ((ahead == hashes) & (later < t))
            ranks -= (behind > hashes) | ((behind == hashes) & (earlier > t))
        return distance + _UNROLLED, ranks

    def shares_a_bucket(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        return jnp.any((shifted(state[0])[0] >> bits == hashes >> bits) & (hashes != last))

    ranks = jax.lax.while_loop(shares_a_bucket, compare, (jnp.int32(1), index))[1]
    return jnp.zeros(count, np.int32).at[ranks].set(grouped)


def sharing_a_cell(cells: jax.Array, used: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For each column of integers, the last one with its hash, and whether the two are equal."""
    bits = (_TABLE * len(used)).bit_length()
    hashes = jnp.zeros(len(used), np.uint32)
    for row in cells.astype(np.uint32):
        hashes = (hashes + row) * _MIXER
    slots = jnp.where(used, (hashes >> (32 - bits)).astype(np.int32), 2**bits)
    index = jnp.arange(len(used), dtype=np.int32)
    last = jnp.zeros(2**bits + 1, np.int32).at[slots].max(index)[slots]
    return last, used & (cells[:, last] == cells).all(axis=0)


def following(x: jax.Array) -> jax.Array:
    """The next entry of each, or 0 at the end."""
    return jnp.pad(x[1:], (0, 1))


def preceding(x: jax.Array) -> jax.Array:
    """The previous entry of each, or 0 at the start."""
    return jnp.pad(x[:-1], (1, 0))
