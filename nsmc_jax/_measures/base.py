"""What a measure provides: a pilot run, and the mass of a line's segments."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._bodies.csg import parts_of
from nsmc_jax._bodies.shape import FittedFrame, Part, Shape
from nsmc_jax._core.arrays import Array, Node, PyTree
from nsmc_jax._engine.interface import NO, NO_FLAGS, TruncationLimit
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Window

PILOT_LINES = 1024  # enough to tell an effective sample size of 1 in 600 from none


class Line(NamedTuple):
    """A unit direction in a frame, the part of its line that counts, and a uniform number."""

    direction: jax.Array
    window: Window = None
    shift: jax.Array | float = 0.5


class Mass(NamedTuple):
    """One sample of the result: value * exp(scale), for each component.

    Only `value` carries derivatives. The other amounts are on the same scale.
    """

    scale: jax.Array
    value: jax.Array
    absolute: jax.Array  # the value if the signs of an integrand did not cancel
    rounding_scale: jax.Array  # and nor did the ends of a segment; rounding errors scale with it
    truncation: jax.Array  # a bound on what the line left out; see `Measure.truncation_limit`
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
        """From the scalars of a positive measure with one component."""
        amounts = scale, value, value, rounding_scale, truncation
        return cls._make([*map(jnp.atleast_1d, amounts), flags])


class PilotOptions(NamedTuple):
    """What is asked of a pilot run."""

    diagnose: bool = False  # the masses of uniform lines, by which a method is chosen or tuned
    derivative: bool = False  # a frame for derivatives
    refit: bool = False  # a fitted frame, for which the caller's is only the start
    kept: Frame | None = None  # by a plan, in place of a fitted one; see `Shape.frame_from`
    boundary: bool = False  # rays that meet all of the boundary, even without a derivative


class PartPilot(NamedTuple):
    """What is known of a part before sampling."""

    frame: Frame  # the frame to sample in
    fitted: FittedFrame  # the frame that the shape fitted for itself, or else the same one
    flags: jax.Array
    rounding: jax.Array  # the relative error that floating point causes
    log_masses: jax.Array  # of the pilot's lines
    finer_log_masses: jax.Array | None = None  # of the first of them with finer scans, if any
    boundary_points: jax.Array | None = None  # rows, in the frame; NaN where a ray misses
    log_sizes: jax.Array | None = None  # of an integrand, at points in the body
    lost: jax.Array | None = None  # the share of the mass that floats cannot resolve, if known
    unbounded: Array = NO  # whether the body is unbounded, where that is allowed
    nan_point: jax.Array | None = None  # one at which an integrand has no value, or else NaN
    proposal: PyTree = None  # from the search for modes, for the walks that start there
    caveats: Array = NO_FLAGS  # statuses for parts of the boundary that rays miss


class Measure(Node):
    """What is integrated over a body. A result can be differentiated in its leaves."""

    if_unbounded: ClassVar[float] = jnp.nan  # the result for an unbounded body
    truncation_limit: ClassVar[TruncationLimit | None] = None

    @property
    def description(self) -> str:
        """What a plan calls it. Measures that cannot share a plan differ in this."""
        raise NotImplementedError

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
