"""What the rest of the library may ask of a body.

A `Body` is the user's description. `shape_of` turns it into a `Shape`, which is ready to compute
with: its functions are traced and its data are whitened. A new shape must define `dim`, `inside`
and `segments`; every other method has a default.

Two terms are used throughout. The *extent* of a shape along a ray is the distance to its boundary
(the radial function). To *round* a shape is to find an affine frame in which it is close to a ball,
so that its extents vary little.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, Node, PyTree, T, epsilon, is_float, power_of_two
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.random import draw_directions
from nsmc_jax._frame import Frame, amplified, determinant_error
from nsmc_jax._geometry.rounding.chords import round_by_chords
from nsmc_jax._geometry.rounding.ellipsoids import FIXED_DIMS, FIXED_LINES, fixed_directions
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import Status, bits, flag

Flags: TypeAlias = Array | np.int32  # a set of statuses, one bit for each
# A function from a direction in a frame, and optionally a `Window`, to the segments of that line.
View: TypeAlias = Callable[..., Segments]

ROUNDINGS_PER_EXTENT = 3  # the error of a computed extent, in units in the last place
_MAX_DIM_FOR_FEW_LINES = 16  # beyond this, 4n² lines are no fewer than any other pilot takes


class FittedFrame(NamedTuple):
    """The result of `Shape.locate`: a frame, and the statuses that were met in fitting it."""

    frame: Frame
    flags: Flags = bits()
    weights: jax.Array | None = None  # for a polytope, those that rounding gave its facets


class Chords(NamedTuple):
    """Lines through a frame's origin, along uniform directions, and where they lie in a shape."""

    frame: Frame
    directions: jax.Array
    segments: Segments

    @classmethod
    def of(cls, key: jax.Array, shape: "Shape", frame: Frame, count: int) -> "Chords":
        """Up to `count` lines. They are fixed where possible, to reuse what rounding compiled."""
        n, count = shape.dim, min(count, few_lines(shape) or count)
        fixed = count == FIXED_LINES and n <= FIXED_DIMS and not has_black_box(shape)
        directions = fixed_directions(n) if fixed else draw_directions(key, n, count)
        return cls(frame, directions, map_lines(shape.view(frame), shape.width, directions))

    def rounding_error(self, magnitudes: jax.Array) -> jax.Array:
        """The volume's relative rounding error, if the boundary has coordinates of this size."""
        extents = jnp.maximum(self.segments.hi, -self.segments.lo).max(axis=1)
        total, hits = extents.sum(), jnp.sum(extents > 0, dtype=extents.dtype)
        mean_extent = jnp.where(total > 0, total / jnp.maximum(hits, 1), jnp.inf)
        return rounding_error(self.frame, magnitudes, mean_extent)


def rounding_error(frame: Frame, magnitudes: jax.Array, extent: float | jax.Array) -> jax.Array:
    """`Chords.rounding_error` for a shape that has this mean extent in `frame`."""
    offset = jnp.sqrt(jnp.mean(amplified(frame, magnitudes) ** 2))
    return len(magnitudes) * epsilon() * (ROUNDINGS_PER_EXTENT + offset / extent)


class Traits(NamedTuple):
    """What a shape states about itself, so that no method need know its class.

    The defaults are always safe.
    """

    has_constraints: bool = False  # whether its `constraints` are continuous, and cheap
    has_level: bool = False  # whether it is given by a function with a cheap gradient
    has_extent_function: bool = False  # whether the user's function gives its extents
    is_polytope: bool = False  # whether it has inequalities `A` and `b`
    is_box: bool = False  # whether those are exactly two bounds on each coordinate
    is_ball: bool = False
    is_round: bool = False  # whether it is already centred at its anchor, and needs no rounding
    keeps_frame: bool = False  # whether rounding it is costly, and a stale frame only adds variance
    is_set_operation: bool = False
    is_sampled_union: bool = False  # whether each of its lines draws one member of a union
    may_be_smooth: bool = False  # whether its boundary may have second derivatives
    may_hide_faces: bool = True  # whether a face may lie in a plane through the rays' origin
    has_arbitrary_anchor: bool = False  # whether the user chose the anchor, so it may be on a face
    keeps_first_segments: bool = False  # whether those are right when a line has too many
    level_work: int = 0  # the arithmetic operations in a user's level function, roughly
    # The work on one line, in multiples of `width`. The default is that of a search for a root.
    line_cost: int = 16
    # The effective sample size of uniform directions, as a fraction, below which annealing is the
    # cheaper method. It is lower where an annealed particle costs as much as many rays.
    annealing_threshold: float = 1 / 30


class Shape(Node):
    """A set in `dim` dimensions. Only `segments`, `view` and `constraints` need derivatives."""

    geometry: str = "convex"  # or "star" (star-shaped about the anchor), or "general"
    differentiable: bool = True  # whether the segments can be differentiated

    @property
    def dim(self) -> int:
        raise NotImplementedError

    @property
    def width(self) -> int:
        """Roughly how many numbers the work on one line holds at once; it sets block sizes."""
        return self.dim

    @property
    def traits(self) -> Traits:
        return Traits(has_constraints=self.differentiable and self.geometry != "general")

    def inside(self, x: jax.Array) -> jax.Array:
        """Whether one point lies in the shape."""
        raise NotImplementedError

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        """Where the line origin + t * direction is inside, for any origin.

        The result need be right only for t in `window`, which can shorten a search.
        """
        raise NotImplementedError

    def view(self, frame: Frame) -> View:
        """`segments` for lines through the origin of `frame`, as a function of their direction.

        A shape may do here the work that all such lines share. It may also assume that the origin
        is the one that `locate` gave, unless it has been through `for_any_frame`.
        """
        return lambda z, window=None: self.segments(frame.origin, frame.vector(z), window)

    def volume_view(self, frame: Frame) -> View:
        """A `view` whose segments need only give an unbiased volume, at less cost or variance.

        Lines that come without a window are uniform, so the mean may be over those too.
        """
        return self.view(frame)

    def near(self, x: jax.Array) -> "Shape":
        """A shape with the same boundary around `x`, which may be cheaper to evaluate."""
        return self

    def is_surely_bounded(self) -> bool:
        """Whether it is known to be bounded, even if its parameters are traced."""
        return False

    def coordinate_bounds(self) -> tuple[jax.Array, jax.Array]:
        """The lower and upper limits on each coordinate that are among its constraints."""
        return jnp.full(self.dim, -jnp.inf), jnp.full(self.dim, jnp.inf)

    def constraints(self, x: jax.Array) -> jax.Array:
        """Differentiable functions of `x`, which are all at most 0 exactly where it is inside.

        A general shape has no gauge, so by default its are NaN, as are their derivatives.
        """
        if self.geometry == "general":
            return jnp.full(1, jnp.nan) * sum(y.sum() for y in jax.tree.leaves((self, x)))
        return gauge(self, x)[None] - 1

    def anchor(self) -> jax.Array:
        """A point well inside. Rounding starts there, and a star body is star-shaped about it."""
        return jnp.zeros(self.dim)

    def check_parameters(self) -> Flags:
        """The statuses that can be told from the parameters alone, such as a NaN among them."""
        has_nan = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self) if is_float(leaf)]
        return flag(jnp.array(has_nan, bool).any(), Status.INVALID)

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> FittedFrame:
        """Find a frame in which the shape is round, starting from `hint` if there is one.

        `keep` says that the caller will use `hint` whatever is found, so the search may be skipped.
        """
        if hint is not None and keep:
            return FittedFrame(hint)
        if self.traits.is_round:
            return FittedFrame(Frame(self.anchor()))
        start = Frame(self.anchor(), None if hint is None else hint.matrix)
        inside = self.inside if self.geometry == "convex" else None
        if hint is not None and inside is not None:
            start.origin = jnp.where(self.inside(hint.origin), hint.origin, start.origin)
        smooth, few = self.differentiable, few_lines(self)
        return FittedFrame(*round_by_chords(key, self.view, inside, smooth, start, few))

    def frame_from(self, origin: jax.Array, kept: Frame) -> Frame:
        """A frame that a plan holds relative to `origin`, which is known to suit the shape now."""
        if self.geometry != "convex":
            return kept.replace(origin=origin)
        moved = origin + kept.origin
        return kept.replace(origin=jnp.where(self.inside(moved), moved, origin))

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        """The statuses that some sample chords reveal, and the volume's relative rounding error."""
        return bits(), chords.rounding_error(chords.frame.origin)


def gauge(shape: Shape, x: jax.Array) -> jax.Array:
    """The Minkowski gauge: by how much the shape must be scaled about its anchor to reach `x`."""
    anchor = shape.anchor()
    central = jnp.all(x == anchor)
    extent = shape.view(Frame(anchor))(jnp.where(central, 1, x - anchor)).hi.max()
    return jnp.where(central, 0, 1 / extent)


def few_lines(shape: Shape) -> int | None:
    """A cap on the lines in one step of the pilot, where they call a black box; else None."""
    if not has_black_box(shape) or shape.dim > _MAX_DIM_FOR_FEW_LINES:
        return None
    # An ellipsoid has about n² / 2 parameters to fit. A general shape is missed by many lines.
    wanted = 4 * shape.dim**2 * (4 if shape.geometry == "general" else 1)
    return power_of_two(wanted, 32, 1024)


class Part(NamedTuple):
    """A shape in its own coordinates, and the affine map (`chart`) from those to the user's."""

    shape: Shape
    chart: Frame | None

    def outer(self, frame: Frame) -> Frame:
        """A frame of the shape, in the user's coordinates."""
        return frame if self.chart is None else self.chart.push(frame)

    def inner(self, frame: Frame) -> Frame:
        """The inverse of `outer`."""
        return frame if self.chart is None else self.chart.pull(frame)

    def log_det(self, frame: Frame) -> jax.Array:
        """The log volume of the frame's unit cell, in the user's coordinates."""
        return frame.log_det() + (0 if self.chart is None else self.chart.log_det())

    def mapped(self, chart: Frame | None) -> "Part":
        """Its image under a further map."""
        if chart is None:
            return self
        return Part(self.shape, chart if self.chart is None else chart.push(self.chart))

    def anchor(self) -> jax.Array:
        """The shape's anchor, in the user's coordinates."""
        return self.outer(Frame(self.shape.anchor())).origin

    def check_parameters(self) -> Flags:
        flags = self.shape.check_parameters()
        return flags if self.chart is None else jnp.where(flags, flags, check_chart(self.chart))


def for_any_frame(tree: T) -> T:
    """`tree` with its shapes ready for an origin that `locate` did not give, at a cost in code."""

    def has_option(node: PyTree) -> bool:
        return isinstance(node, Shape) and "any_frame" in vars(node)

    return jax.tree.map(
        lambda x: x.replace(any_frame=True) if has_option(x) else x, tree, is_leaf=has_option
    )


def check_chart(chart: Frame) -> jax.Array:
    """INVALID for a map that is not finite, and FLAT for one that is singular within rounding."""
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(chart)]).all()
    return flag(~finite, Status.INVALID) | flag(~(determinant_error(chart) < 1), Status.FLAT)
