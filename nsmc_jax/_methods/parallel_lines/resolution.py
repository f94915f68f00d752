"""Whether the lattices of a round were fine enough, and if not, the spacing to start again with.

A wider spacing means fewer lines, and so more points on each line of a level set's grid.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array, namespace
from nsmc_jax._methods.parallel_lines.boundary import Boundary, LatticeSpec

# On pipes and hollow balls, an area lost about as much as the share of its crossings that were
# unresolved, and a volume this fraction of the steps around them.
_LOST = 0.15
# That loss may all fall on the part of a boundary that a parameter moves, so little is allowed.
MOST_BOUNDARY_BIAS, MOST_INTERIOR_BIAS = 0.003, 0.001
# An area's derivative lies near the edges, and most of all at the tip of a thin wedge, which is
# just where crossings are unresolved. On a random solid it lost 20 times their share.
MOST_EDGE_BIAS = 0.0005
_FINER = 4  # times as many points on a line, for each refinement
# A lattice that overflows is drawn again with fewer lines, which favours low results unless all
# overflow, or less than this share.
_RARE_OVERFLOW = 0.02
_FREQUENT_OVERFLOW = 0.3  # from which that bias would show in a run that cannot start again
_LEAST_WIDENING = 1.05  # that is worth starting again for
WIDEST = 2 / 3  # spacing, which leaves three lines across a member


class Resolution(NamedTuple):
    """Sums over lattices."""

    unresolved: Array  # the crossings that lie between a short chord and a short gap
    crossings: Array
    unresolved_length: Array  # of the steps around those
    length: Array  # of all chords
    lattices: Array
    overflows: Array
    widening: Array  # the factor on the spacing that would give the target load factor

    @classmethod
    def of(cls, boundary: Boundary, spec: LatticeSpec) -> Self:
        sizes, (shares, steps) = jnp.abs(boundary.crossings.jump), boundary.grids[boundary.member].T
        widened, chords = (
            boundary.lattice.spacing / spec.spacing,
            boundary.indicator * boundary.lengths,
        )
        overflows = 1.0 * (boundary.lattice.spacing > spec.spacing)
        terms = sizes * shares, sizes, sizes * shares * steps, chords, jnp.ones(()), overflows
        return cls._make([*map(jnp.sum, terms), widened * boundary.spacing_factor])

    @property
    def boundary_bias(self) -> jax.Array:
        """The relative bias of an area or of a shape derivative, roughly."""
        return self.unresolved / namespace(self).maximum(self.crossings, 1)

    @property
    def interior_bias(self) -> jax.Array:
        """That of a volume or an integral."""
        share = self.unresolved_length / self.length
        return _LOST * namespace(self).fmin(namespace(self).abs(share), self.boundary_bias)

    @property
    def is_selective(self) -> Array:
        """Whether many lattices were drawn again, but not all."""
        return (self.overflows > _FREQUENT_OVERFLOW * self.lattices) & (
            self.overflows < self.lattices
        )

    def next_spacing(self, spacing: Array, coarse: Array, dim: int) -> tuple[Array, Array]:
        """A spacing that may mend the sample, and whether to start again with it."""
        xp, share = namespace(self), self.overflows / self.lattices
        selective = (share > _RARE_OVERFLOW) & (share < 1)
        fitting = xp.maximum(self.widening / self.lattices, _LEAST_WIDENING)
        used = spacing * xp.where(share > _RARE_OVERFLOW, fitting, 1)
        wider = xp.minimum(used * xp.where(coarse, _FINER ** (1 / (dim - 1)), 1), WIDEST)
        return wider, (selective & (used <= WIDEST)) | (coarse & (wider > _LEAST_WIDENING * used))
