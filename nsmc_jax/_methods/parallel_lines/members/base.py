"""What parallel lines ask of each member of a set operation."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Flags
from nsmc_jax._core.arrays import Node
from nsmc_jax._methods.parallel_lines.enclosures import Enclosure
from nsmc_jax._methods.parallel_lines.lattice import Crossings, LineLattice

TARGET_LOAD = 0.85  # the load factor to aim at: the number of crossings over their capacity


class MemberCrossings(NamedTuple):
    """A crossing is marked `UNBOUNDED` if it shows the member's enclosure to be too small."""

    crossings: Crossings
    load_factor: jax.Array  # beyond 1, some crossings were dropped
    flags: Flags
    unresolved: jax.Array | float = 0.0  # the share of the crossings whose jumps may be biased
    step: jax.Array | float = 0.0  # how far from those the indicator may be biased


class Member(Node):
    """A member's `enclosures` have a first axis, which in a stack runs over the bodies.

    `capacity` is the most crossings that a simple member may have with one lattice.
    """

    exact: ClassVar[bool] = True  # whether no crossing of a line is missed

    @property
    def point_work(self) -> int:
        """The arithmetic operations at each point of a grid, if it needs one."""
        return 0

    def enclose(self) -> tuple[Enclosure, Flags]:
        """The enclosures that follow from its parameters alone, and the statuses of those."""
        raise NotImplementedError

    def tighten(self, own: Enclosure, limit: Enclosure, alone: bool) -> Enclosure:
        """Tighter enclosures, given that nothing beyond `limit` matters.

        `alone` says that it is the only member.
        """
        return jax.vmap(lambda x: x.smaller(limit))(own)

    def proportions(self, enclosures: Enclosure) -> jax.Array:
        """Rows whose second moment has the member's shape and size, to fit a lattice to."""
        present = (enclosures.log_size > -np.inf)[:, None, None]
        rows = (enclosures.matrix.mT * present).reshape(-1, enclosures.matrix.shape[-1])
        return rows / len(present) ** 0.5

    def spacing(self, lattice: LineLattice, enclosures: Enclosure, capacity: int) -> jax.Array:
        """The least spacing that it can handle, in units of this lattice's."""
        raise NotImplementedError

    def cross(self, lattice: LineLattice, enclosures: Enclosure, capacity: int) -> MemberCrossings:
        raise NotImplementedError

    def indicator(self, count: jax.Array) -> jax.Array:
        """Its indicator function, from the running sum of its jumps along a line."""
        return count

    def face(self, owner: jax.Array, x: jax.Array) -> jax.Array:
        """A differentiable function that is 0 on the boundary around a crossing."""
        raise NotImplementedError

    def beside(self, crossings: Crossings) -> jax.Array:
        """Where to take the derivatives of `face`, in the lattice's coordinates."""
        return crossings.points

    def magnitudes(self, enclosures: Enclosure) -> jax.Array:
        """The sizes of the coordinates whose rounding moves its boundary."""
        return jnp.abs(enclosures.centre).max(axis=0)


def as_stack(enclosure: Enclosure) -> Enclosure:
    return jax.tree.map(lambda x: x[None], enclosure)
