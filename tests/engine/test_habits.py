"""Ordinary ways of using JAX and Python, which a library must not break."""

import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_value

import nsmc_jax as nsmc


def disc(radius):
    return nsmc.LevelSet(lambda x: x @ x - radius**2, 2)


def test_with_jit_disabled():
    def area(radius):
        return nsmc.volume(KEY, disc(radius), num_samples=256).value

    with jax.disable_jit():
        value, slope = jax.value_and_grad(area)(2.0)
        batch = jax.vmap(area)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose([value, slope, *batch], np.array([4, 4, 1, 4]) * np.pi, rtol=1e-3)


def test_a_sound_problem_trips_no_check_for_nans():
    plane = nsmc.Box([-np.inf] * 2, [np.inf] * 2)
    with jax.debug_nans(True):
        found = nsmc.integrate(KEY, lambda x: -x @ x, plane, log=True, rtol=0.05)
        slope = jax.grad(lambda r: nsmc.volume(KEY, disc(r), num_samples=256).value)(2.0)
    assert_value(found, math.pi, 0.16)
    assert slope == pytest.approx(4 * math.pi, rel=1e-3)


def test_from_a_thread_that_outlives_the_main_one():
    code = """
import threading, jax, nsmc_jax as nsmc

def late():
    threading.main_thread().join()
    body = nsmc.StarBody(nsmc.black_box(lambda s: 2.0), 2)
    print(float(nsmc.volume(jax.random.key(0), body, num_samples=256)))
    print(float(nsmc.volume(jax.random.key(0), nsmc.Ball([0] * 8, 1), num_samples=2**21)))

threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "Error" not in done.stderr
    found = list(map(float, done.stdout.split()))
    np.testing.assert_allclose(found, [4 * math.pi, math.pi**4 / 24], rtol=1e-4)


def test_a_member_of_a_batch_gets_what_it_would_alone():
    def area(size):
        bounds = jnp.array([0, 0, size])
        return nsmc.volume(KEY, nsmc.Polytope([[-1, 0], [0, -1], [1, 1]], bounds))

    sizes = jnp.array([[1.0, -1.0], [2.0, 3.0]])
    batch, alone = jax.jit(jax.vmap(jax.vmap(area)))(sizes), area(3.0)
    np.testing.assert_array_equal(batch.status, [[0, nsmc.Status.EMPTY], [0, 0]])
    np.testing.assert_allclose(batch.value, np.maximum(sizes, 0) ** 2 / 2, rtol=5e-3)
    np.testing.assert_allclose(batch.value[1, 1], alone.value, rtol=1e-4)


def test_memory_does_not_grow_with_a_batch(cpus):
    def probability(upper):
        box = nsmc.Box(jnp.full(2, -jnp.inf), upper)
        return nsmc.gaussian_probability(KEY, box, cov=jnp.array([[1, 0.6], [0.6, 1]])).value

    program = jax.jit(jax.vmap(probability)).lower(jnp.zeros((10_000, 2))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10_000 * 200
