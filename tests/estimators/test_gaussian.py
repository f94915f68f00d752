"""Gaussian probabilities against closed forms and SciPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, failing, skew
from scipy import stats
from scipy.integrate import quad

import nsmc_jax as nsmc
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._measures.normal import chi_masses

KEYS = jax.random.split(KEY, 12)
NORMAL = np.array([1.0, -2, 0.5, 1, 3])
COV = skew(5, 3) @ skew(5, 3).T
SPREAD = math.sqrt(NORMAL @ COV @ NORMAL)


def orthant(n):
    return nsmc.Box(np.zeros(n), np.full(n, np.inf))


@pytest.mark.parametrize("n", [1, 2, 7, 500, 10_000])
def test_chi_tails_in_log_space(n, precision):
    tails = np.array([1e-30, 1e-3, 0.4])
    low, high = (np.sqrt(x(tails, n)).astype(precision) for x in (stats.chi2.ppf, stats.chi2.isf))
    near, far = np.r_[0 * low, high], np.r_[low, np.inf + high]
    with library_settings():
        scale, mass, _ = jax.jit(jax.vmap(lambda a, b: chi_masses(n, a[None], b[None])))(near, far)
    truth = np.r_[
        stats.chi2.logcdf(low.astype(float) ** 2, n), stats.chi2.logsf(high.astype(float) ** 2, n)
    ]
    np.testing.assert_allclose(
        scale + np.log(mass[:, 0]), truth, atol=3e-4 if precision == "float32" else 1e-10
    )


@pytest.mark.parametrize("n", [5, 20])
def test_orthant_with_the_mean_at_its_apex(n):
    estimate = nsmc.gaussian_probability(
        KEY, orthant(n), np.zeros(n), (np.eye(n) + 1) / 2, rtol=0.01
    )
    assert_log(estimate, -math.log(n + 1), 0.01)


def test_random_boxes_match_scipy():
    rng = np.random.default_rng(0)
    for seed in range(5):
        factor, mean = rng.normal(size=(5, 8)), rng.normal(size=5)
        lower, upper = -rng.uniform(0, 5, 5), rng.uniform(0.5, 5, 5)
        cov = factor @ factor.T
        distribution = stats.multivariate_normal(mean, cov, seed=seed, abseps=1e-7)
        truth = distribution.cdf(upper, lower_limit=lower)
        estimate = nsmc.gaussian_probability(KEY, nsmc.Box(lower, upper), mean, cov, rtol=0.005)
        assert_log(estimate, math.log(truth), 0.005)


@pytest.mark.slow
def test_a_ball_in_500_dimensions_far_into_the_tail():
    def of(radius):
        estimate = nsmc.gaussian_probability(KEY, nsmc.Ball(np.zeros(500), radius))
        return estimate.log_value, estimate

    for radius in (10.0, 22.0):
        gradient, estimate = jax.grad(of, has_aux=True)(radius)
        truth = stats.chi.logcdf(radius, 500)
        assert_log(estimate, truth, 1e-3)
        np.testing.assert_allclose(
            gradient, math.exp(stats.chi.logpdf(radius, 500) - truth), rtol=0.02
        )


@pytest.mark.parametrize("height", [1.5, 0.0, 1e-3, -2.0], ids=["inside", "on", "near", "outside"])
def test_half_space_and_its_gradients(height):
    def of(key, body, mean, cov):
        options = {"num_samples": 2**17, "method": nsmc.Independent()}
        estimate = nsmc.gaussian_probability(key, body, mean, cov, **options)
        return estimate.value, estimate

    body = nsmc.Polytope(NORMAL[None], [height * SPREAD])
    runs = [jax.grad(of, (1, 2, 3), has_aux=True)(key, body, np.zeros(5), COV) for key in KEYS]
    assert_log(runs[0][1], stats.norm.logcdf(height), 0.02)
    by_body, by_mean, by_cov = jax.tree.map(lambda *x: np.stack(x), *(run[0] for run in runs))
    density = stats.norm.pdf(height) / SPREAD
    assert_mean(by_body.b / density, 1, 0.01)
    assert_mean(by_body.A[:, 0] / density, -height * COV @ NORMAL / SPREAD, 0.05)
    assert_mean(by_mean / density, -NORMAL, 0.03)
    assert_mean(by_cov / density, -height * np.outer(NORMAL, NORMAL) / (2 * SPREAD), 0.03)


@pytest.mark.core
@pytest.mark.xfail(
    getattr(jax.config, "jax_remat3", False),
    reason="with that flag, JAX cannot yet transpose a checkpoint",
    raises=NotImplementedError,
)
def test_orthant_gradient_in_the_correlation():
    def of(rho, key):
        return nsmc.gaussian_probability(key, orthant(2), cov=jnp.array([[1, rho], [rho, 1]])).value

    assert_mean([jax.grad(of)(0.5, key) for key in KEYS], 1 / (2 * math.pi * 0.75**0.5), 0.002)


@pytest.mark.slow
def test_an_unbounded_boolean_body_has_derivatives_in_the_distribution():
    body = nsmc.Membership(lambda x: x[0] <= 1, 2, geometry="convex")

    def of(mean, variance, key):
        return nsmc.gaussian_probability(key, body, mean, variance * jnp.eye(2)).value

    for centre in (0.0, 2.0):
        runs = [jax.value_and_grad(of, (0, 1))(jnp.array([centre, 5.0]), 1.0, key) for key in KEYS]
        z = 1 - centre
        assert_mean([value for value, _ in runs], stats.norm.cdf(z), 0.002)
        assert_mean([by[0] for _, by in runs], [-stats.norm.pdf(z), 0], 0.002)
        assert_mean([by[1] for _, by in runs], -z * stats.norm.pdf(z) / 2, 0.002)


def test_a_small_box_in_high_dimension_and_its_gradient():
    def of(half):
        estimate = nsmc.gaussian_probability(
            KEY, nsmc.Box(-half * jnp.ones(40), half * jnp.ones(40)), rtol=0.05
        )
        return estimate.log_value, estimate

    gradient, estimate = jax.grad(of, has_aux=True)(0.3)
    inside = 2 * stats.norm.cdf(0.3) - 1
    assert_log(estimate, 40 * math.log(inside), 0.05)
    np.testing.assert_allclose(gradient, 80 * stats.norm.pdf(0.3) / inside, rtol=0.01)


def test_a_rare_event_is_no_confident_zero():
    options = {"num_samples": 2**18, "method": nsmc.Independent()}
    # One direction in 2ⁿ meets the orthant: about 16 do here, and next to none meet the box.
    for n, width, status in [(14, np.inf, nsmc.Status.HEAVY_TAIL), (20, 1, nsmc.Status.NO_HITS)]:
        body = nsmc.Box(np.full(n, 5.0), np.r_[np.full(10, 5.0 + width), np.full(n - 10, np.inf)])
        failing(status, nsmc.gaussian_probability, KEY, body, np.zeros(n), np.eye(n), **options)


def test_a_matrix_that_is_no_covariance_is_invalid():
    for cov in (-np.eye(5), np.ones((5, 5)) - 0.01 * np.eye(5), np.linalg.cholesky(np.eye(5) + 1)):
        estimate = failing(
            nsmc.Status.INVALID, nsmc.gaussian_probability, KEY, orthant(5), np.zeros(5), cov
        )
        assert np.isnan(estimate.value)


@pytest.mark.parametrize("options", [{}, {"geometry": "general", "bound": 10}])
def test_a_failure_set_needs_no_description(options):
    body = nsmc.LevelSet(lambda u, level: level - u[0], 2, (3.0,), **options)
    assert_log(nsmc.gaussian_probability(KEY, body), stats.norm.logsf(3), 0.01)
    assert_log(nsmc.gaussian_probability(KEY, body, np.array([4.0, 0])), stats.norm.logsf(-1), 0.01)


def test_a_bound_that_cuts_off_mass_is_reported():
    body = nsmc.LevelSet(lambda u, level: level - u[0], 2, (3.0,), geometry="general", bound=3.5)
    failing(nsmc.Status.REACHES_BOUND, nsmc.gaussian_probability, KEY, body)


def test_parts_that_the_mean_cannot_see_count():
    body = nsmc.LevelSet(lambda u: (u @ u - 1) * (4 - u @ u), 2)
    truth = stats.chi2.cdf(1, 2) + stats.chi2.sf(4, 2)
    assert_log(nsmc.gaussian_probability(KEY, body), math.log(truth), 0.001)


@pytest.mark.parametrize(
    ("cov", "reach"), [(np.ones((2, 2)), 1), (np.diag([0, 4.0]), 2**-0.5), (np.zeros((2, 2)), 40)]
)
def test_a_singular_covariance(cov, reach):
    disc = nsmc.gaussian_probability(KEY, nsmc.Ball(np.zeros(2), 2**0.5), cov=cov)
    assert_log(disc, math.log(2 * stats.norm.cdf(reach) - 1), 0.005)
    below = nsmc.gaussian_probability(KEY, nsmc.Box([-np.inf, -np.inf], [1, 2]), cov=cov)
    assert_log(below, stats.norm.logcdf(1) if cov.any() else 0, 0.005)


def test_a_singular_covariance_has_no_gradient_but_its_mean_has():
    def probability(mean, cov):
        below = nsmc.Box([-np.inf, -np.inf], [1, 2])
        return nsmc.gaussian_probability(KEY, below, mean, cov, rtol=0.001).value

    distribution = jnp.zeros(2), jnp.ones((2, 2))
    np.testing.assert_allclose(
        jax.grad(probability)(*distribution), [-stats.norm.pdf(1), 0], atol=1e-4
    )
    with pytest.warns(nsmc.EstimateWarning, match="no_slope"):
        assert np.isnan(jax.grad(probability, 1)(*distribution)).all()


def test_a_far_orthant_is_conditioned():
    def density(z):
        return stats.norm.pdf(z) * stats.norm.sf(2**0.5 * 5 - z) ** 12

    body = nsmc.Box(np.full(12, 5.0), np.full(12, np.inf))
    found = nsmc.gaussian_probability(KEY, body, cov=(1 + np.eye(12)) / 2)
    assert_log(found, math.log(quad(density, 0, 20, points=[7, 9], epsabs=0)[0]), 0.002)
