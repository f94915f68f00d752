"""What a measure provides: it surveys a shape, and turns the segments of a line into a mass."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._bodies.csg import parts_of
from nsmc_jax._bodies.shape import Located, Part, Shape
from nsmc_jax._core.arrays import Array, Node
from nsmc_jax._engine.interface import NO, TruncationLimit
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Window

PILOT_LINES = 1024  # enough to tell a useful share of 1 in 600 from none


class Line(NamedTuple):
    """A unit direction in a frame, the part of its line that counts, and a uniform number."""

    direction: jax.Array
    window: Window = None
    shift: jax.Array | float = 0.5
    uniform: bool | None = None  # whether all lines are uniform and whole; None is no


class Mass(NamedTuple):
    """value * exp(scale) for each component: its mean over uniform lines is the result.

    Only `value` carries derivatives. The other amounts are on the same scale.
    """

    scale: jax.Array
    value: jax.Array
    absolute: jax.Array  # with no cancellation between the signs of an integrand
    rounding_scale: (
        jax.Array
    )  # nor between the two ends of a segment: what rounding errors apply to
    truncation: (
        jax.Array
    )  # the size of what the line could not account for; see `Measure.truncation_limit`
    flags: jax.Array

    @classmethod
    def positive(
        cls,
        scale: ArrayLike,
        value: ArrayLike,
        rounding_scale: ArrayLike,
        flags: jax.Array,
        truncation: ArrayLike = 0.0,
    ) -> Self:
        """From the scalars of a measure with one component."""
        scale, value, rounding_scale, truncation = map(
            jnp.atleast_1d, (scale, value, rounding_scale, truncation)
        )
        return cls(scale, value, value, rounding_scale, truncation, flags)


class PilotOptions(NamedTuple):
    """What is asked of a survey."""

    diagnose: bool = False  # the masses of uniform lines, to choose or start a method by
    derivative: bool = False  # a frame for derivatives
    refit: bool = False  # the caller's frame is only where fitting starts
    boundary: bool = False  # rays that meet all of the boundary, even without a derivative


class PartPilot(NamedTuple):
    """What is known of a part before sampling."""

    frame: Frame  # the one to use
    found: Located  # the shape's own, where it has one, or else the same
    flags: jax.Array
    rounding: jax.Array  # the relative error that floating point causes
    logs: jax.Array  # the pilot's log masses
    finer: jax.Array | None = None  # the first of those again with finer scans, if there are scans
    boundary_points: jax.Array | None = (
        None  # rows: boundary points in the frame; NaN where rays miss
    )
    sizes: jax.Array | None = None  # the log sizes of an integrand, at points in the body
    unbounded: Array = NO  # whether the body is unbounded, where that is no fault
    edge_on: Array = NO  # whether a face that matters lies in a plane through the origin


class Measure(Node):
    """Its leaves are differentiated."""

    if_unbounded: ClassVar[float] = jnp.nan  # the result where a line has no end
    truncation_limit: ClassVar[TruncationLimit | None] = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result; a `Mass` holds it flattened."""
        return ()

    @property
    def width(self) -> int:
        """Roughly how many numbers the work on one line holds at once."""
        return 1

    def split(self, shape: Shape) -> tuple[Part, ...]:
        """The parts whose masses add up to the result."""
        return parts_of(shape)

    def run_pilot(
        self, key: jax.Array, part: Part, given: Frame | None, asked: PilotOptions
    ) -> PartPilot:
        """`given` is the caller's frame, in the caller's coordinates."""
        raise NotImplementedError

    def bind(self, part: Part, frame: Frame, derivative: bool = False) -> Callable[[Line], Mass]:
        """The mass on a line through the frame's origin: the mean of its two rays'."""
        raise NotImplementedError
