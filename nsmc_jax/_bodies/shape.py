"""What the rest of the library may ask of a body.

A `Body` is the user's description. `shape_of` turns it into a `Shape`, which is ready to compute
with: functions are traced, data are whitened. Only `dim`, `inside` and `segments` have no default.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Node, epsilon, is_float, power_of_two
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.cpu import map_lines
from nsmc_jax._core.random import draw_directions
from nsmc_jax._frame import Frame, amplified, determinant_error
from nsmc_jax._lines.segments import Segments, Window
from nsmc_jax._rounding.chords import round_by_chords
from nsmc_jax._status import Status, bits, flag


class Located(NamedTuple):
    """A frame, the statuses met in fitting it, and the weights of a polytope's facets in it."""

    frame: Frame
    flags: Any = bits()
    weights: jax.Array | None = None


class Chords(NamedTuple):
    """Lines through a frame's origin, along uniform directions, and where they lie in a shape."""

    frame: Frame
    directions: jax.Array
    segments: Segments

    @classmethod
    def of(cls, key: jax.Array, shape: "Shape", frame: Frame, count: int) -> "Chords":
        directions = draw_directions(key, shape.dim, min(count, shape.few_lines or count))
        return cls(frame, directions, map_lines(shape.view(frame), shape.width, directions))

    def rounding_error(self, magnitudes: jax.Array) -> jax.Array:
        """For a boundary that is computed from coordinates of these sizes."""
        extents = jnp.maximum(self.segments.hi, -self.segments.lo).max(axis=1)
        extent = jnp.sum(extents) / jnp.sum(extents > 0)
        offset = jnp.sqrt(jnp.mean(amplified(self.frame, magnitudes) ** 2))
        return (
            self.directions.shape[1] * epsilon() * (3 + jnp.where(extent > 0, offset / extent, 0))
        )


class Shape(Node):
    """A set in `dim` dimensions. Only `segments` and `view` need derivatives."""

    geometry: Any = "convex"  # or "star", about the anchor, or "general"
    differentiable: Any = True  # whether the segments can be differentiated
    edged: Any = False  # whether its boundary is known to have edges
    formula = False  # whether a line takes a formula, and no search
    leveled: Any = False  # whether it is given by a smooth function, whose gradient is cheap
    anneal_below = 1 / 30  # the share of useful uniform directions at which annealing is cheaper

    @property
    def dim(self) -> int:
        raise NotImplementedError

    @property
    def toil(self) -> int:
        """Roughly how many times a line's work goes over its `width`: a search does so often."""
        return 1 if self.formula else 16

    @property
    def width(self) -> int:
        """Roughly how many numbers the work on one line holds at once; it sets block sizes."""
        return self.dim

    dear = property(has_black_box)  # whether testing points is all the cost

    @property
    def few_lines(self) -> int | None:
        """The most lines for one step of a survey, if they are dear and few will do."""
        wanted = 4 * self.dim**2 * (4 if self.geometry == "general" else 1)
        return power_of_two(wanted, 32, 1024) if self.dear and self.dim <= 16 else None

    def inside(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        """Where any line is inside. They need be right only in `window`, which spares a search."""
        raise NotImplementedError

    def view(self, frame: Frame) -> Callable[..., Segments]:
        """`segments` as a function of a direction in `frame`, whose origin keeps the geometry."""
        return lambda z, window=None: self.segments(frame.origin, frame.vector(z), window)

    def rough_view(self, frame: Frame) -> Callable[..., Segments]:
        """A `view` whose segments need only hold the right volume on average.

        If its third argument says that lines are uniform, that average may be over lines too.
        """
        view = self.view(frame)
        return lambda z, window=None, uniform=None: view(z, window)

    def anchor(self) -> jax.Array:
        """A point well inside: where rounding starts, and what a star body is a star about."""
        return jnp.zeros(self.dim)

    @property
    def walled(self) -> bool:
        """Whether it has `walls`."""
        return self.differentiable and self.geometry != "general"

    def constraints(self, x: jax.Array) -> jax.Array:
        """Functions with gradients, which are all at most 0 just where `x` is inside."""
        anchor = self.anchor()
        central = jnp.all(x == anchor)
        gauge = 1 / self.view(Frame(anchor))(jnp.where(central, 1, x - anchor)).hi.max()
        return jnp.where(central, -1, gauge - 1)[None]

    def bounds(self) -> tuple[jax.Array, jax.Array]:
        """Limits on each coordinate that are among the walls, or infinite ones."""
        return jnp.full(self.dim, -jnp.inf), jnp.full(self.dim, jnp.inf)

    def parts(self) -> list["Part"]:
        """Disjoint shapes that make up this one, each to be located and viewed by itself."""
        return [Part(self, None)]

    def faults(self) -> Any:
        """The statuses that the parameters alone show."""
        spoilt = [jnp.isnan(leaf).any() for leaf in jax.tree.leaves(self) if is_float(leaf)]
        return flag(jnp.array(spoilt, bool).any(), Status.INVALID)

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> Located:
        """A frame in which the shape is round. With `keep`, the caller will use `hint` anyway."""
        if hint is not None and keep:
            return Located(hint)
        start = Frame(self.anchor(), None if hint is None else hint.matrix)
        view, inside = self.rough_view, self.inside if self.geometry == "convex" else None
        if hint is not None and inside is not None:
            start.origin = jnp.where(self.inside(hint.origin), hint.origin, start.origin)
        return Located(
            *round_by_chords(key, view, inside, self.differentiable, start, self.few_lines)
        )

    def audit(self, found: Located, chords: Chords) -> tuple[Any, Any]:
        """The faults that a chords reveals, and the relative error of the volume from rounding."""
        return bits(), chords.rounding_error(chords.frame.origin)


class Part(NamedTuple):
    """A shape in its own coordinates, and the map from those to the user's."""

    shape: Shape
    chart: Frame | None

    def outer(self, frame: Frame) -> Frame:
        """A frame of the shape, in the user's coordinates."""
        return frame if self.chart is None else self.chart.push(frame)

    def inner(self, frame: Frame) -> Frame:
        return frame if self.chart is None else self.chart.pull(frame)

    def log_det(self, frame: Frame) -> jax.Array:
        return frame.log_det() + (0 if self.chart is None else self.chart.log_det())

    def faults(self) -> Any:
        flags = self.shape.faults()
        return flags if self.chart is None else jnp.where(flags, flags, chart_faults(self.chart))


def chart_faults(chart: Frame) -> jax.Array:
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(chart)]).all()
    return flag(~finite, Status.INVALID) | flag(~(determinant_error(chart) < 1), Status.FLAT)
