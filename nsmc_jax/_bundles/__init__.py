"""Bundles of parallel lines, for bodies in two and three dimensions that are not stars.

A square or cubic lattice is turned and shifted at random, and its lines along every axis are
measured. A crossing on axis k stands for a bounded share of the area, so grazing does no harm, and
no face is missed for lying in a plane with an origin. One lattice is one independent replica.

`members/` finds where each member of a set operation crosses the lines, `boundary.py` combines
those crossings, and `masses.py` turns them into volumes, areas and integrals. `survey.py` chooses
the lattice's shape and spacing.
"""
