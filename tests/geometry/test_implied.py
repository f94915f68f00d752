"""Equalities that inequalities force, and points that do not span their space."""

import math
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from checks import KEY, assert_log, assert_mean, skew
from hypothesis import given
from hypothesis import strategies as st
from test_constraints import birkhoff, log_volume, reduce, seeds, simplex_rows

import nsmc_jax as nsmc
from nsmc_jax._geometry.constraints import equalities
from nsmc_jax._status import Status

PINCH = {"A_ub": [[1, 1, 0, 0]], "b_ub": [0]}


def as_inequalities(A_eq, b_eq, bounds):
    """Each sum is at most its value, and their total is at least its own."""
    A, b = np.vstack([A_eq, -A_eq.sum(axis=0)]), np.append(b_eq, -b_eq.sum())
    return {"A_ub": A, "b_ub": b, "bounds": bounds}


@pytest.fixture(params=["proposed", "proved"])
def route(request, monkeypatch):
    """The answer must not depend on HiGHS's first proposal."""
    if request.param == "proved":
        monkeypatch.setattr(equalities, "_propose", lambda A, b, E, f: np.zeros(len(b)))


@pytest.mark.parametrize(
    ("keywords", "dim", "truth"),
    [
        ({"A_eq": [[1, 1, 0, 0]], "b_eq": [0], "bounds": (0, 1)}, 2, 1),
        ({**PINCH, "bounds": [(0, 1), (0, 1), (0, 1e-12), (0, 3)]}, 2, 3e-12),
        ({**PINCH, "bounds": [(0, 1), (0, 1), (1, 1 + 2**-32), (0, 3)]}, 2, 3 * 2**-32),
        ({**PINCH, "bounds": [(0, 1), (0, 1), (1e8, 1e8 + 1), (0, 1e12)]}, 2, 1e12),
        ({**PINCH, "b_ub": [0.3], "bounds": [(0.1, 1), (0.2, 1), (0, 2), (0, 3)]}, 2, 6),
        ({**PINCH, "b_ub": [1e-11], "bounds": (0, 1)}, 4, 5e-23),
        ({"A_ub": [[-1e-9, 1], [0, -1], [1, 0]] @ skew(2, 1), "b_ub": [0, 0, 1]}, 2, 5e-10),
        (as_inequalities(**birkhoff(3)), 4, 9 / 8),
    ],
)
def test_forced_rows_go_and_thin_ones_stay(route, keywords, dim, truth):
    reduced = reduce(**keywords, implied=True)
    assert reduced.A.shape[1] == dim
    assert log_volume(reduced) == pytest.approx(math.log(truth), abs=1e-3)


@pytest.mark.parametrize(
    ("keywords", "status"),
    [
        ({"A_ub": [[1, 1]], "b_ub": [0], "bounds": (0, None)}, Status.FLAT),
        ({**PINCH, "bounds": (0, None)}, Status.UNBOUNDED),
        ({**PINCH, "b_ub": [-1e-12], "bounds": (0, 1)}, Status.EMPTY),
        ({**PINCH, "bounds": [(0, 1), (0, 1), (2e-12, 1e-12), (0, 1)]}, Status.EMPTY),
        ({**PINCH, "bounds": [(0, 1), (0, 1), (1e15, 1e15 + 1), (0, 1)]}, Status.PRECISION),
    ],
)
def test_defects_remain(route, keywords, status):
    assert reduce(**keywords, implied=True).status == status


@given(seeds, st.integers(2, 4), st.integers(1, 4), st.sampled_from([0, 1, 1e4]))
def test_a_simplex_pinched_into_a_subspace(seed, n, extra, offset):
    rng = np.random.default_rng(seed)
    (A, b), (pinch, _) = simplex_rows(n), simplex_rows(extra)
    A = scipy.linalg.block_diag(A, pinch) @ skew(n + extra, 1, seed)
    b = np.append(b, np.zeros(extra + 1)) + A @ rng.normal(size=n + extra) * offset
    scales = 10 ** rng.uniform(-6, 6, len(b))
    A, b = scales[:, None] * A, scales * b
    assert reduce(A, b).status == Status.FLAT
    reduced = reduce(A, b, implied=True)
    assert reduced.matrix.shape == (n + extra, n)
    assert not reduced.A[n + 1 :].any()
    assert log_volume(reduced) == pytest.approx(-math.lgamma(n + 1), abs=1e-4)


def test_samples_fill_the_hull():
    mixture = as_inequalities(np.ones((1, 3)), np.ones(1), (0, None))
    body = nsmc.Polytope.from_constraints(**mixture, implied_equalities=True)
    assert_log(nsmc.volume(KEY, body, rtol=0.01), math.log(3**0.5 / 2), 0.01)
    points = np.asarray(nsmc.sample(KEY, body, 1000))
    np.testing.assert_allclose(points.sum(axis=1), 1, atol=1e-6)
    assert points.min() > -1e-6
    assert_mean(points**2, 1 / 6, 0.01)


def flux_model(name):
    cobra = pytest.importorskip("cobra")  # the test extra has it; late, since it takes seconds
    model = cobra.io.read_sbml_model(Path(cobra.__file__).parent / "data" / f"{name}.xml.gz")
    S, bounds = cobra.util.create_stoichiometric_matrix(model), [r.bounds for r in model.reactions]
    body = nsmc.Polytope.from_constraints(
        A_eq=S, b_eq=np.zeros(len(S)), bounds=bounds, implied_equalities=True
    )
    return body, S, np.array(bounds)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_textbook_flux_model():
    body = flux_model("textbook")[0]
    assert (body.dim, body.defect) == (24, Status.OK)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_samples_and_volume_of_the_textbook_flux_model():
    body, S, bounds = flux_model("textbook")
    points = np.asarray(nsmc.sample(KEY, body, 256), float)
    assert np.abs(points @ S.T).max() < 1e-3
    assert np.all((points > bounds[:, 0] - 1e-3) & (points < bounds[:, 1] + 1e-3))
    # The volume of volesti's 24-dimensional form of this model.
    assert_log(nsmc.volume(KEY, body, rtol=0.02), 71.891, 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_genome_scale_flux_model():
    body = flux_model("iJO1366")[0]
    assert (body.dim, body.defect) == (582, Status.OK)
