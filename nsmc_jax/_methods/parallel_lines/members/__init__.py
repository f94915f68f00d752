"""The members of a set operation, by how their crossings with a lattice's lines are found."""

from nsmc_jax._methods.parallel_lines.members.base import FILL, Member
from nsmc_jax._methods.parallel_lines.members.convex import ConvexMember
from nsmc_jax._methods.parallel_lines.members.level import LevelMember
from nsmc_jax._methods.parallel_lines.members.mesh import MeshMember

__all__ = ["FILL", "ConvexMember", "LevelMember", "Member", "MeshMember"]
