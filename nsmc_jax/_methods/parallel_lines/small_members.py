"""Members so small that all lattices of a run may miss them, which no spread would then show."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import PyTree, log_ball_volume
from nsmc_jax._measures.base import Mass
from nsmc_jax._methods.parallel_lines.boundary import Boundary, LatticeSpec
from nsmc_jax._status import Status, flag

# A body is small if fewer lines of a lattice meet it, on average. Ten lattices all miss a larger
# one less than once in twenty runs.
_FEW_LINES = 0.3


def with_small_members(
    mass: Mass, spec: LatticeSpec, boundary: Boundary, moves: Sequence[PyTree], is_area: bool
) -> Mass:
    """With what small bodies may add as a truncation error, and `UNRESOLVED` if one of them moves.

    `moves` says, for the leaves of each member, whether a derivative is taken in them.
    """
    lattice, n = boundary.lattice, len(boundary.lattice.origin)
    lines, cells, flags = jnp.zeros(()), jnp.zeros(()), mass.flags
    for enclosures, marks in zip(spec.enclosures, moves, strict=True):
        _, rows, _, columns = enclosures.project(lattice)
        met = (2 * rows if n == 2 else np.pi * rows * columns).reshape(n, -1).sum(axis=0)
        small = (met < _FEW_LINES) & jnp.isfinite(enclosures.log_size)
        sizes = jnp.exp(enclosures.log_size + log_ball_volume(n) - lattice.frame.log_det())
        lines, cells = lines + jnp.sum(met, where=small), cells + jnp.sum(sizes, where=small)
        flags |= flag(small.any() & any(jax.tree.leaves(marks)), Status.UNRESOLVED)
    if is_area:
        share = 2 * lines / jnp.maximum(jnp.abs(boundary.crossings.jump).sum(), 1)
    else:
        share = n * cells / jnp.maximum(jnp.sum(boundary.indicator * boundary.lengths), 1)
    # Together they may meet more lines than that, and the spread then shows the rest.
    share *= _FEW_LINES / jnp.maximum(lines, _FEW_LINES)
    return mass._replace(truncation=mass.truncation + share * mass.absolute, flags=flags)
