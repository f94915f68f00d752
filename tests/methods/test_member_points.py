"""Points on each member, which a union of balls, ellipsoids and boxes gets."""

import logging
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import geometry
from checks import KEY, assert_covers, assert_log, assert_mean, failing, log_ball, skew
from jax.sharding import Mesh
from scipy import special

import nsmc_jax as nsmc
from nsmc_jax import Affine, Ball, Box, Ellipsoid, Status, Union
from nsmc_jax._core import devices

slow = pytest.mark.slow
BALL, X = 4 * math.pi / 3, np.eye(3)[0]
SKEW = skew(3, 3)


def batch(kind, *arrays):
    return Union(jax.vmap(kind)(*arrays), batched=True)


def check(estimate_of, x, truth, max_error, max_noise, h=1e-5, runs=12):
    """The value and its gradient. The noise is that of one run, over the largest component."""

    def value(x, key):
        estimate = estimate_of(key, x)
        return estimate.value, estimate

    x, step = np.asarray(x, float), jax.jit(jax.grad(value, has_aux=True))
    moves = h * np.eye(x.size).reshape(-1, *x.shape)
    gradient = np.reshape([(truth(x + dx) - truth(x - dx)) / 2 / h for dx in moves], x.shape)
    found, estimates = zip(
        *(step(jnp.asarray(x), key) for key in jax.random.split(KEY, runs)), strict=True
    )
    assert all(estimate.ok for estimate in estimates)
    assert_log(estimates[0], math.log(truth(x)), max_error)
    assert_mean(found, gradient, max_noise * np.abs(gradient).max() / runs**0.5, bias=1e-3)


def pair_volume(radii, distance):
    return BALL * np.sum(radii**3) - geometry.lens_volume(radii, distance)


def pair_area(radii, distance):
    return 2 * np.pi * radii @ (2 * radii - geometry.cap_heights(radii, distance))


PAIRS = {nsmc.volume: pair_volume, nsmc.surface_area: pair_area}


def zigzag(count):
    """Steps of length 1."""
    return np.c_[0.8 * np.arange(count), 0.6 * (np.arange(count) % 2), np.zeros(count)]


def test_a_long_chain_in_its_spacing():
    check(
        lambda key, d: nsmc.volume(key, batch(Ball, d * zigzag(400), jnp.ones(400))),
        1.5,
        lambda d: 400 * BALL - 399 * geometry.lens_volume(np.ones(2), d),
        0.002,
        0.005,
    )


@pytest.mark.parametrize("estimator", [nsmc.surface_area, pytest.param(nsmc.volume, marks=slow)])
def test_a_bump_a_thousand_times_smaller(estimator):
    """In its radius and its place, and in the place of the ball that it is on."""
    check(
        lambda key, p: estimator(key, Union(Ball(p[2] * X, 1000), Ball(p[1] * X, p[0]))),
        [1, 1000, 0],
        lambda p: PAIRS[estimator](np.array([1000, p[0]]), p[1] - p[2]),
        2e-4,
        0.005,
        h=0.01,
    )


@slow
@pytest.mark.parametrize("estimator", PAIRS)
@pytest.mark.parametrize(("radius", "distance"), [(0.01, 1), (1, 1.9995), (0.5, 0.502), (1, 1)])
def test_error_bars_cover_slivers_that_most_replicates_miss(estimator, radius, distance):
    body = Union(Ball(np.zeros(3), 1), Ball(distance * X, radius))
    estimates = jax.jit(jax.vmap(lambda key: estimator(key, body)))(jax.random.split(KEY, 200))
    assert_covers(estimates, PAIRS[estimator](np.array([1, radius]), distance), 1e-3)


@slow
def test_a_chain_of_unequal_balls():
    radii = np.random.default_rng(0).uniform(0.8, 1.1, 400)
    links = np.c_[radii[1:], radii[:-1]]
    check(
        lambda key, d: nsmc.volume(key, batch(Ball, d * zigzag(400), radii)),
        1.5,
        lambda d: BALL * np.sum(radii**3) - sum(geometry.lens_volume(x, d) for x in links),
        0.001,
        0.025,
    )


@slow
@pytest.mark.parametrize("kind", ["ellipsoids", "boxes", "flush boxes"])
def test_chains_of_skewed_members(kind):
    path = zigzag(400) * (X if kind == "flush boxes" else 1)
    member = Ball(np.zeros(3), 1) if kind == "ellipsoids" else Box(-np.ones(3), np.ones(3))

    def volume(d):
        if kind == "ellipsoids":
            return 400 * BALL - 399 * geometry.lens_volume(np.ones(2), d)
        return 400 * 8 - 399 * np.prod(2 - d * path[1])

    def estimate(key, d):
        return nsmc.volume(key, batch(lambda x: Affine(member, SKEW, x), d * (path @ SKEW.T)))

    check(estimate, 1.5, lambda d: abs(np.linalg.det(SKEW)) * volume(d), 0.003, 0.01)


@slow
def test_the_area_of_a_molecule_in_its_centres_and_radii(precision):
    centres, radii = geometry.atom_chain(60)

    def estimate(key, x):
        return nsmc.surface_area(key, batch(Ball, x[:, :3], x[:, 3]))

    x = jnp.asarray(np.c_[centres, radii])
    area = geometry.accessible_area(centres, radii, 2 * 10**5)
    assert_log(estimate(KEY, x), math.log(area), 0.001)
    found = np.asarray(jax.grad(lambda x: estimate(KEY, x).value)(x), float)
    exact = geometry.accessible_area_gradient(centres, radii)
    assert np.linalg.norm(found[:, :3] - exact) < 0.005 * np.linalg.norm(exact)
    # By Euler's theorem, since an area is homogeneous of degree 2.
    assert found[:, 3] @ radii == pytest.approx(2 * area - np.sum(exact * centres), rel=0.004)


@slow
def test_the_perimeter_of_a_dense_cluster_of_discs():
    def perimeter(x):
        """Each circle is cut where the others cross it, and the middles of its arcs are tested."""
        centres, radii, total = x[:, 0] + 1j * x[:, 1], x[:, 2], 0
        for i, (centre, radius) in enumerate(zip(centres, radii, strict=True)):
            offsets, others = np.delete(centres - centre, i), np.delete(radii, i)
            cosines = (abs(offsets) ** 2 + radius**2 - others**2) / (2 * radius * abs(offsets))
            turns = np.outer([-1, 1], np.arccos(cosines.clip(-1, 1))) + np.angle(offsets)
            cuts = np.sort(np.r_[0, turns.ravel() % (2 * np.pi), 2 * np.pi])
            middles = radius * np.exp(0.5j * (cuts[1:] + cuts[:-1]))
            total += radius * np.diff(cuts) @ (abs(middles[:, None] - offsets) > others).all(axis=1)
        return total

    x = np.random.default_rng(0).uniform([0, 0, 0.3], [6, 6, 1], (40, 3))
    check(
        lambda key, x: nsmc.surface_area(key, batch(Ball, x[:, :2], x[:, 2])),
        x,
        perimeter,
        0.001,
        0.001,
    )


@slow
@pytest.mark.parametrize("estimator", PAIRS)
@pytest.mark.parametrize("n", [2, 4, 16])
def test_two_balls_in_other_dimensions(estimator, n):
    """In their radius and their distance."""
    is_area, axis = estimator is nsmc.surface_area, np.ones(n) / n**0.5

    def truth(p):
        hidden = special.betainc((n + 1) / 2 - is_area, 0.5, 1 - (p[1] / 2 / p[0]) ** 2)
        return math.exp(log_ball(n)) * p[0] ** n * (n / p[0]) ** is_area * (2 - hidden)

    def estimate(key, p):
        return estimator(key, Union(Ball(np.zeros(n), p[0]), Ball(p[1] * axis, p[0])))

    check(estimate, [0.9, 0.6], truth, 0.003, 0.01)


@slow
def test_copies_and_empty_balls_add_nothing_to_an_area():
    def estimate(key, p):
        first, second = Ball(np.zeros(3), p[0]), Ball(p[2] * X, p[1])
        return nsmc.surface_area(key, Union(first, second, Ball(X, -p[0]), second, first, first))

    check(estimate, [1, 0.7, 1.2], lambda p: pair_area(p[:2], p[2]), 0.001, 0.005)


@slow
def test_one_set_written_in_three_ways():
    turn = skew(3, 1)

    def estimate(key, r):
        ways = Ball(X, r), Ellipsoid(X, r * turn), Affine(Ball(np.zeros(3), r), turn.T, X)
        return nsmc.volume(key, Union(*ways))

    check(estimate, 0.7, lambda r: BALL * r**3, 0.001, 0.001)


@slow
def test_mixed_kinds_with_members_that_have_no_volume(precision):
    """A cube with a ball on one face, and a smaller cube that abuts the opposite one."""

    def estimate(key, p):
        cube, ball = Box(-p[0] * jnp.ones(3), p[0] * jnp.ones(3)), Ball(p[0] * X, p[1])
        small = Box(-(p[0] + p[2]) * X, p[2] - (p[0] + p[2]) * X)
        empty = Box(p, [-np.inf, np.inf, 9]), Box(p, p), Ellipsoid(p, np.zeros((3, 3)))
        return nsmc.volume(key, Affine(Union(ball, cube, small, *empty), p[2] * SKEW))

    def volume(p):
        return abs(np.linalg.det(p[2] * SKEW)) * (8 * p[0] ** 3 + BALL / 2 * p[1] ** 3 + p[2] ** 3)

    check(estimate, [1, 0.9, 0.7], volume, 0.001, 0.002)


@slow
@pytest.mark.parametrize("n", [2, 3])
def test_a_hypervolume_with_dominated_points(n):
    front = np.abs(np.random.default_rng(0).normal(size=(200, n)))
    front /= np.linalg.norm(front, axis=1, keepdims=True)
    front[:20] += 0.05

    def volume(points):
        return geometry.dominated_volume(np.c_[points, np.full((200, 3 - n), 0.1)], 1.1)

    def estimate(key, shifts):
        points = front + jnp.tile(shifts, (50, 1))
        return nsmc.volume(key, batch(lambda x: Box(x, np.full(n, 1.1)), points))

    check(
        estimate, np.zeros((4, n)), lambda x: volume(front + np.tile(x, (50, 1))), 1e-3, 0.01, 1e-8
    )


@slow
def test_statuses():
    square = Box([0, 0], [1, 1])
    failing(Status.UNBOUNDED, nsmc.volume, KEY, Union(square, Box([0, 0], [1, np.inf])))
    failing(Status.INVALID, nsmc.volume, KEY, Union(square, Box([0, 0], [1, np.nan])))
    failing(Status.FLAT, nsmc.volume, KEY, Union(Box([0, 0], [1, 0]), Box([0, 0], [0, 1])))
    failing(Status.FLAT, nsmc.volume, KEY, Affine(Union(square, square), np.ones((2, 2))))
    failing(Status.PRECISION, nsmc.volume, KEY, Union(Ball([1e6, 0], 1), Ball([1e6, 1], 1)))

    def area(radius):
        estimate = nsmc.surface_area(KEY, Union(Ball([0, 0], 1), Ball([1, 0], radius)))
        return estimate.value, estimate.status

    assert jax.jit(area)(1e-7)[1] == Status.OK
    assert jax.jit(jax.grad(area, has_aux=True))(1e-7)[1] == Status.PRECISION


@slow
@pytest.mark.parametrize("estimator", PAIRS)
@pytest.mark.parametrize("way", ["tiny budget", "budget", "rtol", "mesh", "accelerator"])
def test_budgets_and_devices_under_vmap_and_jacfwd(estimator, way, monkeypatch, caplog):
    options, max_error = {
        "tiny budget": ({"num_samples": 64}, 0.03),
        "budget": ({"num_samples": 5000}, 0.002),
        "rtol": ({"rtol": 3e-5}, 3e-5),
        "mesh": ({"mesh": Mesh(np.array(jax.devices()), ("rays",))}, 0.001),
        "accelerator": ({}, 0.001),
    }[way]
    if way == "accelerator":
        jax.clear_caches()
        monkeypatch.setattr(devices, "on_cpu", lambda: False)

    def value(d):
        estimate = estimator(KEY, Union(Ball(np.zeros(3), 1), Ball(d * X, 1)), **options)
        return estimate.value, estimate

    distances = np.array([0.5, 1.5])
    found, estimates = jax.vmap(jax.jacfwd(value, has_aux=True))(jnp.asarray(distances))
    exact = np.pi * (1 - distances**2 / 4) if estimator is nsmc.volume else 2 * np.pi
    np.testing.assert_allclose(found, exact, rtol=max(10 * max_error, 0.002))
    with caplog.at_level(logging.DEBUG, "nsmc_jax"):
        assert_log(value(1.5)[1], math.log(PAIRS[estimator](np.ones(2), 1.5)), max_error)
    assert [record.method for record in caplog.records] == ["points on members"]
    assert estimates.ok.all()
    jax.clear_caches()
