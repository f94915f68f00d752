"""Masses that are small differences of large ones: each is right, or says that it is not."""

import math
import warnings

import jax
import numpy as np
import pytest
from checks import KEY, assert_log, log_ball
from scipy import stats

import nsmc_jax as nsmc


def assert_honest(estimator, *args, log_truth, sure, **options):
    with warnings.catch_warnings(action="ignore", category=nsmc.EstimateWarning):
        found = estimator(KEY, *args, **options)
    assert found.ok or not sure
    if found.ok:
        assert_log(found, log_truth, 0.06)
    else:
        assert nsmc.Status(int(found.status)).name in ("PRECISION", "NO_HITS", "HEAVY_TAIL", "FLAT")


@pytest.mark.parametrize("method", [None, nsmc.Independent()])
@pytest.mark.parametrize(("lower", "bits"), [(3, 21), (1, 10), (-6, 16), (0.5, 4)])
def test_a_thin_gaussian_slab(lower, bits, method):
    width = 2.0**-bits
    truth = math.log(stats.norm.expect(lambda x: 1, lb=lower, ub=lower + width, epsabs=0))
    slab = nsmc.Box([lower], [lower + width])
    options = {"log_truth": truth, "sure": method is None or bits <= 10, "method": method}
    assert_honest(nsmc.gaussian_probability, slab, **options)


@pytest.mark.parametrize("bits", [6, 12, 18, 22])
def test_a_thin_shell(bits):
    inner = 1 - 2.0**-bits
    shell = nsmc.Difference(nsmc.Ball(np.zeros(3), 1), nsmc.Ball(np.zeros(3), inner))
    truth = log_ball(3) + math.log(1 - inner**3)
    assert_honest(nsmc.volume, shell, log_truth=truth, sure=bits <= 12)
    mass = stats.chi.cdf(1, 3) - stats.chi.cdf(inner, 3)
    assert_honest(nsmc.gaussian_probability, shell, log_truth=math.log(mass), sure=bits <= 12)


@pytest.mark.parametrize("bits", [4, 12, 21])
def test_a_small_body_seen_from_afar(bits):
    interval, frame = nsmc.Box([3], [3 + 2.0**-bits]), nsmc.Frame([0])
    options = {"log_truth": -bits * math.log(2), "sure": bits == 4, "frame": frame}
    assert_honest(nsmc.volume, interval, **options)


@pytest.mark.slow
def test_a_long_float32_sum_stays_within_its_bar():
    almost_round = nsmc.LpBall(np.zeros(2), 1, 2.01)
    truth = 2 * math.log(2 * math.gamma(1 + 1 / 2.01)) - math.lgamma(1 + 2 / 2.01)
    options = {"num_samples": 2**28, "method": nsmc.Independent(sobol=False)}
    assert_log(jax.jit(lambda body: nsmc.volume(KEY, body, **options))(almost_round), truth, 2e-4)
