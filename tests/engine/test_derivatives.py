"""Derivatives of volumes against closed forms, and the ways they could be silently wrong."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_mean, cube, log_lp_ball, skew

import nsmc_jax as nsmc

KEYS = jax.random.split(KEY, 16)


def log_volume(body, key=KEY, **options):
    return nsmc.volume(key, body, **options).log_value


def gradients(body, **options):
    """One gradient for each key, stacked."""
    draws = [jax.grad(log_volume)(body, key, **options) for key in KEYS]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *draws)


def test_box_as_polytope_in_both_arrays_and_under_translation():
    body = nsmc.Polytope(cube(3).A, [3, 1, 5, -1, 0, -1])
    found = gradients(body, rtol=0.004)
    assert_mean(found.b, [0.5, 1, 0.25] * 2, 0.003)
    # Tilting a facet moves it by the height of its centroid.
    centroids = np.array([2, 0.5, 3]) + np.asarray(body.A) * [1, 0.5, 2]
    assert_mean(found.A, -centroids * np.array([0.5, 1, 0.25] * 2)[:, None], 0.01)
    np.testing.assert_allclose(found.b @ np.asarray(body.A), 0, atol=1e-5)


def test_repeated_rows_share_a_gradient_and_infinite_ones_have_none():
    body = nsmc.Polytope(np.vstack([cube(2).A, [[1, 0], [1, 1]]]), [1, 1, 1, 1, 1, np.inf])
    found = gradients(body)
    assert_mean(found.b, [0.25, 0.5, 0.5, 0.5, 0.25, 0], 0.002)
    assert np.isfinite(found.A).all()


def test_ellipsoid_in_its_matrix():
    matrix = skew(30, 10)
    found = jax.grad(log_volume)(nsmc.Ellipsoid(np.ones(30), matrix))
    np.testing.assert_allclose(found.matrix, np.linalg.inv(matrix).T, atol=1e-4)
    np.testing.assert_allclose(found.center, 0, atol=1e-4)


def test_an_axis_aligned_ellipsoid_keeps_its_derivatives_off_the_diagonal():
    axes = np.array([1.0, 2.0])

    def product_moment(matrix):
        body, frame = nsmc.Ellipsoid(np.zeros(2), matrix), nsmc.Frame(np.zeros(2))
        return nsmc.integrate(KEY, jnp.prod, body, frame=frame, num_samples=2**16).value

    # The integral of x y is (M Mᵀ)₀₁ det(M) π / 4.
    exact = np.array([[0, 2], [1, 0]]) * axes.prod() * np.pi / 4
    np.testing.assert_allclose(jax.grad(product_moment)(np.diag(axes)), exact, atol=0.02)


def test_lp_ball_in_p_and_radius():
    for p in (0.7, 3.0):
        found = gradients(nsmc.LpBall(np.ones(4), 2.0, p))
        assert_mean(found.p, (log_lp_ball(4, p + 1e-5) - log_lp_ball(4, p - 1e-5)) / 2e-5, 0.02)
        assert_mean(found.radius, 2, 1e-4)


@pytest.mark.core
def test_level_set_in_args_and_closure_under_grad_of_jit():
    """Bisection alone would give 0, and a captured integer breaks `closure_convert`."""

    @jax.jit
    def of(axes, radius, power):
        body = nsmc.LevelSet(lambda x, a: jnp.sum((x / a) ** 2) - radius**power, 3, (axes,))
        return log_volume(body, rtol=0.01)

    axes = jnp.array([1.0, 2.0, 4.0])
    by_axes, by_radius = jax.grad(of, (0, 1))(axes, 1.5, 2)
    np.testing.assert_allclose(by_axes, 1 / axes, rtol=0.02)
    np.testing.assert_allclose(by_radius, 3 / 1.5, rtol=1e-4)


def test_star_body_forward_and_reverse():
    def area(a):
        return nsmc.volume(KEY, nsmc.StarBody(lambda s: 1 + a * s[0], 2)).value

    forward = jax.jvp(area, (0.4,), (1.0,))[1]
    np.testing.assert_allclose(forward, math.pi * 0.4, rtol=0.01)
    np.testing.assert_allclose(jax.grad(area)(0.4), forward, rtol=1e-5)


def test_a_boolean_oracle_refuses_but_its_image_does_not():
    with pytest.raises(TypeError, match="LevelSet"):
        jax.grad(lambda r: log_volume(nsmc.Membership(lambda x: x @ x <= r, 2)))(1.0)
    disc = nsmc.Membership(lambda x: x @ x <= 1, 2)
    found = jax.grad(lambda s: log_volume(nsmc.Affine(disc, s * jnp.eye(2))))(2.0)
    np.testing.assert_allclose(found, 1, rtol=1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.core
def test_second_derivatives_raise(wrap):
    with pytest.raises(TypeError, match="Second derivatives"):
        jax.hessian(wrap(lambda b: nsmc.volume(KEY, nsmc.Polytope(cube(2).A, b)).value))(
            jnp.ones(4)
        )


@pytest.mark.filterwarnings("ignore::nsmc_jax.EstimateWarning")
def test_a_gradient_that_cannot_be_right_is_nan():
    def of(radius, field):
        return getattr(
            nsmc.volume(KEY, nsmc.Ball(np.zeros(100), radius), method=nsmc.Independent()), field
        )

    assert np.isnan(jax.grad(of)(np.nan, "value"))
    assert np.isnan(jax.grad(of)(-1.0, "log_value"))
    assert jax.grad(of)(-1.0, "value") == 0
    # The value underflows in float32; its logarithm does not.
    assert np.isnan(jax.grad(of)(0.5, "value"))
    np.testing.assert_allclose(jax.grad(of)(0.5, "log_value"), 200, rtol=1e-4)


def test_a_frame_fitted_inside_the_function_adds_nothing():
    def of(b):
        body = nsmc.Polytope(cube(2).A, b)
        return log_volume(body, frame=nsmc.fit_frame(KEY, body), num_samples=2**15)

    found = jax.jit(jax.vmap(jax.grad(of)))(jnp.array([[1.0, 1, 1, 1], [4, 2, 0, 0]]))
    np.testing.assert_allclose(found, [[0.5] * 4, [0.25, 0.5] * 2], rtol=0.03)
