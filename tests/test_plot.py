"""The plots, judged by the numbers in what they draw."""

import itertools
import sys

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from checks import KEY, cube
from matplotlib.figure import Figure

import nsmc_jax as nsmc
from nsmc_jax._estimate import estimate_of
from nsmc_jax._status import flag


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def estimate(log_value, share, num_samples, status=nsmc.Status.OK):
    return estimate_of(
        jnp.array(log_value),
        jnp.array(1.0),
        log_noise=log_value + jnp.log(share),
        log_bias=jnp.array(-jnp.inf),
        ess=jnp.array(100.0),
        num_samples=jnp.array(num_samples),
        dof=jnp.array(1e6),
        flags=jnp.int32(flag(status != nsmc.Status.OK, status)),
    )


def area(vertices):
    x, y = np.transpose(vertices)
    return np.sum(x * np.roll(y, -1) - y * np.roll(x, -1)) / 2


def band(ax, count):
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return y[x == count].min(), y[x == count].max()


def legend(ax):
    return ax.get_legend_handles_labels()[1]


def test_convergence_band_survives_values_below_float32(ax):
    runs = [estimate(-125.0, 0.1, 100), estimate(-125.1, 0.1, 100)]
    assert nsmc.plot.convergence(itertools.accumulate(runs, nsmc.combine), ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [100, 200])
    np.testing.assert_allclose(band(ax, 100), np.exp(-125) * np.array([0.804, 1.196]), rtol=1e-3)


def test_convergence_crosses_what_is_not_ok(ax):
    runs = [estimate(1.0, 0.01, 1000), estimate(-2.0, 0.9, 10, nsmc.Status.HEAVY_TAIL)]
    nsmc.plot.convergence(runs, truth=1.0, log=True, ax=ax)
    assert legend(ax) == ["estimate", "exact", "heavy_tail"]
    np.testing.assert_array_equal(ax.lines[2].get_xydata(), [[10, -2]])
    np.testing.assert_allclose(band(ax, 1000), 1 + np.log([0.9804, 1.0196]), rtol=1e-4)
    assert np.isfinite(band(ax, 10)).all()


def test_extent_densities_of_the_square(ax):
    assert nsmc.plot.extents(KEY, cube(2), frame=nsmc.Frame([0, 0]), ax=ax) is ax
    for patch, exact in zip(ax.patches, [np.arccos(1 / 1.2) * 4 / np.pi, 0.44**0.5], strict=True):
        # The share with sec(angle) below 1.2, plain and weighted by its square.
        x, y = patch.get_xy().T
        assert abs(area(np.c_[np.minimum(x, 1.2), y])) == pytest.approx(exact, abs=0.015)


def test_weight_tail_of_the_square(ax):
    assert nsmc.plot.weight_tail(KEY, cube(2), frame=nsmc.Frame([0, 0]), ax=ax) is ax
    weights, shares = ax.lines[0].get_xydata()[::-1].T
    exact = 1 - np.arccos((1.2 * 4 / np.pi) ** -0.5) * 4 / np.pi
    assert np.interp(1.2, weights, shares) == pytest.approx(exact, abs=0.015)
    assert weights.max() == pytest.approx(np.pi / 2, rel=0.01)


def test_slice_of_a_ball_off_its_centre(ax):
    ball = nsmc.Ball([1, 2, 3], 1)
    assert nsmc.plot.section(ball, origin=[1.2, 2.6, 3], plane=(2, 0), rays=4, ax=ax) is ax
    np.testing.assert_allclose(np.hypot(*(ax.patches[0].get_xy() - [3, 1]).T), 0.8, rtol=1e-4)
    ends = ax.lines[0].get_xydata()[1::3]
    np.testing.assert_allclose(ends[[1, 3]], [[3, 1.8], [3, 0.2]], rtol=1e-4)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[0]")


def test_diagonal_slice_of_the_cube_is_a_hexagon(ax):
    nsmc.plot.section(cube(3), origin=np.zeros(3), plane=[[1, -1, 0], [0, 2, -2]], ax=ax)
    assert area(ax.patches[0].get_xy()) == pytest.approx(3 * 3**0.5, rel=1e-3)


def test_a_body_in_a_subspace_is_drawn_in_it(ax):
    triangle = nsmc.Polytope.from_constraints(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))
    nsmc.plot.section(triangle, ax=ax)
    assert area(ax.patches[0].get_xy()) == pytest.approx(3**0.5 / 2, rel=2e-3)
    with pytest.raises(ValueError, match="subspace"):
        nsmc.plot.section(triangle, plane=(0, 1), ax=ax)


def test_a_ring_keeps_its_hole(ax):
    ring = nsmc.LevelSet(lambda x: (x @ x - 1) * (x @ x - 4), 2, geometry="general", bound=3)
    nsmc.plot.section(ring, rays=8, ax=ax)
    loops = ax.collections[0].get_paths()[0].to_polygons()
    areas = sorted(abs(area(loop)) for loop in loops)
    np.testing.assert_allclose(areas, [np.pi, 4 * np.pi], rtol=0.005)
    radii = np.hypot(*ax.lines[0].get_xydata().T).reshape(8, 3)
    np.testing.assert_allclose(radii[:, :2], [[1, 2]] * 8, rtol=1e-4)


@pytest.mark.parametrize(
    ("body", "options", "message"),
    [
        (nsmc.Ball([0], 1), {}, "two dimensions"),
        (nsmc.Ball([0, 0, 0], 1), {"plane": (1, 1)}, "`plane`"),
        (nsmc.Ball([0, 0, 0], 1), {"plane": (0, 3)}, "`plane`"),
        (nsmc.Ball([0, 0, 0], 1), {"origin": [0, 0]}, "`origin`"),
        (nsmc.Ball([0, 0, 0], 1), {"origin": [0, 0, 2]}, "do not meet"),
        (nsmc.Ball([0, 0, 0], -1), {}, "empty"),
        (nsmc.Polytope([[1, 0]], [1]), {"origin": [0, 0]}, "unbounded"),
    ],
)
def test_what_cannot_be_drawn_is_named(ax, body, options, message):
    with pytest.raises(ValueError, match=message):
        nsmc.plot.section(body, ax=ax, **options)


def test_history_marks_an_early_stop(ax):
    with pytest.warns(RuntimeWarning):
        solution = nsmc.minimize(KEY, lambda key, x: jnp.log(x), 1.0, optax.sgd(0.5), steps=5)
    assert nsmc.plot.history(solution, optimum=-1, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.log([1, 0.5]), atol=1e-6)
    assert legend(ax) == ["loss", "optimum", "non-finite loss"]


def test_without_axes_a_figure_is_made():
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    first, second = (nsmc.plot.history(jnp.arange(3)) for _ in range(2))
    plt.close("all")
    assert first.figure is not second.figure


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        nsmc.plot.history([1.0, 0.5])


def pixels(ax):
    """The picture's coordinates of each pixel, and the value drawn there."""
    left, right, bottom, top = ax.images[0].get_extent()
    values = ax.images[0].get_array().filled(np.nan)
    shares = (np.arange(len(values)) + 0.5) / len(values)
    return *np.meshgrid(left + shares * (right - left), bottom + shares * (top - bottom)), values


def test_surface_shows_the_near_side_of_a_torus_shaded_by_its_normals(ax):
    torus = nsmc.LevelSet(
        lambda x: jnp.hypot(jnp.hypot(x[0], x[1]) - 2, x[2]) - 1, 3, geometry="general", bound=3.5
    )
    view = {"elevation": 90, "azimuth": -90, "resolution": 64}
    assert nsmc.plot.surface(torus, color=lambda x: x[2], ax=ax, **view) is ax
    x, y, heights = pixels(ax)
    off = np.hypot(x, y) - 2
    clear = np.abs(off) < 0.7
    assert np.isnan(heights[np.abs(off) > 1.001]).all() and x.max() > 3
    np.testing.assert_allclose(heights[clear], np.sqrt(1 - off[clear] ** 2), atol=1e-4)
    normals = np.dstack([x * off / (off + 2), y * off / (off + 2), -heights])[clear]
    light = 1 - ax.images[1].get_array()[clear, 3] / (1 - nsmc.plot._AMBIENT)
    np.testing.assert_allclose(light, normals @ nsmc.plot._LIGHT, atol=0.1)


def test_surface_finds_the_nearest_of_more_pieces_than_a_line_has_slots(ax):
    balls = [nsmc.Ball([0, 0, 3 * height], 1) for height in (2, 0, 5, 7, 1, 6, 3, 4)]
    view = {"elevation": 90, "resolution": 16}
    nsmc.plot.surface(nsmc.Union(*balls, max_segments=1), color=lambda x: x[2], ax=ax, **view)
    x, y, heights = pixels(ax)
    clear = np.hypot(x, y) < 0.95
    np.testing.assert_allclose(heights[clear], 21 + np.sqrt(1 - (x**2 + y**2)[clear]), atol=1e-2)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (nsmc.Ball([0, 0], 1), "three dimensions"),
        (nsmc.Box([0, 0, 0], [1, 1, np.inf]), "unbounded"),
        (nsmc.Box([0, 0, 0], [1, 1, -1]), "empty"),
    ],
)
def test_surface_refuses_what_it_cannot_draw(ax, body, message):
    with pytest.raises(ValueError, match=message):
        nsmc.plot.surface(body, resolution=32, ax=ax)
