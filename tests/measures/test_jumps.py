"""A derivative that misses the contribution of a jump says so, and a complete one stays ok."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY
from jax.scipy.stats import norm

import nsmc_jax as nsmc

INTERVAL = nsmc.Box(0, 2)
RAYS = {"method": nsmc.Independent(), "num_samples": 4096}


def with_gradient(estimate_at):
    return jax.grad(lambda t: ((found := estimate_at(t)).value, found), has_aux=True)


def sector(angle):
    return nsmc.StarBody(lambda s, a: jnp.where(s[0] > jnp.cos(a), 2.0, 1.0), 2, args=(angle,))


MISSED = {
    "a threshold": lambda t: nsmc.integrate(KEY, lambda x: x[0] < t, INTERVAL, **RAYS),
    "stairs": lambda t: nsmc.integrate(KEY, lambda x: jnp.floor(3 * t * x[0]), INTERVAL, **RAYS),
    "a cut in a log": lambda t: nsmc.integrate(
        KEY, lambda x: jnp.where(x[0] < t, -x[0], -jnp.inf), INTERVAL, log=True, **RAYS
    ),
    "a growing disc": lambda t: nsmc.integrate(
        KEY, lambda x: jnp.where(x @ x < 0.25, 1.0, 2.0), nsmc.Ball(jnp.zeros(2), t), **RAYS
    ),
    "a sector": lambda t: nsmc.volume(KEY, sector(t), **RAYS),
}


@pytest.mark.parametrize("name", MISSED)
def test_a_jump_that_moves_past_the_samples_is_reported(name):
    with pytest.warns(nsmc.EstimateWarning, match="no_slope"):
        _, found = with_gradient(MISSED[name])(0.9)
    assert found.status == nsmc.Status.NO_SLOPE


def test_each_member_of_a_batch_is_judged_by_itself():
    def up_to(limit):
        box = nsmc.Box(jnp.zeros(1), limit[None])
        return nsmc.integrate(KEY, lambda x: jnp.where(x[0] < 1, 3.0, 2.0), box, **RAYS)

    gradients, found = jax.jit(jax.vmap(with_gradient(up_to)))(jnp.array([0.5, 3]))
    assert found.status.tolist() == [nsmc.Status.OK, nsmc.Status.NO_SLOPE]
    assert np.isclose(gradients[0], 3, rtol=1e-3)


def cut_peak(t):
    """Its mean is a hundred widths out, so a small relative change in it is a large one."""

    def log_density(x):
        return jnp.where(x[0] > 1, norm.logpdf(x[0], t, 0.01), -jnp.inf)

    return nsmc.integrate(KEY, log_density, nsmc.Box(0.9, 1.1), log=True, nodes=64, **RAYS)


WHOLE = {
    "a jump that stands still": (
        lambda t: nsmc.integrate(
            KEY, lambda x: jnp.where(x[0] < 0.5, jnp.exp(90 * (t - 1)), 0), INTERVAL, **RAYS
        ),
        45,
    ),
    "a kink that moves": (
        lambda t: nsmc.integrate(KEY, lambda x: jnp.where(x[0] < t, t - x[0], 0), INTERVAL, **RAYS),
        1,
    ),
    "a peak at a cut that stands still": (cut_peak, 100 / math.sqrt(2 * math.pi)),
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_derivative_that_lacks_nothing_is_ok(name):
    estimate_at, truth = WHOLE[name]
    gradient, found = with_gradient(estimate_at)(1.0)
    assert found.ok and np.isclose(gradient, truth, rtol=0.05)


@pytest.mark.slow
def test_parallel_lines_carry_a_body_across_a_jump():
    def ring(radius):
        body = nsmc.Difference(nsmc.Ball(jnp.zeros(2), radius), nsmc.Ball([0, 0], 0.25))
        return nsmc.integrate(KEY, lambda x: jnp.where(x @ x < 0.25, 1.0, 2.0), body)

    gradient, found = with_gradient(ring)(1.0)
    assert found.ok and np.isclose(gradient, 4 * math.pi, rtol=0.02)


@pytest.mark.slow
def test_a_stack_of_stars_is_searched():
    def union(angle):
        stars = jax.vmap(lambda x: nsmc.Affine(sector(angle + x), jnp.eye(2), jnp.full(2, 9 * x)))
        return nsmc.volume(KEY, nsmc.Union(stars(jnp.linspace(0, 1, 20)), batched=True))

    assert jax.jit(with_gradient(union))(1.0)[1].status == nsmc.Status.NO_SLOPE
