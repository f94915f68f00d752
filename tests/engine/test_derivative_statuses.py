"""A derivative is right or has a status, and one that is right, or truly 0, has none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, failing
from jax.scipy.stats import norm

import nsmc_jax as nsmc

KEYS = jax.random.split(KEY, 8)
LINE, SQUARE = nsmc.Box(-np.inf, np.inf), nsmc.Box([0, 0], [1, 1])


def differentiated(estimate_at, at, derivative=jax.grad):
    return derivative(lambda p: ((found := estimate_at(p)).value, found), has_aux=True)(at)


def assert_status(status, *args):
    return failing(status, lambda: differentiated(*args)[1])


def assert_right(estimate_of, at, truth, rms, derivative=jax.grad):
    """Every key is ok, and the root mean square error, in norm, is at most `rms`."""
    runs = [differentiated(lambda p, k=k: estimate_of(k, p), at, derivative) for k in KEYS]
    assert all(found.ok for _, found in runs)
    assert np.mean([np.sum((np.asarray(x) - truth) ** 2) for x, _ in runs]) <= rms**2


def bump(key, weight, width, **options):
    def fn(x, width):
        return 1 + weight * norm.pdf(x, 0.3, width).prod()

    return nsmc.integrate(key, fn, SQUARE, (width,), **options)


def test_a_narrow_bump_with_a_coefficient_of_zero():
    assert_right(lambda key, weight: bump(key, weight, 0.03), 0.0, 1, 0.05)
    for width in (1e-3, 2e-4):
        found = assert_status(nsmc.Status.MAX_SAMPLES, lambda w, s=width: bump(KEY, w, s), 0.0)
        assert found.value == pytest.approx(1, rel=1e-3)


@pytest.mark.slow
def test_noise_is_the_callers_choice_with_num_samples():
    assert differentiated(lambda weight: bump(KEY, weight, 1e-3, num_samples=4096), 0.0)[1].ok


@pytest.mark.slow
def test_noise_in_each_repeat_does_not_fail_their_mean():
    found = nsmc.gradient(KEY, lambda key, weight: bump(key, weight, 1.5e-3).value, 0.0)
    assert found.ok and abs(found.value - 1) < 4 * found.stderr <= 0.25


def step(key, at, width):
    return nsmc.integrate(
        key, lambda x, w: jax.nn.sigmoid((at - x[0]) / w) + x[1], SQUARE, (width,)
    )


def test_a_steep_step():
    assert_right(lambda key, at: step(key, at, 3e-3), 0.3, 1, 0.05)
    for width in (1e-5, 1e-8):
        assert_status(nsmc.Status.NO_SLOPE, lambda at, width=width: step(KEY, at, width), 0.3)


@pytest.mark.slow
def test_a_symmetric_integrand_has_a_gradient_of_zero():
    def tilted(key, slope):
        return nsmc.integrate(key, lambda x: jnp.exp(slope * (x[0] - 0.5)), SQUARE)

    assert_right(tilted, 0.0, 0, 1e-4)


@pytest.mark.slow
def test_rounding_errors_in_a_hessian_of_zero_are_no_noise():
    def disc(key, centre):
        return nsmc.volume(key, nsmc.Ball(centre, 1))

    assert_right(disc, jnp.array([0.1, 0.2]), 0, 1e-4, jax.hessian)


@pytest.mark.slow
@pytest.mark.parametrize("log", [False, True])
def test_a_far_component_without_weight(log):
    def mixture(key, w):
        def fn(x):
            terms = jnp.log1p(-w) + norm.logpdf(x[0]), jnp.log(3 * w) + norm.logpdf(x[0], 300)
            plain = (1 - w) * norm.pdf(x[0]) + 3 * w * norm.pdf(x[0], 300)
            return jnp.logaddexp(*terms) if log else plain

        return nsmc.integrate(key, fn, LINE, log=log)

    assert_right(mixture, 1e-12 if log else 0.0, 2, 0.1)


@pytest.mark.slow
def test_the_hessian_of_a_narrow_peak():
    def moment(key, mean, width):
        return nsmc.integrate(key, lambda x, s: norm.pdf(x[0], mean, s) * x[0] ** 2, LINE, (width,))

    assert_right(lambda key, mean: moment(key, mean, 0.5), 3.0, 2, 0.1, jax.hessian)
    assert_status(nsmc.Status.MAX_SAMPLES, lambda mean: moment(KEY, mean, 0.01), 3.0, jax.hessian)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_a_centre_near_a_corner(dim):
    def cube(key, half_sides):
        return nsmc.volume(key, nsmc.LevelSet(lambda x: jnp.max(abs(x - 0.99) - half_sides), dim))

    assert_right(cube, jnp.ones(dim), 2**dim, 0.05 * 2**dim * dim**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [2, 3])
def test_an_oblique_face_through_the_centre(dim):
    def notched(wall):
        def level(x):
            y = x - 5
            notch = jnp.minimum(0.6 * y[0] + 0.8 * y[1] - wall, 0.6 * y[1] - 0.8 * y[0] - 0.5)
            return jnp.maximum(abs(y).max() - 1, notch)

        return nsmc.volume(KEY, nsmc.LevelSet(level, dim, center=jnp.full(dim, 5.0)))

    assert_status(nsmc.Status.EDGE_ON, notched, 0.0)
