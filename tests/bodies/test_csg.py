"""Unions, intersections and differences."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, failing, log_ball, skew
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import nsmc_jax as nsmc
from nsmc_jax import Affine, Ball, Box, Difference, Intersection, Polytope, Status, Union
from nsmc_jax._bodies.affine import Mapped
from nsmc_jax._bodies.base import shape_of
from nsmc_jax._bodies.csg import parts_of
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._geometry.segments import intersect, subtract, unite

slow = pytest.mark.slow
BALL = 4 * math.pi / 3


def ball(x, radius, n=3):
    return Ball(x * np.eye(n)[0], radius)


def below(x, n=3):
    return Polytope(np.eye(1, n), [x])


def above(x, n=3):
    return Polytope(-np.eye(1, n), [-x])


def log_cap(n, x):
    """Of the unit ball beyond a plane at a distance x from its centre."""
    return log_ball(n) + math.log(special.betainc((n + 1) / 2, 0.5, 1 - x * x) / 2)


def two_balls(a, b, d):
    """The volume of the union of overlapping balls of radii a and b, d apart."""
    lens = math.pi * (a + b - d) ** 2 * (d * d + 2 * d * (a + b) - 3 * (a - b) ** 2) / (12 * d)
    return BALL * (a**3 + b**3) - lens


def gradients(make, x, count=16):
    def value(x, key):
        return nsmc.volume(key, make(x), num_samples=2**14).value

    gradient = jax.jit(jax.grad(value))
    return np.stack([gradient(jnp.array(x), key) for key in jax.random.split(KEY, count)])


def covers(found, t):
    """How many segments hold each t."""
    return np.sum((np.asarray(found.lo) < t[:, None]) & (t[:, None] < np.asarray(found.hi)), axis=1)


@st.composite
def segments(draw):
    """Three segments in any order, on whole numbers so that ends often coincide."""
    ends = st.sampled_from([-np.inf, -3.0, -2.0, -1.0, 0.0, 1.0, 2.0, 3.0, np.inf])
    pairs = np.reshape(sorted(draw(st.lists(ends, min_size=6, max_size=6))), (3, 2))
    return nsmc.Segments.of(*jnp.array(pairs[draw(st.permutations(range(3)))].T))


@jax.jit
def operations(a, b):
    first = jax.tree.map(lambda x: x[:1] if x.ndim else x, b)
    return [(unite(a, x), intersect(a, x), subtract(a, x)) for x in (b, first)], first


@settings(max_examples=200)
@given(segments(), segments())
def test_interval_algebra_is_boolean_algebra(a, b):
    t = np.arange(-4.5, 5)
    results, first = operations(a, b)
    for found, other in zip(results, (b, first), strict=True):
        x, y = covers(a, t) > 0, covers(other, t) > 0
        for result, truth in zip(found, (x | y, x & y, x & ~y), strict=True):
            np.testing.assert_array_equal(covers(result, t), truth)


@jax.jit
def nested_on_a_line(centres, origin, direction, t):
    a, b, c, d = (Ball(centre, 1.0) for centre in centres[:4])
    box = Box(centres[4] - 1, centres[4] + 1)
    moved = Affine(Union(c, Difference(box, d)), jnp.array([[1.0, 0.5], [0, 0.8]]), centres[5])
    hole = Union(Difference(b, d), Polytope(jnp.ones((1, 2)), [-1.0]))
    body = Union(Difference(moved, hole), Intersection(Union(a, b), moved))
    points = origin[None] + jnp.outer(t, direction)
    with library_settings():
        parts = [x if chart is None else Mapped(x, chart) for x, chart in parts_of(shape_of(body))]
        pieces = sum(jax.vmap(part.inside)(points).astype(int) for part in parts)
    return body.segments(origin, direction), body.contains(points), pieces


@settings(max_examples=50)
@given(st.integers(0, 2**32 - 1))
def test_segments_and_pieces_of_a_nested_body_agree_with_contains(seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(-3, 3, 64)
    found, inside, pieces = nested_on_a_line(
        0.6 * rng.normal(size=(6, 2)), *rng.normal(size=(2, 2)), t
    )
    np.testing.assert_array_equal(covers(found, t), inside)
    np.testing.assert_array_equal(pieces, inside)


def test_bad_members_raise():
    with pytest.raises(ValueError, match="at least one"):
        Union()
    with pytest.raises(TypeError, match=r"`bodies\[0\]` must be a body.*unpack"):
        Intersection([ball(0, 1), ball(1, 1)])
    with pytest.raises(ValueError, match="`b` has dimension 2"):
        Difference(ball(0, 1), ball(0, 1, 2))
    with pytest.raises(ValueError, match="subspace"):
        Union(ball(0, 1), Affine(ball(0, 1, 2), np.eye(3, 2)))


@pytest.mark.parametrize(
    ("second", "truth"),
    [
        (ball(3, 0.5), BALL * 1.125),
        (ball(1e4, 1), BALL * 2),
        (ball(1, 0.8), two_balls(1, 0.8, 1)),
        (ball(0.2, 0.5), BALL),
        (ball(0, 1), BALL),
        (ball(0, -1), BALL),
        (ball(5, 0), BALL),
    ],
    ids=["apart", "far", "overlapping", "within", "same", "empty", "flat"],
)
def test_union_of_two_balls(second, truth):
    for body in (Union(ball(0, 1), second), Union(second, ball(0, 1))):
        assert_log(nsmc.volume(KEY, body), math.log(truth), 0.005)


def test_statuses_of_a_union():
    nan = failing(Status.INVALID, nsmc.volume, KEY, Union(ball(0, 1), ball(np.nan, -1)))
    assert np.isnan(nan.value)
    failing(Status.UNBOUNDED, nsmc.volume, KEY, Union(ball(0, 1), ball(0, np.inf)))
    assert failing(Status.EMPTY, nsmc.volume, KEY, Union(ball(0, -1), ball(1, -1))).value == 0


@pytest.mark.slow
def test_gradient_of_two_balls():
    with jax.enable_x64():
        overlapping = np.array(jax.grad(lambda x: two_balls(*x))(jnp.array([1, 0.8, 1])))
    starts = jnp.array([[1, 0.8, 1], [1, 0.5, 30]])

    def make(x):
        return Union(ball(0, x[0]), Ball(x[2] * jnp.eye(3)[0], x[1]))

    gradient = jax.jit(jax.grad(lambda x, key: nsmc.volume(key, make(x), num_samples=2**14).value))
    for x, truth in zip(starts, (overlapping, [4 * math.pi, math.pi, 0]), strict=True):
        assert_mean([gradient(x, key) for key in jax.random.split(KEY, 16)], truth, 0.05)


def test_shell():
    shell = Difference(ball(0, 1), ball(0, 0.5))
    assert_log(nsmc.volume(KEY, shell), math.log(BALL * 0.875), 4e-4)
    failing(Status.NO_HITS, nsmc.volume, KEY, Difference(ball(0, 1), ball(0, 2)))
    failing(Status.INVALID, nsmc.volume, KEY, Difference(ball(0, 1), ball(0, np.nan)))


def test_cancellation_in_a_thin_shell_enters_the_error():
    inner = float(np.float32(0.9999))
    thin = nsmc.volume(KEY, Difference(ball(0, 1), ball(0, inner)))
    assert_log(thin, math.log(BALL * (1 - inner**3)), 0.01)
    failing(Status.PRECISION, nsmc.volume, KEY, Difference(ball(0, 1), ball(0, 1 - 1e-6)))


def test_intersection_of_two_balls():
    """Neither centre is in the lens."""
    lens = Intersection(ball(0, 1), ball(1.9, 1))
    assert_log(nsmc.volume(KEY, lens), math.log(2) + log_cap(3, 0.95), 0.005)
    assert_log(nsmc.volume(KEY, Intersection(ball(0, np.inf), ball(9, 1))), math.log(BALL), 0.005)
    assert failing(Status.EMPTY, nsmc.volume, KEY, Intersection(ball(0, 1), ball(3, 1))).value == 0
    failing(Status.INVALID, nsmc.volume, KEY, Intersection(ball(0, -1), ball(np.nan, 1)))


@slow
def test_small_skewed_lens_in_20_dimensions():
    matrix = skew(20, 30)
    lens = Intersection(*(nsmc.Ellipsoid(x * matrix[:, 0], matrix) for x in (0, 1.98)))
    truth = math.log(2) + log_cap(20, 0.99) + np.linalg.slogdet(matrix)[1]
    assert_log(nsmc.volume(KEY, lens), truth, 0.02)


@slow
def test_ball_cut_by_half_spaces():
    n = 10
    orthant = Box(np.zeros(n), np.full(n, np.inf))
    truth = log_ball(n) - n * math.log(2)
    assert_log(nsmc.volume(KEY, Intersection(orthant, ball(0, 1, n))), truth, 0.02)


@slow
def test_gradient_of_a_cap():
    def cap(x):
        return Difference(ball(0, x[0]), Polytope(np.eye(1, 3), x[1:]))

    assert_mean(gradients(cap, [1.0, 0.6]), [2 * math.pi * 0.4, -math.pi * 0.64], 0.01)


@slow
def test_unbounded_polytopes():
    strip = Box([0, 0], [np.inf, 1])
    assert_log(nsmc.volume(KEY, Intersection(strip, below(3, 2))), math.log(3), 0.01)
    failing(Status.UNBOUNDED, nsmc.volume, KEY, Intersection(strip, above(3, 2)))
    failing(Status.EMPTY, nsmc.volume, KEY, Intersection(strip, below(-1, 2)))
    stub = Difference(strip, Box([2, -1], [np.inf, 2]))
    assert_log(nsmc.volume(KEY, stub), math.log(2), 0.01)
    failing(Status.UNBOUNDED, nsmc.volume, KEY, Difference(strip, Box([2, -1], [3, 2])))


@slow
def test_far_members_under_nested_operations():
    """Each term has one member that rays from any other would never hit."""
    matrix = skew(3, 2)
    pair = Affine(Union(ball(0, 1), ball(1000, 1)), matrix, np.ones(3))
    body = Difference(ball(0, 1e4), Difference(ball(0, 2e4), pair))
    assert_log(nsmc.volume(KEY, body), math.log(2 * BALL * abs(np.linalg.det(matrix))), 0.005)


@slow
def test_members_without_volume():
    flat = nsmc.Ellipsoid(np.zeros(3), np.diag([1, 1, 0]))
    empty = Box(np.ones(3), np.zeros(3))
    body = Union(flat, empty, Difference(ball(0, 1), flat))
    assert_log(nsmc.volume(KEY, body), math.log(BALL), 0.005)


def heart(s):
    """A limaçon of area 9π/8."""
    return 1 + s[0] / 2


@slow
def test_star_body_keeps_its_centre():
    star = Affine(nsmc.StarBody(heart, 2), np.diag([2.0, 1.0]), [100.3, 0.1])
    body = Difference(Union(ball(0, 1, 2), star), Ball([101.0, 0.1], 0.3))
    assert_log(nsmc.volume(KEY, body), math.log(math.pi * (1 + 9 / 4 - 0.09)), 0.005)


@slow
def test_gradient_of_a_star_body_that_slides_across_a_plane():
    def upper(x):
        star = Affine(nsmc.StarBody(heart, 2), np.eye(2), jnp.array([0, x[0]]))
        return Intersection(star, Polytope([[0, -1]], [0.2]))

    # The heart's width at a height of 0.2 below its centre.
    angles = np.linspace(-np.pi / 2, np.pi / 2, 200_001)
    ends = [
        np.interp(-0.2, r * np.sin(angles), r * np.cos(angles), left=np.nan)
        for r in (1 + np.cos(angles) / 2, 1 - np.cos(angles) / 2)
    ]
    assert_mean(gradients(upper, [0.0]), [sum(ends)], 0.02)


@slow
@pytest.mark.parametrize("kind", ["member", "lp"])
def test_lens_with_an_implicit_member(kind):
    centre = np.array([1.2, 1.2, 0.6])
    other = {
        "member": nsmc.Membership(
            lambda x: jnp.sum((x - centre) ** 2) <= 1, 3, (), centre, "convex"
        ),
        "lp": nsmc.LpBall(centre, 1, 2),
    }[kind]
    estimate = nsmc.volume(KEY, Intersection(other, ball(0, 1)))
    assert_log(estimate, math.log(2) + log_cap(3, 0.9), 0.01)


@slow
def test_shell_in_50_dimensions():
    def shell(x):
        return Difference(ball(0, x[0], 50), ball(0, x[1], 50))

    assert_log(nsmc.volume(KEY, shell([1, 0.99])), log_ball(50) + math.log1p(-(0.99**50)), 1e-3)
    gradient = jax.grad(lambda x: nsmc.volume(KEY, shell(x)).log_value)(jnp.array([1, 0.99]))
    np.testing.assert_allclose(gradient, np.array([50, -50 * 0.99**49]) / (1 - 0.99**50), rtol=1e-3)


@slow
def test_annealed_union_with_a_covered_member():
    n = 12
    body = Union(ball(0, 1, n), ball(0.4, 1, n), ball(0, 0.5, n))
    truth = math.log(2 * math.exp(log_ball(n)) - 2 * math.exp(log_cap(n, 0.2)))
    assert_log(nsmc.volume(KEY, body, method=nsmc.Annealed()), truth, 0.03)
