"""What a radial measure provides."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.base import Body, Located
from nsmc_jax._core.arrays import Node, on_cpu, power_of_two
from nsmc_jax._frame import Frame


class Part(NamedTuple):
    """One piece of a body, in its own coordinates, and the map from those to the user's."""

    body: Body
    chart: Frame | None

    def outer(self, frame: Frame) -> Frame:
        """A frame of the body, in the user's coordinates."""
        return frame if self.chart is None else self.chart.push(frame)

    def log_det(self, frame: Frame) -> jax.Array:
        return frame.log_det() + (0 if self.chart is None else self.chart.log_det())


class Mass(NamedTuple):
    """value * exp(scale) for each component, whose mean over uniform directions is the result.

    Only `value` carries derivatives. On the same scale, `gross` is the mass with no cancellation
    between signs, and `residual` the size of the part that a quadrature rule missed.
    """

    scale: jax.Array
    value: jax.Array
    gross: jax.Array
    residual: jax.Array
    flags: jax.Array

    @classmethod
    def exact(cls, scale: jax.Array, value: jax.Array, flags: jax.Array) -> "Mass":
        """From a positive scalar that needed no quadrature."""
        return cls(scale[None], value[None], value[None], jnp.zeros(1), flags)


class Measure(Node):
    """Turns the segments of a line into a mass. Its leaves are differentiated."""

    # Whether the result is a volume, or an average over one, so that walking the body helps.
    fills_body: ClassVar[bool] = True
    infinite_if_unbounded: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result; a `Mass` holds it flattened."""
        return ()

    @property
    def width(self) -> int:
        """Roughly how many numbers the work on one line holds at once."""
        return 1

    def bind(self, part: Part, frame: Frame, sides: int) -> Callable[..., Mass]:
        """The mass along a unit direction of `frame`; for two sides, averaged with its opposite.

        The function also takes a uniform random number, for a measure that needs one.
        """
        raise NotImplementedError

    def bind_derivative(self, part: Part, frame: Frame, sides: int) -> Callable[..., Mass]:
        """`bind` for a function that will be differentiated."""
        return self.bind(part, frame, sides)

    def for_derivatives(self, key: jax.Array, part: Part, frame: Frame) -> Frame:
        """The frame for `bind_derivative`."""
        return frame

    def split(self, body: Body) -> tuple[Part, ...]:
        """The parts whose masses add up to the result."""
        return tuple(Part(*piece._unwrap()) for piece in body._pieces())

    def check(self, part: Part, flags: jax.Array) -> jax.Array:
        """The statuses that matter to this measure, given those of a part's parameters."""
        return flags

    def locate(self, key: jax.Array, part: Part, given: Frame | None) -> tuple[Frame, Located]:
        """The frame to use, and what was learnt about the body."""
        if given is None:
            found = part.body._locate(key, None)
            return found.frame, found
        frame = given if part.chart is None else part.chart.pull(given)
        return frame, part.body._verify(key, frame)

    def rounding_error(self, part: Part, frame: Frame) -> jax.Array:
        """The relative error of the result that floating point causes."""
        return part.body._rounding_error(frame)


def map_lines(along: Callable[..., Any], width: int, *inputs: jax.Array) -> Any:
    """`vmap(along)`, in as many steps as it takes to keep lines of this width in memory."""
    count = len(inputs[0])
    chunk = power_of_two((2**20 if on_cpu() else 2**26) / width, 1, count)

    def together(chunks: Any) -> Any:
        # Directions are made with the lines along the last axis, which is also the fastest layout.
        return jax.vmap(along, -1)(*(x.T for x in chunks))

    if chunk == count:
        return together(inputs)
    step = jax.checkpoint(together, prevent_cse=False)
    found = jax.lax.map(step, [x.reshape(-1, chunk, *x.shape[1:]) for x in inputs])
    return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), found)
