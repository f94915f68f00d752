"""What is to be estimated, and with how much effort."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import as_count, is_traced, own_settings, power_of_two, real
from nsmc_jax._measures.base import Measure, Request
from nsmc_jax._methods.base import Layout
from nsmc_jax._methods.choice import Option


class Problem(NamedTuple):
    """Everything that a result can be differentiated in."""

    parts: tuple[Part, ...]
    measure: Measure

    @classmethod
    def of(cls, shape: Shape, measure: Measure) -> "Problem":
        with own_settings():
            return cls(measure.split(shape), measure)


class Budget(NamedTuple):
    """The caller's `num_samples`, `rtol` and `atol`, each 0 if not given."""

    samples: Any
    rtol: Any
    atol: Any

    @classmethod
    def of(cls, num_samples: Any, rtol: Any, atol: Any) -> "Budget":
        for name, value in (("rtol", rtol), ("atol", atol)):
            if value is None or is_traced(value):
                continue
            if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
                raise TypeError(f"`{name}` must be a number, not {value!r}")
            if not 0 < value < np.inf and not (value == 0 and name == "atol" and rtol is not None):
                raise ValueError(f"`{name}` must be positive and finite, not {value}")
        samples = 0 if num_samples is None else as_count("num_samples", num_samples)
        tolerances = (0 if x is None else x for x in (rtol, atol))
        tiny = np.finfo(real()).tiny
        return cls(
            np.int32(samples),
            *(x if is_traced(x) else np.asarray(x and max(x, tiny), real()) for x in tolerances),
        )

    @property
    def strict(self) -> Any:
        return (self.rtol > 0) | (self.atol > 0)


class Config(NamedTuple):
    """The choices that shape the compiled programs."""

    options: tuple[Option, ...]
    mesh: Mesh | None
    size_hint: int | None  # a small `num_samples`, rounded up, which shrinks the blocks
    perturbed: tuple[bool, ...] = ()  # for each leaf of the problem, if derivatives are wanted

    @classmethod
    def of(cls, options: tuple[Option, ...], mesh: Any, samples: int) -> "Config":
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}")
        hint = power_of_two(2 * samples - 1, 1, 2**30) if 0 < samples <= 2**17 else None
        return cls(options, mesh, hint)

    def only(self, option: int) -> "Config":
        return self._replace(options=(Option(self.options[option].method),))

    def layout(self, problem: Problem, option: int = 0) -> Layout:
        return self.options[option].method.layout(problem.parts[0], self.size_hint)

    def parameters(self, problem: Problem) -> int:
        """How many numbers are differentiated in."""
        leaves = zip(jax.tree.leaves(problem), self.perturbed, strict=False)
        return sum(leaf.size for leaf, moves in leaves if moves)

    def request(self, problem: Problem) -> Request:
        pilot = len(self.options) > 1 or len(problem.parts) > 1 or self.options[0].method.fitted
        return Request(pilot, bool(self.perturbed))
