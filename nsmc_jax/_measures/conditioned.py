"""The Gaussian probability of a box, or of a polytope with about as few directions of facets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax import _conditioning
from nsmc_jax._bodies.csg.members import as_facets
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Located, Part, Shape
from nsmc_jax._core.arrays import is_traced, own_settings
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Line, Mass, Measure, Request, Survey
from nsmc_jax._measures.normal import Normal, scale_derivative
from nsmc_jax._status import UNBOUNDED, Status, bits, flag

_SPARE_SLABS = 2  # beyond one for each dimension
_STEEPEST = 1000  # part of a steeper derivative rests on too few of the points to be seen


class Conditioned(Measure):
    """Its frame is the plan of the conditioning, and its directions are points of the cube."""

    def __init__(self, normal: Normal) -> None:
        self.normal = normal

    @staticmethod
    @own_settings()
    def suited(shape: Shape) -> Facets | None:
        """The shape's inequalities, if they are few enough."""
        parts = shape.parts()
        core = parts[0].shape
        if len(parts) > 1 or not isinstance(core, Facets):
            return None
        slabs = core.dim if core.boxed else len(core.A)
        if slabs > core.dim + _SPARE_SLABS and not is_traced(core.A):
            rows = np.asarray(core.A, float)
            pivots = np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1)
            slabs = len(np.unique(rows / np.where(pivots == 0, 1, pivots) + 0.0, axis=0))
        return as_facets(parts[0]) if slabs <= core.dim + _SPARE_SLABS else None

    @property
    def width(self) -> int:
        return 4 * len(self.normal.mean)

    def survey(self, key: jax.Array, part: Part, given: Frame | None, asked: Request) -> Survey:
        inputs = self._inputs(part, self.normal)
        plan: Any = _conditioning.plan(*inputs)
        flags = part.faults() & ~UNBOUNDED | flag(~self.normal.sound(), Status.INVALID)
        flags |= flag(plan.empty, Status.EMPTY)
        rounding = _conditioning.rounding_error(*inputs, plan)
        return Survey(plan, Located(plan), flags, rounding, jnp.zeros(1))

    def bind(self, part: Part, frame: Any, derivative: bool = False) -> Callable[[Line], Mass]:
        normal = self.normal.guarded() if derivative else self.normal
        weigh = _conditioning.bind(*self._inputs(part, normal), frame)
        trust = jnp.where(frame.steepness < _STEEPEST, 1, jnp.nan)

        def along(line: Line) -> Mass:
            log = weigh(line.direction[:, None])[0]
            scale = jax.lax.stop_gradient(log)
            unit = jnp.exp(jnp.where(scale == -jnp.inf, -jnp.inf, log - scale))
            return Mass.positive(scale, scale_derivative(unit, trust), unit, bits())

        return along

    @staticmethod
    def _inputs(part: Part, normal: Normal) -> tuple[Any, Any, Any, Any]:
        assert isinstance(part.shape, Facets)
        return part.shape.A, part.shape.b, normal.mean, normal.factor
