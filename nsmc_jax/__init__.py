"""Differentiable volumes and integrals of n-dimensional bodies."""
