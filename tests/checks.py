"""Assertions and exact values shared by the tests."""

import math

import jax
import numpy as np
import pytest

import nsmc_jax as nsmc

KEY = jax.random.key(0)
ON_CPU = jax.default_backend() == "cpu"  # an accelerator's smallest block has far more samples


def log_ball(n):
    return n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1)


def log_lp_ball(n, p):
    return n * (math.log(2) + math.lgamma(1 + 1 / p)) - math.lgamma(1 + n / p)


def cube(n):
    """[-1, 1]^n, of log volume n ln 2."""
    return nsmc.Polytope(np.vstack([np.eye(n), -np.eye(n)]), np.ones(2 * n))


def simplex(n):
    """x >= 0 with sum at most 1, of log volume -ln n!."""
    return nsmc.Polytope(np.vstack([-np.eye(n), np.ones(n)]), np.r_[np.zeros(n), 1])


def skew(n, condition, seed=0):
    """A dense matrix with singular values from 1 to `condition`."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
    return left * np.geomspace(1, condition, n) @ right


def assert_log(estimate, log_truth, max_error):
    """The estimate is ok, within 4 standard errors, and those are at most `max_error`."""
    assert estimate.ok, nsmc.Status(int(estimate.status))
    error = float(estimate.rel_stderr)
    assert 0 < error <= max_error
    assert abs(float(estimate.log_value) - log_truth) <= 4 * error, (estimate, log_truth)


def assert_value(estimate, truth, max_stderr):
    """As `assert_log`, for signed or array values and an absolute standard error."""
    assert estimate.ok, nsmc.Status(int(estimate.status))
    assert np.all(np.asarray(estimate.stderr) <= max_stderr), estimate.stderr
    assert np.all(np.abs(np.asarray(estimate.value) - truth) <= 4.5 * estimate.stderr), estimate


def assert_mean(draws, truth, max_stderr, bias=1e-5):
    """Independent draws along axis 0 average to `truth`, with a small standard error.

    `bias` is relative to the largest component, and by default that of rounding.
    """
    draws = np.asarray(draws, float)
    stderr = draws.std(0, ddof=1) / math.sqrt(len(draws))
    assert np.all(stderr <= max_stderr), stderr
    allowed = 5 * stderr + bias * np.max(np.abs(truth))
    assert np.all(np.abs(draws.mean(0) - truth) <= allowed), draws.mean(0)


def failing(status, estimator, *args, **options):
    """Run an estimator that must warn and end with `status`."""
    with pytest.warns(nsmc.EstimateWarning, match=status.name.lower()):
        estimate = estimator(*args, **options)
    assert estimate.status == status
    assert not estimate.ok
    return estimate


def assert_covers(estimates, truth, max_error):
    """Runs along the first axis are ok, and their bars are neither too short nor padded."""
    low, high = estimates.interval()
    misses, bars = np.asarray(estimates.value, float) - truth, np.asarray(estimates.stderr)
    assert np.all(estimates.ok) and bars.max() <= max_error * truth
    assert np.mean((low <= truth) & (truth <= high)) >= 0.93
    # Where noise falls below rounding, as it does sooner on an accelerator, the bar is a bound.
    floor = 1e-5 if ON_CPU else max_error / 2
    assert np.median(bars) <= 2 * np.sqrt(np.mean(misses**2)) + floor * truth
