"""Summaries and estimates, without any body."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nsmc_jax as nsmc
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._engine.errors import Spread
from nsmc_jax._engine.summary import Moments, Sample
from nsmc_jax._estimate import estimate_of
from nsmc_jax._status import flag


def estimate(log_value, error, status=nsmc.Status.OK, samples=1000, sign=1.0):
    numbers = {
        "log_noise": log_value + math.log(error),
        "log_bias": -np.inf,
        "ess": 500.0,
        "dof": 20.0,
    }
    return estimate_of(
        jnp.float32(log_value),
        jnp.float32(sign),
        num_samples=jnp.int32(samples),
        flags=jnp.int32(flag(status != 0, status)),
        **jax.tree.map(jnp.float32, numbers),
    )


moments_of = jax.jit(lambda sample: Moments.of(sample.mean(), sample))


@library_settings()
def summarise(values, scale=0.0):
    values = jnp.asarray(values, float)[None]
    amounts = values, abs(values), abs(values), 0 * values
    sample = Sample(np.int32(values.size), jnp.full(1, scale), *amounts, np.int32(0))
    return jax.device_get(moments_of(sample))


@pytest.mark.parametrize(
    ("log_value", "error", "text"),
    [
        (math.log(8.78e-55), 0.01, "8.78e-55 ± 1.0%"),
        (math.log(8), 0.0004, "8.0000 ± 0.040%"),
        (2000 * math.log(10) + math.log(2.5), 0.02, "2.50e+2000 ± 2.0%"),
        (math.log(0.002), 3, "0.0020 ± 0.0060"),
    ],
)
def test_printing(log_value, error, text):
    assert str(estimate(log_value, error)) == text


def test_a_status_is_printed_once_for_each_run():
    runs = estimate(0, 0.4, nsmc.Status.HEAVY_TAIL), estimate(0, 0.1)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *runs)
    assert str(batch) == "[1.00 ± 40% (heavy_tail), 1.00 ± 10%]"
    components = dataclasses.replace(batch, status=runs[0].status)
    assert str(components) == "[1.00 ± 40%, 1.00 ± 10%] (heavy_tail)"


def test_a_status_is_printed_and_explained():
    assert str(estimate(0, 0.4, nsmc.Status.HEAVY_TAIL)) == "1.00 ± 40% (heavy_tail)"
    assert len({status.message for status in nsmc.Status}) == len(nsmc.Status)


def test_float_goes_through_the_logarithm():
    tiny = estimate(math.log(1e-200), 0.01, sign=-1.0)
    assert tiny.value == 0
    assert float(tiny) / -1e-200 == pytest.approx(1, rel=1e-4)
    with pytest.raises(OverflowError, match="log_value"):
        float(estimate(-2000, 0.01))


def test_intervals_use_students_quantile():
    low, high = estimate(0, 0.1).interval(0.99)
    np.testing.assert_allclose([1 - low, high - 1], 0.1 * stats.t.ppf(0.995, 20), rtol=1e-3)
    np.testing.assert_allclose(np.exp(estimate(0, 0.1).log_interval(0.99)), [low, high], rtol=1e-5)
    with pytest.raises(ValueError, match="`level`"):
        estimate(0, 0.1).interval(95)


def test_combining():
    short = estimate(-500, 0.03, nsmc.Status.MAX_SAMPLES)
    both = nsmc.combine(short, estimate(-500 + math.log(1.04), 0.02, samples=3000))
    assert both.ok
    assert both.num_samples == 4000
    assert both.log_value == pytest.approx(-500 + math.log(1.03), abs=1e-3)
    assert both.rel_stderr == pytest.approx(math.hypot(0.0075, 0.0156) / 1.03, rel=1e-2)
    assert (
        nsmc.combine(short, estimate(-501, 0.4, nsmc.Status.HEAVY_TAIL)).status
        == nsmc.Status.HEAVY_TAIL
    )
    with pytest.raises(ValueError, match="same run"):
        nsmc.combine(short, short)


@given(st.integers(0, 10**6), st.floats(-5, 5), st.floats(-900, 900))
def test_merged_summaries_equal_the_whole(seed, gap, scale):
    values = np.random.default_rng(seed).normal(1, 1, size=(2, 128))
    scales = np.float32([scale, scale + gap])
    merged = summarise(values[0], scales[0]).merge(summarise(values[1], scales[1]))
    whole = (values * np.exp(scales - scales.max())[:, None]).ravel()
    np.testing.assert_allclose(merged.means.value[0], whole.mean(), rtol=1e-4)
    np.testing.assert_allclose(merged.means.variance[0], whole.var(), rtol=1e-4)


@pytest.mark.parametrize(("shape", "heavy"), [(0.2, False), (0.9, True)])
def test_pareto_tails_are_recognised(shape, heavy):
    summary = summarise(np.random.default_rng(0).uniform(size=2**14) ** -shape)
    assert Spread.of(summary).heavy[0] == heavy


@pytest.mark.parametrize(("shape", "least", "most"), [(0.2, 1, 1.1), (0.7, 1.3, 2.5)])
def test_only_a_heavy_tail_widens_the_error_bar(shape, least, most):
    samples = np.random.default_rng(0).uniform(size=(15, 2**14)) ** -shape
    ratios = [Spread.of(summarise(x)).noise[0] / (x.std() / 2**7) for x in samples]
    assert least < np.median(ratios) < most


def test_one_exception_among_equal_values_is_a_heavy_tail():
    assert Spread.of(summarise(np.r_[np.ones(1023), 0.5])).heavy[0]


def test_numpy_and_jax_judge_a_sample_alike():
    summary = summarise(np.random.default_rng(0).uniform(size=2**12) ** -0.6)
    with library_settings():
        traced = jax.jit(Spread.of)(summary)
    for ours, theirs in zip(Spread.of(summary), traced, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_differentiating_an_estimate_names_its_numbers():
    with pytest.raises(TypeError, match=r"`\.value` or its `\.log_value`"):
        jax.grad(lambda r: nsmc.volume(KEY, nsmc.Ball(jnp.zeros(2), r)))(1.0)
    assert f"{estimate(0, 0.1)}" == "1.00 ± 10%"
