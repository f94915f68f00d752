"""Radial measures: each turns the segments of a line into a mass."""
