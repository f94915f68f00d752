"""Convex hulls and zonotopes."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
from checks import KEY, assert_log, assert_mean, failing, skew
from hypothesis import given
from hypothesis import strategies as st

import nsmc_jax as nsmc
from nsmc_jax import ConvexHull, Status, Zonotope
from nsmc_jax._geometry import ray_program
from nsmc_jax._status import status_of

slow = pytest.mark.slow
cut = jax.jit(lambda body, o, d: jax.vmap(body.segments)(o, d))
both = pytest.mark.parametrize("convex", [True, False], ids=["hull", "zonotope"])


def corners(n):
    return np.array(list(itertools.product([-1.0, 1], repeat=n)))


def cross(n):
    return np.vstack([np.eye(n), -np.eye(n)])


def hull_or_zonotope(rows, convex):
    return ConvexHull(rows) if convex else Zonotope(np.zeros(rows.shape[1]), rows)


def log_exact(rows, convex):
    if convex:
        return math.log(scipy.spatial.ConvexHull(rows).volume)
    n = rows.shape[1]
    return math.log(2**n * np.abs(np.linalg.det(list(itertools.combinations(rows, n)))).sum())


def chord(rows, convex, origin, direction):
    A, b = np.column_stack([rows.T, -direction]), origin
    if convex:
        A, b = np.vstack([A, [1] * len(rows) + [0]]), np.append(b, 1)
    bounds = len(rows) * [(0 if convex else -1, 1)] + [(None, None)]
    cost = np.eye(len(rows) + 1)[-1]
    ends = [scipy.optimize.linprog(s * cost, A_eq=A, b_eq=b, bounds=bounds) for s in (1, -1)]
    if ends[0].status == 2 or ends[1].x[-1] - ends[0].x[-1] < 1e-9:
        return 0, 0
    return ends[0].x[-1], ends[1].x[-1]


def differences(fn, x, step=1e-6):
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.reshape([(fn(x + move) - fn(x - move)) / (2 * step) for move in moves], x.shape)


@slow
@pytest.mark.parametrize(("convex", "x64"), [(True, False), (False, False), (True, True)])
@given(seed=st.integers(0, 2**32 - 1), lattice=st.booleans())
def test_segments_match_linprog(convex, x64, seed, lattice):
    """On the lattice, rows repeat, vanish and line up, and lines run along faces and edges."""
    rng = np.random.default_rng(seed)

    def draw(count):
        return 1.0 * rng.integers(-1, 2, (count, 4)) if lattice else rng.normal(size=(count, 4))

    rows, directions = draw(24), draw(12)
    directions[~directions.any(axis=1)] = 1
    origins = draw(12) * (1 if convex else 6)
    origins[0] = rows[0] if convex else np.sign(rows @ rng.normal(size=4)) @ rows
    # From afar, rounding alone would decide whether a line along a face touches it.
    origins[1] += 0.01 * rng.normal(size=4) - 30 * directions[1]
    with jax.enable_x64(x64):
        found = cut(hull_or_zonotope(rows, convex), origins, directions)
    truth = np.array([chord(rows, convex, *line) for line in zip(origins, directions, strict=True)])
    assert not found.flags.any()
    ends, tolerance = np.hstack([found.lo, found.hi]), 1e-7 if x64 else 3e-4
    np.testing.assert_allclose(np.diff(ends), np.diff(truth), atol=tolerance)
    hit = truth[:, 0] < truth[:, 1]
    np.testing.assert_allclose(ends[hit], truth[hit], atol=tolerance)


@slow
@pytest.mark.parametrize(
    ("rows", "convex", "norm"),
    [
        (corners(7), True, np.inf),
        (cross(20), True, 1),
        (np.vstack([np.eye(9) / 4] * 4 + [np.zeros(9)]), False, np.inf),
    ],
    ids=["cube", "cross", "cube of parallel generators"],
)
def test_degenerate_programmes(rows, convex, norm):
    rng, shape = np.random.default_rng(0), (256, rows.shape[1])
    directions = np.vstack([rng.normal(size=shape), rng.integers(-1, 2, shape)])
    directions = directions[directions.any(axis=1)]
    found = cut(hull_or_zonotope(rows, convex), 0 * directions, directions)
    assert not found.flags.any()
    extents = 1 / np.linalg.norm(directions, norm, axis=1, keepdims=True)
    np.testing.assert_allclose([-found.lo, found.hi], [extents, extents], rtol=1e-5)


def test_a_programme_cut_short_is_flagged(monkeypatch):
    monkeypatch.setattr(ray_program, "_max_pivots", lambda count, dim: 1)
    found = jax.jit(ConvexHull(cross(4)).segments)(jnp.zeros(4), jnp.arange(1.0, 5))
    assert status_of(found.flags) == Status.SOLVER


@both
def test_derivatives_of_a_chord(convex):
    rng = np.random.default_rng(1)
    data = rng.normal(size=(9, 3))
    data[-2] = 3 * data[-1] + 0.1 * data[-2] + data[:-2].mean(axis=0)

    def measure(data):
        body = ConvexHull(data[:-2]) if convex else Zonotope(data[0], data[1:-2])
        found = body.segments(data[-2], data[-1])
        return (found.hi - 3 * found.lo)[0]

    def exact(data):
        rows, center = (data[:-2], 0) if convex else (data[1:-2], data[0])
        lo, hi = chord(rows, convex, data[-2] - center, data[-1])
        assert lo < hi
        return hi - 3 * lo

    found = jax.jit(jax.grad(measure))(data)
    np.testing.assert_allclose(found, differences(exact, data), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "convex", [True, pytest.param(False, marks=slow)], ids=["hull", "zonotope"]
)
def test_volumes_and_statuses_under_jit_and_vmap(convex):
    rows = np.random.default_rng(2).normal(size=(12, 3))
    shift = np.array([3e3, -2e3, 1e3]) * convex
    valid = [rows, rows @ skew(3, 1e3) + shift, rows * [1e-12, 1, 1e15], rows[np.arange(12) % 5]]
    flat = [rows * [1, 1, 0], rows[:, :2] @ skew(3, 5)[:2] + shift, 0 * rows]
    invalid = [np.where(rows == rows[3, 1], bad, rows) for bad in (np.nan, np.inf)]
    volume = jax.jit(jax.vmap(lambda rows: nsmc.volume(KEY, hull_or_zonotope(rows, convex))))
    found = volume(np.stack(valid + flat + invalid))
    truths = [log_exact(x, convex) for x in (rows, valid[1], rows, valid[3])]
    truths[2] += math.log(1e3)
    for i, truth in enumerate(truths):
        assert_log(jax.tree.map(lambda x, i=i: x[i], found), truth, 0.01)
    assert found.status[4:].tolist() == 3 * [Status.FLAT] + 2 * [Status.INVALID]
    np.testing.assert_array_equal(found.value[4:], [0, 0, 0, np.nan, np.nan])


@both
def test_contains(convex):
    body = ConvexHull(corners(3) + 5) if convex else Zonotope(np.full(3, 5), np.eye(3))
    assert body.contains(5 + np.vstack([corners(3), 0.3 * corners(3), np.zeros(3)])).all()
    assert not body.contains(5 + np.vstack([1.001 * cross(3), np.full(3, np.nan)])).any()


def test_wrong_shapes():
    with pytest.raises(ValueError, match="`points` must have shape"):
        ConvexHull(np.ones(3))
    with pytest.raises(ValueError, match="`generators` must have shape"):
        Zonotope(np.ones(3), np.ones((3, 2)))


@slow
@both
def test_too_few_rows_are_flat(convex):
    assert (
        failing(Status.FLAT, nsmc.volume, KEY, hull_or_zonotope(np.eye(3)[:2], convex)).value == 0
    )


@slow
@pytest.mark.parametrize(
    ("convex", "shape"),
    [(True, (5, 1)), (False, (3, 1)), (False, (14, 8))],
)
def test_random_bodies(convex, shape):
    rows = np.random.default_rng(3).normal(size=shape)
    truth = math.log(np.ptp(rows)) if convex and shape[1] == 1 else log_exact(rows, convex)
    assert_log(nsmc.volume(KEY, hull_or_zonotope(rows, convex), rtol=0.01), truth, 0.01)


@slow
def test_repeated_and_interior_points_leave_the_frame_round():
    vertices = np.vstack([np.zeros(6), np.eye(6)])
    crowd = np.random.default_rng(5).dirichlet([50, 1, 1, 1, 1, 1, 1], 200) @ vertices
    points = np.vstack([vertices, np.tile(vertices[1], (300, 1)), crowd])
    few = points[:8]  # with one repeat, so that both hulls pool the rays of the same facets
    plain, crowded = (nsmc.volume(KEY, ConvexHull(x), num_samples=2**14) for x in (few, points))
    assert_log(crowded, -math.lgamma(7), 1.5 * plain.rel_stderr)


@slow
def test_annealed():
    rows = np.random.default_rng(6).normal(size=(10, 5))
    estimate = nsmc.volume(KEY, ConvexHull(rows), method=nsmc.Annealed(), rtol=0.03)
    assert_log(estimate, log_exact(rows, True), 0.03)


@slow
@both
@pytest.mark.parametrize("precision", ["float64"], indirect=True)
def test_forward_derivative_of_the_volume(convex, precision):
    """The catalogue has the reverse mode, in float32."""
    rows = np.random.default_rng(7).normal(size=(9, 3))

    def log_volume(rows, key):
        return nsmc.volume(key, hull_or_zonotope(rows, convex), num_samples=2**13).log_value

    draws = jax.jit(jax.vmap(jax.jacfwd(log_volume), (None, 0)))(rows, jax.random.split(KEY, 16))
    assert_mean(draws, differences(lambda x: log_exact(x, convex), rows), 0.005)


@slow
def test_lowering_for_accelerators():
    def total(rows):
        pencil = nsmc.Spectrahedron(jnp.eye(2), rows.T.reshape(3, 2, 2))
        bodies = (hull_or_zonotope(rows, True), hull_or_zonotope(rows, False), pencil)
        return sum(nsmc.volume(KEY, body).log_value for body in bodies)

    export = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda", "tpu"])
    text = export(jnp.eye(4, 3)).mlir_module()
    assert "xf64>" not in text and "<f64>" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("case", ["simplices", "mixed facets", "origin outside"])
def test_pooled_rays_keep_the_volume_and_its_gradient(case):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(16, 4)) / 2
    if case == "mixed facets":
        rows = corners(4) / 2 + 0.4 * rows * (np.arange(16) >= 12)[:, None]
    frame = nsmc.Frame(np.full(4, 0.8 if case == "origin outside" else 0.05), skew(4, 1.5))
    found = dilated_hull(rows, frame)
    truth = math.exp(log_exact(rows, True))
    noise = 0.1 if case == "origin outside" else 0.01
    assert_mean(found[0], truth, noise * truth)
    assert_mean(found[1], 4 * truth, 10 * noise * truth)


@jax.jit
def dilated_hull(rows, frame):
    def volume(size, key):
        options = {"num_samples": 2048, "frame": frame, "method": nsmc.Independent()}
        return nsmc.volume(key, ConvexHull(size * rows), **options).value

    return jax.vmap(jax.value_and_grad(volume), (None, 0))(1.0, jax.random.split(KEY, 32))
