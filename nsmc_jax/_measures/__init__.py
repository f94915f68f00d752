"""Measures, each of which turns the segments of a line into a mass.

- `base.py` has the interface, and `pilot.py` the pilot run that most measures share.
- `volume.py` (with `powers.py`) is the paper's Rⁿ, and `quadrature.py` integrates along the line.
- `gaussian.py` gives probabilities, from `chi.py` and `normal.py`.
- `surface.py` gives areas. Their shape derivatives come from `projections.py` for a convex body
  with edges, and otherwise from `curvature.py` and `steps.py`.
- `sampled_union.py` applies any of these to a large union, by sampling its members.
- `kinks.py` searches for jumps and kinks, at which a derivative would be wrong.
"""
