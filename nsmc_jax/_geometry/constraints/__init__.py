"""Linear constraints, prepared on the host in float64 for the compiled estimators."""

from nsmc_jax._geometry.constraints.reduce import Reduced, reduce_constraints

__all__ = ["Reduced", "reduce_constraints"]
