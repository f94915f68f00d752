"""Gradients where walls, gaps, fillets or faces are far smaller than the body."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import details
from catalogue.details import box_distance, solid
from catalogue.problem import measure
from checks import KEY, assert_covers, assert_mean

import nsmc_jax as nsmc

slow = pytest.mark.slow


def assert_unbiased(case, keys=6, max_stderr=0.02, bias=0.01):
    """The bounds are relative to the true gradient's norm, and to its largest component."""
    step, params = case.transformed("jit"), jnp.asarray(case.params, float)
    results, draws = zip(*(step(key, params) for key in jax.random.split(KEY, keys)), strict=True)
    assert not any(result.status for result in results)
    assert_mean(draws, case.gradient, max_stderr * np.linalg.norm(case.gradient), bias)


@slow
def test_a_fillet_is_no_corner():
    """The perimeter grows by 2π with the fillets' radius. Around corners it would grow by 8."""

    def body(p):
        return nsmc.LevelSet(lambda x: box_distance(x, p[:2]) - p[2], 2, geometry="convex")

    case = measure(nsmc.surface_area, body, [1, 2, 1e-3], lambda p: p @ [4, 4, 2 * np.pi])
    assert_unbiased(case.with_options(num_samples=2**14), keys=48, max_stderr=0.003, bias=0.002)


def slotted_box():
    """In the floor and the width of a slot that is narrower than a walk's usual step."""

    def body(p):
        cutter = nsmc.Box(jnp.array([0, -2, p[0]]), jnp.array([p[1], 2, 2]))
        return nsmc.Difference(nsmc.Box([-1] * 3, [1] * 3), cutter)

    return measure(nsmc.surface_area, body, [0, 0.005], lambda p: 24 + (1 - p[0]) * (4 - 2 * p[1]))


def cut_ball():
    """One term of its level is far steeper than the other."""
    body = solid(lambda x, p: jnp.maximum(1000 * (x @ x - p[0] ** 2), x[2] - p[1]), 2)
    return measure(nsmc.surface_area, body, [1, 0.3], lambda p: np.pi * p.sum() * (3 * p[0] - p[1]))


def capped_ball():
    """A cap of a ball has a coat that is a thousandth of its radius thick."""

    def level(x, coat):
        radius = jnp.linalg.norm(x)
        return jnp.minimum(radius - 1, jnp.maximum(radius - 1 - coat, -x[2]))

    return measure(
        nsmc.surface_area, solid(level, 2), 1e-3, lambda t: np.pi * (1 + 3 * (1 + t) ** 2)
    )


CASES = {
    "pipe": details.pipe,
    "far cavity": details.far_cavity,
    "fine fillets": lambda: details.rounded_box(fillet=1e-3),
    "coin": details.coin,
    "cut mesh": lambda: details.cut_mesh().with_options(num_samples=2**15),
    "slot": slotted_box,
    "steep term": cut_ball,
    "thin coat": capped_ball,
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_has_no_bias(name):
    assert_unbiased(CASES[name]())


@slow
def test_a_sheet_cut_by_a_box():
    """The truth is from marching cubes and the coarea formula, which agree to 1%."""

    def area(thickness, key):
        def level(x):
            angles = 2 * np.pi * x
            return jnp.abs(jnp.sin(angles) @ jnp.cos(jnp.roll(angles, -1))) - thickness

        sheet = nsmc.LevelSet(level, 3, center=[0.5] * 3, geometry="general", bound=1.2)
        return nsmc.surface_area(key, nsmc.Intersection(sheet, nsmc.Box([0] * 3, [1] * 3))).value

    gradient = jax.jit(jax.grad(area))
    assert_mean([gradient(0.3, key) for key in jax.random.split(KEY, 6)], 2.58, 0.05, 0.01)


@slow
def test_the_intervals_of_a_foil_cover():
    """About half of its lattices have more crossings than they can hold."""
    body = solid(lambda x, t: jnp.abs(jnp.linalg.norm(x) - 2) - t, 2.5)(0.02)
    runs = jax.jit(jax.vmap(lambda key: nsmc.volume(key, body)))(jax.random.split(KEY, 200))
    truth = 4 / 3 * np.pi * (2.02**3 - 1.98**3)
    assert_covers(runs, truth, 0.012)
    assert_mean(runs.value, truth, 1e-3 * truth)
