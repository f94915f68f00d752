"""With FMA instructions, plain `jit` gives 0 or NaN for up to a fifth of these derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY

import nsmc_jax as nsmc
from nsmc_jax._core.outlining import outlined


@pytest.mark.core
@pytest.mark.parametrize("count", [7, 5000])
@pytest.mark.parametrize("extremum", [lambda x: x.max(), lambda x: jnp.minimum(x[0], x[1])])
def test_the_derivative_of_an_extremum_finds_its_operand(extremum, count):
    def slopes(origin, distances, directions):
        points = origin[None] + distances[:, None] * directions
        return jax.vmap(jax.value_and_grad(lambda x: extremum(jnp.abs(x))))(points)

    draw = np.random.default_rng(0).random
    _, found = jax.jit(outlined(slopes))(draw(2), draw(count), draw((count, 2)))
    np.testing.assert_array_equal(found.sum(axis=1), 1)


@pytest.mark.core
def test_the_perimeter_of_a_level_that_is_a_maximum_has_its_gradient():
    def perimeter(half):
        return nsmc.surface_area(KEY, nsmc.LevelSet(lambda x: jnp.abs(x - 0.1).max() - half, 2))

    slope = jax.jit(jax.grad(lambda half: perimeter(half).value))(1.0)
    assert np.isclose(slope, 8, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
def test_such_a_level_on_several_devices(kind):
    mesh = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType[kind],))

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
