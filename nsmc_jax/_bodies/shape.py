"""What the rest of the library may ask of a body.

A `Body` is the user's description. `shape_of` turns it into a `Shape`, which is ready to compute
with: functions are traced, data are whitened. Only `dim`, `inside` and `segments` have no default.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, Node, PyTree, T, epsilon, is_float, power_of_two
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.random import draw_directions
from nsmc_jax._frame import Frame, amplified, determinant_error
from nsmc_jax._geometry.rounding.chords import round_by_chords
from nsmc_jax._geometry.rounding.ellipsoids import FIXED_DIMS, FIXED_LINES, fixed_directions
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import Status, bits, flag

Flags: TypeAlias = Array | np.int32  # a set of statuses, one bit for each
# From a direction in a frame, and optionally a `Window`, to the segments of that line.
View: TypeAlias = Callable[..., Segments]

ROUNDINGS_PER_EXTENT = 3  # the error of a computed extent, in units of the last place
_MAX_DIM_FOR_FEW_LINES = 16  # from here on, 4n² lines are no fewer than any other survey takes


class Located(NamedTuple):
    """A frame, the statuses met in fitting it, and the weights of a polytope's facets in it."""

    frame: Frame
    flags: Flags = bits()
    weights: jax.Array | None = None


class Chords(NamedTuple):
    """Lines through a frame's origin, along uniform directions, and where they lie in a shape."""

    frame: Frame
    directions: jax.Array
    segments: Segments

    @classmethod
    def of(cls, key: jax.Array, shape: "Shape", frame: Frame, count: int) -> "Chords":
        """Where the rounding's fixed lines serve, its compiled search serves too."""
        count = min(count, few_lines(shape) or count)
        fixed = count == FIXED_LINES and shape.dim <= FIXED_DIMS and not has_black_box(shape)
        directions = (
            fixed_directions(shape.dim) if fixed else draw_directions(key, shape.dim, count)
        )
        return cls(frame, directions, map_lines(shape.view(frame), shape.width, directions))

    def rounding_error(self, magnitudes: jax.Array) -> jax.Array:
        """The volume's relative error, if the boundary comes from coordinates of these sizes."""
        extents = jnp.maximum(self.segments.hi, -self.segments.lo).max(axis=1)
        total, hits = reduce_together((extents, 1.0 * (extents > 0)))
        extent = jnp.where(total > 0, total / jnp.maximum(hits, 1), jnp.inf)
        return rounding_error(self.frame, magnitudes, extent)


def rounding_error(frame: Frame, magnitudes: jax.Array, extent: float | jax.Array) -> jax.Array:
    """`Chords.rounding_error` for a shape that has this mean extent in `frame`."""
    offset = jnp.sqrt(jnp.mean(amplified(frame, magnitudes) ** 2))
    return len(magnitudes) * epsilon() * (ROUNDINGS_PER_EXTENT + offset / extent)


class Traits(NamedTuple):
    """What a shape states about itself, so that no method need know its class.

    The defaults are always safe.
    """

    has_constraints: bool = False  # whether `constraints` can be used
    has_level: bool = False  # whether it is given by a function with a cheap gradient
    has_extent_function: bool = False  # whether the user's function gives its extents
    is_polytope: bool = False  # whether it has inequalities `A` and `b`
    is_box: bool = False  # whether those are the limits of each coordinate, and no more
    is_set_operation: bool = False
    is_sampled_union: bool = False  # whether each of its lines draws one member of a union
    has_edges: bool = False  # whether it is known to have sharp ones
    may_be_smooth: bool = False  # whether its boundary may have second derivatives
    may_hide_faces: bool = True  # whether a face may lie in a plane through the rays' origin
    has_arbitrary_anchor: bool = False  # whether the user chose it, so that it may lie on a face
    # Roughly how many times the work on a line goes over its `width`: by default, a root search's.
    line_cost: int = 16
    # The effective sample size of uniform directions, as a fraction, below which annealing is the
    # cheaper method. It falls with what an annealed particle costs, in rays.
    annealing_threshold: float = 1 / 30


class Shape(Node):
    """A set in `dim` dimensions. Only `segments`, `view` and `constraints` need derivatives."""

    @property
    def dim(self) -> int:
        raise NotImplementedError

    @property
    def geometry(self) -> str:
        """One of "convex", "star" (about the anchor) and "general"."""
        return "convex"

    @property
    def differentiable(self) -> bool:
        """Whether the segments can be differentiated."""
        return True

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
        """Where any line is inside. They need be right only in `window`, which spares a search."""
        raise NotImplementedError

    def view(self, frame: Frame) -> View:
        """`segments` as a function of a direction in `frame`.

        It may rely on the origin that `locate` gives, unless `for_any_frame` says not to.
        """
        return lambda z, window=None: self.segments(frame.origin, frame.vector(z), window)

    def volume_view(self, frame: Frame) -> View:
        """A `view` whose segments need only hold the right volume on average.

        If its third argument says that lines are uniform, that average may be over lines too.
        """
        view = self.view(frame)
        return lambda z, window=None, uniform=None: view(z, window)

    def near(self, x: jax.Array) -> "Shape":
        """A shape with the same boundary around `x`, which may be cheaper to evaluate."""
        return self

    def coordinate_bounds(self) -> tuple[jax.Array, jax.Array]:
        """The lower and upper limits on each coordinate that are among its constraints."""
        return jnp.full(self.dim, -jnp.inf), jnp.full(self.dim, jnp.inf)

    def constraints(self, x: jax.Array) -> jax.Array:
        """Functions with gradients, which are all at most 0 just where `x` is inside."""
        return gauge(self, x)[None] - 1

    def anchor(self) -> jax.Array:
        """A point well inside: where rounding starts, and what a star body is a star about."""
        return jnp.zeros(self.dim)

    def faults(self) -> Flags:
        """The statuses that the parameters alone show."""
        has_nan = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self) if is_float(leaf)]
        return flag(jnp.array(has_nan, bool).any(), Status.INVALID)

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> Located:
        """A frame in which the shape is round. With `keep`, the caller will use `hint` anyway."""
        if hint is not None and keep:
            return Located(hint)
        start = Frame(self.anchor(), None if hint is None else hint.matrix)
        inside = self.inside if self.geometry == "convex" else None
        if hint is not None and inside is not None:
            start.origin = jnp.where(self.inside(hint.origin), hint.origin, start.origin)
        return Located(
            *round_by_chords(key, self.view, inside, self.differentiable, start, few_lines(self))
        )

    def audit(self, found: Located, chords: Chords) -> tuple[Flags, jax.Array]:
        """The faults that `chords` reveal, and the relative error of the volume from rounding."""
        return bits(), chords.rounding_error(chords.frame.origin)


def gauge(shape: Shape, x: jax.Array) -> jax.Array:
    """Minkowski's: the factor by which a star, scaled about its anchor, just reaches `x`."""
    anchor = shape.anchor()
    central = jnp.all(x == anchor)
    extent = shape.view(Frame(anchor))(jnp.where(central, 1, x - anchor)).hi.max()
    return jnp.where(central, 0, 1 / extent)


def few_lines(shape: Shape) -> int | None:
    """The most lines for one step of a survey, if they call a black box and few will do."""
    if not has_black_box(shape) or shape.dim > _MAX_DIM_FOR_FEW_LINES:
        return None
    # An ellipsoid has about n² / 2 parameters to fit, and many lines miss a general shape.
    wanted = 4 * shape.dim**2 * (4 if shape.geometry == "general" else 1)
    return power_of_two(wanted, 32, 1024)


class Part(NamedTuple):
    """A shape in its own coordinates, and the map from those to the user's."""

    shape: Shape
    chart: Frame | None

    def outer(self, frame: Frame) -> Frame:
        """A frame of the shape, in the user's coordinates."""
        return frame if self.chart is None else self.chart.push(frame)

    def inner(self, frame: Frame) -> Frame:
        """The inverse of `outer`."""
        return frame if self.chart is None else self.chart.pull(frame)

    def log_det(self, frame: Frame) -> jax.Array:
        return frame.log_det() + (0 if self.chart is None else self.chart.log_det())

    def mapped(self, chart: Frame | None) -> "Part":
        """Its image under a further map."""
        if chart is None:
            return self
        return Part(self.shape, chart if self.chart is None else chart.push(self.chart))

    def anchor(self) -> jax.Array:
        """The shape's, in the user's coordinates."""
        return self.outer(Frame(self.shape.anchor())).origin

    def faults(self) -> Flags:
        flags = self.shape.faults()
        return flags if self.chart is None else jnp.where(flags, flags, chart_faults(self.chart))


def for_any_frame(tree: T) -> T:
    """`tree` with its shapes ready for an origin that `locate` did not give. That compiles more."""

    def has_option(node: PyTree) -> bool:
        return isinstance(node, Shape) and "any_frame" in vars(node)

    return jax.tree.map(
        lambda x: x.replace(any_frame=True) if has_option(x) else x, tree, is_leaf=has_option
    )


def chart_faults(chart: Frame) -> jax.Array:
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(chart)]).all()
    return flag(~finite, Status.INVALID) | flag(~(determinant_error(chart) < 1), Status.FLAT)
