"""Unions of many members, which are stacked by kind."""

import functools
import itertools
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, assert_value, failing, log_ball, skew
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import nsmc_jax as nsmc
from nsmc_jax import Affine, Ball, Box, Difference, Intersection, Status, Union
from nsmc_jax._bodies.base import shape_of
from nsmc_jax._bodies.csg import parts_of

slow = pytest.mark.slow
BALL = 4 * math.pi / 3
COUNT = 40


def balls(centres, radii, **options):
    return Union(*map(Ball, centres, radii), **options)


def boxes(lower, upper, **options):
    return Union(*map(Box, lower, upper), **options)


def pairs(count=COUNT):
    """Centres and radii. Ball 2i overlaps ball 2i + 1 and no other."""
    rng = np.random.default_rng(0)
    cells = np.array(list(itertools.product(range(math.ceil((count / 2) ** (1 / 3))), repeat=3)))
    steps = rng.normal(size=(count // 2, 3))
    steps *= rng.uniform(0.5, 1.1, (count // 2, 1)) / np.linalg.norm(steps, axis=1, keepdims=True)
    first = 5.0 * cells[: count // 2]
    return np.stack([first, first + steps], axis=1).reshape(-1, 3), rng.uniform(0.6, 1, count)


def pairs_volume(centres, radii):
    """The volume of `pairs`, and its gradients: the exposed areas and the discs where they meet."""
    other = np.arange(len(radii)) ^ 1
    away = centres - centres[other]
    d = np.linalg.norm(away, axis=1)
    plane = (d**2 + radii**2 - radii[other] ** 2) / (2 * d)
    height = radii + plane
    discs = np.pi * (radii**2 - plane**2)
    volume = np.sum(np.pi * height**2 * (radii - height / 3))
    return volume, (discs / d)[:, None] * away, 2 * np.pi * radii * height


def boxes_volume(lower, upper):
    """Exactly, from the cells between all of the boxes' coordinates."""
    cuts = [np.unique(axis) for axis in np.vstack([lower, upper]).T]
    filled = np.zeros([len(axis) - 1 for axis in cuts], bool)
    for corners in zip(lower, upper, strict=True):
        filled[
            tuple(slice(*np.searchsorted(x, y)) for x, *y in zip(cuts, *corners, strict=True))
        ] = 1
    return np.sum(filled * functools.reduce(np.multiply.outer, map(np.diff, cuts)))


def random_boxes(count, seed=0, side=4.0):
    rng = np.random.default_rng(seed)
    lower = rng.uniform(0, side, (count, 2))
    return lower, lower + rng.uniform(0.3, 1.5, (count, 2))


def finite_differences(fn, x):
    steps = 1e-6 * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(fn(x + step) - fn(x - step)) / 2e-6 for step in steps], x.shape)


def gradients(make, x, runs=16, estimator=nsmc.volume, samples=2**16):
    """Of the estimate for `make(x)`, by runs. Every run must be ok."""

    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def gradient(x, key):
        estimate = estimator(key, make(x), num_samples=samples)
        return estimate.value, estimate.ok

    found, ok = zip(
        *(gradient(jnp.array(x), key) for key in jax.random.split(KEY, runs)), strict=True
    )
    assert all(ok)
    return np.stack(found)


def ball_gradients(centres, radii, runs=24):
    """With respect to the union itself, as rows of a centre and a radius."""

    def gradient(key):
        found = jax.grad(lambda body: nsmc.volume(key, body, num_samples=2**15).value)(body)
        return [np.r_[np.asarray(ball.center), float(ball.radius)] for ball in found.members]

    body = balls(centres, radii)
    return np.array([gradient(key) for key in jax.random.split(KEY, runs)])


def row_of_balls(**changes):
    """Unit balls in a row, 3 apart, with some arrays' first entries changed."""
    arrays = {"centres": np.outer(3.0 * np.arange(COUNT), [1, 0, 0]), "radii": np.ones(COUNT)}
    for name, values in changes.items():
        arrays[name][: len(values)] = values
    return arrays["centres"], arrays["radii"]


@pytest.mark.slow
def test_overlapping_pairs():
    volume, *exact = pairs_volume(*pairs())
    assert_log(nsmc.volume(KEY, balls(*pairs())), math.log(volume), 0.005)
    assert_mean(ball_gradients(*pairs()), np.column_stack(exact), 0.12)


@pytest.mark.parametrize(
    ("members", "truth"),
    [
        (row_of_balls(centres=[[1e4, 1e4, 0], [-1e4, 0, 0]]), COUNT),
        (row_of_balls(radii=[1e3]), 1e9),
        (
            row_of_balls(radii=np.geomspace(1e-4, 1, COUNT)),
            np.sum(np.geomspace(1e-4, 1, COUNT) ** 3),
        ),
        (row_of_balls(centres=np.zeros((COUNT, 3)), radii=np.linspace(0.9, 1, COUNT)), 1),
        (row_of_balls(centres=np.zeros((COUNT, 3))), 1),
        (row_of_balls(radii=[-1, 0, -5]), COUNT - 3),
    ],
    ids=["far", "giant", "sizes", "nested", "same", "no volume"],
)
def test_awkward_balls(members, truth):
    assert_log(nsmc.volume(KEY, balls(*members)), math.log(BALL * truth), 0.01)


def test_copies_share_one_gradient_and_empty_members_have_none():
    centres, radii = row_of_balls(centres=np.full((10, 3), -3.3), radii=[0.7] * 10 + [-1, 0])
    found = ball_gradients(centres, radii)
    assert_mean(found[:, :10].sum(axis=1), [0, 0, 0, 4 * math.pi * 0.49], 0.1)
    assert not found[:, 10:12].any()


def test_statuses():
    failing(Status.INVALID, nsmc.volume, KEY, balls(*row_of_balls(radii=[1, np.nan])))
    failing(Status.UNBOUNDED, nsmc.volume, KEY, balls(*row_of_balls(radii=[1, np.inf])))
    assert (
        failing(Status.EMPTY, nsmc.volume, KEY, balls(*row_of_balls(radii=-np.ones(COUNT)))).value
        == 0
    )


def test_bad_arguments_raise():
    ball = Ball([0.0], 1)
    with pytest.raises(ValueError, match="max_segments"):
        Union(ball, max_segments=0)
    with pytest.raises(ValueError, match="at most 32768 bodies"):
        Union(*[ball] * 40_000)
    with pytest.raises(ValueError, match="first axis"):
        Union(ball, batched=True)


def test_a_batch_is_its_members():
    batch = jax.vmap(Ball)(*pairs())
    body = pickle.loads(pickle.dumps(Union(batch, batched=True)))
    assert nsmc.volume(KEY, body).value == nsmc.volume(KEY, balls(*pairs())).value


def test_one_part_for_each_kind():
    def parts(count):
        some = [Ball(np.full(2, i), 1) for i in range(count)]
        moved = [Affine(Union(*some), np.eye(2), [i, 0]) for i in range(4)]
        body = Union(Union(*some[:2]), boxes(*random_boxes(count)), *some[2:], *moved)
        return len(parts_of(shape_of(pickle.loads(pickle.dumps(body)))))

    assert parts(4) == parts(9) == 3


@jax.jit
def on_a_line(centres, radii, origin, direction, t):
    body = Union(*map(Ball, centres, radii))
    return body.segments(origin, direction), body.contains(origin[None] + jnp.outer(t, direction))


@given(st.integers(0, 2**32 - 1))
def test_segments_and_contains_agree_with_the_members(seed):
    rng = np.random.default_rng(seed)
    centres, radii = 2 * rng.normal(size=(COUNT, 2)), rng.uniform(-0.2, 1, COUNT)
    (origin, direction), t = rng.normal(size=(2, 2)), rng.uniform(-5, 5, (64, 1))
    found, inside = on_a_line(centres, radii, origin, direction, t[:, 0])
    truth = (np.linalg.norm((origin + t * direction)[:, None] - centres, axis=2) <= radii).any(1)
    np.testing.assert_array_equal(inside, truth)
    np.testing.assert_array_equal(
        ((np.array(found.lo) < t) & (t < np.array(found.hi))).sum(1), truth
    )
    assert found.flags == 0


@slow
def test_a_thousand_balls_built_under_jit():
    centres, radii = pairs(1000)
    volume, *exact = pairs_volume(centres, radii)

    def value(centres, radii):
        estimate = nsmc.volume(KEY, balls(centres, radii), num_samples=2**21)
        return estimate.value, estimate

    found, estimate = jax.jit(jax.grad(value, (0, 1), has_aux=True))(centres, radii)
    assert_log(estimate, math.log(volume), 0.001)
    error = np.column_stack(found) - np.column_stack(exact)
    assert np.linalg.norm(error) < 0.06 * np.linalg.norm(np.column_stack(exact))


@slow
@pytest.mark.parametrize("precision", ["float64"], indirect=True)
def test_dense_cluster(precision):
    """Every disc overlaps every other. The truth is the mean of the squared extent from 0."""
    rng = np.random.default_rng(0)
    centres, radii = rng.uniform(-0.3, 0.3, (300, 2)), rng.uniform(0.9, 1, 300)
    angles = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
    along = np.column_stack([np.cos(angles), np.sin(angles)]) @ centres.T
    extent = (along + np.sqrt(along**2 + radii**2 - np.sum(centres**2, axis=1))).max(axis=1)
    assert_log(nsmc.volume(KEY, balls(centres, radii)), math.log(np.pi * np.mean(extent**2)), 0.01)


@slow
def test_grid_of_boxes_that_touch_or_share_planes():
    """x holds the spacing, and the sides in units of it."""
    cells = np.array(list(itertools.product(range(4), repeat=2)), np.float32)

    def grid(x):
        return boxes(x[0] * cells, x[0] * (cells + x[1]))

    found = gradients(grid, [0.1, 1.0])
    assert_mean(found[:, 0], 2 * 0.1 * 16, 0.02)
    assert_mean(gradients(grid, [0.1, 1.5]), [2 * 0.1 * 4.5**2, 2 * 0.01 * 4.5], 0.02)


@slow
def test_lattice_of_rods():
    """A line along a rod crosses all the rods that lie the other way."""
    starts = np.column_stack([np.arange(30.0), np.zeros(30)])
    lower = np.vstack([starts, starts[:, ::-1]])
    upper = lower + np.repeat([[0.4, 30], [30, 0.3]], 30, axis=0)
    assert_log(nsmc.volume(KEY, boxes(lower, upper)), math.log(boxes_volume(lower, upper)), 0.01)


def sphere(x, centre, radius):
    return jnp.sum((x - centre) ** 2) - radius**2


SKEW = skew(3, 3)
KINDS = {
    "ellipsoid": lambda c, r: nsmc.Ellipsoid(jnp.array(SKEW) @ c, r * jnp.array(SKEW)),
    "level": lambda c, r: nsmc.LevelSet(sphere, 3, (c, r), c, resolution=32),
    "closure": lambda c, r: nsmc.LevelSet(lambda x: sphere(x, c, r), 3, (), c, "convex"),
    "lp": lambda c, r: nsmc.LpBall(c, r, 2),
}


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_pairs_of_other_kinds(kind):
    x = np.column_stack(pairs(6))
    scale = abs(np.linalg.det(SKEW)) if kind == "ellipsoid" else 1

    def make(x):
        return Union(*(KINDS[kind](row[:3], row[3]) for row in x))

    volume, *exact = pairs_volume(*pairs(6))
    assert_log(nsmc.volume(KEY, make(jnp.array(x))), math.log(scale * volume), 0.005)
    assert_mean(gradients(make, x, samples=2**13) / scale, np.column_stack(exact), 0.15)


@slow
def test_polytopes_and_members_that_are_set_operations():
    lower, upper = random_boxes(10)
    A = np.vstack([np.eye(2), -np.eye(2), [[1, 1]]])
    squares = [nsmc.Polytope(A, np.r_[b, -a, 99]) for a, b in zip(lower, upper, strict=True)]
    empty = nsmc.Polytope(A, -np.ones(5))
    assert_log(
        nsmc.volume(KEY, Union(empty, *squares)), math.log(boxes_volume(lower, upper)), 0.005
    )

    middle = (lower + upper) / 2
    bitten = [
        Difference(Box(a, b), Box(c, b + 1)) for a, b, c in zip(lower, upper, middle, strict=True)
    ]
    halves = [np.column_stack([x[:, 0], y[:, 1]]) for x, y in ((middle, upper), (upper, middle))]
    truth = boxes_volume(np.vstack([lower, lower]), np.vstack(halves))
    assert_log(nsmc.volume(KEY, Union(*bitten)), math.log(truth), 0.01)


@slow
def test_members_that_fall_into_two_terms():
    """Each is a frame around an island, and the islands do not rank as the frames do."""
    lower, upper = random_boxes(6, side=1)
    sides, shares = upper - lower, np.linspace(0.25, 0.45, 6)[:, None]
    inner = lower + shares * sides, upper - shares * sides
    moats = map(Box, lower + 0.2 * sides, upper - 0.2 * sides)
    body = Union(*map(Difference, map(Box, lower, upper), map(Difference, moats, map(Box, *inner))))
    bars = [([0, 0], [1, 0.2]), ([0, 0.8], [1, 1]), ([0, 0], [0.2, 1]), ([0.8, 0], [1, 1])]
    pieces = [inner, *((lower + a * sides, lower + b * sides) for a, b in bars)]
    assert_log(nsmc.volume(KEY, body), math.log(boxes_volume(*np.hstack(pieces))), 0.01)


@slow
def test_mixed_kinds_nested_and_mapped():
    centres, radii = pairs(16)
    first = [Ball(c, r) for c, r in zip(centres[::2], radii[::2], strict=True)]
    second = [
        nsmc.Ellipsoid(c, r * np.eye(3)) for c, r in zip(centres[1::2], radii[1::2], strict=True)
    ]
    body = Union(Union(*first[:3]), Union(*second, Box([-9] * 3, [-8] * 3)), *first[3:])
    matrix = np.vstack([SKEW, np.zeros(3)])
    truth = (pairs_volume(centres, radii)[0] + 1) * abs(np.linalg.det(SKEW))
    assert_log(nsmc.volume(KEY, Affine(body, matrix)), math.log(truth), 0.005)


@slow
@pytest.mark.parametrize("operation", ["hole", "holed", "both"])
def test_set_operations_with_their_gradients(operation):
    """The last four boxes are another union, or else the last is the other operand."""
    x = np.array(random_boxes(14, seed=1, side=3))
    x[:, -1] = [[0.7, 0.9], [3.1, 3.4]]
    other = slice(10, None) if operation == "both" else slice(13, None)

    def make(x):
        a, b = boxes(*x[:, :10]), boxes(*x[:, other]) if operation == "both" else Box(*x[:, -1])
        return {"hole": Difference(b, a), "holed": Difference(a, b)}.get(
            operation, Intersection(a, b)
        )

    def exact(x):
        a, b = boxes_volume(*x[:, :10]), boxes_volume(*x[:, other])
        either = boxes_volume(*np.hstack([x[:, :10], x[:, other]]))
        return {"hole": either - a, "holed": either - b}.get(operation, a + b - either)

    assert_log(nsmc.volume(KEY, make(x)), math.log(exact(x)), 0.01)
    assert_mean(gradients(make, x), finite_differences(exact, x), 0.05)


@slow
def test_a_thousand_holes_and_a_box_that_halves_them():
    centres, radii = pairs(1000)
    body, volume = balls(centres, radii), pairs_volume(centres, radii)[0]
    porous = Difference(Box([-3] * 3, [38] * 3), body)
    assert_log(nsmc.volume(KEY, porous), math.log(41**3 - volume), 0.005)
    low = centres[:, 2] < 17.5
    half = Intersection(body, Ball([0, 0, 17.5 - 2000], 2000))
    assert_log(nsmc.volume(KEY, half), math.log(pairs_volume(centres[low], radii[low])[0]), 0.01)


@slow
def test_too_many_holes_on_a_line():
    lower = np.column_stack([np.arange(100.0), np.zeros(100)])
    upper, strip = lower + [0.5, 1], Box([0, 0], [100, 1])
    assert_log(nsmc.volume(KEY, Difference(strip, boxes(lower, upper))), math.log(50), 0.01)
    by_rays = functools.partial(nsmc.volume, method=nsmc.Independent())
    with pytest.warns(nsmc.EstimateWarning, match="max_segments=128"):
        by_rays(KEY, Difference(strip, boxes(lower, upper)))
    with_capacity = Difference(strip, boxes(lower, upper, max_segments=128))
    assert_log(by_rays(KEY, with_capacity), math.log(50), 0.01)


@slow
def test_integral_with_its_gradient():
    """The integral of x₀ over a union of boxes is an area in the coordinates (x₀² / 2, x₁)."""
    x = np.array(random_boxes(12))

    def exact(x):
        return boxes_volume(*np.stack([x[..., 0] ** 2 / 2, x[..., 1]], axis=-1))

    def moment(key, body, **options):
        return nsmc.integrate(key, lambda x: x[0], body, **options)

    assert_value(moment(KEY, boxes(*x), rtol=0.005), exact(x), 0.01 * exact(x))
    assert_mean(
        gradients(lambda x: boxes(*x), x, estimator=moment), finite_differences(exact, x), 0.08
    )


@slow
def test_gaussian_probability_with_its_gradient():
    x = np.array(random_boxes(20)) - 2.5

    def exact(x):
        return boxes_volume(*stats.norm.cdf(x))

    assert_log(nsmc.gaussian_probability(KEY, boxes(*x)), math.log(exact(x)), 0.01)
    found = gradients(lambda x: boxes(*x), x, estimator=nsmc.gaussian_probability)
    assert_mean(found, finite_differences(exact, x), 0.005)


@slow
def test_sample():
    lower, upper = random_boxes(30)
    body = Union(boxes(lower, upper), Ball([-9, 0], 1))
    points = np.asarray(nsmc.sample(KEY, body, 5000))
    assert body.contains(points).all()
    limits = np.array([0.0, 1, 2, 3, 4])
    parts = [boxes_volume(np.minimum(lower, [x, 9]), np.minimum(upper, [x, 9])) for x in limits[1:]]
    shares = (np.r_[0, parts] + np.pi) / (boxes_volume(lower, upper) + np.pi)
    assert_mean(points[:, :1] < limits, shares, 0.01)


@slow
def test_surface_area():
    centres, radii = pairs()
    area = pairs_volume(centres, radii)[2].sum()
    assert_log(nsmc.surface_area(KEY, balls(centres, radii)), math.log(area), 0.005)
    copies = balls(*row_of_balls(centres=np.full((10, 3), -3.3)))
    assert_log(nsmc.surface_area(KEY, copies), math.log(4 * math.pi * (COUNT - 9)), 0.005)
    cells = 0.1 * np.array(list(itertools.product(range(4), repeat=2)))
    assert_log(nsmc.surface_area(KEY, boxes(cells, cells + 0.1)), math.log(1.6), 0.01)


@slow
def test_meshes_with_the_same_faces():
    """Six tetrahedra in a row, each of which covers a corner of the one before."""
    corners, faces = np.eye(4, 3), list(itertools.combinations(range(4), 3))

    def row(places):
        return Union(*(nsmc.TriangleMesh(x * jnp.eye(1, 3) + corners, faces) for x in places))

    places = 0.4 * np.arange(6)
    assert_log(nsmc.volume(KEY, row(places.tolist())), math.log(1 - 5 * 0.6**3 / 6), 0.01)
    assert_mean(gradients(row, places, samples=2**13), [-0.18, 0, 0, 0, 0, 0.18], 0.02)


@slow
def test_frame_of_a_stack():
    body = balls(*row_of_balls(radii=[1, 1.5]))
    frame = nsmc.fit_frame(KEY, body)
    np.testing.assert_allclose(frame.origin, [3, 0, 0])
    assert_log(nsmc.volume(KEY, body, frame=frame), math.log(BALL * (COUNT - 1 + 1.5**3)), 0.005)


@slow
@pytest.mark.parametrize(("count", "method"), [(50, None), (4, nsmc.Annealed())])
def test_chain_of_balls_in_16_dimensions(count, method):
    n = 16
    body = balls(0.4 * np.outer(np.arange(count), np.eye(n)[0]), np.ones(count))
    truth = count - (count - 1) * special.betainc((n + 1) / 2, 0.5, 1 - 0.2**2)
    assert_log(nsmc.volume(KEY, body, method=method), log_ball(n) + math.log(truth), 0.03)


@slow
def test_a_few_simplices_in_20_dimensions_are_annealed():
    n = 20
    A = np.vstack([-np.eye(n), np.ones(n)])
    corners = 0.05 * np.outer(np.arange(4), np.eye(n)[0])
    body = Union(*(nsmc.Polytope(A, np.r_[np.zeros(n), 1] + A @ x) for x in corners))
    assert_log(nsmc.volume(KEY, body), math.log(4 - 3 * 0.95**n) - math.lgamma(n + 1), 0.06)
