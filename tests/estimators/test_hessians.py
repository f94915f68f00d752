"""Second derivatives against closed forms, and the refusal of those that would be wrong."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_mean, log_lp_ball

import nsmc_jax as nsmc
from nsmc_jax._geometry.roots import on_boundary

KEYS = jax.random.split(KEY, 16)
OPTIONS = {"method": nsmc.Independent(), "num_samples": 2048}
DISC, SQUARE = nsmc.Ball([0, 0], 1), nsmc.Box([0, 0], [1, 1])


def draws(fn, at):
    return np.stack([jax.hessian(fn)(at, key) for key in KEYS])


def test_a_crossing_is_right_to_second_order():
    def root(square):
        level = jax.tree_util.Partial(lambda square, x: x @ x - square, square)
        t = jax.lax.stop_gradient(jnp.sqrt(square))[None]
        return on_boundary(t, -jnp.ones(1), level, jnp.zeros(1), jnp.ones(1))[0]

    assert jax.jit(jax.hessian(root))(4.0) == pytest.approx(-1 / 32, rel=1e-4)


@pytest.mark.core
def test_an_integrand_on_a_square_whose_jump_stands_still():
    def of(a, key):
        fn = lambda x: jnp.where(x[1] < 0.5, jnp.exp(a * x[0]), 0)  # noqa: E731
        found = nsmc.integrate(key, fn, SQUARE, **OPTIONS)
        return jnp.stack([found.value, found.log_value])

    variance = (math.e - 2) / (math.e - 1) - 1 / (math.e - 1) ** 2
    assert_mean(draws(of, 1.0), [(math.e - 2) / 2, variance], 0.005)


def test_a_level_set_under_jit_and_vmap_is_right_if_smooth_and_nan_with_an_edge():
    def area(axes, key, cut):
        body = nsmc.LevelSet(lambda x: jnp.maximum(jnp.sum((x / axes) ** 2) - 1, x[0] - cut), 2)
        return nsmc.volume(key, body, method=nsmc.Independent(), num_samples=8192).value

    cuts = np.r_[np.full(len(KEYS) - 1, 9.0), 0.9]
    found = jax.jit(jax.vmap(jax.hessian(area), (None, 0, 0)))(jnp.array([1.0, 2.0]), KEYS, cuts)
    assert_mean(found[:-1], [[0, math.pi], [math.pi, 0]], 0.04)
    assert np.isnan(found[-1]).all()


@pytest.mark.slow
def test_an_lp_ball_in_p():
    def of(p, key):
        return nsmc.volume(key, nsmc.LpBall([0, 0], 1, p), **OPTIONS).log_value

    exact = np.diff([log_lp_ball(2, p) for p in (1.199, 1.2, 1.201)], 2)[0] / 1e-6
    assert_mean(draws(of, 1.2), exact, 0.01)
    with pytest.raises(TypeError, match="edge"):
        jax.hessian(of)(1.0, KEY)


def test_a_mixed_derivative_in_a_map_and_an_integrand():
    def inertia(stretch, a):
        body = nsmc.Affine(DISC, stretch * jnp.eye(2))
        return nsmc.integrate(KEY, lambda x: a**2 * x @ x, body, **OPTIONS).value

    # It is π a² s⁴ / 2.
    first, mixed = jax.jvp(lambda a: jax.grad(inertia)(2.0, a), (3.0,), (1.0,))
    np.testing.assert_allclose([first, mixed], [144 * math.pi, 96 * math.pi], rtol=1e-4)


def ball(radius):
    return nsmc.Ball([0, 0], radius)


@pytest.mark.parametrize(
    ("estimator", "reason"),
    [
        (lambda a: nsmc.integrate(KEY, lambda x: jnp.abs(x[0] - a), SQUARE), "kink"),
        (lambda a: nsmc.volume(KEY, nsmc.StarBody(lambda s: 1 + jnp.abs(s[0] - a), 2)), "edge"),
        (lambda a: nsmc.volume(KEY, ball(a), frame=nsmc.Frame([1, 0])), "outside"),
        (lambda a: nsmc.volume(KEY, nsmc.Union(ball(a), SQUARE)), "star-shaped"),
        (lambda a: nsmc.gaussian_probability(KEY, ball(a)), "star-shaped"),
    ],
)
def test_what_would_be_wrong_raises(estimator, reason):
    with pytest.raises(TypeError, match=f"Second derivatives.*{reason}"):
        jax.hessian(lambda a: estimator(a).value)(0.5)


def test_third_derivatives_raise():
    with pytest.raises(TypeError, match="Third derivatives"):
        jax.jacfwd(jax.hessian(lambda r: nsmc.volume(KEY, ball(r)).value))(1.0)
