"""The search for modes: failure regions, small bodies, mixtures, ridges and stand-ins for -inf."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue.further import CASES
from catalogue.probabilities import series_system
from checks import KEY, assert_covers, assert_log, assert_mean, failing
from jax.scipy.stats.norm import logpdf
from scipy import integrate, special, stats

import nsmc_jax as nsmc
from nsmc_jax import Status

slow = pytest.mark.slow


def space(n):
    return nsmc.Box(np.full(n, -np.inf), np.full(n, np.inf))


def runs(estimate, count):
    return jax.tree.map(lambda *x: jnp.stack(x), *map(estimate, jax.random.split(KEY, count)))


@pytest.mark.parametrize("scaling", [0, -1, 8])
def test_twenty_failure_regions_however_they_are_scaled(scaling):
    case = series_system(20, scaling)
    found = runs(lambda key: case.estimate(key, case.params, rtol=0.03), 8)
    assert found.ok.all()
    assert_mean(found.log_value, case.log_value, 0.015, bias=0)


@slow
def test_the_gradient_of_twenty_failure_regions():
    case = series_system(20, 8).with_options(rtol=0.1)
    step, params = case.transformed("eager"), jnp.asarray(case.params, float)
    results, draws = zip(*(step(key, params) for key in jax.random.split(KEY, 32)), strict=True)
    assert not any(result.status for result in results)
    assert_mean(draws, case.gradient, 0.03 * np.abs(case.gradient).max())
    assert_mean(np.sum(draws, axis=1), case.gradient.sum(), 0.01 * abs(case.gradient.sum()))


@slow
@pytest.mark.parametrize(("n", "regions"), [(100, 100), (200, 200), (1000, 4)])
def test_regions_in_many_dimensions(n, regions):
    body = nsmc.LevelSet(lambda u: 4.5 - u[:regions].max(), n)
    truth = math.log(-math.expm1(regions * stats.norm.logcdf(4.5)))
    assert_log(nsmc.gaussian_probability(KEY, body, rtol=0.04), truth, 0.04)


@slow
@pytest.mark.parametrize("name", ["parabola-100", "exponentials-20"])
@pytest.mark.parametrize("method", [None, nsmc.Annealed()])
def test_a_curved_boundary(name, method):
    case = CASES[name]()
    assert_log(case.run(0, rtol=0.04, method=method), case.log_value, 0.04)


@slow
def test_a_parallel_system():
    """All of its members must fail, so its design point is a corner."""
    body = nsmc.LevelSet(lambda u: jnp.max(jnp.arange(1.0, 5) ** 3 * (2 - u[:4])), 10)
    assert_log(nsmc.gaussian_probability(KEY, body, rtol=0.04), 4 * stats.norm.logsf(2), 0.04)


def disc_probability(mean, scales, radius):
    def strip(angle):
        x, y = radius * np.sin(angle), radius * np.cos(angle)
        across = np.diff(stats.norm.cdf([-y, y], mean[1], scales[1]))[0]
        return y * stats.norm.pdf(x, mean[0], scales[0]) * across

    return integrate.quad(strip, -np.pi / 2, np.pi / 2, epsabs=0)[0]


def ball(radius):
    return nsmc.Ball([0, 0], radius)


def level_set(radius):
    return nsmc.LevelSet(lambda x, radius: x @ x - radius**2, 2, (radius,))


@pytest.mark.parametrize("disc", [ball, pytest.param(level_set, marks=slow)])
@pytest.mark.parametrize(
    ("mean", "scales", "radius"),
    [([4e3, 2], [2e3, 1], 1.0), ([2e4, 2], [1e4, 1], 1.0), ([4e3, 3e3], [3e3, 2e3], 0.5)],
    ids=["long", "longer", "wide"],
)
def test_a_small_disc_far_out(disc, mean, scales, radius):
    cov = np.diag(np.square(scales))
    found = runs(lambda key: nsmc.gaussian_probability(key, disc(radius), mean, cov), 60)
    assert_covers(found, disc_probability(mean, scales, radius), 0.012)


@slow
def test_the_gradient_of_a_small_disc():
    def log_probability(p, key):
        cov = jnp.diag(p[2:4] ** 2)
        return nsmc.gaussian_probability(key, ball(p[4]), p[:2], cov).log_value

    p = jnp.array([4e3, 3e3, 3e3, 2e3, 0.5])
    draws = [p * jax.grad(log_probability)(p, key) for key in jax.random.split(KEY, 16)]
    squares = np.array([4 / 3, 3 / 2]) ** 2
    assert_mean(draws, np.r_[-squares, squares - 1, 2], 0.03, bias=0.005)


def mixture_evidence(count, size=10):
    """Of distant clusters, with unknown means and weights. A weight that underflows gives NaN."""
    centres = 6 * np.arange(count) - 3 * (count - 1)
    clusters = np.random.default_rng(0).normal(centres, 0.5, (size, count)).T

    def log_joint(x):
        means, weights = x[:count], jax.nn.softmax(jnp.append(x[count:], 0))
        each = logpdf(clusters.reshape(-1, 1), means[None], 0.5) + jnp.log(weights)[None]
        prior = logpdf(means, 0, 10).sum() + jnp.log(weights).sum() + math.lgamma(count)
        return jax.nn.logsumexp(each, axis=1).sum() + prior + 0 * jnp.log(weights).sum()

    allocations = special.gammaln([count + 1, count]).sum() + count * math.lgamma(size + 1)
    marginal = stats.multivariate_normal(cov=0.25 * np.eye(size) + 100).logpdf(clusters).sum()
    return log_joint, space(2 * count - 1), allocations - math.lgamma(count * (size + 1)) + marginal


@slow
@pytest.mark.parametrize("count", [3, 4])
def test_a_mixture_counts_every_labelling(count):
    *problem, truth = mixture_evidence(count)
    assert_log(nsmc.integrate(KEY, *problem, log=True), truth, 0.01)


@slow
def test_too_many_labellings_have_a_status():
    failing(Status.MISSED_PEAK, nsmc.integrate, KEY, *mixture_evidence(5)[:2], log=True)


@slow
def test_many_modes_that_are_alike_are_annealed():
    def wells(x):
        return jnp.logaddexp(logpdf(x, -1, 0.2), logpdf(x, 1, 0.2)).sum()

    box = nsmc.Box(np.full(10, -3), np.full(10, 3))
    assert_log(nsmc.integrate(KEY, wells, box, log=True, rtol=0.05), 10 * math.log(2), 0.05)


@pytest.mark.parametrize("lower", [-1, pytest.param(-np.inf, marks=slow)])
def test_the_warning_names_a_point_where_the_integrand_is_nan(lower):
    with pytest.warns(nsmc.EstimateWarning, match="NaN or infinite at") as caught:
        nsmc.integrate(KEY, lambda x: jnp.sqrt(x[0]) * jnp.exp(-x @ x), nsmc.Box(lower, 1))
    assert lower < float(re.search(r"x = \[(.*)\]", str(caught[0].message))[1]) < 0


@slow
def test_a_peak_in_a_box_that_is_far_too_wide_and_a_stand_in_around_it():
    def log_density(x, width, reach):
        squares = jnp.sum(((x - 3) / width) ** 2)
        return jnp.where(squares < reach**2, -squares / 2, -1e16)

    def run(width, reach, half):
        box = nsmc.Box(np.full(4, -half), np.full(4, 1.3 * half))
        return nsmc.integrate(KEY, log_density, box, (width, reach), log=True)

    for case in (1.0, np.inf, 1e8), (1e-3, np.inf, 1e5), (0.2, 8.0, 10):
        assert_log(run(*case), 4 * math.log(case[0] * (2 * math.pi) ** 0.5), 0.01)
    failing(Status.NO_HITS, run, 1e-3, 8.0, 100)


@slow
def test_both_arms_of_a_curved_ridge():
    """Haario's twisted Gaussian. One normal component leaves out a tenth of it."""

    def log_density(x, twist):
        return logpdf(x[0], 0, 10) + logpdf(x[1], twist * (x[0] ** 2 - 100)) + logpdf(x[2:]).sum()

    for twist in (0.03, 0.1, 0.3):
        found = runs(
            lambda key, b=twist: nsmc.integrate(key, log_density, space(6), (b,), log=True), 48
        )
        assert found.ok.all()
        assert_mean(found.value, 1, 0.0013)
