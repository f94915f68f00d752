"""Integrals over boxes, as people write them. Cases share compiled programs through `args`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, assert_value, failing
from jax.scipy.stats.norm import logpdf
from scipy import special

import nsmc_jax as nsmc
from nsmc_jax import Status

slow, INF = pytest.mark.slow, np.inf

CURVES = {
    "tail": lambda x, a: 3 / (4 + x**2),
    "power": lambda x, a: jnp.abs(x) ** a,
    "power at 1": lambda x, a: (1 - x) ** a,
    "gamma": lambda x, a: x ** (a - 1) * jnp.exp(-x),
    "peak": lambda x, a: jnp.exp(logpdf(x, a, a / 1000)),
    "waves": lambda x, a: jnp.cos(a * x) ** 2,
    "step": lambda x, a: jnp.where(x < a, 1.0, 0.0),
    "root": lambda x, a: jnp.sqrt(x) * jnp.exp(-x * x),
}


def curve(x, index, a):
    return jax.lax.switch(index, list(CURVES.values()), x[0], a)


def along(name, a, lower, upper, rtol=0.001):
    args = np.array(list(CURVES).index(name)), float(a)
    return nsmc.integrate(KEY, curve, nsmc.Box(lower, upper), args, rtol=rtol)


@pytest.mark.parametrize(
    ("name", "a", "lower", "upper", "truth"),
    [
        ("tail", 0, 1, INF, 1.5 * math.atan(2)),
        ("tail", 0, -INF, -1, 1.5 * math.atan(2)),
        ("power", -0.9, 0, 1, 10),
        ("power", -0.9, -1, 0, 10),
        ("power", -1.5, 1, INF, 2),
        ("power at 1", -0.3, 0, 1, 1 / 0.7),
        ("gamma", 0.15, 0, INF, math.gamma(0.15)),
        ("peak", 1e4, 0, INF, 1),
        ("peak", 1e-6, -INF, INF, 1),
        ("waves", 8, 0, 2 * math.pi, math.pi),
        ("step", 0.5 + 1e-6, 0, 1, 0.5 + 1e-6),
    ],
)
def test_curves_to_a_tight_tolerance(name, a, lower, upper, truth):
    assert_log(along(name, a, lower, upper), math.log(truth), 0.001)


@pytest.mark.parametrize(
    ("status", "case"),
    [
        (Status.PRECISION, ("power at 1", -0.9, 0, 1)),
        (Status.PRECISION, ("power", -1, 0, 1)),
        (Status.UNBOUNDED, ("power", -1, 1, INF)),
        (Status.UNBOUNDED, ("power", 0, -INF, INF)),
        (Status.INVALID, ("root", 0, -1, 1)),
        (Status.INVALID, ("root", 0, -INF, INF)),
        (Status.INVALID, ("power", np.nan, 1, INF)),
        (Status.INVALID, ("tail", 0, np.nan, 1)),
        (Status.EMPTY, ("tail", 0, 2, 1)),
    ],
)
def test_curves_with_no_valid_answer(status, case):
    failing(status, along, *case, rtol=0.05)


@jax.jit
@jax.value_and_grad
def between(limits, key):
    return nsmc.integrate(key, lambda x: jnp.exp(-x[0]), nsmc.Box(*limits)).value


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(0.0, 2.0), pytest.param(1.0, INF, marks=slow), pytest.param(1.0, 1.0, marks=slow)],
)
def test_the_derivative_in_a_limit_is_the_integrand_there(lower, upper):
    draws = [between(jnp.array([lower, upper]), key) for key in jax.random.split(KEY, 12)]
    ends = np.exp([-lower, -upper])
    assert_mean([np.r_[x] for x in draws], [ends[0] - ends[1], -ends[0], ends[1]], 0.002)


def test_limits_that_meet_give_zero_at_any_tolerance():
    found = nsmc.integrate(KEY, lambda x: jnp.exp(x[0]), nsmc.Box(1.0, 1.0), rtol=1e-3)
    assert found.ok and found.value == 0


def peaks(x, means, widths, masses):
    return jax.nn.logsumexp(logpdf(x[None], means, widths).sum(axis=1) + jnp.log(masses))


UNITS = np.geomspace(1e-6, 1e3, 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "means", "widths", "masses", "share"),
    [
        ((-6, 6), [-2, 2], [0.5, 0.2], [1, 1], 1),
        ((-0.5, 0.5), [0, 0], [0.1, 0.01], [1, 100], 1),
        ((-0.5, 0.5), [0, 0], [0.1, 0.001], [1, 1], 1),
        ((-INF, INF), [100 * UNITS] * 2, [UNITS] * 2, [1, 0], 1),
        ((-INF, INF), [-100 * UNITS] * 2, [UNITS] * 2, [1, 0], 1),
        ((0, INF), [100 * UNITS] * 2, [UNITS] * 2, [1, 0], 1),
        ((0, 5), [[0] * 3 + [2] * 9] * 2, [0.1, 0.1], [1, 0], 1 / 8),
    ],
    ids=["unlike", "spike and slab", "heavy slab", "units", "negative", "positive", "at bounds"],
)
def test_peaks_count_by_their_mass(limits, means, widths, masses, share):
    means, widths = (np.reshape(x, (2, -1)) * np.ones(12) for x in (means, widths))
    box, args = nsmc.Box(*np.outer(limits, np.ones(12))), (means, widths, np.array(masses, float))
    found = nsmc.integrate(KEY, peaks, box, args, log=True, rtol=0.005)
    assert_log(found, math.log(share * sum(masses)), 0.005)


@pytest.mark.slow
def test_a_peak_whose_basin_holds_few_starts():
    """On this key, none of 4,096 starts lay in the narrower one's."""
    means, widths = np.outer([-2, 2], np.ones(12)), np.outer([0.5, 0.2], np.ones(12))
    box, args = nsmc.Box(*np.outer([-6, 6], np.ones(12))), (means, widths, np.ones(2))
    found = nsmc.integrate(jax.random.key(91), peaks, box, args, log=True, rtol=0.005)
    assert_log(found, math.log(2), 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_regression_on_raw_covariates(sign):
    """Its coefficients span seven decades, and are correlated to within 1e-5 of 1."""
    rng, prior = np.random.default_rng(1), np.array([1e3, 10, 0.01, 1e4])
    covariates = rng.normal([1, 1990, 5e4, 0.002], [0, 10, 1e4, 0.0005], (60, 4))
    data = sign * (covariates @ (0.3 * prior) + 20 * rng.normal(size=60))
    covariance = 400 * np.eye(60) + covariates * prior**2 @ covariates.T
    truth = data @ np.linalg.solve(covariance, data) + np.linalg.slogdet(2 * np.pi * covariance)[1]

    def log_joint(w):
        return logpdf(data, covariates @ w, 20).sum() + logpdf(w, 0, prior).sum()

    space = nsmc.Box(np.full(4, -INF), np.full(4, INF))
    assert_log(nsmc.integrate(KEY, log_joint, space, log=True, rtol=0.01), -truth / 2, 0.01)


@slow
def test_a_peak_that_underflows_in_nearly_all_of_a_wide_box():
    box = nsmc.Box(np.full(3, -1e3), np.full(3, 1e3))
    found = nsmc.integrate(KEY, lambda x: jnp.exp(-jnp.sum((x - 3) ** 2)), box)
    assert_log(found, 1.5 * math.log(math.pi), 0.01)


def spike(x, power):
    """A needle on a constant background, or else a singular point."""
    needle = 1 + jnp.exp(logpdf(x, 0.3, 0.0002).sum())
    return jnp.where(power == 0, needle, jnp.sum((x - 0.3) ** 2) ** (power / 2))


@slow
@pytest.mark.parametrize(("power", "truth"), [(0.0, 5), (-1.0, 8 * math.asinh(1))])
def test_points_name_what_no_ascent_finds(power, truth):
    box = nsmc.Box([-0.7, -0.7], [1.3, 1.3])
    found = nsmc.integrate(KEY, spike, box, (power,), points=[[0.3, 0.3]], rtol=0.003)
    assert_log(found, math.log(truth), 0.003)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([0.3, 0.3], {}, "must have shape"),
        ([[0.3, np.nan]], {}, "must be finite"),
        (np.zeros((65, 2)), {}, "the limit is 64"),
        ([[0.3, 0.3]], {"method": nsmc.Independent()}, "need gradients"),
    ],
)
def test_points_are_checked(points, options, message):
    with pytest.raises(ValueError, match=f"`points`.*{message}"):
        nsmc.integrate(KEY, jnp.sum, nsmc.Box([0, 0], [1, 1]), points=points, **options)


@slow
def test_overflow_far_from_the_mass_is_no_fault():
    """The evidence for a normal sample, with a gamma prior on its precision, by its log."""
    data, shape, rate = np.linspace(-900, 900, 40), 3, 2e5

    def log_joint(t):
        likelihood = logpdf(data, jnp.zeros(1), jnp.exp(t) ** -0.5).sum()
        return likelihood + shape * t[0] - rate * jnp.exp(t[0])

    truth = special.gammaln(shape + 20) - (shape + 20) * math.log(rate + data @ data / 2)
    found = nsmc.integrate(KEY, log_joint, nsmc.Box(-INF, INF), log=True, rtol=0.002)
    assert_log(found, truth - 20 * math.log(2 * math.pi), 0.002)


@slow
def test_the_neck_of_a_funnel_is_counted():
    def funnel(x):
        return logpdf(x[0], 0, 3) + logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()

    space = nsmc.Box(np.full(10, -INF), np.full(10, INF))
    assert_log(nsmc.integrate(KEY, funnel, space, log=True, rtol=0.003), 0, 0.003)


@slow
def test_a_heavy_tail_converges_and_a_heavier_one_does_not():
    def run(power):
        space = nsmc.Box(np.full(4, -INF), np.full(4, INF))
        return nsmc.integrate(KEY, lambda x, p: -p * jnp.log1p(x @ x), space, (power,), log=True)

    assert_log(run(3.0), math.log(math.pi**2 / 2), 0.01)
    for power in (2.0, 1.0, 0.0):
        assert np.isnan(failing(Status.UNBOUNDED, run, power).value)


def test_lattices_beyond_three_dimensions():
    rates = np.linspace(0.5, 1.5, 6)
    found = nsmc.integrate(KEY, lambda x: jnp.exp(x @ rates), nsmc.Box(0 * rates, rates), rtol=1e-3)
    truth = np.prod(np.expm1(rates**2) / rates)
    assert_value(found, truth, 1e-3 * truth)
