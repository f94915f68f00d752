"""Differentiable volumes and integrals of n-dimensional bodies."""

from nsmc_jax import _pickles, plot  # noqa: F401
from nsmc_jax._bodies.affine import Affine
from nsmc_jax._bodies.balls import Ball, Ellipsoid
from nsmc_jax._bodies.base import Body
from nsmc_jax._bodies.csg import Difference, Intersection, Union
from nsmc_jax._bodies.hull import ConvexHull
from nsmc_jax._bodies.mesh import TriangleMesh
from nsmc_jax._bodies.oracles import LevelSet, Membership
from nsmc_jax._bodies.polygon import Polygon
from nsmc_jax._bodies.polytope import Box, Polytope
from nsmc_jax._bodies.spectrahedron import Spectrahedron
from nsmc_jax._bodies.stars import LpBall, StarBody
from nsmc_jax._bodies.zonotope import Zonotope
from nsmc_jax._core.black_box import black_box
from nsmc_jax._estimate import Estimate, combine
from nsmc_jax._estimators.gaussian import gaussian_probability
from nsmc_jax._estimators.gradient import gradient
from nsmc_jax._estimators.integrate import integrate
from nsmc_jax._estimators.mean import mean
from nsmc_jax._estimators.minimize import minimize
from nsmc_jax._estimators.sample import sample
from nsmc_jax._estimators.surface import integrate_surface, surface_area
from nsmc_jax._estimators.tune import tune
from nsmc_jax._estimators.volume import fit_frame, volume
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Segments
from nsmc_jax._io import PolytopeFileError, PolytopeFileWarning, read_polytope
from nsmc_jax._methods.annealed import Annealed
from nsmc_jax._methods.directions import Independent
from nsmc_jax._status import EstimateWarning, Status

__version__ = "0.4.0"
__all__ = [
    "Affine",
    "Annealed",
    "Ball",
    "Body",
    "Box",
    "ConvexHull",
    "Difference",
    "Ellipsoid",
    "Estimate",
    "EstimateWarning",
    "Frame",
    "Independent",
    "Intersection",
    "LevelSet",
    "LpBall",
    "Membership",
    "Polygon",
    "Polytope",
    "PolytopeFileError",
    "PolytopeFileWarning",
    "Segments",
    "Spectrahedron",
    "StarBody",
    "Status",
    "TriangleMesh",
    "Union",
    "Zonotope",
    "black_box",
    "combine",
    "fit_frame",
    "gaussian_probability",
    "gradient",
    "integrate",
    "integrate_surface",
    "mean",
    "minimize",
    "plot",
    "read_polytope",
    "sample",
    "surface_area",
    "tune",
    "volume",
]
