"""Ways of moving the particles of annealing, one a file, and the `Fit` for each purpose."""

from typing import Any

import jax

from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Part
from nsmc_jax._measures.base import Survey
from nsmc_jax._surrogates.level import Level
from nsmc_jax._surrogates.walled import Peak, Tail
from nsmc_jax._walks.facets import FacetWalk
from nsmc_jax._walks.gradient import GradientWalk
from nsmc_jax._walks.points import PointWalk


def through_volume(key: jax.Array, part: Part, measure: Any, survey: Survey) -> Any:
    """The walk that follows a part's volume without gradients."""
    walk = FacetWalk if isinstance(part.shape, Facets) else PointWalk
    return walk.fit(key, part, measure, survey)


def down_level(key: jax.Array, part: Part, measure: Any, survey: Survey) -> Any:
    if isinstance(part.shape, Facets):
        return FacetWalk.fit(key, part, measure, survey)
    # A leap costs about three tests of a point, and a `PointWalk` makes n in a sweep.
    return GradientWalk.fit(key, Level(part, survey), survey, part.shape.dim / 3)


def up_peak(key: jax.Array, part: Part, measure: Any, survey: Survey) -> Any:
    return GradientWalk.fit(key, Peak(part, measure, survey), survey)


def into_tail(key: jax.Array, part: Part, measure: Any, survey: Survey) -> Any:
    return GradientWalk.fit(key, Tail(part, measure), survey)
