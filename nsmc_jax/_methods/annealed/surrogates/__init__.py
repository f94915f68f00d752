"""Smooth densities that resemble what is measured, for HMC to anneal towards.

`base.py` is the interface. `volume.py` serves a level set's volume, by way of `ramp.py`, and
`penalised.py` serves integrals and Gaussian probabilities.
"""
