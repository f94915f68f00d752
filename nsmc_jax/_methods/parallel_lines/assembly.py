"""A shape as a Boolean formula over members that parallel lines can cross."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.affine import Mapped, core_of, unwrap, with_inverse
from nsmc_jax._bodies.csg import parts_of
from nsmc_jax._bodies.csg.members import Composite
from nsmc_jax._bodies.csg.operations import AllOf, AnyOf, Without, unstacked, with_maps_on_members
from nsmc_jax._bodies.csg.stack import Stack
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polyhedron import Polyhedron
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Array, Node, T, real
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._frame import Frame, is_dense
from nsmc_jax._geometry.spheres import LATTICE_DIMS
from nsmc_jax._methods.parallel_lines.members.base import Member
from nsmc_jax._methods.parallel_lines.members.convex import ConvexMember
from nsmc_jax._methods.parallel_lines.members.level import LevelMember
from nsmc_jax._methods.parallel_lines.members.mesh import MeshMember

_MOST_MEMBERS = 16  # each is compiled separately; a stack of convex bodies counts as one


class Compound(NamedTuple):
    kind: type[Composite]  # AllOf, AnyOf or Without
    operands: tuple["Formula", ...]


Formula: TypeAlias = Compound | int  # an integer is the index of a member


class Assembly(Node):
    """`members` lie in coordinates of their own, which `chart` maps to the user's."""

    static = ("formula", "dim")

    def __init__(self, shape: Shape) -> None:
        core, self.chart = unwrap(shape)
        self.dim = shape.dim
        leaves: list[Shape] = []
        self.formula = _formula(core, leaves)
        meshes = [unwrap(x).chart for x in leaves if _adaptor_for(x) is MeshMember]
        # An offset that members add to points, and so a source of rounding error.
        self.offset: Array = np.zeros(self.dim, real())
        self.centre: jax.Array | None = None  # where the members' origin lies in the shape
        if meshes and meshes[0] is not None:
            # A mesh may lie so far out that only differences from its centre have enough digits.
            centre = Frame(jax.lax.stop_gradient(meshes[0].origin))
            if sum(x is not None and not is_dense(x) for x in meshes) < len(leaves):
                self.offset = centre.origin
            leaves = [with_maps_on_members(Mapped(x, Frame(-centre.origin))) for x in leaves]
            self.centre = centre.origin
            self.chart = centre if self.chart is None else self.chart.push(centre)
        self.members = tuple(map(_member, leaves))

    def recentred(self, core: Shape) -> Shape:
        """The shape beneath its affine maps, in the coordinates of the members."""

        def composed(shape: Shape) -> Shape:
            shape = with_maps_on_members(shape)
            if isinstance(shape, Composite):
                return shape.replace(members=tuple(map(composed, shape.members)))
            return with_inverse(shape)

        return core if self.centre is None else composed(Mapped(core, Frame(-self.centre)))

    @property
    def signs(self) -> list[int]:
        """For each member, -1 if it is a hole, and otherwise 1."""

        def join(kind: type[Composite], values: list[list[int]]) -> list[int]:
            return values[0] + [-x for x in values[1]] if kind is Without else sum(values, [])

        return fold(self.formula, lambda _: [1], join)

    @property
    def is_one_level(self) -> bool:
        return len(self.members) == 1 and not self.members[0].exact

    @property
    def only_mesh(self) -> MeshMember | None:
        first = self.members[0]
        return first if len(self.members) == 1 and isinstance(first, MeshMember) else None

    @property
    def may_zoom(self) -> bool:
        """Whether it is an intersection, which may be far smaller than its members.

        Trial lattices can locate it only if no member misses crossings.
        """
        meets = fold(self.formula, lambda _: False, lambda kind, x: kind is AllOf or any(x))
        return meets and all(member.exact for member in self.members)

    def indicator(self, own: Sequence[jax.Array]) -> jax.Array:
        """The indicator of the whole. It is linear in each member's, so unbiased if those are."""

        def join(kind: type[Composite], values: list[jax.Array]) -> jax.Array:
            if kind is AnyOf:
                return 1 - functools.reduce(jnp.multiply, [1 - x for x in values])
            if kind is AllOf:
                return functools.reduce(jnp.multiply, values)
            return values[0] * (1 - values[1])

        return fold(self.formula, own.__getitem__, join)


def fold(
    formula: Formula, leaf: Callable[[int], T], join: Callable[[type[Composite], list[T]], T]
) -> T:
    """Evaluate a formula, given the value of each member and how to combine values."""
    if isinstance(formula, int):
        return leaf(formula)
    return join(formula.kind, [fold(x, leaf, join) for x in formula.operands])


def suits_parallel_lines(shape: Shape) -> bool:
    """Whether no origin sees all of a shape, and each of its members has an adaptor."""
    core = core_of(shape)
    if shape.dim not in LATTICE_DIMS or has_black_box(shape):
        return False
    if not core.traits.is_set_operation:
        general = core.geometry == "general" and not core.traits.has_extent_function
        return general and _adaptor_for(core) is not None
    leaves: list[Shape] = []
    formula = _formula(core, leaves)
    if len(leaves) > _MOST_MEMBERS or not all(map(_adaptor_for, leaves)) or _has_island(formula):
        return False
    if any(isinstance(leaf, Stack) for leaf in leaves):
        return True
    parts = parts_of(shape)
    return len(parts) > 1 or parts[0].shape.geometry == "general"


def surely_bounded(shape: Shape) -> bool:
    """Whether the kinds of its members show a shape to be bounded, whatever is traced."""

    def of_leaf(index: int) -> bool:
        leaf = leaves[index]
        return core_of(leaf.members if isinstance(leaf, Stack) else leaf).is_surely_bounded()

    def join(kind: type[Composite], values: list[bool]) -> bool:
        return values[0] if kind is Without else all(values) if kind is AnyOf else any(values)

    leaves: list[Shape] = []
    return fold(_formula(core_of(shape), leaves), of_leaf, join)


def _has_island(formula: Formula, in_hole: bool = False) -> bool:
    """Whether a hole has a hole, which may be all that is left and too small for the lattice."""
    if isinstance(formula, int):
        return False
    if formula.kind is Without:
        return in_hole or _has_island(formula.operands[0]) or _has_island(formula.operands[1], True)
    return any(_has_island(operand, in_hole) for operand in formula.operands)


def _formula(shape: Shape, leaves: list[Shape]) -> Formula:
    """The formula of a shape. Its members are appended to `leaves`."""
    shape = with_maps_on_members(shape)
    if isinstance(shape, Stack) and _adaptor_for(shape) is None:
        shape = unstacked(shape, _MOST_MEMBERS)
    if isinstance(shape, AllOf | AnyOf | Without):
        operands = tuple(_formula(member, leaves) for member in shape.members)
        return Compound(type(shape), operands) if len(operands) > 1 else operands[0]
    leaves.append(shape)
    return len(leaves) - 1


def _adaptor_for(shape: Shape) -> type[ConvexMember | LevelMember | MeshMember] | None:
    """The class that adapts `shape`, or None if parallel lines cannot measure it."""
    core = core_of(shape)
    if isinstance(core, Polyhedron):
        return MeshMember
    if isinstance(core, Implicit):
        return LevelMember
    if isinstance(shape, Stack):
        core = core_of(shape.members)
    has_formula = not isinstance(core, Implicit | Composite) and core.geometry == "convex"
    return ConvexMember if has_formula else None


def _member(leaf: Shape) -> Member:
    adaptor = _adaptor_for(leaf)
    assert adaptor is not None
    return adaptor(leaf)
