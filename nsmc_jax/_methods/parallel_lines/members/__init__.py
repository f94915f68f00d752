"""Adaptors that find where a lattice's lines cross one member of a set operation.

`base.py` has their interface. A convex body has a formula for its chords (`convex.py`), a mesh is
scan-converted (`mesh.py`), and a level set is evaluated on a grid (`level.py`, `grid.py`).
"""
