"""Measures, each of which turns the segments of a line into a mass.

- `base.py` has the interface.
- `volume.py` is the paper's Rⁿ, with its pilot run, and `quadrature.py` integrates along the line.
- `gaussian.py` gives probabilities, from the distributions in `normal.py`.
- `surface.py` gives areas. Their shape derivatives come from `curvature.py`, which walks along the
  boundary by `geodesics.py`.
- `sampled_union.py` applies any of these to a large union, by sampling its members.
- `kinks.py` searches for jumps and kinks, at which a derivative would be wrong.
"""
