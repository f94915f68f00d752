"""Levels that branch on the point, or take the norm of a zero vector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, failing

import nsmc_jax as nsmc

slow = pytest.mark.slow


def area_gradient(level, x, **options):
    def area(x):
        return (found := nsmc.volume(KEY, nsmc.LevelSet(level, 2, (x,), **options))).value, found

    return jax.grad(area, has_aux=True)(jnp.array(x))


def by_cond(x, radii):
    """Two half discs, or nearly. The branch that is not taken has a NaN gradient."""
    sides = [lambda sign=sign: jnp.sqrt(sign * x[0]) ** 4 for sign in (1, -1)]
    square = jax.lax.cond(x[0] > 0, lambda: sides[0]() / radii[0] ** 2, lambda: sides[1]())
    return square + (x[1] / radii[1]) ** 2 - 1


def by_switch_in_a_loop(x, radii):
    def add(total, term):
        coordinate, radius, other = term
        branches = [lambda: (coordinate / other) ** 2, lambda: (coordinate / radius) ** 2]
        return total + jax.lax.switch(jnp.int32(coordinate > 0), branches), None

    return jax.lax.scan(add, -1.0, (x, radii, radii.at[0].set(1)))[0]


@pytest.mark.parametrize("level", [by_cond, pytest.param(by_switch_in_a_loop, marks=slow)])
def test_a_branch_on_the_point(level):
    gradient, found = area_gradient(level, [2.0, 3.0])
    assert found.ok
    np.testing.assert_allclose(gradient, [1.5 * np.pi, 1.5 * np.pi], rtol=2e-3)


NORMS = {
    "norm": jnp.linalg.norm,
    "power": lambda v: (v @ v) ** 0.5,
    "in a loop": lambda v: jax.lax.map(lambda row: jnp.sqrt(row @ row), v[None])[0],
}


def frame(norm):
    def level(x, p):
        excess = jnp.abs(x) - p[:2]
        distance = norm(jnp.maximum(excess, 0)) + jnp.minimum(excess.max(), 0)
        return jnp.maximum(distance, -distance - p[2])

    return level


@pytest.mark.parametrize("name", [x if x == "norm" else pytest.param(x, marks=slow) for x in NORMS])
def test_the_usual_distance_to_a_box_has_a_gradient_inside(name):
    gradient, found = area_gradient(frame(NORMS[name]), [1, 2, 0.5], geometry="general", bound=3)
    assert found.ok
    np.testing.assert_allclose(gradient, [2, 2, 8], atol=0.15)


def test_a_nan_in_the_levels_own_gradient_is_named():
    def level(x, radius):
        return x @ x - radius + jnp.where(x[0] > 9, jnp.sqrt(x[0] - 9 * radius), 0)

    found = failing(nsmc.Status.NO_SLOPE, lambda: area_gradient(level, 1.0)[1])
    assert "jnp.where" in nsmc.Status(int(found.status)).message
