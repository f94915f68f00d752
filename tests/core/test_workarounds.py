"""Each workaround, and beside it a test in plain JAX that fails once it can be deleted."""

from importlib.metadata import requires
from platform import machine

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY

import nsmc_jax as nsmc
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._core.workarounds import fenced, guarded
from nsmc_jax._geometry.roots import Bracket, refine

on_x86 = pytest.mark.skipif(
    jax.default_backend() != "cpu" or machine() != "x86_64",
    reason="the fault was only reproduced on an x86 CPU",
)


@pytest.mark.core
@pytest.mark.parametrize("count", [7, 5000])
@pytest.mark.parametrize("extremum", [jnp.max, lambda x: jnp.minimum(x[0], x[1])])
def test_the_derivative_of_an_extremum_finds_its_operand(extremum, count):
    """Which of these plain `jit` gets wrong depends on the processor and the version."""

    def gradients(origin, distances, directions):
        points = origin[None] + distances[:, None] * directions
        return jax.vmap(jax.value_and_grad(lambda x: extremum(jnp.abs(x))))(points)

    draw = np.random.default_rng(0).random
    inputs = draw(2), draw(count), draw((count, 2))
    np.testing.assert_array_equal(jax.jit(guarded(gradients))(*inputs)[1].sum(axis=1), 1)


@pytest.mark.core
@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_the_operand_of_a_maximum_is_stored_on_every_device(platform):
    def gradient(x):
        return jax.lax.map(jax.grad(lambda x: jnp.max(2 * x + 1)), x)

    exported = jax.export.export(jax.jit(guarded(gradient)), platforms=[platform])(jnp.ones((2, 3)))
    assert "optimization_barrier" in exported.mlir_module()


def test_jax_still_finds_the_operand_of_a_maximum_by_a_test_of_equality():
    assert " eq " in str(jax.make_jaxpr(jax.grad(jnp.max))(jnp.ones(3)))


@pytest.mark.core
@pytest.mark.parametrize("level", [0, 1, 3])
def test_a_search_keeps_its_root_however_the_level_is_compiled(level):
    def crossing(rate, lo, hi):
        def height(t):
            return 3 - (4 + t * rate)

        return refine(height, Bracket(lo, height(lo), hi, height(hi)), True, False, 1e-7)

    rates = np.cos(np.linspace(1.7, 3.1, 512))
    lo = -1 / rates - 0.07 * np.linspace(0.01, 0.99, 512)
    options = {"xla_backend_optimization_level": level}
    with library_settings():
        found = jax.jit(jax.vmap(crossing), compiler_options=options)(rates, lo, lo + 0.07)
    np.testing.assert_allclose(found, -1 / rates, atol=1e-5)


def wrong_sums(wrap):
    rng = np.random.default_rng(0)
    points, shared = jnp.asarray(rng.normal(size=(40_000, 3))), jnp.asarray(rng.normal(size=3))

    def nested(points, shared):
        sums = jax.jit(jax.vmap(lambda x: x[0] + jnp.sum(shared * x)))
        return jax.lax.cond(shared @ shared > 0, sums, lambda x: x[:, 0], points)

    found = jax.jit(wrap(nested))(points, shared)
    return np.sum(np.abs(found - points[:, 0] - points @ shared) > 1e-4)


@pytest.mark.core
@pytest.mark.parametrize("wrap", [fenced, guarded])
def test_sums_that_one_jaxlib_fuses_wrongly(wrap, precision):
    assert wrong_sums(wrap) == 0


@on_x86
def test_a_supported_jaxlib_still_needs_the_guard_for_sums():
    assert "jaxlib>=0.10.2" in requires("nsmc_jax")
    assert (wrong_sums(lambda fn: fn) > 0) == (jax.lib.__version__ == "0.10.2")


@pytest.mark.parametrize("default", ["cpu", "gpu"])
def test_many_points_of_a_weighted_level_set_under_jit(default, monkeypatch):
    """The guard must not depend on the default back end, for the arrays may be on another."""
    monkeypatch.setattr(jax, "default_backend", lambda: default)
    points, weights = np.random.default_rng(0).normal(size=(40_000, 3)), np.array([1.0, 2, 3])
    body = nsmc.LevelSet(lambda x: jnp.sum(weights * x**2) - 4, 3)
    levels = points**2 @ weights - 4
    wrong = jax.jit(body.contains)(points) != (levels <= 0)
    assert not np.any(wrong & (np.abs(levels) > 1e-4))


def test_shard_map_still_refuses_a_loop_that_starts_from_a_constant():
    def total(x):
        return jax.lax.fori_loop(0, 2, lambda _, found: found + x, jnp.zeros(1))

    mesh = jax.sharding.Mesh(jax.devices()[:1], ("x",))
    with pytest.raises(TypeError, match="carry"):
        jax.jit(jax.shard_map(total, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x")))(
            jnp.ones(1)
        )


@pytest.mark.core
def test_the_perimeter_of_a_level_that_is_a_maximum_has_its_gradient():
    def perimeter(half):
        return nsmc.surface_area(KEY, nsmc.LevelSet(lambda x: jnp.abs(x - 0.1).max() - half, 2))

    slope = jax.jit(jax.grad(lambda half: perimeter(half).value))(1.0)
    assert np.isclose(slope, 8, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_such_a_level_on_several_devices(kind, cpus):
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType[kind],), devices=cpus)

    def slope(half, **options):
        def area(half):
            square = nsmc.LevelSet(lambda x: jnp.abs(x / half).max() - 1, 2)
            return nsmc.volume(KEY, square, num_samples=1024, **options).value

        return jax.grad(area)(half)

    halves = jnp.arange(1.0, 5)
    each = jax.shard_map(jax.vmap(slope), mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    spread = jax.device_put(halves, jax.NamedSharding(mesh, jax.P("x")))
    np.testing.assert_allclose(jax.jit(each)(spread), 8 * halves, rtol=0.02)
    assert np.isclose(jax.jit(lambda half: slope(half, mesh=mesh))(1.0), 8, rtol=0.02)
