"""Rays that may cross a body any number of times."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, failing, log_ball
from hypothesis import given
from hypothesis import strategies as st

import nsmc_jax as nsmc
from nsmc_jax import Status

slow = pytest.mark.slow
BALL = 4 * math.pi / 3
by_rays = functools.partial(nsmc.volume, method=nsmc.Independent())


def general(fn, n, *args, bound=2.0, **options):
    return nsmc.LevelSet(fn, n, args, geometry="general", bound=bound, **options)


def gradients(make, x, count=16):
    def value(x, key):
        return by_rays(key, make(x), num_samples=2**14).value

    gradient = jax.jit(jax.grad(value))
    return np.stack([gradient(jnp.array(x), key) for key in jax.random.split(KEY, count)])


def layers_level(x, radii):
    r = jnp.linalg.norm(x)
    return jnp.maximum(radii[:, 0] - r, r - radii[:, 1]).min()


def layers(*radii, n=3):
    """Concentric shells. Padding them to three lets the cases share a compiled program."""
    return general(layers_level, n, np.array([*radii, *[(9, 8)] * (3 - len(radii))], float))


def torus_level(x, radii):
    return (jnp.hypot(x[0], x[1]) - radii[0]) ** 2 + x[2] ** 2 - radii[1] ** 2


def torus(radii):
    return general(torus_level, 3, jnp.asarray(radii))


def balls_level(x, p):
    shift = jnp.array([p[2] / 2, 0, 0])
    return jnp.minimum(jnp.linalg.norm(x + shift) - p[0], jnp.linalg.norm(x - shift) - p[1])


def balls(p):
    return general(balls_level, 3, jnp.asarray(p))


def two_balls(p):
    a, b, d = p
    lens = math.pi * (a + b - d) ** 2 * (d * d + 2 * d * (a + b) - 3 * (a - b) ** 2) / (12 * d)
    return BALL * (a**3 + b**3) - lens


@jax.jit
def on_a_line(origin, direction, t):
    body = torus([1.0, 0.4])
    levels = jax.vmap(lambda x: body.fn(x, *body.args))(origin[None] + jnp.outer(t, direction))
    return body.segments(origin, direction), levels


@given(st.integers(0, 2**32 - 1))
def test_scanned_segments_agree_with_the_level(seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(-3, 3, 256)
    found, levels = on_a_line(*rng.normal(size=(2, 3)) * [1, 1, 0.2], t)
    covered = np.any((np.array(found.lo) < t[:, None]) & (t[:, None] < np.array(found.hi)), axis=1)
    clear = np.abs(levels) > 1e-4
    np.testing.assert_array_equal(covered[clear], np.array(levels)[clear] < 0)
    assert found.flags == 0


@pytest.mark.parametrize("radii", [[(0.5, 1)], [(-1, 0.5), (1, 1.5)], [(0.2, 0.4), (1, 1.1)]])
def test_shells(radii):
    truth = sum(BALL * (outer**3 - max(inner, 0) ** 3) for inner, outer in radii)
    assert_log(by_rays(KEY, layers(*radii)), math.log(truth), 1e-4)


def test_statuses_of_a_scan():
    failing(Status.TOO_MANY_CROSSINGS, by_rays, KEY, layers((0.2, 0.4), (0.6, 0.8), (1, 1.2)))
    failing(Status.REACHES_BOUND, by_rays, KEY, layers((1, 2.1)))
    # The shell is an eighth of a step thick, and holds a twentieth of the volume.
    failing(Status.UNRESOLVED, by_rays, KEY, layers((-1, 0.7), (1.7, 1.702)))
    assert failing(Status.NO_HITS, by_rays, KEY, layers(), num_samples=2**18).value == 0
    failing(Status.INVALID, by_rays, KEY, layers((np.nan, 1)))


@slow
def test_a_gap_that_only_the_derivative_needs_is_unresolved():
    def volume(inner):
        body = general(layers_level, 4, jnp.array([(-1, 0.7), (inner, 1)]))
        return (found := nsmc.volume(KEY, body)).value, found

    assert volume(0.70002)[1].ok
    failing(Status.UNRESOLVED, lambda: jax.grad(volume, has_aux=True)(0.70002)[1])
    np.testing.assert_allclose(
        jax.grad(volume, has_aux=True)(0.702)[0], -2 * np.pi**2 * 0.702**3, 0.02
    )


@slow
def test_the_options_cure_those_statuses():
    radii = np.array([(0.2, 0.4), (0.6, 0.8), (1.7, 1.702)])
    body = general(layers_level, 3, radii, resolution=4096, max_segments=6)
    estimate = by_rays(KEY, body, num_samples=1024)
    assert_log(estimate, math.log(BALL * np.diff(radii**3).sum()), 1e-3)


@slow
def test_shell_and_its_gradient():
    n = 50

    def estimate(radii):
        return by_rays(KEY, general(layers_level, n, radii[None]), num_samples=1024)

    radii, hollow = jnp.array([0.95, 1.0]), 0.95**n
    assert_log(estimate(radii), log_ball(n) + math.log1p(-hollow), 1e-3)
    gradient = jax.grad(lambda radii: estimate(radii).log_value)(radii)
    np.testing.assert_allclose(
        gradient, np.array([-hollow / 0.95, 1]) * n / (1 - hollow), rtol=1e-3
    )


@slow
def test_grazing_rays_never_make_a_nan():
    """Only fully optimised code rounds the level differently in its several uses."""
    body = general(lambda x: (jnp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 0.25, 3, bound=3.0)
    assert_log(by_rays(KEY, body, num_samples=2**18), math.log(math.pi**2), 0.002)


@slow
def test_gradient_of_a_torus_despite_tangent_rays():
    """A ray's derivative goes as one over its chord, so the variance is only just infinite."""
    draws = gradients(torus, [1.0, 0.4], 64)
    truth = 2 * math.pi**2 * np.array([0.16, 0.8])
    assert_mean(draws, truth, 0.01 * truth[1])
    # The mean alone would pass with a few wild draws in it.
    assert np.all(np.median(np.abs(draws - truth), axis=0) < 0.03 * truth[1])


@slow
def test_two_overlapping_balls():
    p = [1.0, 0.8, 1.0]
    assert_log(nsmc.volume(KEY, balls(p)), math.log(two_balls(p)), 0.01)
    truth = [(two_balls(p + step) - two_balls(p - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_mean(gradients(balls, p, 32), truth, 0.1)


@slow
def test_membership_in_a_box_with_a_ball_removed():
    def holed(x):
        return (jnp.abs(x).max() <= 1) & (jnp.sum((x - 0.3) ** 2) > 0.36)

    body = nsmc.Membership(holed, 3, center=np.full(3, 0.3), geometry="general", bound=2.3)
    assert_log(nsmc.volume(KEY, body), math.log(8 - BALL * 0.6**3), 0.01)


@slow
def test_annealed_on_a_hollow_cube():
    def level(x):
        return jnp.maximum(jnp.abs(x).max() - 1, 0.9 - jnp.abs(x).max() * 1.2)

    estimate = nsmc.volume(KEY, general(level, 10, bound=3.3), method=nsmc.Annealed())
    assert_log(estimate, math.log(2**10 - 1.5**10), 0.05)


def sectors(s, radii, wide):
    """The paper's bodies: each quadrant is a sector of the smaller radius or of the larger."""
    return jnp.where(
        wide[jnp.where(s[0] < 0, 2, 0) + jnp.where(s[1] < 0, 1, 0)] > 0, radii[1], radii[0]
    )


@pytest.mark.parametrize("wide", [[1, 1, 0, 0], [1, 0, 0, 0], [1, 0, 0, 1]])
def test_sector_bodies(wide):
    share = np.mean(wide)
    body = nsmc.StarBody(sectors, 2, (np.array([1.0, 2.0]), np.array(wide, float)))
    assert_log(nsmc.volume(KEY, body), math.log(math.pi * (1 - share + 4 * share)), 0.005)


@slow
def test_gradient_of_a_sector_body_in_its_radii():
    def make(radii):
        return nsmc.StarBody(sectors, 2, (radii, np.array([1.0, 0, 0, 0])))

    assert_mean(gradients(make, [1.0, 2.0]), [1.5 * math.pi, math.pi], 0.01)


def planet(s, p):
    """Crossings, out of order, of a ball about the origin and a unit ball p[1] away."""
    gap = 1 - p[1] ** 2 * (1 - s[0] ** 2)
    hit = (gap > 0) & (s[0] > 0)
    half = jnp.sqrt(jnp.where(hit, gap, 1))
    near, far = (jnp.where(hit, p[1] * s[0] + sign * half, 0) for sign in (-1, 1))
    return jnp.stack([near, p[0], far])


@slow
@pytest.mark.parametrize("radius", [0.5, 0.0], ids=["origin inside", "origin outside"])
def test_extent_with_several_crossings(radius):
    body = nsmc.StarBody(planet, 3, (np.array([radius, 2.0]),))
    assert_log(nsmc.volume(KEY, body), math.log(BALL * (1 + radius**3)), 0.01)
    points = np.array([0.2, 0.8, 2.5, 3.1, -2])[:, None] * np.eye(3)[0]
    np.testing.assert_array_equal(body.contains(points), [radius > 0, False, True, False, False])


def test_a_negative_crossing_is_invalid():
    failing(Status.INVALID, nsmc.volume, KEY, nsmc.StarBody(planet, 3, (np.array([-1.0, 2.0]),)))


@slow
def test_gradient_with_several_crossings():
    draws = gradients(lambda p: nsmc.StarBody(planet, 3, (p,)), [0.5, 2.0], 32)
    assert_mean(draws, [math.pi, 0], 0.1)


@slow
def test_half_of_a_torus():
    half = nsmc.Intersection(torus([1.0, 0.4]), nsmc.Polytope([[1, 2, 3]], [0]))
    assert_log(nsmc.volume(KEY, half), math.log(math.pi**2 * 0.16), 0.01)


@slow
def test_chords_shorter_than_a_step_count_in_a_gradient():
    """With 24 points on a line, those that a plain scan misses hold 7 to 14% of it."""
    found = gradients(lambda x: general(torus_level, 3, x, bound=3, resolution=24), [2.0, 0.5], 48)
    assert_mean(found, [math.pi**2 / 2, 4 * math.pi**2], 0.5)
