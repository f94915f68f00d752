"""`sample`, `fit_frame`, `gradient` and `minimize`, each put as a quantity with a truth."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import optax

import nsmc_jax as nsmc
from catalogue import halfspaces, volumes
from catalogue.problem import Case, Result

POINTS = 4096  # for an error of about 1% in a mean square
LEARNING_RATE = 0.1  # a step this long loses no digit that matters to rounding


def sample_simplex(n: int) -> Case:
    """The mean of |x|² over the points. One that lies outside makes the status `INVALID`."""
    A, b, _ = halfspaces.simplex(n)
    body, widened = nsmc.Polytope(A, b), nsmc.Polytope(A, b + 1e-5)

    def mean_square(key: jax.Array) -> Result:
        points = nsmc.sample(key, body, POINTS)
        squares = jnp.sum(points**2, axis=1)
        status = jnp.where(widened.contains(points).all(), 0, int(nsmc.Status.INVALID))
        mean = squares.mean()
        return Result(jnp.log(mean), squares.std() / mean / math.sqrt(POINTS), status)

    return Case.without_gradient(mean_square, math.log(2 * n / ((n + 1) * (n + 2))))


def fitted_frame(n: int) -> Case:
    """A skewed cube, whose error bar is small only in a frame that rounds it."""
    A, b, _ = halfspaces.skewed_cube(n)
    case = volumes.offsets(halfspaces.skewed_cube, n)

    def estimate(key: jax.Array, offsets: jax.Array, **options: object) -> nsmc.Estimate:
        first, second = jax.random.split(key)
        frame = nsmc.fit_frame(first, nsmc.Polytope(A, b))
        return case.estimate(second, offsets, frame=frame, num_samples=2**14, **options)

    return dataclasses.replace(case, estimate=estimate)


def by_gradient(case: Case) -> Case:
    """The gradient is that of `nsmc.gradient`, whose status counts too."""

    def step(key: jax.Array, params: jax.Array) -> tuple[Result, jax.Array]:
        found = nsmc.gradient(key, lambda key, p: case.estimate(key, p).log_value, params)
        result = Result.of(case.estimate(key, params))
        return result if found.ok else result._replace(status=int(found.status)), found.value

    return dataclasses.replace(case, step=step)


def by_minimize(case: Case) -> Case:
    """The gradient is read from one step of descent, and the value from the state it carries."""

    def loss(key: jax.Array, params: jax.Array, first: Result) -> tuple[jax.Array, Result]:
        result = Result.of(case.estimate(key, params))
        is_unset = jnp.isnan(first.log_value)
        kept = jax.tree.map(lambda x, y: jnp.where(is_unset, x.astype(y.dtype), y), result, first)
        return result.log_value, kept

    def step(key: jax.Array, params: jax.Array) -> tuple[Result, jax.Array]:
        unset = Result(jnp.array(jnp.nan), jnp.array(jnp.nan), jnp.array(0))
        found = nsmc.minimize(key, loss, params, optax.sgd(LEARNING_RATE), steps=1, state=unset)
        return found.state, (params - found.params) / LEARNING_RATE

    return dataclasses.replace(case, step=step)
