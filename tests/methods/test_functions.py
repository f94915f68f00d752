"""Level sets, peaks and rare events that need annealed HMC; see also `test_boxes.py`.

Compiling HMC is most of the time, so the quick cases share programs through `args`.
"""

import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, failing, log_ball, log_lp_ball, simplex, skew
from jax.scipy.stats.norm import logpdf
from scipy import integrate, stats

import nsmc_jax as nsmc
from nsmc_jax import Status

slow = pytest.mark.slow


def box(n, lower, upper):
    return nsmc.Box(np.full(n, lower), np.full(n, upper))


def quartic(x):
    return jnp.sum(x**4) - 1


WRITTEN = {"exp": jnp.expm1, "tanh": jnp.tanh, "cube": lambda f: f**3}


def rewritten(x, way, scales):
    return jax.lax.switch(way, list(WRITTEN.values()), quartic(x / scales))


@slow
@pytest.mark.parametrize("way", WRITTEN)
def test_one_set_however_it_is_written(way):
    scales = np.geomspace(0.01, 100, 100)
    body = nsmc.LevelSet(rewritten, 100, (np.array(list(WRITTEN).index(way)), scales))
    found = nsmc.volume(KEY, body, rtol=0.04)
    assert_log(found, log_lp_ball(100, 4), 0.04)
    assert found.num_samples < 10_000  # particles, and not directions


def test_ten_thousand_dimensions_take_a_diagonal_frame():
    scales = np.geomspace(0.1, 10, 10_000)
    body = nsmc.LevelSet(lambda x: jnp.sum((x / scales) ** 2) - 1, 10_000)
    assert_log(nsmc.volume(KEY, body, num_samples=256), log_ball(10_000), 0.03)


def test_a_vector_is_a_diagonal_frame():
    ellipse = nsmc.Ellipsoid([1, 2], np.diag([3.0, 0.1]))
    assert_log(
        nsmc.volume(KEY, ellipse, frame=nsmc.Frame([1, 2], [3, 0.1])), math.log(0.3 * math.pi), 1e-5
    )
    with pytest.raises(ValueError, match="`matrix`"):
        nsmc.Frame([1, 2], [3.0])


@slow
@pytest.mark.parametrize(
    ("level", "n", "truth"),
    [
        (lambda x: jnp.abs(x).sum() - 1, 100, log_lp_ball(100, 1)),
        (lambda x: jnp.maximum(quartic(x[:40]), 3 * quartic(x[40:])), 80, 2 * log_lp_ball(40, 4)),
        (lambda x: jnp.sign(quartic(x)), 60, log_lp_ball(60, 4)),
        (lambda x: quartic(x @ skew(120, 100)), 120, log_lp_ball(120, 4) - 60 * math.log(100)),
        (quartic, 1000, log_lp_ball(1000, 4)),
    ],
    ids=["l1", "max", "no gradient", "oblique", "1000-D"],
)
def test_level_sets(level, n, truth):
    assert_log(nsmc.volume(KEY, nsmc.LevelSet(level, n), rtol=0.05), truth, 0.05)


@slow
def test_arms_that_the_centre_cannot_see():
    def level(x):
        return jnp.sum(x.at[2].add(20 * x[5] ** 2) ** 2) - 1

    body = nsmc.LevelSet(level, 30, geometry="general", bound=22)
    assert_log(nsmc.volume(KEY, body, rtol=0.02), log_ball(30), 0.02)


def peaks(x, means, width, shares):
    return jax.nn.logsumexp(logpdf(x[None], means, width).sum(axis=1), b=shares)


@slow
@pytest.mark.parametrize(
    ("lower", "upper", "means", "widths", "truth"),
    [
        (-5, 5, [2, -1], [0.1, 0.25], 1),
        (0, 5, [0, 0], [0.1, 0.1], 2.0**-8),
        (-np.inf, np.inf, [3000, 3000], [0.1, 0.1], 1),
        (0, np.inf, [0, 0], [0.1, 0.1], 2.0**-8),
    ],
    ids=["two unlike", "in a corner", "in all of space", "at an apex"],
)
def test_annealing_to_peaks(lower, upper, means, widths, truth):
    args = np.outer(means, np.ones(8)), np.array(widths)[:, None], np.array([0.7, 0.3])
    options = {"log": True, "rtol": 0.04, "method": nsmc.Annealed()}
    found = nsmc.integrate(KEY, peaks, box(8, lower, upper), args, **options)
    assert_log(found, math.log(truth), 0.04)


@slow
def test_annealing_loses_no_mass_against_a_bound():
    options = {"rtol": 0.001, "method": nsmc.Annealed()}
    found = nsmc.integrate(KEY, lambda x: 3 / (4 + x[0] ** 2), nsmc.Box(1, np.inf), **options)
    assert_log(found, math.log(1.5 * math.atan(2)), 0.001)


@slow
def test_a_named_needle_in_a_ball():
    def fn(x):
        return 1 + jnp.exp(logpdf(x, 0.3, 0.002).sum())

    found = nsmc.integrate(KEY, fn, nsmc.Ball(np.zeros(3), 1), points=[[0.3] * 3], rtol=0.02)
    assert_log(found, math.log(1 + 4 * math.pi / 3), 0.02)


@slow
def test_a_frame_on_one_peak_does_not_hide_the_other():
    args = np.outer([1, -1], np.ones(8)), 0.3, np.full(2, 0.5)
    options = {"log": True, "rtol": 0.04, "frame": nsmc.Frame(np.ones(8))}
    assert_log(nsmc.integrate(KEY, peaks, box(8, -5, 5), args, **options), 0, 0.04)


@slow
def test_a_peak_that_ends_at_a_cliff():
    """Beyond the simplex this integrand has no value, and a flow from there would lose mass."""

    def dirichlet(x):
        return 6 * (jnp.log(x).sum() + jnp.log1p(-x.sum()))

    found = nsmc.integrate(KEY, dirichlet, simplex(19), log=True, rtol=0.03)
    assert_log(found, 20 * math.lgamma(7) - math.lgamma(140), 0.03)


@slow
def test_a_peak_against_a_curved_boundary():
    cap = integrate.quad(lambda t: math.exp(100 * (t - 1)) * (1 - t * t) ** 4.5, 0, 1)[0]
    body = nsmc.LevelSet(lambda x: x @ x - 1, 10)
    found = nsmc.integrate(KEY, lambda x: 100 * (x[0] - 1), body, log=True, rtol=0.05)
    assert_log(found, math.log(cap) + log_ball(9), 0.05)


@slow
def test_signed_components_of_a_peak_and_their_gradient():
    def moments(mean, upper, key):
        def fn(x):
            return jnp.exp(logpdf(x, mean, 0.3).sum()) * jnp.array([1, -x[0]])

        body = nsmc.Box(jnp.full(5, -1.0), jnp.full(5, 3.0).at[4].set(upper))
        found = nsmc.integrate(key, fn, body, num_samples=2048)
        return found.value, found.value

    both = jax.jit(jax.jacrev(moments, (0, 1), has_aux=True))
    draws = [np.ravel(jax.tree.leaves(both(1.0, 1.0, key))) for key in jax.random.split(KEY, 16)]
    face = stats.norm.pdf(0) / 0.3
    assert_mean(draws, [-face, face - 0.5, face, -face, 0.5, -0.5], 0.06)


def margin(u, level, weights):
    return level - (weights @ u).max()


@pytest.mark.parametrize(("level", "regions"), [(4.0, 1), (7.5, 1), (5.0, 4)])
def test_rare_events(level, regions):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]
    weights = np.resize(np.vstack([rotation[:2], -rotation[:2]])[:regions], (4, 40))
    found = nsmc.gaussian_probability(KEY, nsmc.LevelSet(margin, 40, (level, weights)), rtol=0.04)
    assert_log(found, math.log(regions) + stats.norm.logsf(level), 0.04)


@slow
def test_a_run_that_gets_nowhere_ends():
    """Two failure regions, whose limit states have kinks, among eight inputs that do nothing."""

    def limit_state(u):
        first = jnp.where(u[0] <= 3.5, 0.85 - 0.1 * u[0], 4 - u[0])
        return jnp.minimum(first, jnp.where(u[1] <= 2, 2.3 - u[1], 0.5 - 0.1 * u[1]))

    truth = 1 - stats.norm.cdf(4) * stats.norm.cdf(5)
    with warnings.catch_warnings(action="ignore", category=nsmc.EstimateWarning):
        found = nsmc.gaussian_probability(
            jax.random.key(1), nsmc.LevelSet(limit_state, 10), rtol=0.05
        )
    assert abs(found.log_value - math.log(truth)) < 4 * found.rel_stderr < 0.6


@slow
def test_gradients_of_a_rare_event():
    def log_probability(parameters, key):
        level, mean, variance = parameters
        body = nsmc.LevelSet(lambda u: level - u[0], 30)
        moments = mean * jnp.eye(30)[0], variance * jnp.eye(30)
        return nsmc.gaussian_probability(key, body, *moments).log_value

    gradient = jax.jit(jax.grad(log_probability))
    draws = [gradient(jnp.array([6.0, 0, 1]), key) for key in jax.random.split(KEY, 16)]
    hazard = stats.norm.pdf(6) / stats.norm.sf(6)
    assert_mean(draws, hazard * np.array([-1, 1, 3]), 0.3)


def test_a_constant_level_has_a_status():
    failing(
        Status.BAD_CENTER, nsmc.volume, KEY, nsmc.LevelSet(lambda x, c: c + 0 * x[0], 2000, (1.0,))
    )
    failing(
        Status.UNBOUNDED, nsmc.volume, KEY, nsmc.LevelSet(lambda x, c: c + 0 * x[0], 2000, (-1.0,))
    )


def test_a_size_beyond_the_limit_is_refused_at_once():
    with pytest.raises(ValueError, match="dimensions"):
        nsmc.volume(KEY, nsmc.LevelSet(quartic, 10**7))
    with pytest.raises(ValueError, match="dimensions"):
        nsmc.sample(KEY, nsmc.LevelSet(quartic, 10**4), 8)
    with pytest.raises(ValueError, match="dimensions"):
        nsmc.volume(KEY, box(10**5, 0, 1))
