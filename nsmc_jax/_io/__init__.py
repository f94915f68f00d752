"""Polytope files in the format of cdd and lrs, and the command that measures them."""

from nsmc_jax._io.bodies import read_polytope
from nsmc_jax._io.text import PolytopeFileError, PolytopeFileWarning

__all__ = ["PolytopeFileError", "PolytopeFileWarning", "read_polytope"]
