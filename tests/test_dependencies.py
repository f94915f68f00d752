"""What JAX, chex, optax and SciPy allow, and the library must not rely on."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import KEY

import nsmc_jax as nsmc


def test_arguments_are_checked_without_chex_s_asserts():
    chex.disable_asserts()
    try:
        with pytest.raises(ValueError, match="`radius` must have shape"):
            nsmc.Ball([0, 0], [1.0, 2.0])
    finally:
        chex.enable_asserts()


@pytest.mark.parametrize("kind", [nsmc.LevelSet, nsmc.StarBody, nsmc.Membership])
def test_a_complex_function_describes_no_body(kind):
    with pytest.raises(TypeError, match="must return real numbers, not complex"):
        nsmc.volume(KEY, kind(lambda x: jax.lax.complex(x[0], x[1]) ** 2 - 1, 2))


@pytest.mark.core
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_a_level_with_a_custom_vjp(mode):
    """CI runs this with the flags that turn such a function into a high-level primitive too."""
    square = jax.custom_vjp(lambda x: x * x)
    square.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))

    def area(r):
        return nsmc.volume(KEY, nsmc.LevelSet(lambda x: square(x / r).sum() - 1, 2)).value

    assert mode(area)(1.0) == pytest.approx(2 * math.pi, rel=1e-4)


def test_sobol_sets_have_a_largest_dimension():
    ball = nsmc.Ball(np.zeros(21_202), 1)
    with pytest.raises(ValueError, match="limited to 21201 dimensions"):
        nsmc.volume(KEY, ball, method=nsmc.Independent(sobol=True), num_samples=1024)


def test_an_optimiser_that_needs_further_arguments_is_told_so():
    def update(updates, state, params, *, curvature, **_):
        return updates / curvature, state

    optimizer = optax.GradientTransformationExtraArgs(lambda _: (), update)
    with pytest.raises(TypeError, match="only `value`, `grad` and `value_fn`"):
        nsmc.minimize(KEY, lambda key, x: jnp.square(x), 1.0, optimizer, steps=1)
