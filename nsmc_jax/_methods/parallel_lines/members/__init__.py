"""Adaptors that find where a lattice's lines cross one member of a set operation.

`base.py` has their interface. A convex body has a formula for its chords (`convex.py`), a mesh is
scan-converted (`mesh.py`), and a level set is evaluated on a grid (`level.py`, `grid.py`).
"""

from nsmc_jax._bodies.affine import core_of
from nsmc_jax._bodies.csg.members import Composite
from nsmc_jax._bodies.csg.stack import Stack
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polyhedron import Polyhedron
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._methods.parallel_lines.members.convex import ConvexMember
from nsmc_jax._methods.parallel_lines.members.level import LevelMember
from nsmc_jax._methods.parallel_lines.members.mesh import MeshMember


def adaptor_for(shape: Shape) -> type[ConvexMember | LevelMember | MeshMember] | None:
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
