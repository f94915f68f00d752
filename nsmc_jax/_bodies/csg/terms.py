"""A set operation as a sum of terms, and the part that each is measured as."""

import operator
from typing import NamedTuple

from nsmc_jax._bodies.affine import unwrap
from nsmc_jax._bodies.csg.overlap import overlap
from nsmc_jax._bodies.csg.piece import Piece
from nsmc_jax._bodies.csg.stack import Stack
from nsmc_jax._bodies.shape import Part, Shape


class Term(NamedTuple):
    """The points in all of `kept` and `stacks`, and in none of the rest; see `Piece`."""

    kept: tuple[Shape, ...] = ()
    holes: tuple[Shape, ...] = ()
    counted: tuple[Shape, ...] = ()
    stacks: tuple[Stack, ...] = ()

    def meet(self, other: "Term") -> "Term":
        return Term._make(map(operator.add, self, other))

    def part(self) -> Part:
        """Of a term without stacks."""
        return self.cut(unwrap(overlap(self.kept)))

    def cut(self, part: Part) -> Part:
        """What the holes and the counted shapes leave of `part`."""
        if not self.holes + self.counted:
            return part
        return part._replace(shape=Piece(*part, self.holes, self.counted))
