"""Polygons, and the sums that make the volume of one of them, or of one mesh, exact."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, assert_value, failing
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nsmc_jax as nsmc

slow = pytest.mark.slow
ELL = np.array([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2.0]])


def shoelace(vertices):
    x, y = vertices.T
    return jnp.abs(x @ jnp.roll(y, -1) - y @ jnp.roll(x, -1)) / 2


def with_gradient(estimator, body):
    def value(vertices, key):
        found = estimator(key, body(vertices))
        return found.value, found

    return jax.jit(jax.grad(value, has_aux=True))


area_of = with_gradient(nsmc.volume, nsmc.Polygon)


@given(st.integers(0, 2**16), st.booleans(), st.booleans())
def test_an_area_and_its_gradient_are_exact(seed, clockwise, repeated):
    rng = np.random.default_rng(seed)
    angles = (np.arange(12) + rng.random(12)) * np.pi / 6
    vertices = rng.uniform(0.2, 1, (12, 1)) * np.c_[np.cos(angles), np.sin(angles)]
    vertices = (vertices * [1, 10 ** rng.uniform(-2, 0)] + rng.normal(size=2) / 10)[
        :: 1 - 2 * clockwise
    ]
    vertices[-1] = vertices[0] if repeated else vertices[-1]
    gradient, found = area_of(vertices := jnp.asarray(vertices, float), jax.random.key(seed))
    assert_log(found, np.log(shoelace(vertices)), 1e-3)
    np.testing.assert_allclose(found.value, shoelace(vertices), rtol=1e-5)
    np.testing.assert_allclose(gradient, jax.grad(shoelace)(vertices), rtol=1e-4, atol=1e-6)


def test_a_polygon_that_crosses_itself_counts_what_it_encloses_once():
    bow = np.repeat([[0, 0], [2, 2], [2, 0], [0, 2.0]], 3, axis=0)
    with pytest.warns(UserWarning, match="crosses itself"):
        nsmc.Polygon(bow)
    gradients, found = zip(*(area_of(bow, key) for key in jax.random.split(KEY, 16)), strict=True)
    assert_value(found[0], 2, 0.02)
    assert_mean(np.sum(np.array(gradients) * bow, axis=(1, 2)), 4, 0.01)


def test_points_pickles_and_bad_input():
    body = pickle.loads(pickle.dumps(nsmc.Polygon(ELL)))
    assert body.contains([[0.5, 1.5], [1.5, 1.5], [1.5, 0.5]]).tolist() == [True, False, True]
    with pytest.raises(ValueError, match="at least 3"):
        nsmc.Polygon(ELL[:2])
    with pytest.raises(ValueError, match="`vertices`"):
        nsmc.Polygon(np.ones((4, 3)))
    assert area_of(np.outer(np.arange(12.0), [1, 2]), KEY)[1].status == nsmc.Status.FLAT
    assert area_of(np.full((12, 2), np.nan), KEY)[1].status == nsmc.Status.INVALID


@slow
def test_the_overlap_of_two_polygons_and_its_gradient():
    def overlap(shift):
        return nsmc.Intersection(nsmc.Polygon(ELL), nsmc.Polygon(ELL[::-1] + shift * jnp.eye(1, 2)))

    gradient, found = with_gradient(nsmc.volume, overlap)(0.4, KEY)
    assert_value(found, 2.2, 0.005)
    np.testing.assert_allclose(gradient, -2, rtol=0.03)
    assert_value(nsmc.volume(KEY, overlap(1.99), method=nsmc.Independent()), 0.01, 2e-4)
    failing(nsmc.Status.EMPTY, nsmc.volume, KEY, overlap(5.0))


@slow
def test_perimeters_with_and_without_a_hole():
    def perimeter(vertices):
        return jnp.linalg.norm(vertices - jnp.roll(vertices, 1, axis=0), axis=1).sum()

    gradient, found = with_gradient(nsmc.surface_area, nsmc.Polygon)(ELL, KEY)
    assert_value(found, 8, 1e-4)
    np.testing.assert_allclose(gradient, jax.grad(perimeter)(ELL), atol=1e-5)
    holed = with_gradient(
        nsmc.surface_area,
        lambda s: nsmc.Difference(nsmc.Polygon(s * ELL), nsmc.Ball([0.5, 0.5], 0.3)),
    )
    gradients, found = zip(*(holed(1.0, key) for key in jax.random.split(KEY, 8)), strict=True)
    assert_value(found[0], 8 + 0.6 * np.pi, 0.05)
    assert_mean(gradients, 8, 0.1, bias=0.01)


@slow
def test_the_other_estimators():
    body, cells = nsmc.Polygon(ELL), np.diff(stats.norm.cdf([0, 1, 2], 0.3))
    assert_value(nsmc.mean(KEY, lambda x: x, body), 5 / 6, 0.005)
    assert_value(nsmc.integrate_surface(KEY, lambda x, normal: x @ normal, body), 6, 0.06)
    truth = cells[0] ** 2 + 2 * cells.prod()
    assert_value(nsmc.gaussian_probability(KEY, body, [0.3, 0.3]), truth, 0.01 * truth)
    assert_mean(nsmc.sample(KEY, body, 4000), 5 / 6, 0.01)
    pair = nsmc.Union(body, nsmc.Polygon(ELL + [1, 0]))
    assert_value(nsmc.volume(KEY, pair), 5, 0.01)


@slow
@pytest.mark.parametrize("offset", [0, 0.25])
def test_whole_metres_on_a_map(offset):
    trimesh = pytest.importorskip("trimesh")
    place = np.array([500_000, 5_400_000, 100]) + offset
    house = trimesh.creation.box([12, 8, 6]).apply_translation(place)
    assert_value(nsmc.volume(KEY, nsmc.TriangleMesh(house.vertices, house.faces)), 576, 0.01)
    assert_value(nsmc.volume(KEY, nsmc.Polygon(ELL + place[:2])), 3, 1e-4)


@slow
def test_the_volume_of_a_mesh_is_exact_however_it_is_wound():
    trimesh = pytest.importorskip("trimesh")
    sphere = trimesh.creation.icosphere(2)
    vertices = np.vstack([sphere.vertices, sphere.vertices / 2])
    faces = np.vstack([sphere.faces, sphere.faces[:, ::-1] + len(sphere.vertices)])
    wound = np.random.default_rng(0).permuted(faces, axis=1)

    def exact(vertices):
        return jnp.linalg.det(vertices[faces]).sum() / 6

    volume = with_gradient(nsmc.volume, lambda vertices: nsmc.TriangleMesh(vertices, wound))
    for key in jax.random.split(KEY, 20):
        gradient, found = volume(vertices, key)
        assert_value(found, exact(vertices), 1e-4)
        np.testing.assert_allclose(gradient, jax.grad(exact)(vertices), atol=1e-6)


@slow
def test_shells_that_abut():
    trimesh = pytest.importorskip("trimesh")
    bounds = [[0, 0, 0], [2, 2, 2]], [[2, 0.5, 0.5], [3, 1.5, 1.5]]
    both = trimesh.util.concatenate([trimesh.creation.box(bounds=x) for x in bounds])

    def mesh(scale):
        return nsmc.TriangleMesh(scale * both.vertices, both.faces)

    for estimator, value, gradient in (nsmc.surface_area, 28, 56), (nsmc.volume, 9, 27):
        change, found = with_gradient(estimator, mesh)(1.0, KEY)
        assert_value(found, value, 0.005 * value)
        np.testing.assert_allclose(change, gradient, rtol=0.01)
