"""Parallel lines, which bodies that are not star-shaped get in two and three dimensions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_covers, assert_log, assert_mean, assert_value, failing
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import nsmc_jax as nsmc
from nsmc_jax import Ball, Box, Difference, Intersection, Status
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._methods.parallel_lines import lists

slow = pytest.mark.slow
seeds = st.integers(0, 2**32 - 1)
BALL = 4 * math.pi / 3


@jax.jit
def listed(lines, t, used, lo, hi):
    with library_settings():
        return lists.along_lines(lines, t, used), lists.integers_between(lo, hi, 600)


@given(seeds, st.integers(1, 400))
def test_lists_are_ordered_and_expanded_as_numpy_would(seed, most):
    rng = np.random.default_rng(seed)
    lines, t = rng.integers(-most, most, 500, np.int32), rng.integers(9, size=500) / 2
    used, (lo, hi) = rng.random(500) < 0.7, rng.uniform(-5, 5, (2, 150)).astype(np.float32)
    order, (ranges, numbers, count) = jax.device_get(listed(lines, t, used, lo, hi))

    assert sorted(order) == list(range(500)) and used[order[: used.sum()]].all()
    lines, t = lines[order[: used.sum()]], t[order[: used.sum()]]
    assert np.count_nonzero(np.diff(lines)) == len(set(lines)) - 1
    assert (np.diff(t)[np.diff(lines) == 0] >= 0).all()
    pairs = [(i, k) for i in range(150) for k in range(math.ceil(lo[i]), math.ceil(hi[i]))]
    assert list(zip(ranges, numbers, strict=True))[: int(count)] == pairs


def rings_level(x, radii, centres, waves):
    r = jnp.hypot(*(x[:, None] - centres.T))
    return jnp.maximum(
        jnp.maximum(radii[:, 0] - r, r - radii[:, 1]).min(),
        jnp.sin(waves * r[0]) - jnp.where(waves == 0, 1.0, 0.0),
    )


def rings(radii, centres=0.0, waves=0.0, bound=2.0):
    """Cut by `waves` about the first. Padding them to three lets the cases share a program."""
    centres = np.resize(np.broadcast_to(centres, (len(radii), 2)), (3, 2)).astype(float)
    radii = np.array([*radii, *[(9, 8)] * (3 - len(radii))], float)
    return nsmc.LevelSet(rings_level, 2, (radii, centres, waves), geometry="general", bound=bound)


@jax.jit
def many_runs(body):
    return jax.vmap(lambda key: nsmc.volume(key, body))(jax.random.split(KEY, 100))


@pytest.mark.parametrize(
    ("body", "squares"),
    [
        (rings([(0.5, 1)]), 0.75),
        (rings([(1.5, 1.515)]), 1.515**2 - 1.5**2),
        (rings([(-1, 1), (1.003, 1.5)]), 1 + 1.5**2 - 1.003**2),
        pytest.param(rings([(-1, 1)], waves=120 * math.pi), 0.5 + 1 / 240, marks=slow),
        (rings([(-1, 1), (-1, 0.08)], [[0, 0], [0, 20]], bound=30.0), 1 + 0.08**2),
    ],
    ids=["ring", "thin wall", "thin gap", "many walls", "far speck"],
)
def test_error_bars_cover_on_features_finer_than_the_grid(body, squares):
    assert_covers(many_runs(body), math.pi * squares, 0.011)


@slow
def test_thin_walls_and_gaps_keep_their_area_and_its_gradient():
    def perimeter(radii):
        found = nsmc.surface_area(KEY, body.replace(args=(radii, *body.args[1:])))
        return found.value, found

    body = rings([(0.2, 0.7), (0.705, 1), (1.5, 1.505)])
    gradients, found = jax.grad(perimeter, has_aux=True)(body.args[0])
    assert_log(found, math.log(2 * math.pi * body.args[0].sum()), 0.01)
    np.testing.assert_allclose(gradients, 2 * math.pi, rtol=0.1)


def test_statuses():
    failing(Status.REACHES_BOUND, nsmc.volume, KEY, rings([(1, 2.1)]))
    failing(Status.INVALID, nsmc.volume, KEY, rings([(np.nan, 1)]))
    assert failing(Status.NO_HITS, nsmc.volume, KEY, rings([(9, 8)])).value == 0
    failing(Status.UNRESOLVED, nsmc.volume, KEY, rings([(-1, 1)], waves=2e4))


def torus(radii):
    def level(x):
        return jnp.hypot(jnp.hypot(x[0], x[1]) - radii[0], x[2]) - radii[1]

    return nsmc.LevelSet(level, 3, geometry="general", bound=3)


@pytest.mark.core
def test_a_torus_and_its_gradient_under_jit():
    def estimate(radii):
        return (found := nsmc.volume(KEY, torus(radii))).value, found

    gradients, found = jax.jit(jax.grad(estimate, has_aux=True))(jnp.array([2, 0.5]))
    assert_log(found, math.log(math.pi**2), 1e-3)
    np.testing.assert_allclose(gradients, [math.pi**2 / 2, 4 * math.pi**2], atol=0.1)


@slow
def test_an_integral_and_its_derivatives_in_the_body_and_the_integrand():
    """The root has no value outside the ring, which the wall's gap is part of."""

    def estimate(p):
        def level(x):
            r = jnp.linalg.norm(x)
            return jnp.maximum(jnp.abs(r - 1) - p[0], 0.001 - jnp.abs(r - 1))

        def fn(x):
            return jnp.stack([p[1] * x[0] ** 2, jnp.sqrt(jnp.sign(-level(x)))])

        found = nsmc.integrate(KEY, fn, nsmc.LevelSet(level, 2, geometry="general", bound=2))
        return found.value[0], found

    found = estimate(jnp.array([0.5, 2.0]))[1]
    moment = math.pi / 4 * (1.5**4 - 0.5**4 - 1.001**4 + 0.999**4)
    assert_value(found, [2 * moment, 4 * math.pi * 0.499], 0.03)

    def moment_of(p, key):
        ring = Difference(Ball(jnp.zeros(2), p[0]), Ball(jnp.zeros(2), 0.5))
        return nsmc.integrate(key, lambda x: p[1] * x[0] ** 2, ring).value

    truth = [2 * math.pi * 1.5**3, math.pi / 4 * (1.5**4 - 0.5**4)]
    draws = [jax.grad(moment_of)(jnp.array([1.5, 2.0]), key) for key in jax.random.split(KEY, 16)]
    assert_mean(draws, truth, 3e-4 * truth[0])


def test_a_face_through_the_callers_origin_keeps_its_gradient():
    def area(wall):
        body = Difference(Box([-1, -1], [1, 1]), Box(jnp.array([wall, 0.5]), [2, 2]))
        return nsmc.volume(KEY, body, frame=nsmc.Frame([0, 0])).value

    assert jax.grad(area)(0.0) == pytest.approx(0.5, rel=0.02)


@pytest.mark.filterwarnings("ignore::nsmc_jax.EstimateWarning")
def test_bodies_that_only_touch_give_0_and_a_finite_gradient():
    def overlap(gap):
        other = Box(jnp.array([1 + gap, 0]), [2, 2])
        return nsmc.volume(KEY, Intersection(Box([0, 0], [1, 1]), other)).value

    values, gradients = jax.vmap(jax.value_and_grad(overlap))(jnp.array([-0.25, 0, 0.25]))
    np.testing.assert_allclose([values, gradients], [[0.25, 0, 0], [-1, 0, 0]], rtol=0.03)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::nsmc_jax.EstimateWarning")
def test_curved_bodies_that_overlap_by_a_rounding_error_are_flat():
    def overlap(distance):
        disc = nsmc.LevelSet(lambda x: x @ x - 1, 2, geometry="convex")
        other = nsmc.Affine(disc, jnp.eye(2), distance * jnp.array([0.6, 0.8]))
        return nsmc.volume(KEY, Intersection(disc, other)).value

    depths = np.array([-1e-6, 0, 2e-7, 5e-7, 1e-6, 1e-5, 1e-3], np.float32)
    values, gradients = jax.vmap(jax.value_and_grad(overlap))(2 - depths)
    roots = np.sqrt(np.maximum(depths, 0))
    np.testing.assert_allclose(values, 4 / 3 * roots**3, rtol=0.01, atol=1e-8)
    np.testing.assert_allclose(gradients, -2 * roots, rtol=0.01, atol=0.003)


@pytest.mark.slow
def test_a_wavy_limit_state_has_capacity_for_its_pieces():
    def margin(x, waves):
        return 2 + jnp.sin(waves * x[0]) - x[1]

    t = np.linspace(-9, 9, 200_001)
    for waves in 2.5, 9.0:
        truth = np.trapezoid(stats.norm.pdf(t) * stats.norm.sf(2 + np.sin(waves * t)), t)
        found = nsmc.gaussian_probability(KEY, nsmc.LevelSet(margin, 2, (waves,)))
        assert_log(found, math.log(truth), 0.01)


def test_a_limit_that_is_met_names_the_value_that_would_do():
    body = rings([(-1, 1)], waves=10 * math.pi)
    with pytest.warns(nsmc.EstimateWarning, match="max_segments=16"):
        nsmc.volume(KEY, body, method=nsmc.Independent(), num_samples=256)


@slow
def test_a_gyroid_in_a_cube():
    """The truths are from a fine grid."""

    def sheet(x):
        return (jnp.sin(2 * np.pi * x) @ jnp.roll(jnp.cos(2 * np.pi * x), -1)) ** 2 - 0.09

    level = nsmc.LevelSet(sheet, 3, center=np.full(3, 0.5), geometry="general", bound=0.87)
    cell = Intersection(Box(np.zeros(3), np.ones(3)), level)
    assert_log(nsmc.volume(KEY, cell), math.log(0.19345), 0.01)
    assert_log(nsmc.surface_area(KEY, cell), math.log(7.048), 0.01)


@slow
def test_a_block_with_holes_that_have_no_end_and_no_centre():
    def holes(x, radius):
        return jnp.linalg.norm(x[:2] % 1 - 0.5) - radius

    def estimate(radius):
        body = Difference(Box(np.zeros(3), [8, 8, 1]), nsmc.LevelSet(holes, 3, (radius,)))
        return (found := nsmc.volume(KEY, body)).value, found

    gradient, found = jax.grad(estimate, has_aux=True)(0.3)
    assert_log(found, math.log(64 * (1 - 0.09 * math.pi)), 0.01)
    assert gradient == pytest.approx(-64 * 0.6 * math.pi, rel=0.05)


@slow
def test_a_boolean_body_keeps_a_small_far_component():
    def inside(x):
        return (x @ x <= 1) | (jnp.sum((x - np.array([4.0, 0, 0])) ** 2) <= 0.25**2)

    with jax.enable_x64(True):  # the one test of the grid in float64
        body = nsmc.Membership(inside, 3, geometry="general", bound=5)
        assert_log(nsmc.volume(KEY, body, rtol=0.002), math.log(BALL * (1 + 0.25**3)), 0.002)


@slow
@pytest.mark.parametrize(
    "written",
    [jax.nn.relu, lambda f: f**3, lambda f: jnp.expm1(900 * f)],
    ids=["flat inside", "flat on the boundary", "overflowing"],
)
def test_a_level_however_it_is_written(written):
    def estimate(width):
        def level(x):
            return written(jnp.abs(jnp.linalg.norm(x) - 1) - width)

        found = nsmc.volume(KEY, nsmc.LevelSet(level, 2, geometry="general", bound=2))
        return found.value, found

    gradient, found = jax.grad(estimate, has_aux=True)(0.3)
    assert_log(found, math.log(4 * math.pi * 0.3), 1e-3)
    assert gradient == pytest.approx(4 * math.pi, rel=0.005)


@pytest.mark.slow
def test_a_costly_level_gets_smaller_lattices_unless_a_budget_is_given():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(64, 64)))[0].astype(np.float32)

    def level(x):
        return jnp.linalg.norm(turn @ jnp.pad(x, (0, 62))) - 1

    disc = nsmc.LevelSet(level, 2, geometry="general", bound=2)
    assert_log(found := nsmc.volume(KEY, disc), math.log(math.pi), 0.002)
    assert nsmc.volume(KEY, disc, rtol=0.01).num_samples == 2 * found.num_samples


@slow
@pytest.mark.parametrize(
    "estimator",
    [nsmc.surface_area, lambda key, body: nsmc.integrate(key, lambda x: x @ x, body)],
    ids=["area", "integral"],
)
def test_an_accelerators_blocks_of_many_lattices(monkeypatch, estimator):
    monkeypatch.setattr(
        "nsmc_jax._methods.parallel_lines.by_device", lambda cpu, accelerator: accelerator
    )
    jax.clear_caches()

    def measure(radius):
        return estimator(KEY, Difference(Ball([0, 0], radius), Ball([0, 0], 0.5))).value

    assert jax.jit(jax.grad(measure))(1.0) == pytest.approx(2 * math.pi, rel=0.01)
    jax.clear_caches()


@slow
def test_a_hole_between_the_lines_is_in_the_error_bar_and_has_no_gradient():
    def area(key, outer=300.0, inner=1.0):
        body = Difference(Ball([0, 0, 0], outer), Ball([100, 0, 0], inner))
        estimate = nsmc.surface_area(key, body)
        return estimate.value, estimate

    estimates = jax.jit(jax.vmap(area))(jax.random.split(KEY, 100))[1]
    assert_covers(estimates, 4 * math.pi * (300**2 + 1), 1e-3)
    by_outer, by_inner = (jax.jit(jax.grad(area, i, has_aux=True)) for i in (1, 2))
    assert by_outer(KEY, 300.0, 1.0)[1].ok
    assert by_inner(KEY, 300.0, 1.0)[1].status == Status.UNRESOLVED
