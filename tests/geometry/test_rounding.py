"""The root search, the frame's algebra and the rounding of bodies, each by itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import skew

from nsmc_jax import Frame
from nsmc_jax._core.arrays import library_settings
from nsmc_jax._core.random import fixed_key
from nsmc_jax._geometry.roots import Bracket, first_exit, refine
from nsmc_jax._geometry.rounding.chords import round_by_chords
from nsmc_jax._geometry.segments import Segments
from nsmc_jax._methods.annealed.walks.axes import edge_rows
from nsmc_jax._status import UNBOUNDED


@pytest.fixture(autouse=True)
def settings():
    with library_settings():
        yield


@pytest.mark.parametrize("interpolate", [False, True])
def test_a_search_does_not_depend_on_the_others_in_its_batch(interpolate):
    search = jax.jit(jax.vmap(lambda r: first_exit(lambda t: (t / r) ** 3 - 1, interpolate)))
    radii = np.float32([1e-12, 0.9, 1, 37, 1e12, np.inf, 0])
    found = search(radii)
    np.testing.assert_allclose(found, radii, rtol=4e-7)
    for radius, together in zip(radii, found, strict=True):
        assert search(np.full_like(radii, radius))[0] == together


def test_an_empty_or_nan_bracket_takes_no_step():
    def search(end):
        return refine(lambda t: t - 1, Bracket(end, -end, end, end), True, False, 0)

    np.testing.assert_array_equal(jax.vmap(search)(jnp.array([2, np.nan])), [2, np.nan])


def test_inverse_and_determinant_with_their_derivatives():
    matrix = jnp.asarray(np.diag([1e-6, 1, 1e6, 1]) @ skew(4, 10), float)

    def ours(matrix):
        frame = Frame(jnp.zeros(4), matrix)
        return frame.inverse(), frame.log_det()

    def theirs(matrix):
        return jnp.linalg.inv(matrix), jnp.linalg.slogdet(matrix)[1]

    found, wanted = (jax.jvp(fn, (matrix,), (matrix[:, ::-1],)) for fn in (ours, theirs))
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-3, atol=1e-5)
    inverse, log_det = ours(jnp.ones((4, 4)))
    assert log_det == -np.inf
    assert not np.isfinite(inverse).all()


@jax.jit
def round_ellipsoid(inverse):
    def view(frame):
        def line(z):
            extent = 1 / jnp.linalg.norm(inverse @ frame.vector(z))
            return Segments.of(-extent, extent)

        return line

    return round_by_chords(fixed_key(), view, None, True, Frame(jnp.zeros(len(inverse))))


@pytest.mark.parametrize("n", [2, 6, 7])
def test_any_ellipsoid_becomes_a_ball_and_a_cylinder_is_unbounded(n):
    for inverse in (1e12 * skew(n, 10), skew(n, 1e4), np.diag(np.geomspace(1e-8, 1e8, n))):
        frame, flags = round_ellipsoid(inverse)
        assert flags == 0
        np.testing.assert_allclose(np.linalg.svd(inverse @ frame.matrix)[1], 1, atol=0.02)
    assert round_ellipsoid(np.diag(np.arange(n, dtype=float)))[1] == UNBOUNDED


def test_no_exchange_improves_the_chosen_edges():
    rows = np.random.default_rng(0).normal(size=(12, 4))
    order = np.asarray(jax.jit(edge_rows)(rows))
    assert sorted(order) == list(range(12))

    def squares(chosen):
        return np.sum((rows @ np.linalg.inv(rows[chosen])) ** 2)

    for i in order[4:]:
        for j in range(4):
            assert squares(np.r_[np.delete(order[:4], j), i]) > 0.998 * squares(order[:4])
