"""Annealed directions on bodies that defeat uniform ones."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, cube, failing, log_lp_ball, simplex, skew
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import nsmc_jax as nsmc
from nsmc_jax._methods.annealed.walks.columns import DenseColumns, SparseColumns

slow = pytest.mark.slow


@pytest.mark.slow
def test_hundred_dimensions_plain_and_skewed():
    body, truth, matrix = cube(100), 100 * math.log(2), skew(100, 1000)
    assert_log(nsmc.volume(KEY, body, rtol=0.02), truth, 0.02)
    skewed = nsmc.Polytope(np.asarray(body.A, float) @ np.linalg.inv(matrix), body.b)
    assert_log(nsmc.volume(KEY, skewed, rtol=0.05), truth + np.linalg.slogdet(matrix)[1], 0.05)


@pytest.mark.core
def test_many_facets():
    rows = np.random.default_rng(1).normal(size=(300, 50))
    body = nsmc.Polytope(rows / np.linalg.norm(rows, axis=1, keepdims=True), np.ones(300))
    assert_log(nsmc.volume(KEY, body, rtol=0.02), 30.671, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [False, True])
def test_order_polytope_of_five_chains(bounds):
    chain = np.eye(11, 10, -1) - np.eye(11, 10)
    A, b = np.kron(np.eye(5), chain), np.tile(np.eye(11)[10], 5)
    if bounds:
        A, b = np.vstack([A, cube(50).A]), np.r_[b, np.ones(50), np.zeros(50)]
    assert_log(nsmc.volume(KEY, nsmc.Polytope(A, b), rtol=0.05), -5 * math.lgamma(11), 0.05)


@slow
@pytest.mark.parametrize("n", [20, 50], ids=["Metropolis", "HMC"])
def test_a_star_with_long_spikes(n):
    body = nsmc.LevelSet(lambda x: jnp.sum(jnp.abs(x) ** 0.5) - 1, n)
    assert_log(nsmc.volume(KEY, body, rtol=0.05), log_lp_ball(n, 0.5), 0.05)


@slow
def test_simplex_as_membership_that_may_not_move_its_centre():
    body = nsmc.Membership(lambda x: (x >= 0).all() & (x.sum() <= 1), 30, center=np.full(30, 0.02))
    assert_log(nsmc.volume(KEY, body, rtol=0.05), -math.lgamma(31), 0.05)


@slow
def test_a_cube_in_a_thousand_dimensions():
    assert_log(nsmc.volume(KEY, cube(1000), rtol=0.1), 1000 * math.log(2), 0.1)


@slow
def test_birkhoff_15_by_its_equalities():
    sums = np.vstack([np.kron(np.eye(15), np.ones(15)), np.kron(np.ones(15), np.eye(15))])
    body = nsmc.Polytope.from_constraints(A_eq=sums, b_eq=np.ones(30), bounds=(0, None))
    assert body.dim == 196
    assert_log(nsmc.volume(KEY, body, rtol=0.1), math.log(5.5e-145), 0.1)


@pytest.mark.slow
def test_far_and_repeated_rows_keep_their_places_in_the_gradient():
    box, eye = cube(12), np.eye(12)
    A = np.vstack([3 * eye, box.A, np.ones(12), -eye])
    b = np.r_[np.full(12, 3.3), box.b, 1e4, np.full(12, 500)]

    def of(b):
        found = nsmc.volume(KEY, nsmc.Polytope(A, b), method=nsmc.Annealed(), num_samples=4096)
        return found.log_value, found

    gradient, found = jax.grad(of, has_aux=True)(jnp.asarray(b))
    assert_log(found, 12 * math.log(2), 0.02)
    np.testing.assert_allclose(gradient, np.r_[np.zeros(12), np.full(24, 0.5), np.zeros(13)], 0.25)


@slow
def test_an_interval_can_be_annealed():
    assert_log(nsmc.volume(KEY, simplex(1), method=nsmc.Annealed(), rtol=0.01), 0, 0.01)


@slow
def test_order_polytope_of_a_zigzag():
    steps = (np.eye(39, 40) - np.eye(39, 40, 1)) * (-1) ** np.arange(39)[:, None]
    body = nsmc.Polytope(np.vstack([steps, cube(40).A]), np.r_[np.zeros(39), np.ones(40), [0] * 40])
    # The share of permutations that alternate, from the pole of sec + tan; the rest is 3^-41.
    assert_log(nsmc.volume(KEY, body, rtol=0.01), math.log(2) + 41 * math.log(2 / math.pi), 0.01)


@jax.jit
def both_kinds_of_step(rates, weighted_rates, slack, t):
    def step(columns):
        axis = np.uint32(1)
        ends = columns.chord(axis, slack, jnp.full_like(t, -jnp.inf), jnp.full_like(t, 9))
        return *ends, columns.weighted_slack(axis, slack, t), columns.step(axis, slack, t)

    return step(DenseColumns(rates, weighted_rates)), step(SparseColumns.of(rates, weighted_rates))


@seed(0)
@settings(max_examples=30, deadline=None, database=None)
@given(st.integers(0, 2**32 - 1), st.floats(0, 1), st.booleans())
@pytest.mark.parametrize("m", [4, 16])
def test_sparse_steps_are_those_of_an_accelerator(m, number, filled, weighted):
    rng = np.random.default_rng(number)
    rates = rng.normal(size=(3, m)) * (rng.random((3, m)) < filled)
    slack = rng.random((m, 8)) * (rng.random((m, 8)) < 0.9)
    inputs = rates, rates * rng.random(m) * weighted, slack, rng.normal(size=8)
    for dense, sparse in zip(*both_kinds_of_step(*inputs), strict=True):
        np.testing.assert_allclose(sparse, dense, rtol=1e-5, atol=1e-5)


@slow
def test_dense_steps_over_many_rows_compile():
    found = nsmc.volume(KEY, cube(16), method=nsmc.Annealed(), num_samples=1024)
    assert_log(found, 16 * math.log(2), 0.05)


def test_too_short_a_schedule_says_that_it_did_not_mix():
    short = nsmc.Annealed(stages=10)
    runs = [
        failing(nsmc.Status.NOT_MIXED, nsmc.volume, key, simplex(100), method=short)
        for key in jax.random.split(KEY, 9)
    ]
    assert np.median([run.log_value for run in runs]) < -math.lgamma(101)


def test_an_easy_body_is_not_annealed():
    body = nsmc.Ellipsoid(np.zeros(200), skew(200, 10))
    plain = nsmc.volume(KEY, body, method=nsmc.Independent())
    assert nsmc.volume(KEY, body).num_samples == plain.num_samples > 4096


@slow
def test_the_choice_is_made_under_jit_vmap_and_grad():
    body = simplex(20)

    def of(size):
        estimate = nsmc.volume(KEY, body.replace(b=size * body.b), rtol=0.05)
        return estimate.log_value, estimate

    sizes = jnp.array([1.0, 3.0])
    gradient, batch = jax.jit(jax.vmap(jax.grad(of, has_aux=True)))(sizes)
    for i, size in enumerate(sizes):
        assert_log(
            jax.tree.map(lambda x, i=i: x[i], batch), 20 * math.log(size) - math.lgamma(21), 0.05
        )
    np.testing.assert_allclose(gradient, 20 / sizes, rtol=0.35)


@slow
def test_gradient_is_unbiased_and_its_error_falls_as_the_root_of_the_budget():
    body, truth = simplex(100), 100

    def errors(count):
        of = jax.grad(lambda b: nsmc.volume(KEY, body.replace(b=b), num_samples=count).log_value)
        return np.asarray(of(body.b)) / truth - 1

    small, large = errors(1024), errors(16384)
    assert_mean(large, 0, 0.01)
    assert 3 < small.std() / large.std() < 5.3
    assert large.std() < 1.2 * math.sqrt(len(body.b) / 16384)
