"""Directions, Sobol sets and the numbers that walks step by."""

import math

import jax
import numpy as np
import pytest
from checks import KEY
from scipy import stats

import nsmc_jax as nsmc
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._core.random import StepNoise, as_key


@library_settings()
def test_steps_are_uniform_and_uncorrelated():
    steps = StepNoise.of(as_key(KEY), 512)
    values = np.vstack([np.asarray(steps.uniform(page, 256), float) for page in range(8)])
    assert stats.kstest(values[:, 0], "uniform").pvalue > 1e-3
    # Dependence between particles would inflate or shrink the variance of a step's mean.
    assert np.var((values.mean(axis=1) - 0.5) * math.sqrt(12 * 512)) == pytest.approx(1, abs=0.1)
    for matrix in (values[:512], values.T):
        scores = np.corrcoef(matrix)[np.triu_indices(512, 1)] * math.sqrt(matrix.shape[1])
        assert abs(scores.std() - 1) < 0.01
        assert np.abs(scores).max() < 5.5


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "threefry4x32"])
def test_keys_of_any_generator_give_different_runs(impl):
    square = nsmc.Box([0, 0], [1, 1])
    runs = [nsmc.volume(jax.random.key(seed, impl=impl), square) for seed in range(3)]
    assert len({float(run.value) for run in runs}) == 3
