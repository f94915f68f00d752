"""What a user's function may be: callbacks, rules of its own, one mode of derivative, or none."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, failing
from jax.experimental.ode import odeint

import nsmc_jax as nsmc
from nsmc_jax._core.closures import Traced


def on_host(fn, dtype, **options):
    return lambda x: jax.pure_callback(fn, jax.ShapeDtypeStruct((), dtype), x, **options)


def with_derivative(factor, kind):
    """The identity, but for its derivative."""
    if kind == "jvp":
        identity = jax.custom_jvp(lambda r: r)
        identity.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))
    else:
        identity = jax.custom_vjp(lambda r: r)
        identity.defvjp(lambda r: (r, None), lambda _, change: (factor * change,))
    return identity


def program(fn):
    return Traced("fn", fn, (), 2).program


def area(level, r, **options):
    return nsmc.volume(KEY, nsmc.LevelSet(level, 2, (r,)), num_samples=512, **options).value


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
@pytest.mark.parametrize("wrap", [float, np.float32, jnp.float32], ids=["float", "numpy", "jax"])
@pytest.mark.parametrize("nest", [lambda f: f, jax.jit, jax.checkpoint])
def test_programs_with_other_rules_differ(kind, wrap, nest):
    def make(factor):
        identity = with_derivative(wrap(factor), kind)
        return program(nest(lambda x: identity(x @ x)))

    assert make(1) == make(1)
    assert make(1) != make(3)


def test_programs_with_other_callbacks_or_constants_differ():
    first, second = (lambda x, r=r: np.float32(r) for r in (1, 2))
    assert program(on_host(first, np.float32)) == program(on_host(first, np.float32))
    assert program(on_host(first, np.float32)) != program(on_host(second, np.float32))
    inner = [jax.jit(lambda x, a=a: x @ np.full(2, a, np.float32)) for a in (1.0, 2.0)]
    found = [Traced("fn", fn, (), 2) for fn in inner]
    assert [float(jax.jit(lambda f: f(jnp.ones(2)))(fn)) for fn in found] == [2, 4]


def test_each_callback_gets_its_own_volume():
    for r in (1.0, 2.0):
        level = on_host(
            lambda x, r=r: np.sum(np.square(x), -1) - r * r, np.float32, vmap_method="broadcast_all"
        )
        found = nsmc.volume(KEY, nsmc.LevelSet(level, 2), num_samples=256)
        assert_log(found, math.log(math.pi * r * r), 0.01)


def test_a_callback_need_not_say_how_it_is_batched():
    level = Traced("fn", on_host(lambda x: np.asarray(x).sum(), np.float32), (), 2)
    np.testing.assert_array_equal(jax.vmap(level)(jnp.ones((3, 2))), [2, 2, 2])


def test_each_rule_gets_its_own_derivative():
    for factor in (1.0, 3.0):
        identity = with_derivative(factor, "vjp")
        derivative = jax.grad(area, 1)(lambda x, r, f=identity: x @ x - f(r) ** 2, 1.0)
        assert derivative == pytest.approx(2 * math.pi * factor, rel=1e-3)


def test_new_arrays_reuse_a_program_that_has_rules():
    @jax.jit
    @chex.assert_max_traces(1)
    def evaluate(fn):
        return fn(jnp.ones(2))

    chex.clear_trace_counter()
    for scale in (1.0, 2.0):
        weights = jnp.full(2, scale)
        assert evaluate(Traced("fn", lambda x, w=weights: jax.nn.relu(w @ x), (), 2)) == 2 * scale


def halved_twice(x, r):
    """Only forward derivatives go through a while loop."""
    state = jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] / 2), (0, x @ x / r))
    return state[1] - 1


def test_a_level_with_only_forward_derivatives():
    np.testing.assert_allclose(
        jax.value_and_grad(area, 1)(halved_twice, 2.0), [8 * math.pi, 4 * math.pi], 1e-3
    )


@pytest.mark.slow
def test_a_level_with_only_reverse_derivatives():
    def level(x, rate):
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return jnp.sum(odeint(lambda y, t: -rate * y, x, jnp.array([0.0, 1.0]))[-1] ** 2) - 1

    with jax.numpy_dtype_promotion("standard"):
        found = jax.jvp(lambda rate: area(level, rate), (1.0,), (1.0,))
    np.testing.assert_allclose(found, math.pi * math.e**2 * np.array([1, 2]), rtol=2e-3)


AWKWARD = {
    "overflows": lambda f: jnp.expm1(1e9 * jnp.maximum(f, 0)) + jnp.minimum(f, 0),
    "saturates": lambda f: jnp.minimum(f, 1e-12),
    "is flat inside": lambda f: jnp.maximum(f, 0) - 1e-30,
    "is flat on the boundary": lambda f: f**3,
    "jumps": lambda f: jnp.where(f <= 0, -1.0, 1.0),
}


def awkward(x, inputs):
    return jax.lax.switch(inputs[0], list(AWKWARD.values()), x @ x - inputs[1] ** 2)


@pytest.mark.parametrize("way", AWKWARD)
def test_an_awkward_level_gives_the_right_derivative_or_a_status(way):
    def disc(r):
        body = nsmc.LevelSet(awkward, 2, ((np.array(list(AWKWARD).index(way)), r),))
        found = nsmc.volume(KEY, body, num_samples=512)
        return found.value, found

    if way == "jumps":
        found = failing(nsmc.Status.NO_SLOPE, lambda: jax.grad(disc, has_aux=True)(1.5)[1])
    else:
        derivative, found = jax.grad(disc, has_aux=True)(1.5)
        assert derivative == pytest.approx(3 * math.pi, rel=0.02)
    assert found.value == pytest.approx(2.25 * math.pi, rel=0.02)
