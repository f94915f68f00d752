"""How accurate gradients are by default, their error bars, and optimisers that search lines."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from checks import KEY, cube, simplex

import nsmc_jax as nsmc

slow = pytest.mark.slow


def log_volume(key, body, **options):
    return nsmc.volume(key, body, **options).log_value


def miss(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


@pytest.mark.slow
@pytest.mark.parametrize("n", [22, *(n for n in (10, 20, 24, 40))])
def test_a_default_gradient_is_good_to_four_percent_and_keeps_the_value(n):
    b = np.random.default_rng(n).uniform(0.5, 2, 2 * n)
    body = nsmc.Polytope(cube(n).A, b)
    value, found = jax.value_and_grad(log_volume, 1)(KEY, body)
    assert miss(found.b, np.tile(1 / (b[:n] + b[n:]), 2)) < 0.04
    np.testing.assert_allclose(value, log_volume(KEY, body), rtol=1e-5)
    # Scaling about the centre is exact on every line, however many there are.
    np.testing.assert_allclose(np.asarray(found.b) @ np.tile(b[:n] + b[n:], 2) / 2, n, rtol=1e-4)


@slow
def test_under_jit_it_is_as_accurate():
    """A long walk amplifies rounding, so the two gradients agree only within their noise."""

    def of(b):
        return log_volume(KEY, nsmc.Polytope(simplex(20).A, b))

    found = jax.jit(jax.grad(of))(simplex(20).b)
    assert miss(found, np.full(21, 20.0)) < 0.04
    assert miss(found, jax.grad(of)(simplex(20).b)) < 0.04


def rough(key, body):
    return log_volume(key, body, num_samples=1024)


def test_error_bars_are_pytrees_that_cover_the_truth():
    body = nsmc.Polytope(cube(3).A, [3, 1, 5, -1, 0, -1])
    found = nsmc.gradient(KEY, rough, body, rtol=0.004)
    assert found.ok and found.rel_stderr <= 0.004 and found.repeats > 32
    assert isinstance(found.stderr, nsmc.Polytope)
    scores = (found.value.b - np.array([0.5, 1, 0.25] * 2)) / found.stderr.b
    assert 0.2 < np.abs(scores).max() < 4
    assert np.all(found.stderr.b < 0.02)


@pytest.mark.parametrize(
    "wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["eager", "jit"]
)
def test_a_failed_estimate_inside_is_reported_even_if_it_has_no_derivative(wrap):
    def loss(key, x):
        return x * nsmc.volume(key, nsmc.Ball(np.zeros(2), -1)).value + x

    with pytest.warns(nsmc.EstimateWarning, match="empty") as caught:
        found = nsmc.gradient(KEY, wrap(loss), 1.0)
    assert found.status == nsmc.Status.EMPTY and not found.ok and len(caught) == 1


@pytest.mark.parametrize(
    ("status", "noise"),
    [
        ("HEAVY_TAIL", lambda key: jax.random.pareto(key, 1.2, (4,))),
        ("MAX_SAMPLES", lambda key: jax.random.normal(key, (4,))),
        ("NO_SLOPE", lambda key: jnp.full(4, jnp.nan)),
    ],
)
def test_noise_that_cannot_be_averaged_away(status, noise):
    loss = jax.jit(lambda key, x: x @ noise(key))
    with pytest.warns(nsmc.EstimateWarning, match=status.lower()):
        found = nsmc.gradient(KEY, loss, np.ones(4), max_repeats=128)
    assert found.status == nsmc.Status[status]


def test_a_gradient_of_zero_needs_atol():
    loss = jax.jit(lambda key, x: x["a"] * jax.random.normal(key))
    found = nsmc.gradient(KEY, loss, {"a": 1.0}, atol=0.2)
    assert found.ok and abs(found.value["a"]) < 4 * found.stderr["a"] < 0.9


@pytest.mark.parametrize(
    ("fn", "params", "options", "message"),
    [
        (lambda x: x, 1.0, {}, r"fn\(key, params\)"),
        (lambda key, x: x, np.ones(2), {}, "real scalar"),
        (lambda key, x: x, 1, {}, "floating-point"),
        (lambda key, x: x, 1.0, {"rtol": -1}, "rtol"),
    ],
)
def test_bad_arguments(fn, params, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nsmc.gradient(KEY, fn, params, **options)


def steady(estimator, body):
    """The manual's recipe for a line search. The budget leaves 0.12% of noise in the optimum."""
    frame = nsmc.Frame(np.zeros(body.dim))
    return estimator(KEY, body, num_samples=2**23, method=nsmc.Independent(), frame=frame)


@slow
def test_slsqp_finds_the_box_of_least_area_for_its_volume():
    def constraint(half):
        return steady(nsmc.volume, nsmc.Box(-half, half)).log_value - np.log(8)

    found = scipy.optimize.minimize(
        lambda half: half @ np.roll(half, 1),
        [0.5, 1.0, 3.0],
        method="SLSQP",
        bounds=[(0.1, 10)] * 3,
        constraints={"type": "eq", "fun": constraint, "jac": jax.grad(constraint)},
    )
    assert found.success
    np.testing.assert_allclose(found.x, 1, rtol=0.005)


@slow
def test_lbfgs_finds_the_ellipse_of_least_perimeter_for_its_area():
    def loss(key, params):
        stretch, shear = jnp.exp(params[0]), params[1]
        matrix = jnp.array([[stretch, shear], [0.0, 1 / stretch]])
        body = nsmc.Ellipsoid(np.zeros(2), matrix)
        return nsmc.surface_area(KEY, body, num_samples=2**15).value

    solution = nsmc.minimize(KEY, loss, np.array([0.8, 0.5]), optax.lbfgs(), steps=12)
    assert solution.ok
    np.testing.assert_allclose(solution.params, 0, atol=0.005)
    np.testing.assert_allclose(solution.history[-1], 2 * np.pi, rtol=0.005)
