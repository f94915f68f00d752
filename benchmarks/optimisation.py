"""Optimisation steps per second, and the gradient's cost against finite differences.

python benchmarks/optimisation.py

The body is a 5-D polytope and the parameters are its facets' offsets, so a value too costs more as
they grow in number. Times leave out compilation.
"""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from common import print_device, print_table, seconds

import nsmc_jax as nsmc

DIM, NUM_SAMPLES = 5, 4096
KEY = jax.random.key(0)


def steps_per_second(loss: Callable[..., jax.Array], offsets: jax.Array, steps: int) -> float:
    """Every call of `minimize` compiles, so the clock is read from inside the loop."""
    stamps: list[float] = []

    def stamp() -> None:
        jax.debug.callback(lambda: stamps.append(time.perf_counter()))

    def timed(key: jax.Array, offsets: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
        jax.lax.cond((step == 1) | (step == steps), stamp, lambda: None)
        return loss(key, offsets), step + 1

    solution = nsmc.minimize(KEY, timed, offsets, optax.adam(1e-3), steps=steps, state=0)
    jax.effects_barrier()
    assert solution.ok, solution
    return (steps - 1) / (stamps[1] - stamps[0])


def row(count: int) -> list[str]:
    # The first ten facets are a box's, which keeps the body bounded.
    extra = np.random.default_rng(0).normal(size=(count - 2 * DIM, DIM))
    normals = np.vstack([np.eye(DIM), -np.eye(DIM), extra / np.linalg.norm(extra, axis=1)[:, None]])
    offsets = jnp.ones(count)

    def loss(key: jax.Array, offsets: jax.Array) -> jax.Array:
        body = nsmc.Polytope(normals, count * jax.nn.softmax(offsets))
        return -nsmc.volume(key, body, num_samples=NUM_SAMPLES).log_value

    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss, argnums=1))
    one = seconds(lambda: value(KEY, offsets))
    gradient = seconds(lambda: both(KEY, offsets))
    # Forward differences, the cheapest kind: one value for each parameter, and one more.
    differences = (count + 1) * one
    rate = steps_per_second(loss, offsets, steps=max(20, round(1.5 / gradient)))
    times = (f"{1e3 * x:.3g}" for x in (one, gradient, differences))
    return [str(count), f"{rate:.0f}", *times, f"{differences / gradient:.1f}×"]


def main() -> None:
    print_device()
    header = [
        "Parameters",
        "Steps/s",
        "Value, ms",
        "With gradient, ms",
        "Differences, ms",
        "Saving",
    ]
    print_table(header, map(row, (10, 100, 1000)))


if __name__ == "__main__":
    main()
