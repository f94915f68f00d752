"""Means over a body, uniform and under a density."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_mean, assert_value, failing, simplex
from jax.scipy.stats.norm import logpdf
from scipy import stats

import nsmc_jax as nsmc

slow = pytest.mark.slow
RAYS = {"method": nsmc.Independent()}


def far_simplex(n, shift):
    return nsmc.Affine(simplex(n), np.eye(n), np.full(n, shift))


def first_two(x):
    return x[:2]


def test_the_error_bar_of_a_far_centroid_is_neither_short_nor_padded():
    runs = [
        nsmc.mean(key, first_two, far_simplex(4, 500.0), num_samples=2**14, **RAYS)
        for key in jax.random.split(KEY, 100)
    ]
    misses = np.array([(run.value - 500.2) / run.stderr for run in runs])
    assert all(run.ok and run.stderr.max() < 0.01 for run in runs)
    assert 0.75 < misses.std() < 1.15 and abs(misses.mean()) < 0.3


@slow
def test_a_centroid_to_an_absolute_tolerance():
    found = nsmc.mean(KEY, first_two, far_simplex(12, 50.0), atol=0.002, rtol=0)
    assert_value(found, 50 + 1 / 13, 0.002)


def test_gradients_in_the_body_the_function_and_the_density():
    """The mean of scale · x under exp(-rate · x) on [0, end]."""

    def exact(p):
        return p[0] * (1 / p[1] - p[2] / jnp.expm1(p[1] * p[2]))

    def estimate(p, key):
        body = nsmc.Box(0.0, p[2])
        found = nsmc.mean(key, lambda x: p[0] * x[0], body, (), lambda x: 900 - p[1] * x[0], **RAYS)
        return found.value

    p = jnp.array([-2.0, 1.5, 2.0])
    value, gradient = jax.jit(jax.value_and_grad(estimate))(p, KEY)
    np.testing.assert_allclose(value, exact(p), rtol=1e-3)
    np.testing.assert_allclose(gradient, jax.grad(exact)(p), rtol=1e-2)


@slow
def test_a_mean_of_exactly_zero_has_a_gradient():
    def centroid(centre):
        return nsmc.mean(KEY, lambda x: x, nsmc.Ball(centre, 1), **RAYS).value

    np.testing.assert_allclose(jax.jacrev(centroid)(jnp.zeros(2)), np.eye(2), atol=0.01)


@slow
def test_posterior_moments_of_either_sign_and_a_plan_for_them():
    def moments(key, location, **options):
        space = nsmc.Box(np.full(6, -np.inf), np.full(6, np.inf))

        def fn(x, location):
            return {"first": x[0], "second": x[0] ** 2, "wave": jnp.exp(1j * x[1].astype(complex))}

        def log_density(x, location):
            return logpdf(x, location, 0.01).sum() - 5000

        return nsmc.mean(key, fn, space, (location,), log_density, **options)

    found = moments(KEY, -3.0)
    assert_value(found["first"], -3, 2e-4)
    assert_value(found["second"], 9.0001, 1e-3)
    assert_value(found["wave"], np.exp(-3j - 0.5e-4), 2e-4)
    plan = nsmc.tune(moments, KEY, -3.0)
    assert "a mean" in repr(plan)
    gradient = jax.jit(jax.grad(lambda x, key: moments(key, x, method=plan)["second"].value))
    assert_mean([gradient(-3.005, key) for key in jax.random.split(KEY, 8)], -6.01, 0.1)


@slow
def test_a_volume_beyond_the_range_of_floats():
    n = 300
    found = nsmc.mean(KEY, lambda x: x @ x, nsmc.Ball(np.zeros(n), 1), rtol=1e-4, **RAYS)
    assert_value(found, n / (n + 2), 1e-4)


@slow
def test_a_conditional_mean_in_a_polygon():
    square = nsmc.Polygon([[1, -9], [9, -9], [9, 9], [1, 9]])
    found = nsmc.mean(KEY, lambda x: x[0], square, log_density=lambda x: -x @ x / 2, rtol=0.003)
    assert_value(found, stats.norm.pdf(1) / stats.norm.sf(1), 0.005)


@slow
def test_a_black_box_of_unknown_shape():
    fn = nsmc.black_box(lambda x: [math.hypot(*x), 2.0])
    assert_value(nsmc.mean(KEY, fn, nsmc.Ball([0, 0], 3)), [2, 2], 0.01)


def test_an_empty_body_has_no_mean():
    empty = nsmc.Affine(simplex(4).replace(b=-simplex(4).b), np.eye(4), np.zeros(4))
    found = failing(nsmc.Status.EMPTY, nsmc.mean, KEY, first_two, empty, num_samples=2**14, **RAYS)
    assert np.isnan(found.value).all()


@pytest.mark.parametrize(("density", "error"), [(3.0, TypeError), (first_two, ValueError)])
def test_the_density_is_checked(density, error):
    with pytest.raises(error, match="`log_density`"):
        nsmc.mean(KEY, first_two, simplex(4), log_density=density)
