"""Smooth densities that resemble what is measured, for HMC to anneal towards.

`base.py` is the interface. `volume.py` serves a level set's volume, and `penalised.py` serves
integrals and Gaussian probabilities.
"""
