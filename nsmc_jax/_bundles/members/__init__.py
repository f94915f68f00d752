"""The members of a set operation, by how their crossings with a lattice's lines are found."""

from nsmc_jax._bundles.members.base import FILL, Member
from nsmc_jax._bundles.members.convex import ConvexMember
from nsmc_jax._bundles.members.level import LevelMember
from nsmc_jax._bundles.members.mesh import MeshMember

__all__ = ["FILL", "ConvexMember", "LevelMember", "Member", "MeshMember"]
