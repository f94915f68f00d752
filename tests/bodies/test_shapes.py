"""Bodies by themselves: their public methods and their frames."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, failing

import nsmc_jax as nsmc
from nsmc_jax import Status
from nsmc_jax._bodies.base import shape_of
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._core.random import fixed_key

NORMAL = np.array([0.3, 0.5, 0.8], np.float32)
HALF_SPACE = nsmc.LevelSet(lambda x: x[0] + jnp.sum(NORMAL * x), 3, (), [-1, 0, 0], "convex")
LARGE_BALL = nsmc.Ball(np.zeros(3), 10)
# jaxlib 0.10.2 gets some fused sums wrong from the 32,768th number on.
POINTS = np.random.default_rng(0).uniform(-1.5, 1.5, (40_000, 3)).astype(np.float32)
LEVELS = POINTS[:, 0] + POINTS @ NORMAL


@pytest.mark.parametrize(
    "body",
    [
        HALF_SPACE,
        nsmc.Affine(HALF_SPACE, 2 * np.eye(3)),
        nsmc.Intersection(HALF_SPACE, LARGE_BALL),
        nsmc.Union(HALF_SPACE, nsmc.Ball(np.full(3, 9), 1)),
        nsmc.Difference(HALF_SPACE, nsmc.Ball(np.full(3, 9), 1)),
    ],
    ids=lambda body: type(body).__name__,
)
def test_inside_under_jit_and_vmap(body):
    clear = np.abs(LEVELS) > 1e-5
    found = jax.jit(jax.vmap(body.inside))(POINTS)
    np.testing.assert_array_equal(found[clear], LEVELS[clear] <= 0)


@pytest.mark.slow
def test_segments_under_jit_and_vmap():
    line = jax.vmap(lambda x: HALF_SPACE.segments(x, jnp.array([1.0, 0, 0])))
    inside = LEVELS < -0.01
    found = jax.jit(line)(POINTS).hi[inside, 0]
    np.testing.assert_allclose(found, -LEVELS[inside] / 1.3, atol=1e-4)


def level_ball(centre, radius):
    return nsmc.LevelSet(
        lambda x, c, r: jnp.sum((x - c) ** 2) - r**2, 3, (centre, radius), centre, "convex"
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda x: nsmc.Ball(x, 1),
        lambda x: nsmc.Box(x, x + 1),
        lambda x: nsmc.Polytope(jnp.eye(3), x),
        lambda x: nsmc.Affine(LARGE_BALL, jnp.diag(x)),
        lambda x: nsmc.Union(nsmc.Ball(x, 1), LARGE_BALL),
        lambda x: level_ball(x, 1.0),
    ],
)
def test_a_batch_without_the_flag_says_so(make):
    batch = jax.vmap(make)(3 * jnp.eye(3))
    for combine in (nsmc.Union, nsmc.Intersection, nsmc.Difference):
        with pytest.raises(ValueError, match="batched=True"):
            combine(batch, LARGE_BALL)
    nsmc.Intersection(nsmc.Union(batch, batched=True), LARGE_BALL)


def test_a_batch_in_args_alone_is_suggested():
    batch = jax.vmap(lambda r: nsmc.LevelSet(lambda x, r: x @ x - r, 3, (r,)))(jnp.ones(5))
    with pytest.raises(ValueError, match="batched=True"):
        nsmc.volume(KEY, nsmc.Union(batch))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lower", "upper", "status"),
    [
        (-1, 3, Status.OK),
        (1e-20, 3e-20, Status.OK),
        (1000, 1000.01, Status.OK),
        (1, 0, Status.EMPTY),
        (np.inf, np.inf, Status.EMPTY),
        (0, 0, Status.FLAT),
        (7, 7, Status.FLAT),
        (5, np.inf, Status.UNBOUNDED),
        (-np.inf, -1e9, Status.UNBOUNDED),
        (-np.inf, np.inf, Status.UNBOUNDED),
    ],
)
def test_a_box_is_located_as_any_polytope(lower, upper, status):
    box = shape_of(nsmc.Box([lower, 0], [upper, 2]))
    locate = jax.jit(library_settings()(lambda shape: shape.locate(fixed_key())))
    found, general = locate(box), locate(Facets(box.A, box.b))
    assert found.flags == (0 if status == Status.OK else found.flags | 1 << status)
    if status in (Status.OK, Status.UNBOUNDED):
        assert found.flags == general.flags
        assert np.all(box.A @ found.frame.origin < box.b)
    if status == Status.OK:
        np.testing.assert_allclose(found.frame.origin, general.frame.origin, rtol=0.02)
        np.testing.assert_allclose(found.frame.log_det(), general.frame.log_det(), atol=0.05)
        np.testing.assert_allclose(found.weights, general.weights, rtol=0.05)


def lens(x):
    """Of two unit balls, `x` apart."""
    moved = nsmc.Affine(level_ball(jnp.zeros(3), 0.5), 2 * jnp.eye(3), x * jnp.eye(3)[0])
    return nsmc.Intersection(nsmc.Affine(level_ball(jnp.zeros(3), 1.0), jnp.eye(3)), moved)


@pytest.mark.slow
def test_a_lens_of_level_sets():
    def volume(x, key):
        found = nsmc.volume(key, lens(x), num_samples=2**13)
        return found.value, found.status

    step = jax.jit(jax.value_and_grad(volume, has_aux=True))
    runs = [step(1.8, key) for key in jax.random.split(KEY, 16)]
    assert all(status == Status.OK for (_, status), _ in runs)
    truth = math.pi * 5.8 * 0.2**2 / 12, -math.pi * (1 - 0.9**2)
    assert_mean([(value, gradient) for (value, _), gradient in runs], truth, 0.02)
    (value, status), gradient = step(2.5, KEY)
    assert (value, status, gradient) == (0, Status.EMPTY, 0)


def test_a_star_from_a_given_origin():
    disc = nsmc.StarBody(lambda s: 1 + 0 * s[0], 2)
    assert_log(nsmc.volume(KEY, disc, frame=nsmc.Frame([0.5, 0])), math.log(math.pi), 0.01)
    failing(Status.BAD_CENTER, nsmc.volume, KEY, disc, frame=nsmc.Frame([2, 0]))


@pytest.mark.slow
def test_two_cylinders_that_cross_or_miss():
    """Neither member is bounded, so a miss is not proved."""

    def cylinder(axes, centre):
        def level(x, axes, centre):
            return jnp.sum((axes * (x - centre)) ** 2) - 1

        centre = np.array(centre, float)
        return nsmc.LevelSet(level, 3, (np.array(axes, float), centre), centre, "convex")

    def both(height):
        return nsmc.Intersection(
            cylinder([0, 1, 1], [30, 0, 0]), cylinder([1, 0, 1], [0, -9, height])
        )

    assert_log(nsmc.volume(KEY, both(0)), math.log(16 / 3), 0.01)
    failing(Status.NO_HITS, nsmc.volume, KEY, both(3))
