"""Outlining changes how a program is compiled, and nothing that it computes."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import program_size

from nsmc_jax._core import outlining, rewrites
from nsmc_jax._core.outlining import outlined

pytestmark = pytest.mark.skipif(not rewrites.NEEDED, reason="only jaxlib 0.10.2 is outlined for")


def numbers(*shape, seed=0):
    return np.random.default_rng(seed).uniform(0.1, 0.9, shape).astype(np.float32)


def assert_same(fn, *args):
    found, wanted = jax.jit(outlined(fn))(*args), jax.jit(fn)(*args)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-5), found, wanted)


def padded(fn):
    """With enough plain work around it to make a kernel on each side."""
    return lambda *args: jnp.sin(fn(*(jnp.exp(-x * x) / 2 for x in args)) / 7) * 2 + 1


def test_a_loop_of_plain_operations_is_one_kernel():
    def fn(x):
        def step(_, x):
            return jnp.tanh(x @ x.T @ x / x.sum()) + x.max(axis=0, keepdims=True)

        return jax.lax.fori_loop(0, 3, step, x)

    assert_same(fn, x := numbers(4, 1100))
    assert program_size(outlined(fn), x).kernels == 1 < program_size(fn, x).kernels


def test_every_elementwise_operation_that_is_listed_compiles_in_a_kernel(precision):
    """XLA's own is the reference, for each on arrays that are long enough for its library."""
    x = numbers(2, 5000).astype(precision)

    def works(fn, *args):
        try:
            return jax.eval_shape(fn, *args).shape == args[0].shape
        except (TypeError, ValueError, AttributeError, IndexError):
            return False

    calls = [(getattr(jax.lax, name, None), n) for name in sorted(outlining._PLAIN) for n in (1, 2)]
    calls = [(fn, n) for fn, n in calls if fn and works(fn, *x[:n, :2])]
    assert len(calls) > 45

    def every(x):
        return [fn(*x[:n]) for fn, n in calls]

    assert_same(every, x)
    assert program_size(outlined(every), x).kernels == 1


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jnp.sort(x, axis=1),
        lambda x: x.at[jnp.array([0, 0, 2])].add(1),
        lambda x: jnp.linalg.solve(x @ x.T + jnp.eye(len(x)), x),
        lambda x: jnp.fft.fft(x).real,
        lambda x: jnp.cumsum(x, axis=1) / 1000,
        lambda x: jnp.sin(x.astype(jnp.bfloat16)).astype(x.dtype),
        lambda x: jnp.convolve(x[0], x[1, :5]),
        lambda x: jax.pure_callback(np.sqrt, x, x),
    ],
    ids=["sort", "scatter", "solve", "complex", "cumsum", "bfloat16", "convolve", "callback"],
)
def test_what_no_kernel_can_hold_stays_between_them(fn):
    assert_same(
        lambda x: jax.lax.fori_loop(0, 1, lambda _, y: y + padded(fn)(y).mean(), x),
        numbers(3, 2000),
    )


@pytest.mark.parametrize("shape", [(4095,), (4096,), (2**17 + 1,), (3, 50_000), (50_000, 20)])
def test_reductions_on_both_sides_of_the_library_s_size(shape):
    def fn(x):
        axis = int(np.argmin(shape))
        # XLA turns a reduction of two equal operands into an ordinary one.
        pair = jax.lax.reduce((x, x), (0.0, 0.0), lambda a, b: (a[0] + b[0], a[1] + b[1]), (axis,))
        return x.mean(axis) + x.max(axis) * x.min(axis) + pair[0] / pair[1]

    assert_same(padded(fn), numbers(*shape))


@hypothesis.given(
    st.sampled_from(["ij,jk->ik", "bij,kjb->bki", "i,j->ji", "ijk,kj->i", "i,i->", "ib,ib->b"]),
    st.lists(st.sampled_from([0, 1, 3, 7, 40]), min_size=4, max_size=4),
)
def test_matrix_products_of_any_form(formula, sizes):
    size = dict(zip("bijk", sizes, strict=True))
    a, b = (
        numbers(*map(size.get, x), seed=i) for i, x in enumerate(formula.split("->")[0].split(","))
    )
    assert_same(padded(lambda a, b: jnp.einsum(formula, a, b) / 100), a, b)


def test_arguments_that_are_constant_empty_or_simplified_away():
    """Each would make XLA abort the process."""
    table = numbers(5000)

    def fn(x, empty, unused):
        def step(_, x):
            x = jnp.concatenate([jnp.sort(x), empty])
            return jnp.where(True, jnp.cos(x * table + 1) / 2, unused)

        return jax.lax.fori_loop(0, 2, step, x)

    assert_same(fn, numbers(5000, seed=1), numbers(0), numbers(5000, seed=2))


def test_a_reduction_that_proves_to_be_dead():
    """Its reducer is a `jit`, which XLA cannot erase and crashes on."""

    def fn(x):
        length = jax.lax.reduce(x, 0.0, jnp.hypot, (0,))
        return (length > 1).astype(np.int32) * 0 + jnp.argmax(x)

    assert jax.jit(outlined(fn))(numbers(5)) == numbers(5).argmax()


def test_effects_keep_their_order():
    seen = []

    def fn(x):
        jax.experimental.io_callback(
            lambda _: seen.append("first"), None, padded(jnp.sort)(x), ordered=True
        )
        late = padded(jnp.sort)(x)
        jax.experimental.io_callback(lambda _: seen.append("second"), None, x, ordered=True)
        y = jax.experimental.io_callback(lambda x: seen.append("third") or x, x, x, ordered=True)
        return padded(jnp.sort)(y) + late

    jax.jit(outlined(fn))(numbers(8))
    jax.effects_barrier()
    assert seen == ["first", "second", "third"]


def test_a_result_that_is_not_used_is_not_compiled():
    def both(x):
        return padded(jnp.cos)(x), jax.lax.fori_loop(0, 9, lambda _, x: jnp.tan(x), x)

    assert program_size(outlined(both), numbers(8)).loops == 1
    assert program_size(lambda x: outlined(both)(x)[0], numbers(8)).loops == 0


def test_arrays_that_are_sharded_get_no_kernels():
    """Their sum needs communication, which a kernel cannot do."""
    mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
    x = jax.device_put(numbers(8, 3), jax.NamedSharding(mesh, jax.P("rows")))
    assert_same(padded(jnp.sum), x)


def test_under_vmap():
    fn, x = padded(lambda x, y: x @ y), numbers(5, 3, 3)
    found = jax.vmap(outlined(fn), (0, None))(x, x[0])
    np.testing.assert_allclose(found, jax.vmap(fn, (0, None))(x, x[0]), 1e-5)


def test_a_loop_that_is_split_still_updates_a_large_array_in_place():
    def fn(x):
        def step(i, x):
            return jax.lax.dynamic_update_index_in_dim(x, padded(jnp.sort)(x[i - 1]), i, 0)

        return jax.lax.fori_loop(0, 64, step, x)

    x = numbers(64, 8192)
    compiled = jax.jit(outlined(fn), donate_argnums=0).lower(x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < x.nbytes / 2
    np.testing.assert_allclose(compiled(jnp.array(x)), jax.jit(fn)(x), 1e-5)
