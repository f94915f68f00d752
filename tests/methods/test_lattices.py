"""Lattices of directions, which stars get in two and three dimensions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, ON_CPU, assert_covers, assert_log, failing, log_lp_ball
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nsmc_jax as nsmc
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._geometry.spheres import _rings, rotations

KEYS = jax.random.split(KEY, 400)


@given(st.integers(3, 11))
def test_rings_integrate_even_polynomials_exactly(power):
    points, weights = _rings(2**power)
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1)
    np.testing.assert_allclose(points.T * weights @ points, np.eye(3) / 3, atol=1e-12)
    assert len(points) == 2**power and weights.max() < 1.5 * weights.min()


def test_rotations_are_uniform():
    with library_settings():
        turns = np.array(rotations(3, jax.random.uniform(KEY, (3, 4000)))).T
    np.testing.assert_allclose(turns @ turns.mT - np.eye(3), 0, atol=1e-5)
    for entry in turns.reshape(-1, 9).T:
        assert stats.kstest(entry, stats.uniform(-1, 2).cdf).pvalue > 1e-3


@pytest.mark.core
@pytest.mark.parametrize("n", [2, 3])
def test_a_smooth_star_and_its_gradient_need_few_lines(n):
    def estimate(axes):
        found = nsmc.volume(KEY, nsmc.LevelSet(lambda x: jnp.sum((x / axes) ** 4) - 1, n))
        return found.log_value, found

    axes = jnp.linspace(0.7, 1.5, n)
    slopes, found = jax.grad(estimate, has_aux=True)(axes)
    assert_log(found, log_lp_ball(n, 4) + np.log(axes).sum(), 2e-5)
    np.testing.assert_allclose(slopes, 1 / axes, rtol=2e-4)
    assert found.num_samples <= 4096 or not ON_CPU


def outline(s, kind, count):
    """A regular polygon, a disc with waves, or one whose radius doubles over `count` degrees."""
    angle = jnp.arctan2(s[1], s[0]) + np.pi
    polygon = 1 / jnp.cos(angle % (2 * np.pi / count) - np.pi / count)
    sector = jnp.where(jnp.degrees(angle) < count, 2.0, 1.0)
    return jnp.select([kind == 0, kind == 1], [polygon, 1 + 0.2 * jnp.cos(count * angle)], sector)


@jax.jit
def areas(kind, count):
    return jax.vmap(lambda key: nsmc.volume(key, nsmc.StarBody(outline, 2, (kind, count))))(KEYS)


@pytest.mark.parametrize(
    ("kind", "count"),
    [(0, 3), (0, 4), (0, 61), (0, 64), (1, 61), (1, 128), (1, 512), (2, 90), (2, 62), (2, 3)],
)
def test_error_bars_cover_where_lattices_might_resonate(kind, count):
    truths = count * math.tan(math.pi / count), 1.02 * math.pi, math.pi * (1 + 3 * count / 360)
    assert_covers(areas(kind, float(count)), truths[kind], 0.01)


def notched(x):
    """A star about 0, whose notch has a wall in the plane x = 0."""
    return jnp.maximum(jnp.abs(x).max() - 1, jnp.minimum(x[0], x[1] - 0.5))


def test_a_face_whose_plane_holds_the_centre_is_reported():
    def perimeter(centre):
        return nsmc.surface_area(KEY, nsmc.LevelSet(notched, 2, center=centre))

    failing(nsmc.Status.EDGE_ON, perimeter, [0, 0])
    assert_log(perimeter([-0.3, -0.3]), math.log(8), 0.01)


def test_a_facet_through_the_callers_origin_keeps_its_gradient():
    def area(box):
        return nsmc.volume(KEY, box, frame=nsmc.Frame([0, 0])).value

    slopes = jax.grad(area)(nsmc.Box([0, 0], [1, 2]))
    np.testing.assert_allclose([slopes.lower, slopes.upper], [[-2, -1], [2, 1]], rtol=0.03)
