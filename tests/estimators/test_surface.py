"""Areas and surface integrals, against Qhull, closed forms and the divergence theorem."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
from catalogue import surfaces
from catalogue.volumes import ring
from checks import KEY, assert_log, assert_mean, assert_value, cube, failing, log_ball, simplex
from hypothesis import given
from hypothesis import strategies as st

import nsmc_jax as nsmc

slow = pytest.mark.slow
ZERO, X = np.zeros(3), np.eye(3)[0]
POINTS = np.random.default_rng(0).normal(size=(20, 4))


def area(body, **options):
    return nsmc.surface_area(KEY, body, **options)


def area_gradient(make, x):
    return jax.grad(lambda x: area(make(x)).value)(x)


@slow
def test_grazing_chords_of_a_coarse_scan_count():
    body = ring(jnp.array([2, 0.5])).replace(resolution=32)
    assert_log(area(body, num_samples=2**19), math.log(4 * math.pi**2), 0.01)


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
    "zonotope": (lambda: nsmc.Zonotope(ZERO, np.diag([1, 2, 3])), 88, 0.01),
    "spectrahedron": (
        lambda: nsmc.Spectrahedron(np.eye(2), [[[1, 0], [0, -1]], [[0, 1], [1, 0]]]),
        2 * math.pi,
        0.01,
    ),
    "half ball": (half_ball, 3 * math.pi, 0.011),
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


@pytest.mark.slow
def test_a_smooth_body_has_gradients_in_its_points_normals_and_area():
    def flux(a):
        body = nsmc.StarBody(lambda s: 1 + a * s[0], 2)
        return nsmc.integrate_surface(KEY, lambda x, n: x[0] * n[0], body).value

    # The flux is the enclosed area, π (1 + a² / 2).
    np.testing.assert_allclose(jax.grad(flux)(0.4), 0.4 * np.pi, rtol=0.01)


@slow
def test_the_gradient_of_a_smooth_area_that_is_not_convex():
    found = area_gradient(ring, jnp.array([2, 0.5]))
    np.testing.assert_allclose(found, 4 * np.pi**2 * np.array([0.5, 2]), rtol=0.04)


@slow
def test_a_body_with_edges_has_gradients_in_a_map_and_in_the_integrand():
    def total(sides, k):
        body = nsmc.Affine(box(0, 1), jnp.diag(sides))
        return nsmc.integrate_surface(KEY, lambda x, n: k, body).value

    by_sides, by_k = jax.grad(total, (0, 1))(jnp.array([1.0, 2, 3]), 1.0)
    np.testing.assert_allclose([*by_sides, by_k], [10, 8, 6, 22], rtol=0.02)


def derivative_of_two_balls(r):
    """Of the area of the unit ball and one of radius r whose centre is on its surface."""
    return 2 * math.pi * r + 3 * math.pi * r**2


def bumped(r):
    return nsmc.LevelSet(lambda x: jnp.minimum(x @ x - 1, jnp.sum((x - X) ** 2) - r**2), 3)


def thin_tube(sizes):
    def level(x):
        radius = jnp.hypot(x[0], x[1])
        return jnp.stack([radius - sizes[0], sizes[1] - radius, jnp.abs(x[2]) - sizes[2]]).max()

    return nsmc.LevelSet(level, 3, geometry="general", bound=2)


def channel(sizes):
    """A U in the plane, with walls and ends far thinner than a step."""
    outer, inner, top = sizes
    return nsmc.Difference(
        nsmc.Box(jnp.stack([-outer, -outer]), jnp.stack([outer, top])),
        nsmc.Box(jnp.stack([-inner, -inner]), jnp.stack([inner, 2 * top])),
    )


# A body, the parameter, and the derivative of the area there.
EDGED = {
    "box": (lambda sides: nsmc.Box(ZERO, sides), [1.0, 2, 3], [10, 8, 6]),
    "two discs": (
        lambda d: nsmc.Union(nsmc.Ball([0, 0], 1), nsmc.Ball(d, 1)),
        [1.0, 0],
        [4 / 3**0.5, 0],
    ),
    "thin tube": (thin_tube, [1, 0.95, 0.8], 4 * math.pi * np.array([1.8, -0.15, 1.95])),
}
SLOW_EDGED = {
    "thin channel": (channel, [1, 0.96, 0.5], [6, 2, 4]),
    "two 4-D balls": (
        lambda d: nsmc.Union(nsmc.Ball(np.zeros(4), 1), nsmc.Ball(d * jnp.eye(4)[0], 1)),
        1.0,
        2 * math.pi * 3**0.5,
    ),
    "max": (lambda r: nsmc.LevelSet(lambda x: jnp.abs(x * (1 + 9 * X)).max() - r, 3), 1.0, 19.2),
    "l1 ball": (lambda r: nsmc.LpBall(ZERO, r, 1), 1.0, 8 * 3**0.5),
}


@pytest.mark.parametrize("name", [*EDGED, *(pytest.param(x, marks=slow) for x in SLOW_EDGED)])
def test_the_gradient_of_an_area_with_edges(name):
    make, x, truth = (EDGED | SLOW_EDGED)[name]
    miss = np.asarray(area_gradient(make, jnp.array(x))) - truth
    assert np.linalg.norm(miss) < 0.05 * np.linalg.norm(truth)


@slow
def test_a_short_edge_on_a_smooth_body_sets_the_step():
    run = jax.jit(
        jax.grad(lambda r, key: nsmc.surface_area(key, bumped(r), num_samples=2**18).value)
    )
    assert_mean(
        [run(0.2, key) for key in jax.random.split(KEY, 16)], derivative_of_two_balls(0.2), 0.04
    )


@slow
@pytest.mark.parametrize(
    "build",
    [surfaces.voxel_ball, lambda: surfaces.molecule(60)],
    ids=["blunt edges between voxels", "crevices narrower than a step"],
)
def test_the_gradient_of_an_area_with_many_edges(build):
    case = build()
    found = jax.grad(lambda x: case.estimate(KEY, x).log_value)(jnp.asarray(case.params, float))
    assert np.linalg.norm(np.asarray(found) - case.gradient) < 0.05 * np.linalg.norm(case.gradient)


def hull_case(count, n):
    points = POINTS[:count, :n] * np.geomspace(1, 8, n)
    truth = scipy.optimize.approx_fprime(
        points.ravel(), lambda x: scipy.spatial.ConvexHull(x.reshape(-1, n)).area
    )
    return nsmc.ConvexHull, points, truth.reshape(-1, n)


def cap(height):
    floor = nsmc.Box([-np.inf, -np.inf, 0], [np.inf] * 3)
    return nsmc.Intersection(nsmc.Ball(height * np.array([0, 0, 1], "f"), 1), floor)


CONVEX = {
    "slab": (lambda sides: nsmc.Box(ZERO, sides), [100, 10, 0.01], [20.02, 200.02, 220]),
    "shallow cap": (cap, -0.7, 2 * math.pi * 1.7),
    "hull with narrow faces": hull_case(12, 3),
    "4-D hull": hull_case(8, 4),
}


@pytest.mark.parametrize(
    "name", [x if x == "slab" else pytest.param(x, marks=slow) for x in CONVEX]
)
def test_the_gradient_of_a_convex_area_has_no_bias(name):
    make, x, truth = CONVEX[name]
    run = jax.jit(jax.grad(lambda x, key: nsmc.surface_area(key, make(x), num_samples=2**13).value))
    draws = [run(jnp.array(x, float), key) for key in jax.random.split(KEY, 24)]
    assert_mean(draws, np.asarray(truth), 0.02 * np.linalg.norm(truth))


@slow
def test_edges_that_rounding_blurs_give_a_status():
    turn = np.linalg.qr(POINTS[:3, :3])[0]

    def area(sides, key):
        slab = nsmc.Polytope(np.r_[turn, -turn], jnp.r_[sides, 0 * sides])
        found = nsmc.surface_area(key, slab, num_samples=2**13)
        return found.value, found.status

    run = jax.jit(jax.grad(area, has_aux=True))
    runs = [run(jnp.array([100, 10, 0.05]), key) for key in jax.random.split(KEY, 24)]
    assert not any(status for _, status in runs)
    assert_mean([gradient for gradient, _ in runs], [20.1, 200.1, 220], 3)
    assert run(jnp.array([100, 10, 0.001]), KEY)[1] == nsmc.Status.PRECISION


@slow
def test_the_gradient_of_a_flux_through_edges_is_that_of_the_volume():
    def flux(upper):
        return nsmc.integrate_surface(
            KEY, lambda x, n: x[0] * n[0] + jnp.abs(n[1]), box(0, 1).replace(upper=upper)
        ).value

    # The volume, and twice the area that is seen along the second axis.
    np.testing.assert_allclose(jax.grad(flux)(jnp.array([1.0, 2, 3])), [12, 3, 4], atol=0.5)


@slow
def test_a_hole_that_is_flush_with_a_face_has_no_gradient():
    def notched(height):
        top = jnp.array([2, height])
        return nsmc.Difference(nsmc.Box([0, 0], top), nsmc.Box([1, 1], top + np.array([1, 0], "f")))

    with pytest.warns(nsmc.EstimateWarning, match="no_slope"):
        assert np.isnan(area_gradient(notched, 2.0))


def test_bodies_without_a_surface_say_so():
    with pytest.raises(TypeError, match="no normals"):
        area(nsmc.Membership(lambda x: x @ x <= 1, 3))
    assert failing(nsmc.Status.EMPTY, area, box(1, 0)).value == 0
    assert failing(nsmc.Status.UNBOUNDED, area, box(0, np.inf)).value == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 4])
def test_the_two_sides_of_a_thin_shell_are_no_edge(n):
    def area(radii):
        shell = nsmc.Difference(*(nsmc.Ball(jnp.zeros(n), radius) for radius in radii))
        return nsmc.surface_area(KEY, shell).value

    radii = np.array([1, 0.99])
    truth = n * (n - 1) * math.exp(log_ball(n)) * radii ** (n - 2)
    np.testing.assert_allclose(jax.grad(area)(jnp.asarray(radii)), truth, rtol=0.01)
