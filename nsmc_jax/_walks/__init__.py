"""Ways of moving the particles of annealing, one a file."""

from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Part
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Survey
from nsmc_jax._walks.base import Walk
from nsmc_jax._walks.facets import FacetWalk
from nsmc_jax._walks.points import PointWalk


def through_volume(part: Part, survey: Survey) -> tuple[Walk, Frame]:
    """Fit the walk that best follows a part's volume."""
    return (FacetWalk if isinstance(part.shape, Facets) else PointWalk).fit(part, survey)
