"""Centring and rounding: finding a frame in which a body looks like a ball."""
