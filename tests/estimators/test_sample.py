"""Uniformity of `sample`, against known marginals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, cube, simplex
from scipy import stats

import nsmc_jax as nsmc


def assert_distributed(values, distribution):
    assert len(values) >= 2000
    assert stats.kstest(np.asarray(values, float), distribution.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_simplex_given_by_an_equality():
    body = nsmc.Polytope.from_constraints(A_eq=np.ones((1, 31)), b_eq=[1], bounds=(0, None))
    points = np.asarray(nsmc.sample(KEY, body, 5000))
    assert points.shape == (5000, 31)
    np.testing.assert_allclose(points.sum(axis=1), 1, atol=1e-5)
    assert points.min() > -1e-6
    assert len(np.unique(points, axis=0)) == 5000
    for i in (0, 13, 30):
        assert_distributed(points[:, i], stats.beta(1, 30))
    assert_distributed(points[:, :10].sum(axis=1), stats.beta(10, 21))
    # The least coordinate feels every facet at once.
    assert_distributed(31 * points.min(axis=1), stats.beta(1, 30))


@pytest.mark.slow
def test_ball_under_jit():
    points = jax.jit(lambda key: nsmc.sample(key, nsmc.Ball(np.full(10, 3.0), 2.0), 5000))(KEY)
    unit = (np.asarray(points) - 3) / 2
    assert_distributed(np.linalg.norm(unit, axis=1) ** 10, stats.uniform())
    assert_distributed((unit[:, 4] + 1) / 2, stats.beta(5.5, 5.5))


def test_a_triangle_needs_no_walk():
    x, y = np.asarray(nsmc.sample(KEY, simplex(2), 4000)).T
    assert_distributed(x, stats.beta(1, 2))
    assert_distributed(y / (1 - x), stats.uniform())
    assert abs(stats.spearmanr(x, y / (1 - x)).statistic) < 4 / 4000**0.5


@pytest.mark.slow
def test_a_ring_has_no_points_in_a_gap_too_thin_to_be_seen():
    def level(x):
        return jnp.abs(jnp.abs(jnp.linalg.norm(x) - 1) - 0.251) - 0.249

    ring = nsmc.LevelSet(level, 2, geometry="general", bound=2)
    points = np.asarray(nsmc.sample(KEY, ring, 8000))
    assert ring.contains(points).all()
    assert_distributed(np.arctan2(*points.T), stats.uniform(-np.pi, 2 * np.pi))
    assert_distributed(np.sum(points**2, axis=1), stats.uniform(0.25, 2))


@pytest.mark.slow
def test_separate_components_get_their_shares():
    body = nsmc.Union(nsmc.Ball([0, 0], 1), nsmc.Ball([10, 0], 2))
    points = np.asarray(nsmc.sample(KEY, body, 4000))
    assert body.contains(points).all()
    assert abs(np.mean(points[:, 0] > 5) - 0.8) < 4 * 0.4 / 4000**0.5


def test_a_body_that_cannot_be_sampled_gives_nan():
    with pytest.warns(nsmc.EstimateWarning, match="empty"):
        assert np.isnan(nsmc.sample(KEY, nsmc.Polytope(cube(2).A, -np.ones(4)), 5)).all()


def test_samples_refuse_a_derivative():
    with pytest.raises(TypeError, match="`mean`"):
        jax.grad(lambda r: nsmc.sample(KEY, nsmc.Ball([0, 0], r), 5).sum())(1.0)
