"""Smooth densities that resemble what is measured, for gradient steps to anneal towards."""
