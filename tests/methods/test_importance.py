"""Peaks in bodies that are no boxes. Cases share compiled programs through their arrays."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, failing, simplex
from jax.scipy.stats.norm import logpdf
from scipy import special

import nsmc_jax as nsmc
from nsmc_jax import Status

slow = pytest.mark.slow


def linear(x, rates):
    return -rates @ x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "apex", "rates"),
    [
        ([[1, 0], [-1, 1]], [0, 0], [1, 1]),
        ([[1, 2], [-3, 1]], [0, 0], [300, 0.01]),
        ([[1, 0.01], [-1, 0.01]], [-50, -700], [0.2, 0.1]),
    ],
    ids=["wedge", "unlike rates", "narrow and far"],
)
def test_mass_in_the_apex_of_a_cone(rows, apex, rates):
    """The integrand falls at these rates from the cone's faces, and rises for ever beyond them."""
    rows, rates = np.array(rows, float), np.array(rates, float)
    cone = nsmc.Polytope(-rows, -rows @ apex)
    found = nsmc.integrate(KEY, linear, cone, (rates @ rows,), log=True, rtol=0.003)
    assert_log(found, -rates @ rows @ apex - math.log(np.linalg.det(rows) * rates.prod()), 0.003)


@slow
def test_a_cone_that_the_integrand_rises_along_is_unbounded():
    cone = nsmc.Polytope([[-1, 0], [1, -1]], [0, 0])
    failing(Status.UNBOUNDED, nsmc.integrate, KEY, linear, cone, (np.zeros(2),), log=True, rtol=0.1)


def gradients(integral, *params, keys=12):
    gradient = jax.jit(jax.grad(lambda params, key: integral(key, *params).value))
    return [np.hstack(gradient(params, key)) for key in jax.random.split(KEY, keys)]


@slow
def test_derivatives_in_the_faces_of_a_wedge_and_in_the_integrand():
    def integral(key, tilt, offsets, rate):
        wedge = nsmc.Polytope(jnp.array([[-1, 0], [tilt, -1]]), offsets)
        return nsmc.integrate(key, lambda x: jnp.exp(-rate * x.sum()), wedge)

    assert_mean(gradients(integral, 1.0, jnp.zeros(2), 1.0), [-0.25, 1, 0.5, -1], 0.015)


@slow
def test_derivatives_in_a_hole_that_the_mass_presses_against():
    def integral(key, radius, scale):
        ring = nsmc.Difference(nsmc.Ball([0, 0], 3), nsmc.Ball(jnp.zeros(2), radius))
        body = nsmc.Affine(ring, scale * jnp.eye(2), jnp.zeros(2))
        return nsmc.integrate(key, lambda x: 300 * (1 - x @ x), body, log=True)

    assert_mean(gradients(integral, 1.0, 1.0, keys=24), [-2 * math.pi] * 2, 0.08)


@slow
def test_mass_against_a_sphere():
    n, rate, rtol = 3, 5000, 0.004
    ball, way = nsmc.Ball(np.zeros(n), 1), np.full(n, n**-0.5)
    found = nsmc.integrate(KEY, lambda x: rate * (way @ x - 1), ball, log=True, rtol=rtol)
    truth = (2 * math.pi / rate) ** (n / 2) * special.ive(n / 2, rate)
    assert_log(found, math.log(truth), rtol)


@slow
def test_a_posterior_on_a_simplex_with_counts_of_zero():
    counts = np.array([30.0, 2, 0, 11, 0])

    def log_likelihood(x):
        return counts @ jnp.log(jnp.append(x, 1 - x.sum()))

    found = nsmc.integrate(KEY, log_likelihood, simplex(4), log=True, rtol=0.005)
    assert_log(found, special.gammaln(counts + 1).sum() - special.gammaln(48), 0.005)


@slow
def test_a_peak_that_two_members_of_a_union_share():
    union = nsmc.Union(nsmc.Ball([0, 0, 0], 1), nsmc.Ball([1.5, 0, 0], 1))
    centre = jnp.array([0.99, 0.1, 0])
    found = nsmc.integrate(KEY, lambda x: logpdf(x, centre, 0.01).sum(), union, log=True)
    assert_log(found, 0, 0.01)


def singular(x, power):
    return (1 - x @ x) ** power


@pytest.mark.parametrize(("power", "rtol"), [(-0.3, 0.002), (-0.5, 0.01)])
def test_a_singularity_all_over_a_sphere(power, rtol):
    options = {"rtol": rtol, "method": nsmc.Independent()}
    found = nsmc.integrate(KEY, singular, nsmc.Ball([0, 0, 0], 1), (power,), **options)
    assert_log(found, math.log(2 * math.pi * special.beta(1.5, 1 + power)), rtol)


def test_a_singularity_whose_mass_is_nearer_the_sphere_than_floats_resolve():
    ball, options = nsmc.Ball([0, 0, 0], 1), {"rtol": 0.01, "method": nsmc.Independent()}
    failing(Status.PRECISION, nsmc.integrate, KEY, singular, ball, (-0.9,), **options)
