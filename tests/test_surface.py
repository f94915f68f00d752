"""Areas and surface integrals, against Qhull, closed forms and the divergence theorem."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial
from checks import KEY, assert_log, assert_value, cube, failing, log_ball, simplex
from hypothesis import given
from hypothesis import strategies as st

import nsmc_jax as nsmc

slow = pytest.mark.slow
ZERO, X = np.zeros(3), np.eye(3)[0]
POINTS = np.random.default_rng(0).normal(size=(20, 4))


def area(body, **options):
    return nsmc.surface_area(KEY, body, **options)


def slope(make, x):
    return jax.grad(lambda x: area(make(x)).value)(x)


def torus(radii):
    def level(x):
        return (jnp.hypot(x[0], x[1]) - radii[0]) ** 2 + x[2] ** 2 - radii[1] ** 2

    return nsmc.LevelSet(level, 3, geometry="general", bound=3)


@slow
def test_grazing_chords_of_a_coarse_scan_count():
    body = torus([2, 0.5]).replace(resolution=32)
    assert_log(area(body, num_samples=2**19), math.log(4 * math.pi**2), 0.01)


def spheroid(c):
    return nsmc.LevelSet(lambda x: x[0] ** 2 + x[1] ** 2 + (x[2] / c) ** 2 - 1, 3)


def spheroid_area(c):
    e = math.sqrt(1 - 1 / c**2)
    return 2 * math.pi * (1 + c * math.asin(e) / e)


def half_ball():
    """Its flat face holds the centre, from where no ray would cross it."""
    return nsmc.LevelSet(lambda x: jnp.maximum(x @ x - 1, x[0]), 3, geometry="general", bound=2)


def box(lower, upper):
    return nsmc.Box(ZERO + lower, ZERO + upper)


AREAS = {
    "simplex": (lambda: simplex(25), 30 / math.factorial(24), 0.05),
    "flush boxes": (lambda: nsmc.Union(box(0, 1), box(X / 2, 1 + X / 2)), 8, 0.01),
}
SLOW_AREAS = {
    "hull": (lambda: nsmc.ConvexHull(POINTS), scipy.spatial.ConvexHull(POINTS).area, 0.01),
    "zonotope": (lambda: nsmc.Zonotope(ZERO, np.diag([1, 2, 3])), 88, 0.01),
    "spectrahedron": (
        lambda: nsmc.Spectrahedron(np.eye(2), [[[1, 0], [0, -1]], [[0, 1], [1, 0]]]),
        2 * math.pi,
        0.01,
    ),
    "spheroid": (lambda: spheroid(3.0), spheroid_area(3), 0.01),
    "torus": (lambda: torus([2, 0.5]), 4 * math.pi**2, 0.011),
    "half ball": (half_ball, 3 * math.pi, 0.011),
    "two balls": (lambda: nsmc.Union(nsmc.Ball(ZERO, 1), nsmc.Ball(X, 1)), 6 * math.pi, 0.01),
    "lens": (lambda: nsmc.Intersection(nsmc.Ball(ZERO, 1), nsmc.Ball(X, 1)), 2 * math.pi, 0.01),
    "abutting boxes": (lambda: nsmc.Union(box(0, 1), box(X, 1 + X)), 10, 0.01),
    "the same box twice": (lambda: nsmc.Union(box(0, 1), box(0, 1)), 6, 0.01),
    "notched box": (lambda: nsmc.Difference(box(0, 2), box(1, 2)), 24, 0.011),
    "far boxes": (lambda: nsmc.Union(box(300, 301), box(300 + X / 2, 301 + X / 2)), 8, 0.01),
    "square in space": (lambda: nsmc.Affine(cube(2), [[3, 0], [4, 0], [0, 1]]), 24, 0.01),
    "interval": (lambda: nsmc.Box([1], [4]), 2, 1e-4),
    "l1 ball": (
        lambda: nsmc.LevelSet(lambda x: jnp.abs(x).sum() - 1, 40),
        2**40 * 40**0.5 / math.factorial(39),
        0.05,
    ),
}


@pytest.mark.parametrize("name", [*AREAS, *(pytest.param(x, marks=slow) for x in SLOW_AREAS)])
def test_area(name):
    make, truth, most = (AREAS | SLOW_AREAS)[name]
    assert_log(area(make()), math.log(truth), most)


@given(st.lists(st.floats(-4, 4), min_size=3, max_size=3))
def test_any_box_has_the_area_of_its_faces(logs):
    a, b, c = sides = np.exp(logs)
    assert_log(area(box(0, sides)), math.log(2 * (a * b + b * c + c * a)), 0.01)


@slow
def test_a_sphere_whose_area_underflows():
    assert_log(area(nsmc.Ball(np.zeros(300), 1)), log_ball(300) + math.log(300), 1e-3)


def test_the_divergence_theorem_for_an_array_valued_integrand():
    body = nsmc.Ellipsoid(X, np.diag([1, 2, 3]))
    found = nsmc.integrate_surface(KEY, lambda x, n, k: k * jnp.outer(x, n), body, (2.0,))
    assert_value(found, 16 * np.pi * np.eye(3), 0.4)


@slow
def test_normals_point_into_a_hole():
    body = nsmc.Difference(box(-2, 2), nsmc.Ball(X / 2, 1))
    assert_value(nsmc.integrate_surface(KEY, jnp.dot, body), 3 * (64 - 4 * np.pi / 3), 2)


def test_a_smooth_body_has_gradients_in_its_points_normals_and_area():
    def flux(a):
        body = nsmc.StarBody(lambda s: 1 + a * s[0], 2)
        return nsmc.integrate_surface(KEY, lambda x, n: x[0] * n[0], body).value

    # The flux is the enclosed area, π (1 + a² / 2).
    np.testing.assert_allclose(jax.grad(flux)(0.4), 0.4 * np.pi, rtol=0.01)


@slow
def test_gradients_of_smooth_areas():
    change = (spheroid_area(3.0001) - spheroid_area(2.9999)) / 0.0002
    np.testing.assert_allclose(slope(spheroid, 3.0), change, rtol=0.01)
    found = slope(torus, jnp.array([2, 0.5]))
    np.testing.assert_allclose(found, 4 * np.pi**2 * np.array([0.5, 2]), rtol=0.04)
    found = slope(lambda r: nsmc.Difference(nsmc.Ball(ZERO, 2), nsmc.Ball(X / 3, r)), 1.0)
    np.testing.assert_allclose(found, 8 * np.pi, rtol=0.02)


@slow
def test_a_body_with_edges_has_gradients_in_a_map_and_in_the_integrand():
    def total(sides, k):
        body = nsmc.Affine(box(0, 1), jnp.diag(sides))
        return nsmc.integrate_surface(KEY, lambda x, n: k, body).value

    by_sides, by_k = jax.grad(total, (0, 1))(jnp.array([1.0, 2, 3]), 1.0)
    np.testing.assert_allclose([*by_sides, by_k], [10, 8, 6, 22], rtol=0.02)


EDGED = {
    "box": lambda r: nsmc.Box(ZERO, r * jnp.ones(3)),
    "max": lambda r: nsmc.LevelSet(lambda x: jnp.abs(x).max() - r, 3),
}
SLOW_EDGED = {
    "hull": lambda r: nsmc.ConvexHull(r * jnp.asarray(POINTS)),
    "cusps": lambda r: nsmc.LpBall(ZERO, r, 0.5),
    "two balls": lambda r: nsmc.Union(nsmc.Ball(ZERO, 1), nsmc.Ball(X, r)),
    "a blunt crease": lambda r: nsmc.LevelSet(lambda x: x @ x + 0.03 * jnp.abs(x[0]) - r, 3),
    "a small bump": lambda r: nsmc.LevelSet(
        lambda x: jnp.minimum(x @ x - 1, jnp.sum((x - X) ** 2) - (r / 10) ** 2), 3
    ),
    "many dimensions": lambda r: nsmc.LevelSet(lambda x: jnp.abs(x).sum() - r, 30),
}


@pytest.mark.parametrize("name", [*EDGED, *(pytest.param(x, marks=slow) for x in SLOW_EDGED)])
def test_the_gradient_of_an_area_with_edges_raises(name):
    with pytest.raises(TypeError, match="edges"):
        slope((EDGED | SLOW_EDGED)[name], 1.0)


@slow
def test_under_jit_edges_that_only_values_show_give_nan():
    of_p = jax.jit(lambda p: slope(lambda r: nsmc.LpBall(ZERO, r, p), 1.0))
    assert np.isnan(of_p(1.0))
    np.testing.assert_allclose(of_p(2.0), 8 * np.pi, rtol=1e-3)


def test_bodies_without_a_surface_say_so():
    with pytest.raises(TypeError, match="no normals"):
        area(nsmc.Membership(lambda x: x @ x <= 1, 3))
    assert failing(nsmc.Status.EMPTY, area, box(1, 0)).value == 0
    assert failing(nsmc.Status.UNBOUNDED, area, box(0, np.inf)).value == np.inf
