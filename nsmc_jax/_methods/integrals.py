"""Which problem an integral is posed as, and the methods that it may get."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.shape import Shape
from nsmc_jax._bundles.assembly import suits_bundles, surely_bounded
from nsmc_jax._core.arrays import as_real, is_traced
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import Option, Problem
from nsmc_jax._measures.quadrature import RULES, Quadrature, default_nodes
from nsmc_jax._methods.bundles import BUNDLES, BundleProblem
from nsmc_jax._methods.choice import Asked, for_box, for_integral, for_method
from nsmc_jax._methods.cubature import BoxIntegral
from nsmc_jax._methods.independent import Independent
from nsmc_jax._methods.points import IntegralProblem
from nsmc_jax._surrogates.summits import MOST_FITTED
from nsmc_jax._surrogates.terrain import is_box

_MOST_POINTS = 64  # each adds a law to the mixture, which every sample evaluates


class Wishes(NamedTuple):
    """The caller's options, checked."""

    method: Asked
    log: bool
    rule: str
    nodes: int | None
    points: ArrayLike | None = None  # the one that is not checked yet
    framed: bool = False  # whether there is a `frame`


def plan_integral(
    shape: Shape, fn: Function, wishes: Wishes, budget: Budget
) -> tuple[Problem, tuple[Option, ...]]:
    method, log, rule, nodes, _, framed = wishes
    walks = not isinstance(method, Independent) and not has_black_box(fn)
    points = _checked_points(wishes.points, fn.dim, walks)
    measure = Quadrature(fn, rule, nodes or default_nodes(rule, shape.dim), log, walks, points)
    # These options are about rays, so whoever gives one is asking for those.
    along_rays = not walks or method is not None or nodes is not None or rule != RULES[0]
    if not along_rays and not framed and is_box(shape):
        box = BoxIntegral(shape, measure)
        return box, for_box(box)
    peaked = log or points is not None
    if not along_rays and not peaked and suits_bundles(shape) and surely_bounded(shape):
        return BundleProblem(shape, fn, budget), BUNDLES
    problem = IntegralProblem(for_method(method, shape), measure)
    return problem, for_integral(method, problem, walks, points is not None)


def _checked_points(points: ArrayLike | None, dim: int, walks: bool) -> jax.Array | None:
    if points is None or (isinstance(points, list | tuple) and not points):
        return None
    rows = as_real("points", points, None, dim)
    if not is_traced(rows) and not np.isfinite(rows).all():
        raise ValueError("`points` must be finite")
    if not walks:
        raise ValueError("`points` need gradients, so neither a black box nor method=Independent()")
    if dim > MOST_FITTED or len(rows) > _MOST_POINTS:
        raise ValueError(
            f"`points` has shape {rows.shape}; the limit is {_MOST_POINTS} rows of {MOST_FITTED}"
        )
    return jax.lax.stop_gradient(rows) if is_traced(rows) else rows
