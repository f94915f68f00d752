"""The largest dimension, at which a product of two sizes no longer fits in 32 bits."""

import jax
import jax.numpy as jnp
import pytest
from checks import KEY

import nsmc_jax as nsmc

N = 2**18
BODIES = {
    "ball": lambda radius: nsmc.Ball(jnp.zeros(N), radius),
    "level set": lambda radius: nsmc.LevelSet(lambda x: x @ x - radius**2, N),
}
ESTIMATORS = {
    "volume": nsmc.volume,
    "area": nsmc.surface_area,
    "integral": lambda key, body: nsmc.integrate(key, lambda x: x[0] ** 2, body),
    "probability": nsmc.gaussian_probability,
}


@pytest.mark.parametrize("body", [pytest.param("ball", marks=pytest.mark.slow), "level set"])
@pytest.mark.parametrize(
    "name", [x if x == "volume" else pytest.param(x, marks=pytest.mark.slow) for x in ESTIMATORS]
)
def test_an_estimator_and_its_gradient_can_be_traced(name, body):
    def log_value(radius):
        return ESTIMATORS[name](KEY, BODIES[body](radius)).log_value

    assert jax.eval_shape(jax.grad(log_value), 1.0).shape == ()
