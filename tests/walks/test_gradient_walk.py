"""The parts of annealed HMC. `test_functions.py` tests the estimates that it gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nsmc_jax._core.arrays import library_settings
from nsmc_jax._core.means import weighted_mean
from nsmc_jax._methods.annealed.surrogates.base import Tempering
from nsmc_jax._methods.annealed.walks.hamiltonian import Leapfrog
from nsmc_jax._methods.annealed.walks.path import Knot, Path, Transport
from nsmc_jax._methods.ranges import RangeMap

LOWER, UPPER = np.array([-1, 2, -np.inf, -np.inf]), np.array([3, np.inf, 5, np.inf])


@pytest.fixture(autouse=True)
def as_in_an_estimator():
    with library_settings():
        yield


@pytest.mark.parametrize("row", range(4), ids=["two bounds", "lower", "upper", "none"])
def test_a_range_map_has_the_derivative_and_the_inverse_that_it_claims(row):
    @jax.jit
    def mapped(u):
        onto = RangeMap.of(LOWER[row, None], UPPER[row, None], jnp.array([2.5]), jnp.array([0.7]))
        x, derivative = jax.jvp(onto, (u[None],), (jnp.ones_like(u)[None],))
        return x[0], derivative[0], onto.log_jacobians(u[None])[0], onto.inverse(x)[0]

    u = np.linspace(-3, 3, 401, dtype=np.float32)
    x, derivative, log_jacobian, back = map(np.asarray, mapped(u))
    assert np.all((x > LOWER[row]) & (x < UPPER[row]))
    np.testing.assert_allclose(np.log(np.abs(derivative)), log_jacobian, atol=1e-5)
    np.testing.assert_allclose(back, u, atol=1e-4)


def test_a_path_interpolates_its_tempering_but_not_its_integrator():
    def knot(length, power):
        leapfrog = Leapfrog(1 + power, 1.0, jnp.ones(2))
        return Knot(length, Tempering(power, 0.0), None, leapfrog)

    @jax.jit
    def along(progress):
        path = Path.starting_at(knot(0.0, 0.0), 8)
        path = path.ending_in(knot(1.0, 0.5), 1).ending_in(knot(4.0, 1.0), 2)
        return jax.vmap(path.at)(progress)

    found = along(jnp.array([0, 0.125, 0.625, 1, 1.001]))
    np.testing.assert_array_equal(found.tempering.power, [0, 0.25, 0.75, 1, 1])
    np.testing.assert_array_equal(found.leapfrog.step_size, [1.5, 1.5, 2, 2, 2])


def test_the_preconditioner_of_a_normal_sample_is_exact():
    root = np.array([[2, 0, 0], [1.9, 0.1, 0], [0, 1, 0.5]])
    y = root @ np.random.default_rng(0).normal(size=(3, 64))
    fit = jax.jit(Leapfrog.for_normal(3, True).fitted)
    matrix = np.asarray(fit(y, -np.linalg.solve(root @ root.T, y)).preconditioner)
    np.testing.assert_allclose(matrix @ matrix.T, root @ root.T, atol=0.02)
    np.testing.assert_array_equal(fit(0 * y, 0 * y).preconditioner, np.eye(3))


@pytest.mark.parametrize("dim", [1, 3])
def test_a_transport_follows_a_normal_that_shifts_and_shrinks(dim):
    y, mean, width = np.random.default_rng(0).normal(size=(dim, 4096)), 0.1, 0.9
    increments = np.sum(y**2 - ((y - mean) / width) ** 2, axis=0) / 2
    forces = np.stack([-y, (mean - y) / width**2])
    still, leapfrog = Transport(np.zeros(dim), np.zeros(dim)), Leapfrog.for_normal(dim, False)
    found, left = jax.jit(Transport.following)(
        still, y, increments, np.exp(increments / 2), forces, leapfrog
    )
    np.testing.assert_allclose(found.shift, mean, atol=0.01)
    np.testing.assert_allclose(np.exp(found.log_scale), width, atol=0.01)
    assert left < 0.2 * increments.std()


def test_a_value_without_weight_may_be_nan():
    assert weighted_mean(jnp.array([1, np.nan, 4]), jnp.array([2, 0, 1])) == 2
