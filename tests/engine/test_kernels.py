"""Bounds on the size of small programs, which sets the time of a first call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, cube, program_size

import nsmc_jax as nsmc
from nsmc_jax._core.rewrites import NEEDED as OUTLINED

BODIES = {
    "level set": lambda p: nsmc.LevelSet(lambda x: jnp.sum((x / p) ** 4) - 1, len(p)),
    "star": lambda p: nsmc.StarBody(lambda s: 1 + jnp.sum(p * s**4), len(p)),
    "polytope": lambda p: nsmc.Polytope(cube(len(p)).A, jnp.tile(p, 2)),
}


def assert_small(kernels, fusions, fn, *args):
    """Where nothing is outlined, each fusion is a kernel, and JAX makes up to a quarter more."""
    size = program_size(fn, *args)
    assert 0 < size.fusions <= fusions * (1 if OUTLINED else 1.25)
    assert size.kernels <= kernels or not OUTLINED


def step(kind, **options):
    return jax.value_and_grad(lambda p, key: nsmc.volume(key, BODIES[kind](p), **options).value)


@pytest.mark.parametrize(
    ("kind", "n", "kernels", "fusions"),
    [
        ("level set", 3, 4, 150),
        ("star", 3, 4, 108),
        ("polytope", 3, 5, 140),
        ("polytope", 12, 42, 560),
    ],
)
def test_a_step_with_no_options(kind, n, kernels, fusions):
    assert_small(kernels, fusions, step(kind), jnp.ones(n), KEY)


@pytest.mark.parametrize(("kind", "fusions"), [("level set", 64), ("star", 42), ("polytope", 106)])
def test_a_step_with_a_frame_and_a_budget(kind, fusions):
    fixed = step(kind, frame=nsmc.Frame(np.zeros(3)), num_samples=2048)
    assert_small(5, fusions, fixed, jnp.ones(3), KEY)


def test_a_batch_of_normal_probabilities():
    def probability(upper):
        box = nsmc.Box(jnp.full(2, -jnp.inf), upper)
        return nsmc.gaussian_probability(KEY, box, cov=jnp.array([[1, 0.6], [0.6, 1]])).value

    assert_small(36, 285, jax.vmap(jax.value_and_grad(probability)), jnp.zeros((8, 2)))


def test_a_batch_of_integrals():
    def integral(upper):
        return nsmc.integrate(KEY, lambda x: jnp.exp(-x.sum()), nsmc.Box(jnp.zeros(2), upper)).value

    assert_small(44, 700, jax.vmap(integral), jnp.ones((8, 2)))


def test_a_fixed_budget_compiles_no_loop_and_no_unused_analysis():
    def field(name):
        def run(key):
            return getattr(nsmc.volume(key, nsmc.Ball(np.zeros(3), 1), num_samples=256), name)

        return program_size(run, KEY)

    value, stderr = field("value"), field("stderr")
    assert value.loops == stderr.loops == 0
    assert value.fusions + 5 < stderr.fusions


def test_a_step_with_bundles():
    def volume(radii, key):
        def distance(x):
            return jnp.hypot(jnp.hypot(x[0], x[1]) - radii[0], x[2]) - radii[1]

        return nsmc.volume(key, nsmc.LevelSet(distance, 3, geometry="general", bound=3)).value

    assert_small(27, 360, jax.value_and_grad(volume), jnp.array([2, 0.5]), KEY)
