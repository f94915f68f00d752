"""What is to be estimated, and with how much effort."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from nsmc_jax._core.arrays import as_count, is_traced, power_of_two, real
from nsmc_jax._measures.base import Measure, Part
from nsmc_jax._methods.base import Layout, Method

DEFAULT_RTOL = 0.01


class Problem(NamedTuple):
    """Everything that a result can be differentiated in."""

    parts: tuple[Part, ...]
    measure: Measure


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
    def strict(self) -> jax.Array:
        return (self.rtol > 0) | (self.atol > 0)


class Config(NamedTuple):
    """The choices that shape the compiled programs."""

    method: Any  # None until the library has chosen
    mesh: Mesh | None
    size_hint: int | None  # a small `num_samples`, rounded up, which shrinks the blocks
    give_up_below: float = 0.0  # the share of useful samples at which annealing takes over
    perturbed: tuple[bool, ...] = ()  # for each leaf of the problem, if derivatives are wanted

    @classmethod
    def of(cls, method: Any, mesh: Any, samples: int) -> "Config":
        if method is not None and not isinstance(method, Method):
            raise TypeError(f"`method` must be Independent(), Annealed() or None, not {method!r}")
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {type(mesh).__name__}")
        hint = power_of_two(2 * samples - 1, 1, 2**30) if 0 < samples <= 2**17 else None
        return cls(method, mesh, hint)

    def layout(self, problem: Problem) -> Layout:
        return self.method._layout(problem.parts[0], self.size_hint)
