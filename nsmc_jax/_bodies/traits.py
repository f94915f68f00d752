"""What the methods and their heuristics want to know about a shape, beyond its interface.

A kind of shape that is not named here gets the default answers, which are always safe.
"""

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import core_of
from nsmc_jax._bodies.balls import BallShape
from nsmc_jax._bodies.csg.members import Group
from nsmc_jax._bodies.csg.overlap import Overlap
from nsmc_jax._bodies.csg.piece import Piece
from nsmc_jax._bodies.csg.sampled import SampledUnion
from nsmc_jax._bodies.csg.stack import Stack
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Shape, View
from nsmc_jax._bodies.spans import Span
from nsmc_jax._bodies.spectrahedron import Pencil
from nsmc_jax._bodies.stars import Star
from nsmc_jax._core.arrays import T, map_nodes
from nsmc_jax._frame import Frame

_SEARCH_COST = 16  # roughly how often a root search evaluates its function
_NEIGHBOURS = 8  # of a point on a union; a face of a packing of balls has about six edges


def has_constraints(shape: Shape) -> bool:
    """Whether its `constraints` can be used."""
    match core := core_of(shape):
        case Group():
            return all(map(has_constraints, core.members))
        case Piece():
            return all(map(has_constraints, (core.base, *core.holes, *core.counted)))
        case Stack():
            return has_constraints(core.one)
    return core.differentiable and (isinstance(core, Implicit) or core.geometry != "general")


def near(shape: Shape, x: jax.Array) -> Shape:
    """A shape with the same boundary around `x`, without the distant members of its stacks."""
    match shape:
        case Stack():
            return shape.near(x, _NEIGHBOURS)
        case Group():
            return shape.replace(members=tuple(near(member, x) for member in shape.members))
    return shape


def has_level(shape: Shape) -> bool:
    """Whether it is given by a smooth function, whose gradient is cheap."""
    match core := core_of(shape):
        case Group():
            return any(map(has_level, core.members))
        case Piece():
            return has_level(core.base)
        case Stack():
            return has_level(core.one)
    return isinstance(core, Implicit) and not isinstance(core, Star) and core.differentiable


def is_closed_form(shape: Shape) -> bool:
    """Whether a line's segments take a formula, and no search."""
    return isinstance(shape, Facets | BallShape)


def line_cost(shape: Shape) -> int:
    """Roughly how many times the work on a line goes over the shape's `width`."""
    if isinstance(shape, SampledUnion):
        return line_cost(shape.stack.one)
    return 1 if is_closed_form(shape) else _SEARCH_COST


def annealing_threshold(shape: Shape) -> float:
    """The share of useful uniform directions below which annealing is the cheaper method.

    It falls with what a particle of the shape's walk costs, in rays.
    """
    match shape:
        case Facets():
            return 1 / 7
        case Pencil():
            return 1 / 50
        case Star():  # Every step costs as much as a ray, and a particle takes many hundreds.
            return 1 / 300
        case Span():  # A particle costs about a thousand linear programmes, and a ray one.
            return 1 / 600 if shape.convex else 1 / 300
    return 1 / 30


def coordinate_bounds(shape: Shape) -> tuple[jax.Array, jax.Array]:
    """The lower and upper limits on each coordinate that are among its constraints."""
    match shape:
        case Piece():
            return coordinate_bounds(shape.base)
        case Overlap():
            return coordinate_bounds(shape.members[-1])
        case Facets(A=A, b=b):
            single, limits = (A != 0).sum(axis=1, keepdims=True) == 1, b[:, None] / A
            lower = jnp.where(single & (A < 0), limits, -jnp.inf).max(axis=0)
            return lower, jnp.where(single & (A > 0), limits, jnp.inf).min(axis=0)
    return jnp.full(shape.dim, -jnp.inf), jnp.full(shape.dim, jnp.inf)


def rough_view(shape: Shape, frame: Frame) -> View:
    """A `view` whose segments need only hold the right volume on average.

    If its third argument says that lines are uniform, that average may be over lines too.
    """
    # On a circle, lattices gain more than pooling does.
    if isinstance(shape, Span) and shape.convex and shape.dim > 2:
        return shape.pooled_view(frame)
    view = (shape.rough() if isinstance(shape, Implicit) else shape).view(frame)
    return lambda z, window=None, uniform=None: view(z, window)


def for_any_frame(tree: T) -> T:
    """`tree` with its shapes ready for an origin that `locate` did not give. That compiles more."""
    for kind in (Facets, Implicit):
        tree = map_nodes(kind, lambda shape: shape.replace(any_frame=True), tree)
    return tree
