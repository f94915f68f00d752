"""Integrals against closed forms."""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, assert_value, failing, log_ball, simplex
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import nsmc_jax as nsmc
from nsmc_jax._bodies.base import shape_of
from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._estimators.common import as_integrand
from nsmc_jax._measures.base import Line
from nsmc_jax._measures.quadrature import Quadrature, gauss_rule

slow = pytest.mark.slow
BALL = nsmc.Ball(np.zeros(3), 1.0)


def uniform_extent(s):
    return jnp.arctan2(s[2], s[1]) / (2 * math.pi) + 0.5


def paper_integrands(x):
    r = jnp.linalg.norm(x)
    return jnp.stack([jnp.exp(-(r**2) / 2), (r - 0.25) * (r - 0.5) * (r - 0.75), jnp.abs(x[0])])


@pytest.mark.parametrize(
    ("n", "x64"), [(3, True), (100, False), pytest.param(100, True, marks=slow)]
)
def test_the_papers_three_integrals(n, x64):
    def lower_gamma(a):
        return special.gammainc(a, 0.5) * special.gamma(a)

    sphere = n * math.exp(log_ball(n))
    terms = enumerate([-0.09375, 0.6875, -1.5, 1])
    truth = [
        2 ** ((n - 1) / 2) * sphere * (lower_gamma(n / 2) / 2**0.5 - lower_gamma((n + 1) / 2)),
        sphere * sum(a / ((n + k) * (n + k + 1)) for k, a in terms),
        (n + 3) * math.exp(log_ball(n + 3)) / (2 * math.pi**2 * (n + 2)),
    ]
    with jax.enable_x64(x64):
        found = nsmc.integrate(KEY, paper_integrands, nsmc.StarBody(uniform_extent, n), rtol=0.02)
        assert found.ok
        assert np.all(found.rel_stderr <= 0.02)
        assert np.all(np.abs(found.log_value - np.log(truth)) <= 4 * found.rel_stderr)


@slow
def test_monomials_over_a_simplex_and_a_box(precision):
    powers = np.array([[0, 0, 0], [1, 0, 0], [2, 1, 0], [1, 2, 3]])

    def monomials(x):
        return jnp.prod(x[None] ** powers.astype(x.dtype), axis=1)

    def padded(A, b):
        return nsmc.Polytope(np.pad(A, ((0, 6 - len(b)), (0, 0))), np.pad(b, (0, 6 - len(b))))

    truth = special.factorial(powers).prod(axis=1) / special.factorial(powers.sum(axis=1) + 3)
    body = padded(simplex(3).A, simplex(3).b)
    assert_value(nsmc.integrate(KEY, monomials, body, rtol=0.005), truth, 0.0051 * truth)
    lower, upper = np.array([-2.0, 0, 1]), np.array([1.0, 2, 3])
    truth = ((upper ** (powers + 1) - lower ** (powers + 1)) / (powers + 1)).prod(axis=1)
    found = nsmc.integrate(KEY, monomials, nsmc.Box(lower, upper), rtol=0.005)
    assert_value(found, truth, 0.0052 * np.abs(truth))


def test_components_keep_their_own_scale_sign_and_error():
    def fn(x):
        return jnp.array([[1e-30, -1e30 * (x @ x)], [x[0], jnp.where(x[0] > 0.5, 1.0, 0.0)]])

    truth = math.pi * np.array([[4e-30 / 3, -0.8e30], [0, 5 / 24]])
    found = nsmc.integrate(KEY, fn, BALL)
    assert_value(found, truth, np.array([[1e-33, 1e27], [1e-5, 0.01]]))


@slow
@pytest.mark.parametrize("rule", ["legendre", "jacobi"])
def test_a_logarithmic_integrand_beyond_the_range_of_floats(rule):
    body = nsmc.Ball(np.zeros(50), 1.0)
    found = nsmc.integrate(KEY, lambda x: -x @ x / 2 - 1000, body, log=True, rule=rule)
    assert_log(found, 25 * math.log(2 * math.pi) + stats.chi2.logcdf(1, 50) - 1000, 0.002)


@slow
def test_too_few_nodes_show_in_the_error_bar():
    found = nsmc.integrate(
        KEY, lambda x: 3 + jnp.cos(9 * jnp.linalg.norm(x)), BALL, nodes=3, rtol=0.003
    )
    truth = 4 * math.pi * (1 + math.sin(9) / 9 + 2 * math.cos(9) / 81 - 2 * math.sin(9) / 729)
    assert_value(found, truth, 0.05)


@slow
def test_waves_and_jumps_that_the_rule_misses_are_no_fault():
    found = nsmc.integrate(
        KEY, lambda x: jnp.array([jnp.cos(30 * x[0]) ** 2, jnp.where(x[1] > 0.3, 1.0, 0.0)]), BALL
    )
    waves = 2 * math.pi * (1 / 3 + (math.sin(60) - 60 * math.cos(60)) / 60**3)
    assert_value(found, [waves, math.pi * 0.7**2 * 2.3 / 3], 0.03)


@slow
@pytest.mark.parametrize(("sigma", "centre"), [(0.1, 0.0), (1e-3, 0.4), (1e-6, 0.0)])
def test_a_narrow_gaussian_is_right_or_flagged(sigma, centre):
    def density(x, sigma, centre):
        return jnp.exp(jax.scipy.stats.norm.logpdf(x, centre, sigma).sum())

    for body in BALL, nsmc.Box(-np.ones(3), np.ones(3)):
        with warnings.catch_warnings(action="ignore", category=nsmc.EstimateWarning):
            found = nsmc.integrate(KEY, density, body, (sigma, centre), num_samples=2**16)
        if found.ok or sigma == 0.1:
            assert_value(found, 1, 0.05 if sigma == 0.1 else 0.15)  # No node meets a narrow one.


@slow
def test_a_few_replicates_that_meet_a_peak_are_flagged_though_their_terms_cancel():
    def density(x):
        return jnp.exp(jax.scipy.stats.norm.logpdf(x, 0.4, 1e-3).sum())

    run = jax.jit(lambda key: nsmc.integrate(key, density, BALL, num_samples=2**16))
    for found in map(run, jax.random.split(KEY, 100)):
        assert not found.ok or abs(found.value - 1) < 5 * found.stderr


def test_zero_by_symmetry_ends_through_atol():
    found = nsmc.integrate(KEY, lambda x: x[0] * x[1], BALL, rtol=0.01, atol=1e-3)
    assert_value(found, 0, 1.1e-3)
    # Which limit is met first depends on how near to 0 the mean falls.
    with pytest.warns(nsmc.EstimateWarning, match="needs `atol`"):
        found = nsmc.integrate(KEY, lambda x: x[0] * x[1], BALL, rtol=0.01, num_samples=2**18)
    assert int(found.status) in (nsmc.Status.MAX_SAMPLES, nsmc.Status.PRECISION)


def test_a_nan_integrand_is_invalid():
    assert np.isnan(
        failing(nsmc.Status.INVALID, nsmc.integrate, KEY, lambda x: jnp.log(x[0]), BALL).value
    )


@pytest.mark.core
def test_derivatives_in_the_integrand_and_the_body():
    def of(key, weight, ball):
        return nsmc.integrate(key, lambda x, w: jnp.stack([w * x @ x, x[0]]), ball, (weight,)).value

    centre, radius = np.array([1.0, 0, -2]), 1.5
    draws = [
        jax.jacrev(of, (1, 2))(key, 0.0, nsmc.Ball(centre, radius))
        for key in jax.random.split(KEY, 12)
    ]
    volume = 4 / 3 * math.pi * radius**3
    # At weight 0 the first component vanishes, but its derivative does not.
    assert_mean([weight for weight, _ in draws], [volume * (5 + 0.6 * radius**2), 0], 0.1)
    assert_mean([ball.center[1] for _, ball in draws], [volume, 0, 0], 0.1)
    assert_mean([ball.radius[1] for _, ball in draws], 3 * volume / radius, 0.1)


@slow
def test_centroid_and_covariance_of_a_simplex():
    n = 50

    def moments(x):
        centred = jnp.r_[1, (n + 1) * x - 1]
        return jnp.outer(centred, centred)

    # Scaling the simplex keeps its volume within the range of float32.
    size = math.exp(math.lgamma(n + 1) / n)
    body = simplex(n).replace(b=size * simplex(n).b)
    found = nsmc.integrate(KEY, lambda x: moments(x / size), body, num_samples=8192, rule="jacobi")
    truth = np.zeros((n + 1, n + 1))
    truth[0, 0], truth[1:, 1:] = 1, ((n + 1) * np.eye(n) - 1) / (n + 2)
    assert found.ok
    assert np.median(found.stderr) < 0.02
    scores = np.abs(found.value - truth) / found.stderr
    assert scores.max() < 5
    assert np.mean(scores < 2) > 0.93


@given(st.integers(1, 12), st.sampled_from([0, 1, 9, 999, 9999]))
def test_rules_are_exact_to_their_degree(count, exponent):
    nodes, weights, _ = gauss_rule(count, exponent)
    degree = 2 * count - 1
    assert weights @ nodes**degree == pytest.approx((exponent + 1) / (exponent + 1 + degree))


def test_a_check_that_falls_on_the_origin_leaves_the_derivative_finite():
    """A line of a large union has few bits left for its shift, which is then often 0."""

    def mass(radius):
        fn = as_integrand(lambda x: 1.0, (), 2)
        measure = Quadrature(fn, "legendre", 8, log=False, follows_gradients=False)
        part = Part(shape_of(nsmc.Ball([0, 0], radius)), None)
        found = measure.bind(part, nsmc.Frame(jnp.zeros(2)), True)(Line(jnp.eye(2)[0], None, 0.0))
        return found.value[0] * jnp.exp(found.scale[0])

    with library_settings():
        assert jax.jit(jax.grad(mass))(1.5) == pytest.approx(3 * math.pi, rel=1e-4)
