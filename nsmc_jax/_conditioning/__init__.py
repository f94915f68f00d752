"""P(A x <= b) for a Gaussian x, by drawing one coordinate after another within its bounds.

The method is Genz's ("Numerical computation of multivariate normal probabilities"), with dependent
rows folded in as by Genz and Kwong ("Numerical evaluation of singular multivariate normal
distributions"), and tilted as by Botev ("The normal law under linear restrictions: simulation and
estimation via minimax tilting").
"""

from nsmc_jax._conditioning.planning import Plan, bind, plan

__all__ = ["Plan", "bind", "plan"]
