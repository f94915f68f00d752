"""Spectrahedra."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from checks import KEY, assert_log, assert_mean, failing, log_ball, skew
from hypothesis import given, settings
from hypothesis import strategies as st

import nsmc_jax as nsmc
from nsmc_jax import Spectrahedron, Status
from nsmc_jax._status import status_of

slow = pytest.mark.slow
cut = jax.jit(lambda body, o, d: jax.vmap(body.segments)(o, d))


def correlations(k):
    A = np.zeros((k * (k - 1) // 2, k, k))
    for matrix, (i, j) in zip(A, itertools.combinations(range(k), 2), strict=True):
        matrix[i, j] = matrix[j, i] = 1
    return np.eye(k), A


def log_correlations(k):
    """Each new row of the Cholesky factor is a point of a ball; this is Joe's product."""
    betas = (2 * math.lgamma((j + 1) / 2) - math.lgamma(j + 1) for j in range(1, k))
    return sum(j * (j * math.log(2) + beta) for j, beta in enumerate(betas, 1))


def ball(n):
    """[[1, xᵀ], [x, I]], whose eigenvalue 1 is repeated n - 1 times everywhere."""
    A = np.zeros((n, n + 1, n + 1))
    A[:, 0, 1:] = A[:, 1:, 0] = np.eye(n)
    return np.eye(n + 1), A


def inequalities(rows, b):
    """rows @ x <= b, on the diagonal."""
    return np.diag(np.array(b, float)), np.array([-np.diag(c) for c in np.array(rows, float).T])


def moved(A0, A, matrix, shift):
    """The matrices of shift + matrix · body."""
    A = np.einsum("ji,jab->iab", np.linalg.inv(matrix), A)
    return A0 - np.tensordot(shift, A, 1), A


def chord(matrix, rate):
    """By the unsymmetric eigenproblem, and a test between each two of its real eigenvalues."""
    roots = scipy.linalg.eigvals(matrix, -rate)
    roots = np.sort(roots[np.isfinite(roots) & (np.abs(roots.imag) < 1e-9)].real)
    for lo, hi in itertools.pairwise([-np.inf, *roots, np.inf]):
        t = (max(lo, min(hi, 0) - 1e3) + min(hi, max(lo, 0) + 1e3)) / 2
        if np.linalg.eigvalsh(matrix + t * rate)[0] > 1e-12:
            return lo, hi
    return 0, 0


@pytest.mark.parametrize("x64", [False, True])
@settings(max_examples=40)
@given(seed=st.integers(0, 2**32 - 1), cone=st.booleans())
def test_segments_from_any_origin(x64, seed, cone):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(3, 4, 4))
    A += A.swapaxes(1, 2)
    A[0] = A[0] @ A[0] if cone else A[0]
    center = 3 * rng.normal(size=3)
    A0, A = moved(4 * np.eye(4), A, np.eye(3), center)
    origins = center + rng.normal(size=(24, 3)) * np.geomspace(0.1, 10, 24)[:, None]
    directions = center + rng.normal(size=(24, 3)) - origins
    edge = chord(4 * np.eye(4), np.tensordot(directions[0], A, 1))
    origins[0] = center + min(edge, key=abs) * directions[0]
    with jax.enable_x64(x64):
        found = cut(Spectrahedron(A0, A), origins, directions)
    lines = zip(A0 + np.tensordot(origins, A, 1), np.tensordot(directions, A, 1), strict=True)
    truth = np.array([chord(*line) for line in lines])
    assert not found.flags.any()
    # The angle treats an end at infinity like any other.
    ends = np.arctan(np.hstack([found.lo, found.hi]))
    np.testing.assert_allclose(ends, np.arctan(truth), atol=1e-9 if x64 else 5e-4)


def test_lines_along_and_through_the_apex_of_a_cone():
    quadrant = Spectrahedron(*inequalities(-np.eye(2), [0, 0]))
    origins = np.array([[0, 0], [2, 2], [-1, -1], [1, 1], [1, -1], [0, 0], [1, 1], [np.nan, 0]])
    directions = np.array([[1, 1], [1, 1], [-1, -1], [1, 0], [1, 0], [1, -1], [1, -1], [1, 0.0]])
    found = cut(quadrant, origins, directions)
    np.testing.assert_allclose(found.lo[:, 0], [0, -2, -np.inf, -1, 0, 0, -1, 0], atol=1e-5)
    np.testing.assert_allclose(found.hi[:, 0], [np.inf, np.inf, -1, np.inf, 0, 0, 1, 0], atol=1e-5)
    assert status_of(found.flags).tolist() == 7 * [Status.OK] + [Status.INVALID]


SQUARE = np.vstack([np.eye(2), -np.eye(2)])
STRIP = [[1, 1], [-1, -1], [2, 2], [0, 0]]


def examine(matrices, disguised):
    """The status and the rounding error that preparing the body finds."""
    A0, A = matrices
    if disguised:
        mixer = skew(4, 3)
        A0, A = moved(mixer @ A0 @ mixer.T, mixer @ A @ mixer.T, skew(2, 3), np.array([1.0, -2]))
    pencil = Spectrahedron(A0, A)._shape().base
    return Status(int(status_of(pencil.flags))), pencil.noise


def padded(A0, A):
    return np.pad(A0, (0, 4 - len(A0))), np.pad(A, [(0, 0), *2 * [(0, 4 - len(A0))]])


@pytest.mark.parametrize(
    ("matrices", "status"),
    [
        (inequalities(SQUARE, [1, 1, 1, 1]), Status.OK),
        (inequalities(SQUARE, [101, 1, -100, 1]), Status.OK),
        (inequalities(SQUARE, [1e-3, 1, 0, 1]), Status.OK),
        (padded(*ball(2)), Status.OK),
        (inequalities(SQUARE, [1, 1, -2, 1]), Status.EMPTY),
        (inequalities(STRIP, [1, -2, 9, 1]), Status.EMPTY),
        (inequalities([[1, 0], [-1, 0], [0, 1], [0, 0]], [1, -2, 1, 1]), Status.EMPTY),
        (inequalities(np.zeros((4, 2)), [1, 1, 1, -1]), Status.EMPTY),
        (inequalities(SQUARE, [1, 1, -1, 1]), Status.FLAT),
        (inequalities(SQUARE, [0, 0, 0, 0]), Status.FLAT),
        (inequalities(STRIP, [3, -2, 9, 1]), Status.UNBOUNDED),
        (inequalities([[1, 0], [-1, 0], [0, 1], [0, 0]], [3, -2, 1, 1]), Status.UNBOUNDED),
        (inequalities([[1, 0], [0, 1], [1, 1], [1, 2]], [1, 1, -5, 1]), Status.UNBOUNDED),
        (inequalities(np.zeros((4, 2)), [0, 0, 0, 0]), Status.UNBOUNDED),
        (inequalities(SQUARE, [1, 1, np.nan, 1]), Status.INVALID),
    ],
)
@pytest.mark.parametrize("disguised", [False, True])
def test_defects_are_named(matrices, status, disguised, precision):
    assert examine(matrices, disguised)[0] == status


def test_borderline_bodies_are_never_taken_for_valid(precision):
    """Once disguised and rounded, a point may be empty, and a parabola a very long ellipse."""
    point = padded(np.diag([0.0, 1, 1]), ball(2)[1])
    parabola = padded(np.diag([1.0, 0]), [[[0, 1], [1, 0]], [[0, 0], [0, 1]]])
    assert examine(point, False)[0] == Status.FLAT
    assert examine(point, True)[0] in (Status.FLAT, Status.EMPTY)
    assert examine(parabola, False)[0] == Status.UNBOUNDED
    status, noise = examine(parabola, True)
    assert status == Status.UNBOUNDED or noise > 0.05


def test_volumes_and_statuses_under_jit_and_vmap():
    A0, A = correlations(3)
    matrix, mixer = skew(3, 100), skew(3, 10, seed=1)
    cases = [
        (A0, A),
        moved(mixer @ A0 @ mixer.T, mixer @ A @ mixer.T, matrix, np.array([300.0, -200, 100])),
        (A0, 2 * np.triu(A)),
        (-A0, A),
        (np.diag([1.0, 1, 0]), A),
        (A0, A * np.array([1, 1, 0])[:, None, None]),
        (A0 * np.nan, A),
    ]
    volume = jax.jit(jax.vmap(lambda A0, A: nsmc.volume(KEY, Spectrahedron(A0, A))))
    found = volume(*map(np.stack, zip(*cases, strict=True)))
    for i, factor in enumerate([1, abs(np.linalg.det(matrix)), 1]):
        estimate = jax.tree.map(lambda x, i=i: x[i], found)
        assert_log(estimate, math.log(factor * math.pi**2 / 2), 0.01)
    assert found.status[3:].tolist() == [
        Status.EMPTY,
        Status.FLAT,
        Status.UNBOUNDED,
        Status.INVALID,
    ]
    np.testing.assert_array_equal(found.value[3:], [0, 0, np.inf, np.nan])


@slow
def test_derivatives_of_a_chord_at_repeated_eigenvalues():
    """Two copies of a ball's matrix, so that the eigenvalue at each end is double."""
    A0, A = (np.kron(np.eye(2), x) for x in ball(2))

    def length(radius, origin, direction):
        found = Spectrahedron(radius * A0, A).segments(origin, direction)
        return (found.hi - 2 * found.lo)[0]

    def exact(radius, origin, direction):
        found = nsmc.Ball(jnp.zeros(2), radius).segments(origin, direction)
        return (found.hi - 2 * found.lo)[0]

    for origin in ([0.0, 0], [3, 1.0], [3, -9.0]):
        args = 1.5, jnp.array(origin), jnp.array([2, 0.5])
        have, want = (jax.jit(jax.grad(fn, (0, 1, 2)))(*args) for fn in (length, exact))
        np.testing.assert_allclose(np.hstack(have), np.hstack(want), atol=1e-4)


def test_contains():
    body = Spectrahedron(*correlations(3))
    points = [
        [0, 0, 0],
        [1, 1, 1],
        [0.9, 0.9, 0.9],
        [0.9, 0.9, -0.9],
        [1.001, 0, 0],
        [np.nan, 0, 0],
    ]
    assert body.contains(points).tolist() == [True, True, True, False, False, False]


def test_wrong_shapes():
    with pytest.raises(ValueError, match="`A0` must be square"):
        Spectrahedron(np.ones((2, 3)), np.ones((1, 2, 3)))
    with pytest.raises(ValueError, match="`A` must have shape"):
        Spectrahedron(np.eye(2), np.ones((1, 3, 3)))


@slow
@pytest.mark.parametrize("precision", ["float64"], indirect=True)
def test_gradient_of_the_volume(precision):
    """With diagonal d, the volume is d₀ d₁ d₂ π² / 2; it is inverse in the scale of each A[i]."""
    A0, A = correlations(3)

    def log_volume(p, key):
        body = Spectrahedron(p[None, :3] * A0, p[3:, None, None] * A)
        return nsmc.volume(key, body, num_samples=2**13).log_value

    p = jnp.array([1, 2, 0.5, 1, 3, 0.7])
    draws = jax.jit(jax.vmap(jax.grad(log_volume), (None, 0)))(p, jax.random.split(KEY, 16))
    assert_mean(draws, np.array([1, 1, 1, -1, -1, -1]) / np.asarray(p), 0.01)


@slow
def test_correlation_matrices_of_size_8():
    assert log_correlations(3) == pytest.approx(math.log(math.pi**2 / 2))
    estimate = nsmc.volume(KEY, Spectrahedron(*correlations(8)), rtol=0.03)
    assert_log(estimate, log_correlations(8), 0.03)


@slow
def test_a_frame_outside_the_body():
    body, options = Spectrahedron(*ball(2)), {"frame": nsmc.Frame([1.5, 0]), "rtol": 0.01}
    assert_log(nsmc.volume(KEY, body, **options), log_ball(2), 0.01)
    A0, A = ball(2)
    failing(Status.UNBOUNDED, nsmc.volume, KEY, Spectrahedron(A0, A[[0, 0]]), **options)
