"""JAX clamps an index that is out of range, which would silently measure another body."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nsmc_jax as nsmc
from nsmc_jax._core.closures import Traced

KEY = jax.random.key(0)
READS = [
    lambda x, i: x[i],
    lambda x, i: x[np.array([0, i])].sum(),
    lambda x, i: x[jnp.array([0, i])].sum(),
    lambda x, i: jnp.outer(x, x)[:, i].sum(),
    lambda x, i: jnp.outer(x, x)[np.array([0, 0]), np.array([0, i])].sum(),
    lambda x, i: jax.jit(lambda y: y[i])(x),
    lambda x, i: jax.jit(lambda y, j: y[j])(x, i),
]


@pytest.mark.core
@pytest.mark.parametrize("read", READS)
@given(dim=st.integers(1, 4), index=st.integers(-6, 6))
def test_exactly_the_indices_that_numpy_refuses_are_refused(read, dim, index):
    if -dim <= index < dim:
        assert Traced("fn", read, (index,), dim).output.shape == ()
    else:
        with pytest.raises(IndexError, match=f"`fn` reads beyond an axis of length {dim}"):
            Traced("fn", read, (index,), dim)


@pytest.mark.parametrize(
    "call",
    [
        lambda: nsmc.volume(KEY, nsmc.LevelSet(lambda x: x[0] ** 2 + x[2] ** 2 - 1, 2)),
        lambda: nsmc.volume(KEY, nsmc.Membership(lambda x: x[0] ** 2 + x[2] ** 2 < 1, 2)),
        lambda: nsmc.volume(KEY, nsmc.StarBody(lambda s: 2 + s[2], 2)),
        lambda: nsmc.integrate(KEY, lambda x: x[2] ** 2, nsmc.Box([-1, -1], [1, 1])),
    ],
)
def test_every_kind_of_function_is_checked(call):
    for run in (call, jax.jit(call)):
        with pytest.raises(IndexError, match=r"shape \(2,\)"):
            run()


def test_clipping_on_purpose_and_indices_that_vary_are_allowed():
    table = jnp.arange(3.0)

    def fn(x):
        clipped = x.at[np.array([5])].get(mode="clip")[0]
        return clipped + x.at[5].get(mode="fill", fill_value=0.5) + table[x[0].astype(int)]

    assert Traced("fn", fn, (), 2)(jnp.array([7.0, 10.0])) == 12.5
