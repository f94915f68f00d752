"""How much sampling the caller has asked for."""

from typing import NamedTuple, Self

import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import Array, Node, as_count, is_traced, real


class Tolerance(NamedTuple):
    """It is met when the standard error is at most `atol + rtol * abs(value)`."""

    rtol: Array
    atol: Array
    paired: bool | None = None  # whether the components are real parts, and then imaginary ones

    @classmethod
    def of(cls, rtol: ArrayLike | None, atol: ArrayLike | None) -> Self:
        """From the caller's arguments, of which one that is missing counts as 0."""
        atol = _checked("atol", atol, may_be_zero=rtol is not None)
        return cls(_checked("rtol", rtol, may_be_zero=is_traced(atol) or bool(atol > 0)), atol)


class Budget(Node):
    """`num_samples` alone is a fixed budget, and with a tolerance a cap. Both may be None.

    The budget of a step from a plan is always fixed. A tolerance then only decides the status.
    """

    static = ("num_samples", "is_planned", "is_relative")

    def __init__(
        self, num_samples: int | None, rtol: ArrayLike | None, atol: ArrayLike | None = None
    ) -> None:
        self.tolerance = None if rtol is None and atol is None else Tolerance.of(rtol, atol)
        self.num_samples = None if num_samples is None else as_count("num_samples", num_samples)
        self.is_planned = False
        self.is_relative = False  # whether results and `atol` are in units of the last component

    @property
    def fixed(self) -> bool:
        return self.is_planned or (self.num_samples is not None and self.tolerance is None)

    @property
    def rtol(self) -> Array | float:
        return 0.0 if self.tolerance is None else self.tolerance.rtol

    @property
    def default(self) -> bool:
        return self.num_samples is None and self.tolerance is None


def _checked(name: str, value: ArrayLike | None, may_be_zero: bool) -> Array:
    if is_traced(value):
        return value  # type: ignore[return-value]
    number = np.asarray(0 if value is None else value)
    if number.ndim or number.dtype.kind not in "fiu":
        raise TypeError(f"`{name}` must be a number, not {value!r}")
    if number == 0 and (value is None or may_be_zero):
        return np.zeros((), real())
    if not 0 < number < np.inf:
        raise ValueError(f"`{name}` must be positive and finite, not {value}")
    return np.asarray(max(number, np.finfo(real()).tiny), real())
