"""What a problem is: a call of the library, its truth, and what a right answer looks like."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import nsmc_jax as nsmc

# Central differences in float64 are then good to about 1e-8, far below any bound on a gradient.
DIFFERENCE_STEP = 1e-6


class Method(enum.StrEnum):
    """The names that the library logs."""

    UNIFORM = "uniform directions"
    SOBOL = "Sobol directions"
    LATTICE = "lattice of directions"
    LINES = "parallel lines"
    MEMBERS = "points on members"
    CUBATURE = "cubature"
    IMPORTANCE = "importance sampling"
    CONDITIONING = "conditioning"
    HIT_AND_RUN = "annealed hit-and-run"
    HMC = "annealed HMC"


class Result(NamedTuple):
    """The fields of an `Estimate` that are checked."""

    log_value: jax.Array
    rel_stderr: jax.Array
    status: jax.Array

    @classmethod
    def of(cls, estimate: "nsmc.Estimate | Result") -> "Result":
        return cls(estimate.log_value, estimate.rel_stderr, estimate.status)


# From a key and the parameters to a result and the gradient of its `log_value`, if it has one.
Step: TypeAlias = Callable[[jax.Array, jax.Array], tuple[Result, jax.Array | None]]
Transform: TypeAlias = Literal["eager", "jit", "vmap", "jit-vmap"]


@dataclasses.dataclass(frozen=True)
class Case:
    """A positive quantity as a function of parameters. Truths are those of its logarithm.

    Attributes:
        estimate: `estimate(key, params, **options)` calls the library.
        params: Where it is evaluated. Under `vmap` the first axis is the batch.
        log_value: The true logarithm, from a computation that does not use the library.
        gradient: Its true gradient in `params`, or None where the library promises none.
        step: A way to the gradient other than `jax.value_and_grad`.
    """

    estimate: Callable[..., nsmc.Estimate | Result]
    params: np.ndarray
    log_value: float | np.ndarray
    gradient: np.ndarray | None
    step: Step | None = None

    @classmethod
    def from_formula(
        cls,
        estimate: Callable[..., nsmc.Estimate],
        params: ArrayLike,
        log_value: Callable[[np.ndarray], float],
    ) -> "Case":
        """The true gradient is that of `log_value`, by central differences."""
        point = np.asarray(params, np.float32).astype(float)  # as the library will see it
        steps = DIFFERENCE_STEP * np.eye(point.size).reshape(point.size, *point.shape)
        changes = np.array([log_value(point + h) - log_value(point - h) for h in steps])
        gradient = changes.reshape(point.shape) / (2 * DIFFERENCE_STEP)
        return cls(estimate, point, float(log_value(point)), gradient)

    @classmethod
    def without_gradient(
        cls, estimate: Callable[..., nsmc.Estimate | Result], log_value: float
    ) -> "Case":
        """`estimate(key, **options)` has no parameters."""
        return cls(lambda key, _, **options: estimate(key, **options), np.zeros(0), log_value, None)

    @classmethod
    def stack(cls, members: "list[Case]") -> "Case":
        """A batch of cases that differ only in their parameters."""
        columns = zip(*((x.params, x.log_value, x.gradient) for x in members), strict=True)
        return cls(members[0].estimate, *map(np.array, columns))

    def with_options(self, **fixed: object) -> "Case":
        def estimate(key: jax.Array, params: jax.Array, **options: object) -> nsmc.Estimate:
            return self.estimate(key, params, **fixed | options)

        return dataclasses.replace(self, estimate=estimate)

    def run(self, seed: int, **options: object) -> nsmc.Estimate | Result:
        """One estimate, without its gradient."""
        return self.estimate(jax.random.key(seed), jnp.asarray(self.params, float), **options)

    def transformed(self, transform: Transform) -> Step:
        """The value and the gradient from one call."""

        def log_value(params: jax.Array, key: jax.Array) -> tuple[jax.Array, Result]:
            result = Result.of(self.estimate(key, params))
            return result.log_value, result

        def both(key: jax.Array, params: jax.Array) -> tuple[Result, jax.Array | None]:
            if self.gradient is None:
                return log_value(params, key)[1], None
            (_, result), gradient = jax.value_and_grad(log_value, has_aux=True)(params, key)
            return result, gradient

        step = self.step or both

        def batched(key: jax.Array, params: jax.Array) -> tuple[Result, jax.Array | None]:
            return jax.vmap(step)(jax.random.split(key, len(params)), params)

        chosen = batched if "vmap" in transform else step
        return jax.jit(chosen) if "jit" in transform else chosen


class Problem(NamedTuple):
    """A case, built when it is needed, and what the library must make of it.

    Attributes:
        build: Makes the case.
        method: The method that it should get; None for `sample`, which logs none.
        max_stderr: A bound on the relative standard error, so that a wide bar cannot pass.
        max_gradient_error: A bound on the gradient's relative error in norm; None without one.
        transform: How it is called.
    """

    build: Callable[[], Case]
    method: Method | None
    max_stderr: float
    max_gradient_error: float | None
    transform: Transform = "eager"


def measure(
    estimator: Callable[..., nsmc.Estimate],
    body: Callable[[jax.Array], nsmc.Body],
    params: ArrayLike,
    value: Callable[[np.ndarray], float],
) -> Case:
    """The case of `estimator(key, body(params))`, whose truth is `value(params)`."""
    return Case.from_formula(
        lambda key, p, **options: estimator(key, body(p), **options),
        params,
        lambda p: np.log(value(p)),
    )
