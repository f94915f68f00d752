"""Volumes with known values, and the options that control a run."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, cube, failing, log_ball, log_lp_ball, simplex, skew
from hypothesis import given
from hypothesis import strategies as st
from release_1.cases import Diamond
from scipy.spatial import ConvexHull, HalfspaceIntersection

import nsmc_jax as nsmc
from nsmc_jax import Status

PLAIN = nsmc.Independent()
CUBE = cube(3)


@pytest.mark.core
def test_rotated_ellipsoid_in_200_dimensions(precision):
    matrix = 0.03 * skew(200, 1000)
    estimate = nsmc.volume(KEY, nsmc.Ellipsoid(np.ones(200), matrix))
    assert_log(estimate, log_ball(200) + np.linalg.slogdet(matrix)[1], 0.01)
    assert estimate.value.dtype == precision


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_ball_in_1000_dimensions_by_membership(x64):
    with jax.enable_x64(x64):
        estimate = nsmc.volume(KEY, nsmc.Membership(lambda x: x @ x <= 1, 1000), num_samples=2048)
        assert_log(estimate, log_ball(1000), 0.002)
        assert str(estimate).split(" ")[0].endswith("e-886")


def test_level_set_finds_any_scale_and_shape():
    def ellipsoid(x, inverse):
        return jnp.sum((inverse @ x - 0.3) ** 2) - 1

    for scale in (1e-6, 1.0, 1e6):
        matrix = scale * skew(5, 300)
        body = nsmc.LevelSet(ellipsoid, 5, (np.linalg.inv(matrix),), geometry="convex")
        assert_log(nsmc.volume(KEY, body), log_ball(5) + np.linalg.slogdet(matrix)[1], 1e-3)


def test_membership_finds_any_scale_and_leaves_a_corner():
    def inside(x, side):
        return jnp.all(x >= 0) & (x.sum() <= side)

    for side in (1e-6, 1.0, 1e6):
        body = nsmc.Membership(inside, 4, (side,), np.full(4, side * 1e-4), "convex")
        assert_log(nsmc.volume(KEY, body, rtol=0.01), math.log(side**4 / 24), 0.01)


@pytest.mark.core
def test_lp_balls():
    for p in (0.5, 1, 3, np.inf):
        estimate = nsmc.volume(KEY, nsmc.LpBall(np.arange(4.0), 2.0, p), rtol=0.01)
        assert_log(estimate, log_lp_ball(4, p) + 4 * math.log(2), 0.01)


def test_star_body():
    body = nsmc.StarBody(lambda s, a: 1 + a * jnp.cos(5 * jnp.arctan2(s[1], s[0])), 2, (0.6,))
    assert_log(nsmc.volume(KEY, body), math.log(math.pi * (1 + 0.6**2 / 2)), 0.005)


def test_affine_images_nest_and_embed():
    first, second = skew(3, 10), np.random.default_rng(1).normal(size=(5, 3))
    body = nsmc.Affine(nsmc.Affine(CUBE, first, np.ones(3)), second, np.arange(5.0))
    total = second @ first
    assert (body.dim, body.ambient_dim) == (3, 5)
    assert_log(
        nsmc.volume(KEY, body), math.log(8) + np.linalg.slogdet(total.T @ total)[1] / 2, 0.01
    )
    centre = second @ np.ones(3) + np.arange(5.0)
    assert body.contains(np.stack([centre, centre + 0.01])).tolist() == [True, False]


def test_one_dimension():
    assert_log(nsmc.volume(KEY, nsmc.Box([2], [7])), math.log(5), 1e-5)


def padded(A, b, rows=16):
    """One shape for many polytopes, so that they share a compiled program."""
    spare = rows - len(b)
    return nsmc.Polytope(np.pad(np.asarray(A, float), ((0, spare), (0, 0))), np.r_[b, [1] * spare])


@given(st.integers(0, 10**6), st.floats(-5, 5), st.floats(0, 2.5))
def test_random_polytopes_match_qhull(seed, log_scale, log_condition):
    rng = np.random.default_rng(seed)
    A = np.vstack([CUBE.A, rng.normal(size=(10, 3))])
    b = rng.uniform(0.2, 2, 16)
    truth = math.log(
        ConvexHull(HalfspaceIntersection(np.c_[A, -b], np.zeros(3)).intersections).volume
    )
    matrix = 10**log_scale * skew(3, 10**log_condition, seed)
    rows = 10 ** rng.uniform(-8, 8, 16)
    body = nsmc.Polytope(
        A @ np.linalg.inv(matrix) * rows[:, None], (b + A @ rng.normal(size=3) * 5) * rows
    )
    assert_log(nsmc.volume(jax.random.key(seed), body), truth + np.linalg.slogdet(matrix)[1], 0.011)


@pytest.mark.parametrize(
    ("A", "b"),
    [
        ([[1, 0, 0]] * 10, [1] * 10),
        ([[1, 1, 1], [1, 2, 3]], [3, 1e30]),
        ([[0, 0, 0], [0, 0, 0]], [0, 5]),
        ([[1, 1, 0], [0, 0, 0]], [np.inf, np.inf]),
        ([[1e30, 0, 0], [0, 1e-30, 0]], [1e30, 1e-30]),
    ],
    ids=["repeated", "redundant", "zero", "infinite", "scaled"],
)
def test_idle_rows_change_nothing(A, b):
    assert_log(
        nsmc.volume(KEY, padded(np.vstack([CUBE.A, A]), np.r_[CUBE.b, b])), math.log(8), 0.01
    )


@pytest.mark.parametrize("sides", [(1, 1, 2e9), (1e-12, 1e-12, 1e-12), (1e-9, 1, 1e9)])
def test_boxes_of_extreme_sides(sides):
    assert_log(nsmc.volume(KEY, padded(CUBE.A, np.r_[sides, 0, 0, 0])), np.log(sides).sum(), 0.01)


def test_sizes_that_only_float64_holds():
    with jax.enable_x64(True):
        for sides in ([1e60] * 3, [1e-60] * 3):
            body = nsmc.Box(np.zeros(3), sides)
            assert_log(nsmc.volume(KEY, body), np.log(sides).sum(), 0.01)
        body = nsmc.Polytope.from_constraints(bounds=[(0, 1), (0, 1e-70), (0, 1e90)])
        assert_log(nsmc.volume(KEY, body), math.log(1e20), 0.01)


@pytest.mark.parametrize(
    "turn", [np.eye(3), skew(3, 1), skew(3, 30)], ids=["plain", "turned", "skew"]
)
@pytest.mark.parametrize(
    ("b", "status", "value"),
    [
        ([1, 1, 1, -2, 1, 1], Status.EMPTY, 0),
        ([1, 1, 1, -1.01, 1, 1], Status.EMPTY, 0),
        ([1, 1, -np.inf, 1, 1, 1], Status.EMPTY, 0),
        ([1, 1, 1, -1, 1, 1], Status.FLAT, 0),
        ([0, 1, 1, 0, 1, 1], Status.FLAT, 0),
        ([0, 0, 0, 0, 0, 0], Status.FLAT, 0),
        ([1, 1, np.inf, 1, 1, 1], Status.UNBOUNDED, np.inf),
        ([1, 1, np.inf, 1, 1, np.inf], Status.UNBOUNDED, np.inf),
        ([5, 1, np.inf, -4, 1, np.inf], Status.UNBOUNDED, np.inf),
        ([0, 0, 0, np.inf, np.inf, np.inf], Status.UNBOUNDED, np.inf),
        ([np.inf] * 6, Status.UNBOUNDED, np.inf),
        ([1, 1, np.nan, 1, 1, 1], Status.INVALID, np.nan),
    ],
)
def test_degenerate_polytopes_are_named(turn, b, status, value):
    estimate = failing(status, nsmc.volume, KEY, padded(CUBE.A @ turn, b))
    np.testing.assert_equal(float(estimate), value)


def test_data_that_float32_cannot_hold_is_flagged():
    for side in (1, 100):
        with pytest.warns(nsmc.EstimateWarning, match="precision"):
            far = nsmc.volume(KEY, padded(CUBE.A, np.r_[[1e8 + side] * 3, [-1e8] * 3]))
        assert not far.ok


def test_degenerate_balls_are_named():
    for radius, status in [
        (-1, Status.EMPTY),
        (0, Status.FLAT),
        (np.nan, Status.INVALID),
        (np.inf, Status.UNBOUNDED),
    ]:
        failing(status, nsmc.volume, KEY, nsmc.Ball(np.zeros(3), radius))
    failing(Status.FLAT, nsmc.volume, KEY, nsmc.Ellipsoid(np.zeros(3), np.ones((3, 3))))


def test_oracle_faults_are_named():
    def shape(x, inner, outer, axes):
        r = jnp.sqrt(jnp.sum((axes * x) ** 2))
        return jnp.minimum(r - inner, jnp.abs(r - outer) - 0.3)

    def run(status, inner, outer, axes=(1.0, 1.0, 1.0)):
        body = nsmc.LevelSet(shape, 3, (inner, outer, np.array(axes)))
        return failing(status, nsmc.volume, KEY, body).value

    assert np.isnan(run(Status.NOT_STAR, 1.0, 2.0))
    assert np.isnan(run(Status.BAD_CENTER, -1.0, 2.0))
    assert np.isnan(run(Status.INVALID, np.nan, 2.0))
    assert run(Status.UNBOUNDED, 1.0, 0.5, (0.0, 0.0, 0.0)) == np.inf
    assert run(Status.UNBOUNDED, 1.0, 0.5, (1.0, 1.0, 0.0)) == np.inf


def test_given_frames_inside_and_outside():
    for origin in ([0.5, 0.2, -0.3], [1.0, 1.0, 1.0], [3.0, 0.0, 0.0]):
        estimate = nsmc.volume(KEY, CUBE, method=PLAIN, frame=nsmc.Frame(origin), rtol=0.01)
        assert_log(estimate, math.log(8), 0.01)
    strip = CUBE.replace(b=CUBE.b.at[0].set(jnp.inf))
    failing(Status.UNBOUNDED, nsmc.volume, KEY, strip, method=PLAIN, frame=nsmc.Frame(np.zeros(3)))


def test_frames_fit_under_jit_and_vmap_with_the_origin_outside():
    shifts = jnp.array([[10.0, 0, 0], [-3, 50, 7]])
    fit = jax.jit(
        jax.vmap(lambda s: nsmc.fit_frame(KEY, nsmc.Polytope(CUBE.A, CUBE.b + CUBE.A @ s)))
    )
    np.testing.assert_allclose(fit(shifts).origin, shifts, atol=0.02)


def test_a_frame_of_an_empty_body_is_nan():
    with pytest.warns(nsmc.EstimateWarning, match="empty"):
        assert np.isnan(nsmc.fit_frame(KEY, CUBE.replace(b=-CUBE.b)).origin).all()


def test_a_star_body_keeps_its_origin():
    body = nsmc.LevelSet(lambda x: jnp.sum((x - 0.5) ** 2) - 1, 2, center=[0.1, 0.2])
    np.testing.assert_array_equal(nsmc.fit_frame(KEY, body).origin, body.center)


def test_budgets():
    """They are rounded to whole lattices, of up to 4,096 directions."""
    assert 200_000 <= nsmc.volume(KEY, CUBE, num_samples=200_000).num_samples < 204_096
    assert_log(nsmc.volume(KEY, CUBE, rtol=3e-4), math.log(8), 3e-4)
    capped = failing(Status.MAX_SAMPLES, nsmc.volume, KEY, CUBE, rtol=2e-5, num_samples=200_000)
    assert 200_000 - 512 < capped.num_samples <= 200_000
    failing(Status.PRECISION, nsmc.volume, KEY, CUBE, rtol=1e-9, num_samples=2**18)


@pytest.mark.core
def test_jit_and_vmap_agree_with_the_host_loop():
    keys = jax.random.split(KEY, 3)
    batch = jax.jit(jax.vmap(lambda key: nsmc.volume(key, CUBE, rtol=0.002)))(keys)
    single = [nsmc.volume(key, CUBE, rtol=0.002) for key in keys]
    np.testing.assert_allclose(batch.value, [x.value for x in single], rtol=1e-5)
    np.testing.assert_array_equal(batch.num_samples, [x.num_samples for x in single])
    assert "±" in str(batch)


def test_new_arrays_and_new_closures_compile_nothing():
    def run(scale):
        polytope = nsmc.Polytope(CUBE.A, scale * np.ones(6))
        radius = np.float32(scale) * np.ones(1, np.float32)
        level = nsmc.LevelSet(lambda x: (x @ x - radius**2)[0], 3)
        return float(nsmc.volume(KEY, polytope, rtol=0.002)), float(nsmc.volume(KEY, level))

    compiled = []

    def listen(event, seconds, **_):
        compiled.extend([event] * ("backend_compile" in event))

    run(1.0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        values = run(2.0)
        assert not compiled
        jax.jit(lambda x: x + 1)(1)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    np.testing.assert_allclose(values, [64, 32 * math.pi / 3], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "truth"),
    [
        (CUBE, math.log(8)),
        (simplex(10), -math.lgamma(11)),
        (cube(20), 20 * math.log(2)),
        (nsmc.LpBall(np.zeros(5), 1, 0.5), log_lp_ball(5, 0.5)),
    ],
)
def test_intervals_cover_and_stopping_adds_no_bias(body, truth):
    runs = [nsmc.volume(jax.random.key(i), body, method=PLAIN, rtol=0.04) for i in range(200)]
    assert all(run.ok for run in runs)
    assert (
        np.mean([low <= math.exp(truth) <= high for low, high in (r.interval() for r in runs)])
        >= 0.9
    )
    assert_mean([float(run) / math.exp(truth) for run in runs], 1, 0.003)


def test_uniform_directions_are_never_ok_on_the_50_simplex():
    body = simplex(50)
    for seed in range(50):
        failing(
            Status.HEAVY_TAIL,
            nsmc.volume,
            jax.random.key(seed),
            body,
            method=PLAIN,
            num_samples=100_000,
        )


def test_sobol_sets_lower_the_error_in_low_dimension():
    options = {"num_samples": 2**18}
    plain = nsmc.volume(KEY, CUBE, method=nsmc.Independent(sobol=False), **options)
    assert_log(plain, math.log(8), 0.002)
    assert nsmc.volume(KEY, CUBE, **options).rel_stderr < plain.rel_stderr


def test_progress_and_interruption(capsys, monkeypatch):
    from tqdm.auto import tqdm

    assert nsmc.volume(KEY, CUBE, progress=True).ok
    assert "directions" in capsys.readouterr().err

    def interrupt(self, count):
        raise KeyboardInterrupt

    monkeypatch.setattr(tqdm, "update", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        nsmc.volume(KEY, CUBE, num_samples=2**28, progress=True)
    partial = caught.value.estimate
    assert partial.status == Status.INTERRUPTED
    assert 0 < partial.num_samples < 2**28
    assert_log(nsmc.combine(partial, nsmc.volume(jax.random.key(1), CUBE)), math.log(8), 0.01)


def test_a_body_of_ones_own():
    value, gradient = jax.value_and_grad(lambda body: nsmc.volume(KEY, body).value)(Diamond(3.0))
    np.testing.assert_allclose([value, gradient.size], [18, 12], rtol=0.01)


@pytest.mark.parametrize(
    ("call", "error", "name"),
    [
        (lambda: nsmc.Polytope(np.eye(2), np.ones(3)), ValueError, "`b`"),
        (lambda: nsmc.Polytope(np.ones(3), np.ones(3)), ValueError, "`A`"),
        (lambda: nsmc.Ball(np.zeros(2), np.ones(2)), ValueError, "`radius`"),
        (lambda: nsmc.Ball(np.zeros(2) + 1j, 1), TypeError, "`center`"),
        (lambda: nsmc.Box("ab", [1, 2]), TypeError, "`lower`"),
        (lambda: nsmc.Ellipsoid(np.zeros(2), np.eye(3)), ValueError, "`matrix`"),
        (lambda: nsmc.Affine(CUBE, np.ones((2, 3))), ValueError, "`matrix`"),
        (lambda: nsmc.LevelSet(jnp.sum, 0), ValueError, "`dim`"),
        (lambda: nsmc.LevelSet(jnp.sum, 2, args=1.0), TypeError, "`args`"),
        (lambda: nsmc.LevelSet(jnp.sum, 2, geometry="round"), ValueError, "`geometry`"),
        (lambda: nsmc.LevelSet(jnp.sum, 2, geometry="general"), ValueError, "`bound`"),
        (lambda: nsmc.volume(KEY, nsmc.LevelSet(lambda x: x, 2)), ValueError, "scalar"),
        (lambda: nsmc.volume(KEY, nsmc.LevelSet(lambda x: x @ x < 1, 2)), TypeError, "Membership"),
        (lambda: nsmc.volume(KEY, nsmc.Membership(jnp.sum, 2)), TypeError, "LevelSet"),
        (
            lambda: nsmc.volume(KEY, nsmc.Membership(lambda x: all(x < 1), 2)),
            TypeError,
            "traceable",
        ),
        (lambda: nsmc.volume(0, CUBE), TypeError, "`key`"),
        (lambda: nsmc.volume(KEY, np.eye(2)), TypeError, "`body`"),
        (lambda: nsmc.volume(KEY, CUBE, rtol=-1), ValueError, "`rtol`"),
        (lambda: nsmc.volume(KEY, CUBE, num_samples=0), ValueError, "`num_samples`"),
        (lambda: nsmc.volume(KEY, CUBE, num_samples=2.5), TypeError, "`num_samples`"),
        (lambda: nsmc.volume(KEY, CUBE, method="annealed"), TypeError, "`method`"),
        (lambda: nsmc.volume(KEY, CUBE, frame=nsmc.Frame([0.0])), ValueError, "`frame`"),
        (lambda: nsmc.volume(KEY, CUBE, mesh=2), TypeError, "`mesh`"),
        (lambda: CUBE.contains([0.0]), ValueError, "`x`"),
    ],
)
def test_bad_arguments_are_named(call, error, name):
    with pytest.raises(error, match=name):
        call()


def test_a_flat_body_of_ones_own_is_not_unbounded():
    class Point(nsmc.Body):
        dim = 2

        def inside(self, x):
            return ~x.any()

        def segments(self, origin, direction):
            return nsmc.Segments.of(0 / (direction @ direction), 0.0)

    assert failing(Status.NO_HITS, nsmc.volume, KEY, Point(), num_samples=256).value == 0


class OwnCube(nsmc.Body):
    static = ("dim",)

    def __init__(self, dim):
        self.dim = dim

    def inside(self, x):
        return jnp.abs(x).max() <= 1

    def segments(self, origin, direction):
        ends = (jnp.array([[-1.0], [1.0]]) - origin[None]) / direction[None]
        return nsmc.Segments.of(ends.min(axis=0).max(), ends.max(axis=0).min())


def test_a_subclass_may_set_its_dimension():
    assert_log(nsmc.volume(KEY, OwnCube(3)), math.log(8), 0.01)


def test_mistakes_in_a_subclass_are_named():
    class Unlisted(OwnCube):
        static = ()

    class Bare(OwnCube):
        def segments(self, origin, direction):
            return -1.0, 1.0

    with pytest.raises(TypeError, match="`static` tuple"):
        nsmc.volume(KEY, Unlisted(3))
    with pytest.raises(TypeError, match=r"must return Segments\.of"):
        nsmc.volume(KEY, Bare(3))
