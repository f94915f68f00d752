"""What a bundle asks of each member of a set operation."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Flags
from nsmc_jax._core.arrays import Node
from nsmc_jax._methods.parallel_lines.enclosures import Enclosure
from nsmc_jax._methods.parallel_lines.lattice import Crossings, Lattice

FILL = 0.85  # the share of their room that crossings are meant to take


class Found(NamedTuple):
    """A crossing is marked `UNBOUNDED` if it shows the member's enclosure to be too small."""

    crossings: Crossings
    fill: jax.Array  # the share of their room that they need
    flags: Flags


class Member(Node):
    """Its enclosures have a first axis, which in a stack runs over the bodies.

    `room` is the number of crossings that a simple member is to have with one lattice.
    """

    exact: ClassVar[bool] = True  # whether no crossing of a line is missed

    @property
    def point_work(self) -> int:
        """The arithmetic operations at each point of a grid, if it needs one."""
        return 0

    def enclose(self) -> tuple[Enclosure, Flags]:
        """What its parameters tell of where it lies, and their statuses."""
        raise NotImplementedError

    def tighten(self, own: Enclosure, limit: Enclosure, alone: bool) -> Enclosure:
        """Its enclosures, given that nothing beyond `limit` matters. It may be the only member."""
        return jax.vmap(lambda x: x.smaller(limit))(own)

    def proportions(self, enclosures: Enclosure) -> jax.Array:
        """Rows whose second moment has its shape and size. A lattice is fitted to those."""
        present = (enclosures.log_size > -np.inf)[:, None, None]
        rows = (enclosures.matrix.mT * present).reshape(-1, enclosures.matrix.shape[-1])
        return rows / len(present) ** 0.5

    def spacing(self, lattice: Lattice, enclosures: Enclosure, room: int) -> jax.Array:
        """The least that it can take, in units of this lattice's."""
        raise NotImplementedError

    def cross(self, lattice: Lattice, enclosures: Enclosure, room: int) -> Found:
        raise NotImplementedError

    def indicator(self, count: jax.Array) -> jax.Array:
        """From the sum of the jumps along a line."""
        return count

    def face(self, owner: jax.Array, x: jax.Array) -> jax.Array:
        """A function that is 0 on the boundary around a crossing, and has derivatives."""
        raise NotImplementedError

    def beside(self, crossings: Crossings) -> jax.Array:
        """Where to take the derivatives of `face`, in the lattice's coordinates."""
        return crossings.points

    def magnitudes(self, enclosures: Enclosure) -> jax.Array:
        """The sizes of the coordinates whose rounding moves its boundary."""
        return jnp.abs(enclosures.centre).max(axis=0)


def as_stack(enclosure: Enclosure) -> Enclosure:
    return jax.tree.map(lambda x: x[None], enclosure)
