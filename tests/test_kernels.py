"""Bounds on the kernels of small programs, which set the time of a first call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, cube

import nsmc_jax as nsmc

BODIES = {
    "level set": lambda p: nsmc.LevelSet(lambda x: jnp.sum((x / p) ** 4) - 1, len(p)),
    "star": lambda p: nsmc.StarBody(lambda s: 1 + jnp.sum(p * s**4), len(p)),
    "polytope": lambda p: nsmc.Polytope(cube(len(p)).A, jnp.tile(p, 2)),
}


def kernels(fn, *args):
    """In the program that XLA makes of `fn`, as JAX 0.10 counts them.

    Later versions make up to a quarter more, for they wrap lone operations as kernels too.
    """
    options, share = {"xla_backend_optimization_level": 0}, 1.25
    if jax.__version_info__ < (0, 11):
        options, share = options | {"xla_cpu_use_fusion_emitters": False}, 1
    return jax.jit(fn).lower(*args).compile(options).as_text().count(" fusion(") / share


def step(kind, n, **options):
    def volume(p, key):
        return nsmc.volume(key, BODIES[kind](p), **options).value

    return kernels(jax.value_and_grad(volume), jnp.ones(n), KEY)


@pytest.mark.parametrize(
    ("kind", "n", "most"),
    [("level set", 3, 130), ("star", 3, 95), ("polytope", 3, 125), ("polytope", 12, 375)],
)
def test_a_step_with_no_options(kind, n, most):
    assert 0 < step(kind, n) <= most


@pytest.mark.parametrize(("kind", "most"), [("level set", 68), ("star", 37), ("polytope", 92)])
def test_a_step_with_a_frame_and_a_budget(kind, most):
    assert 0 < step(kind, 3, frame=nsmc.Frame(np.zeros(3)), num_samples=2048) <= most


def test_a_batch_of_normal_probabilities():
    def probability(upper):
        box = nsmc.Box(jnp.full(2, -jnp.inf), upper)
        return nsmc.gaussian_probability(KEY, box, cov=jnp.array([[1, 0.6], [0.6, 1]])).value

    assert 0 < kernels(jax.vmap(jax.value_and_grad(probability)), jnp.zeros((8, 2))) <= 200


def test_a_batch_of_integrals():
    def integral(upper):
        return nsmc.integrate(KEY, lambda x: jnp.exp(-x.sum()), nsmc.Box(jnp.zeros(2), upper)).value

    assert 0 < kernels(jax.vmap(integral), jnp.ones((8, 2))) <= 475


def test_a_fixed_budget_compiles_no_loop_and_no_unused_analysis():
    def programs(field):
        def run(key):
            return getattr(nsmc.volume(key, nsmc.Ball(np.zeros(3), 1), num_samples=256), field)

        return jax.jit(run).lower(KEY).compile().as_text()

    value, stderr = programs("value"), programs("stderr")
    assert " while(" not in value + stderr
    assert " sort(" in stderr and " sort(" not in value
