"""The host-side reduction, checked against Qhull and closed forms, then through `volume`."""

import math

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.spatial
from checks import KEY, assert_log, failing, skew
from hypothesis import given
from hypothesis import strategies as st

import nsmc_jax as nsmc
from nsmc_jax._geometry.constraints import reduce_constraints
from nsmc_jax._status import Status

seeds = st.integers(0, 2**32 - 1)
dims = st.integers(2, 5)


def reduce(*args, dtype=np.float32, **keywords):
    return reduce_constraints(*args, dtype=dtype, **keywords)


def cast(array):
    return array.astype(np.float32).astype(float)


def log_scale(reduced):
    if reduced.matrix is None:
        return 0.0
    norms = np.linalg.norm(cast(reduced.matrix), axis=0)
    unit = reduced.matrix / norms
    np.testing.assert_allclose(unit.T @ unit, np.eye(len(norms)), atol=1e-6)
    return np.log(norms).sum()


def log_volume(reduced):
    """By Qhull, from the arrays as float32 holds them."""
    assert reduced.status == Status.OK
    A, b = cast(reduced.A), cast(reduced.b)
    A, b = A[A.any(axis=1)], b[A.any(axis=1)]
    columns = np.abs(A[b != 0] / b[b != 0, None]).max(axis=0)
    A = A / columns
    norms = np.linalg.norm(A, axis=1)
    rows = np.column_stack([A / norms[:, None], np.ones(len(b))])
    cost = np.append(np.zeros(A.shape[1]), -1)
    center = scipy.optimize.linprog(cost, rows, b / norms, bounds=(None, None)).x[:-1]
    corners = scipy.spatial.HalfspaceIntersection(np.column_stack([A, -b]), center).intersections
    volume = scipy.spatial.ConvexHull(corners, qhull_options="QJ").volume
    return math.log(volume) - np.log(columns).sum() + log_scale(reduced)


def contains(reduced, x):
    if reduced.matrix is not None:
        x = np.linalg.lstsq(reduced.matrix, x - reduced.shift)[0]
    return bool(np.all(reduced.A @ x <= reduced.b))


def simplex_rows(n):
    return np.vstack([-np.eye(n), np.ones(n)]), np.append(np.zeros(n), 1)


def disguise(A, b, seed, condition=100, decades=8):
    """The same set under a random affine map with scaled rows, and the log of the map's scale."""
    rng = np.random.default_rng(seed)
    m, n = A.shape
    M = skew(n, condition, seed)
    rows, columns = (10 ** rng.uniform(-decades, decades, size) for size in (m, n))
    b = b + A @ rng.normal(size=n) * 10 ** rng.uniform(-1, 3)
    log_det = np.linalg.slogdet(M)[1] + np.log(columns).sum()
    return rows[:, None] * (A @ M) * columns, rows * b, -log_det


def birkhoff(k):
    sums = np.vstack([np.kron(np.eye(k), np.ones(k)), np.kron(np.ones(k), np.eye(k))])
    return {"A_eq": sums, "b_eq": np.ones(2 * k), "bounds": (0, None)}


def cut_box(n):
    """A box with one side 2e5 long, halved through its centre by a row of about 1e17."""
    sides = np.append(2e5, np.ones(n - 1))
    row = 1e17 * np.linspace(1, 2, n)
    return {"A_ub": [row], "b_ub": [row @ sides / 2], "bounds": [(0, side) for side in sides]}


def test_tame_rows_are_kept_as_given():
    A, b = [[3e17, 1e17], [0, 0], [1, 1], [-1e-9, 7e-9]], [2e17, 0, np.inf, 5e-9]
    reduced = reduce(A, b, bounds=[(-1, None), (-2, 3)])
    assert reduced.status == Status.OK
    assert reduced.matrix is None and reduced.shift is None
    rows = [A[0], [0, 0], [0, 0], A[3], [-1, 0], [0, -1], [0, 1]]
    np.testing.assert_array_equal(reduced.A, rows)
    np.testing.assert_array_equal(reduced.b, [2e17, 1, 1, 5e-9, 1, 2, 3])


def test_moved_rows_keep_their_scale():
    A, b = np.array([[-3.0, 0], [0, -50], [7, 7]]), np.array([-3e8, 0, 7e8 + 7])
    reduced = reduce(A, b)
    np.testing.assert_allclose(reduced.A, A @ reduced.matrix, atol=1e-12)
    np.testing.assert_allclose(reduced.b, b - A @ reduced.shift, rtol=1e-6)


@pytest.mark.parametrize(
    "bounds",
    [
        (0, 2),
        [(0, 2)],
        [(0, 2), (0, None)],
        np.array([[0, 2], [0, np.inf]]),
        np.array([[0, 2], [0, None]], float),
        [(0, 2), (0, np.nan)],
        scipy.optimize.Bounds([0, 0], [2, np.nan]),
        scipy.optimize.Bounds(0, 2),
        scipy.optimize.Bounds([0, 0], [2, np.inf]),
    ],
)
def test_forms_of_bounds_and_sparse_matrices(bounds):
    reduced = reduce(scipy.sparse.csr_array([[0, 1.0]]), 1, bounds=bounds)
    assert log_volume(reduced) == pytest.approx(math.log(2), abs=1e-5)


@pytest.mark.parametrize(
    ("keywords", "name"),
    [
        ({}, "number of variables"),
        ({"bounds": (0, 1)}, "number of variables"),
        ({"A_ub": [[1]]}, "b_ub"),
        ({"A_ub": [1, 2], "b_ub": [1]}, "A_ub"),
        ({"A_ub": [[1, 2], [1]], "b_ub": [1, 1]}, "A_ub"),
        ({"A_ub": [[1, 2]], "b_ub": [1, 2]}, "b_ub"),
        ({"A_ub": [[np.nan]], "b_ub": [1]}, "A_ub"),
        ({"A_ub": [[np.inf]], "b_ub": [1]}, "A_ub"),
        ({"A_ub": [[1j]], "b_ub": [1]}, "A_ub"),
        ({"A_ub": [[1]], "b_ub": [np.nan]}, "b_ub"),
        ({"A_eq": [[1]], "b_eq": [np.inf]}, "b_eq"),
        ({"A_ub": [[1]], "b_ub": [1], "A_eq": [[1, 1]], "b_eq": [1]}, "A_eq"),
        ({"A_ub": [[1, 1, 1]], "b_ub": [1], "bounds": [(0, 1)] * 2}, "bounds"),
        ({"bounds": [(0, "x")]}, "bounds"),
        ({"bounds": [(0, 1, 2)]}, "bounds"),
        ({"bounds": [(0, 1), (0,)]}, "bounds"),
    ],
)
def test_bad_arguments_are_named(keywords, name):
    with pytest.raises(ValueError, match=name):
        reduce(**keywords)


def test_nan_is_no_bound_on_either_side():
    assert reduce(bounds=np.array([[np.nan, 1], [0, 1]])).status == Status.UNBOUNDED
    triangle = reduce([[-1, -1]], [1], bounds=np.array([np.nan, 0]))
    assert log_volume(triangle) == pytest.approx(math.log(0.5), abs=1e-5)


def test_tracers_are_refused():
    with pytest.raises(TypeError, match=r"bounds is traced.*Polytope\(A, b\)"):
        jax.jit(lambda x: reduce(bounds=[(0, x)]))(1.0)


@pytest.mark.parametrize(
    ("keywords", "truth"),
    [
        ({"bounds": [(1e8, 1e8 + 1)] * 3}, 1),
        ({"bounds": [(0, 1e-9)] * 3}, 1e-27),
        ({"bounds": [(1, 1 + 2**-30)] * 3}, 2**-90),
        ({"bounds": [(0, 1e12)] * 3}, 1e36),
        ({"bounds": [(0, 1e-9), (0, 1e12), (-5, -4)]}, 1e3),
        ({"bounds": [(0, 1e-25), (0, 1e25)]}, 1),
        ({"bounds": [(0, 2), (7, 7), (0, 3)]}, 6),
        (cut_box(4), 1e5),
        ({"A_ub": [[1e200, 1e200], [1e-200, 0]], "b_ub": [1e200, 1], "bounds": (0, None)}, 0.5),
        ({"A_ub": [[1, 1], [1e-300, 1]], "b_ub": [1, 1e300], "bounds": (0, None)}, 0.5),
        ({"A_ub": [[1, 1], [-1, 1e-17], [0, -1]], "b_ub": [1, 0, 0]}, 0.5),
        ({"A_ub": [[-1, 0], [0, -1], [1, 1e-20]], "b_ub": [0, 0, 1]}, 5e19),
        (birkhoff(3), 9 / 8),
        ({"A_eq": [[1e-30] * 3, [1e30] * 3], "b_eq": [1e-30, 1e30], "bounds": (0, 1)}, 0.75**0.5),
        ({"A_eq": [[1e-9, 1, 1e9]], "b_eq": [1], "bounds": (0, None)}, 5e8),
    ],
)
def test_volumes_survive_the_cast(keywords, truth):
    assert log_volume(reduce(**keywords)) == pytest.approx(math.log(truth), abs=1e-4)


@pytest.mark.parametrize(
    ("keywords", "status"),
    [
        ({"bounds": [(1, 0), (0, 1)]}, Status.EMPTY),
        ({"bounds": [(np.inf, None), (0, 1)]}, Status.EMPTY),
        ({"bounds": [(2e-12, 1e-12), (0, 1e12)]}, Status.EMPTY),
        ({"A_ub": [[0, 0]], "b_ub": [-1e-20]}, Status.EMPTY),
        ({"A_ub": [[1, 1]], "b_ub": [-1e-12], "bounds": (0, 1)}, Status.EMPTY),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 2 + 1e-9], "bounds": (0, 1)}, Status.EMPTY),
        ({"A_eq": [[0, 0]], "b_eq": [1], "bounds": (0, 1)}, Status.EMPTY),
        ({"A_eq": np.eye(2), "b_eq": [2, 0], "bounds": (0, 1)}, Status.EMPTY),
        ({"A_eq": np.eye(2), "b_eq": [1, 0], "bounds": (0, 1)}, Status.FLAT),
        ({"A_ub": [[1, 1]], "b_ub": [0], "bounds": (0, None)}, Status.FLAT),
        ({"A_ub": [[1, 1]], "b_ub": [0.3], "bounds": [(0.1, 1), (0.2, 1)]}, Status.FLAT),
        ({"A_ub": [[1, 0], [-1, 0]], "b_ub": [2, -2]}, Status.FLAT),
        ({"bounds": [(None, None)] * 2}, Status.UNBOUNDED),
        ({"bounds": [(0, 1), None]}, Status.UNBOUNDED),
        ({"bounds": [(0, 1e-9), (1e8, None)]}, Status.UNBOUNDED),
        ({"A_eq": [[1, -1]], "b_eq": [1], "bounds": (0, None)}, Status.UNBOUNDED),
        ({"bounds": [(1e15, 1e15 + 1)] * 2}, Status.PRECISION),
        ({"bounds": [(0, 1e60)] * 2}, Status.PRECISION),
        ({"bounds": [(0, 1e-60)] * 2}, Status.PRECISION),
    ],
)
def test_defects_are_named(keywords, status):
    reduced = reduce(**keywords)
    assert reduced.status == status
    assert min(reduced.A.shape) >= 1
    assert all(np.isfinite(cast(part)).all() for part in reduced[:4] if part is not None)


def test_float64_holds_what_float32_cannot():
    assert reduce(bounds=[(0, 1e60)] * 2, dtype=np.float64).status == Status.OK


def test_unbounded_sets_keep_their_points():
    slab = reduce([[1, 1], [-1, -1]], [1e8 + 1, -1e8])
    assert slab.status == Status.UNBOUNDED
    slab = slab._replace(A=cast(slab.A), b=cast(slab.b))
    inside = [contains(slab, np.array([1e8, y])) for y in (-0.1, 0.1, 0.9, 1.1)]
    assert inside == [False, True, True, False]
    ray = reduce(A_eq=[[1, -1]], b_eq=[1], bounds=(0, None))
    assert [contains(ray, np.array([y + 1, y])) for y in (-0.1, 0.1, 1e6)] == [False, True, True]


@given(seeds, dims, st.sampled_from([1, 1e3, 1e6]))
def test_volume_follows_affine_maps(seed, n, condition):
    A, b, log_det = disguise(*simplex_rows(n), seed, condition)
    reduced = reduce(A, b)
    assert log_volume(reduced) == pytest.approx(log_det - math.lgamma(n + 1), abs=3e-4)


@given(seeds, dims, st.sampled_from([Status.EMPTY, Status.FLAT, Status.UNBOUNDED]))
def test_defects_follow_affine_maps(seed, n, status):
    A, b = np.vstack([np.eye(n), -np.eye(n), np.ones(n)]), np.append(np.ones(2 * n), -n)
    if status == Status.UNBOUNDED:
        A, b = A[1:-1], b[1:-1]
    b[-1] -= 1e-5 * (status == Status.EMPTY)
    assert reduce(*disguise(A, b, seed)[:2]).status == status


@given(seeds, dims)
def test_equalities_give_the_euclidean_volume(seed, n):
    rng = np.random.default_rng(seed)
    rotation = skew(n + 2, 1, seed)
    A, b = simplex_rows(n)
    E = 10 ** rng.uniform(-9, 9, (4, 1)) * rng.normal(size=(4, 2)) @ rotation[n:]
    x = 10 * rng.normal(size=n + 2)
    A = np.vstack([A @ rotation[:n], E[0]])
    reduced = reduce(A, np.append(b, 0) + A @ x, E, E @ x)
    assert reduced.matrix.shape == (n + 2, n)
    assert not reduced.A[-1].any() and reduced.b[-1] == 1
    assert log_volume(reduced) == pytest.approx(-math.lgamma(n + 1), abs=1e-4)


@pytest.mark.parametrize("angle", [1e-6, 1e-9])
def test_a_sliver_is_neither_flat_nor_unbounded(angle):
    A = np.array([[0, -1], [-angle, 1], [1, 0]]) @ skew(2, 1)
    assert log_volume(reduce(A, [0, 0, 1])) == pytest.approx(math.log(angle / 2), abs=1e-3)


@pytest.mark.slow
def test_large_systems():
    assert reduce(**birkhoff(15)).matrix.shape == (225, 196)
    cube = reduce(bounds=[(0, 1)] * 1000)
    assert cube.status == Status.OK and cube.matrix is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keywords", "truth"), [({"bounds": [(1e8, 1e8 + 1)] * 3}, 1), (cut_box(10), 1e5)]
)
def test_estimates_of_badly_scaled_bodies(precision, keywords, truth):
    estimate = nsmc.volume(KEY, nsmc.Polytope.from_constraints(**keywords), rtol=0.02)
    assert_log(estimate, math.log(truth), 0.02)


def test_estimates_report_the_defect():
    body = nsmc.Polytope.from_constraints(bounds=[(1e15, 1e15 + 1)] * 3)
    failing(Status.PRECISION, nsmc.volume, KEY, body, rtol=0.02)
