"""Geometry on plain arrays and functions: where a line is in a set, rounding, and constraints."""
