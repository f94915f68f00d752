"""Triangles in small compact groups, so that a line need not be tested against them all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import epsilon

CLUSTER_SIZE = 32  # of a cluster, so that any set of its faces is the bits of one uint32
_PADDING = 16  # Boxes grow by this many rounding errors, so that no face is missed.


class Clusters(NamedTuple):
    """Faces sorted by cluster, the last padded with degenerate ones. Nothing has a derivative."""

    faces: jax.Array
    corners: jax.Array  # indexed by cluster, axis, corner and face
    middles: jax.Array  # the centres of the clusters' bounding boxes, indexed by axis and cluster
    halves: jax.Array  # half the sides of those boxes

    @classmethod
    def of(cls, vertices: jax.Array, faces: jax.Array) -> "Clusters":
        vertices = jax.lax.stop_gradient(vertices)
        faces = faces[_tree_order(vertices[faces].mean(axis=1))]
        faces = jnp.vstack([faces, jnp.full((-len(faces) % CLUSTER_SIZE, 3), faces[-1, 0])])
        corners = vertices[faces].reshape(-1, CLUSTER_SIZE, 3, 3).transpose(0, 3, 2, 1)
        lo, hi = corners.min(axis=(2, 3)).T, corners.max(axis=(2, 3)).T
        return cls(faces, corners, (lo + hi) / 2, (hi - lo) / 2)

    def near(self, origin: jax.Array, direction: jax.Array) -> jax.Array:
        """The bit set of the clusters whose boxes a line meets, or misses by rounding."""
        offsets = self.middles - origin[:, None]
        halves = self.halves + _PADDING * epsilon() * (jnp.abs(offsets) + self.halves).max(axis=0)
        meets = jnp.bool_(True)
        for i, j in ((0, 1), (1, 2), (2, 0)):
            distances = jnp.abs(offsets[i] * direction[j] - offsets[j] * direction[i])
            meets &= distances <= halves[i] * abs(direction[j]) + halves[j] * abs(direction[i])
        return pack_bits(meets)

    def above(self, x: jax.Array) -> jax.Array:
        """The same for the ray that goes up the z axis from `x`."""
        halves = self.halves + _PADDING * epsilon() * (jnp.abs(self.middles) + self.halves)
        lo, hi = self.middles - halves, self.middles + halves
        meets = (lo[0] <= x[0]) & (x[0] <= hi[0]) & (lo[1] <= x[1]) & (x[1] <= hi[1])
        return pack_bits(meets & (x[2] <= hi[2]))


def pack_bits(members: jax.Array) -> jax.Array:
    """Booleans as a bit set, which is an array of uint32."""
    members = jnp.pad(members, (0, -len(members) % CLUSTER_SIZE)).reshape(-1, CLUSTER_SIZE)
    powers = np.uint32(1) << np.arange(CLUSTER_SIZE, dtype=np.uint32)[None]
    return jnp.sum(jnp.where(members, powers, np.uint32(0)), axis=-1, dtype=jnp.uint32)


def pop_least(bits: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The least member of a bit set, or 0 if it is empty, and the set without it."""
    index = jnp.arange(len(bits), dtype=jnp.int32)
    rest = bits & (bits - 1)
    lowest = jax.lax.population_count((bits ^ rest) - 1).astype(jnp.int32)
    none = CLUSTER_SIZE * len(bits)
    least = jnp.where(bits != 0, CLUSTER_SIZE * index + lowest, none).min()
    return least % none, jnp.where(index == least // CLUSTER_SIZE, rest, bits)


def _tree_order(points: jax.Array) -> jax.Array:
    """The order of a k-d tree's leaves: runs of points are halved along their longest side."""
    index = jnp.arange(len(points), dtype=jnp.int32)
    levels = ((len(points) - 1) // CLUSTER_SIZE).bit_length()

    def halve(level: jax.Array, order: jax.Array) -> jax.Array:
        runs, placed = index // (CLUSTER_SIZE << (levels - level)), points[order]
        sides = sum(jax.ops.segment_max(x, runs, 2**levels) for x in (placed, -placed))
        keys = placed[index, jnp.argmax(sides, axis=1)[runs]]
        return jax.lax.sort((runs, keys, order), num_keys=2)[2]

    return jax.lax.fori_loop(0, levels, halve, index) if levels else index
