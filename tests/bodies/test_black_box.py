"""Plain Python as a body or an integrand: right answers from few calls, and honest failures."""

import math
import os
import pickle
import signal
import threading
import time

import chex
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY, assert_log, assert_mean, assert_value, failing, log_ball, log_lp_ball, skew

import nsmc_jax as nsmc
from nsmc_jax._core.black_box import Called
from nsmc_jax._core.random import hashed
from nsmc_jax._geometry.roots import randomised_exit


class Simulator:
    """One object whose behaviour the tests change, so that they share their programs."""

    def reset(self, fn):
        self.fn, self.points, self.threads = fn, [], set()

    def level(self, x, *args):
        self.points.append(tuple(x))
        self.threads.add(threading.get_ident())
        return self.fn(x, *args)

    def inside(self, x, *args):
        return self.level(x, *args) <= 0


SIM = Simulator()
BALL = nsmc.Ball(np.zeros(3), 1)


def body(kind, fn, n=3, **options):
    SIM.reset(fn)
    return kind(nsmc.black_box(SIM.level if kind is nsmc.LevelSet else SIM.inside), n, **options)


def integral(fn, region=BALL, **options):
    SIM.reset(fn)
    return nsmc.integrate(KEY, nsmc.black_box(SIM.level), region, **options)


def ball(x, radius=1.0):
    return math.hypot(*x) - radius


def lp_ball(p, matrix, offset):
    log_volume = log_lp_ball(len(matrix), p) - np.linalg.slogdet(matrix)[1]
    return lambda x: (np.abs(matrix @ x - offset) ** p).sum() - 1, log_volume


SMOOTH = {
    "l4 ball": lp_ball(4, np.eye(3), 0),
    "off-centre ellipsoid": lp_ball(2, skew(3, 5), np.array([0.5, 0.4, -0.3])),
    "small needle": lp_ball(3, 100 * skew(3, 300), 0.2),
}
KINDS = pytest.mark.parametrize("kind", [nsmc.Membership, nsmc.LevelSet])


@KINDS
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_body_takes_few_calls_all_on_the_callers_thread(kind, name):
    level, truth = SMOOTH[name]
    assert_log(nsmc.volume(KEY, body(kind, level), rtol=0.02), truth, 0.02)
    assert len(SIM.points) < 20_000
    assert np.isfinite(SIM.points).all()
    assert len(set(SIM.points)) > 0.99 * len(SIM.points)
    assert SIM.threads == {threading.get_ident()}


@hypothesis.settings(max_examples=5)
@hypothesis.given(st.floats(1.5, 6), st.floats(1, 50), st.floats(-8, 8), st.floats(0, 0.3))
def test_any_skewed_ball_at_any_scale(p, condition, log_scale, offset):
    level, truth = lp_ball(p, skew(3, condition) * math.exp(log_scale), offset)
    assert_log(nsmc.volume(KEY, body(nsmc.Membership, level), rtol=0.02), truth, 0.02)


@pytest.mark.parametrize("n", [2, 30])
def test_a_randomised_search_has_no_bias(n):
    radii = jnp.array([0.013, 1.0, 1.4, 77.7])

    def search(direction, radius):
        return randomised_exit(lambda t: jnp.where(t <= radius, -1.0, 1.0), n, hashed(direction))

    directions = jax.random.normal(KEY, (2**16, n))
    found = jax.jit(jax.vmap(jax.vmap(search, (None, 0)), (0, None)))(directions, radii)
    assert_mean((np.asarray(found, float) / np.asarray(radii)) ** n, np.ones(4), 6e-5)


def test_a_tiny_or_huge_level_keeps_its_sign():
    for factor in (1e-200, 1e200):
        found = nsmc.volume(KEY, body(nsmc.LevelSet, lambda x, f=factor: f * ball(x)))
        assert_log(found, log_ball(3), 1e-3)


def test_a_bad_body_still_gets_its_status():
    def shell(x):
        return min(ball(x), abs(ball(x, 2.5)) - 0.4)

    failing(nsmc.Status.NOT_STAR, nsmc.volume, KEY, body(nsmc.Membership, shell))
    failing(nsmc.Status.BAD_CENTER, nsmc.volume, KEY, body(nsmc.Membership, lambda x: ball(x - 2)))
    failing(nsmc.Status.UNBOUNDED, nsmc.volume, KEY, body(nsmc.Membership, lambda x: x[0] - 1))
    failing(nsmc.Status.UNBOUNDED, nsmc.volume, KEY, body(nsmc.Membership, lambda x: ball(x[:2])))
    failing(nsmc.Status.INVALID, nsmc.volume, KEY, body(nsmc.LevelSet, lambda x: math.nan))


@pytest.mark.parametrize("after", [0, 1000, 5000])
def test_the_users_exception_reaches_them_and_nothing_is_logged(after, capfd, caplog):
    error = KeyError("mesh did not converge")

    def raising(x):
        if len(SIM.points) > after:
            raise error
        return ball(x)

    with pytest.raises(KeyError) as caught:
        nsmc.volume(KEY, body(nsmc.Membership, raising))
    assert caught.value is error
    assert_log(nsmc.volume(KEY, body(nsmc.Membership, ball)), log_ball(3), 0.01)
    assert not caplog.records
    assert not capfd.readouterr().err


def test_stop_iteration_does_not_pass_for_the_end_of_a_round():
    budget = iter(range(5000))
    with pytest.raises(RuntimeError, match="StopIteration"):
        nsmc.volume(KEY, body(nsmc.Membership, lambda x: ball(x) + 0 * next(budget)))


def test_ctrl_c_stops_a_call_and_leaves_the_estimate_so_far():
    level, truth = SMOOTH["l4 ball"]

    def stuck(x):
        if len(SIM.points) == 15_000:
            threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
            time.sleep(600)
        return level(x)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt) as caught:
        nsmc.volume(KEY, body(nsmc.Membership, stuck), rtol=1e-3)
    signal.signal(signal.SIGINT, before)
    found = caught.value.estimate
    assert len(SIM.points) == 15_000
    assert found.status == nsmc.Status.INTERRUPTED
    assert abs(found.log_value - truth) < 4 * found.rel_stderr < 0.08


@pytest.mark.parametrize(
    ("result", "error", "key"),
    [(None, TypeError, "NoneType"), (True, TypeError, "number"), ([1.0, 2.0], ValueError, "shape")],
)
def test_a_wrong_result_is_named(result, error, key):
    with pytest.raises(error, match=key):
        nsmc.volume(KEY, body(nsmc.LevelSet, lambda x: result))


def test_misuse_is_named():
    with pytest.raises(TypeError, match="boolean"):
        nsmc.Membership(nsmc.black_box(ball), 3).contains(np.zeros(3))
    with pytest.raises(ValueError, match="2 points in rows"):
        nsmc.LevelSet(nsmc.black_box(np.sum, vectorized=True), 3).contains(np.eye(2, 3))
    with pytest.raises(TypeError, match="black_box"):
        nsmc.volume(KEY, nsmc.LevelSet(ball, 3))
    with pytest.raises(TypeError, match="whole function"):
        nsmc.volume(KEY, nsmc.LevelSet(lambda x: 2 * nsmc.black_box(ball)(x), 3))
    with pytest.raises(TypeError, match="must be a function"):
        nsmc.black_box(3)


def test_wrapping_again_or_new_numbers_trace_nothing():
    @jax.jit
    @chex.assert_max_traces(1)
    def evaluate(fn):
        return fn(jnp.zeros(3))

    chex.clear_trace_counter()
    for radius in (1.0, 2.0):
        SIM.reset(lambda x, r, factor=radius: factor * ball(x, r))
        fn = Called(nsmc.black_box(SIM.level), (jnp.float32(radius),), 3, "level", 1)
        assert evaluate(fn) == -(radius**2)


@pytest.mark.parametrize("vectorized", [False, True])
def test_arguments_arrive_as_plain_python_also_in_batches(vectorized):
    def within(x, radius, options):
        assert (type(x), x.dtype, x.ndim) == (np.ndarray, float, 1 + vectorized)
        assert (type(radius), options["name"]) == (float, "disc")
        return np.linalg.norm(x - options["centre"], axis=-1) <= radius

    def contains(radius):
        args = radius, {"name": "disc", "centre": np.array([1.0, 0.0])}
        disc = nsmc.Membership(nsmc.black_box(within, vectorized=vectorized), 2, args)
        return disc.contains(np.array([[1.5, 0], [2.5, 0], [1.5, 0], [9, 9]]))

    expected = [[True, False, True, False], [True, True, True, False]]
    np.testing.assert_array_equal(contains(1.0), expected[0])
    np.testing.assert_array_equal(jax.vmap(contains)(jnp.array([1.0, 2.0])), expected)


def test_float64_reaches_the_function_and_returns():
    with jax.enable_x64(True):
        fn = Called(nsmc.black_box(ball), (jnp.array(1 + 1e-12),), 3, "level", 1)
        found = jax.jit(jax.vmap(fn))(jnp.eye(3) * (1 + 3e-12))
    np.testing.assert_allclose(found, 2e-12, rtol=1e-3)


def test_a_pickled_body_works():
    copy = pickle.loads(pickle.dumps(nsmc.LevelSet(nsmc.black_box(ball), 3, (2.0,))))
    np.testing.assert_array_equal(copy.contains(np.array([[1.0, 1, 1], [2, 2, 2]])), [True, False])


def test_an_integrand_is_asked_only_inside_and_not_for_padding():
    assert_value(integral(lambda x: math.exp(x[0]), num_samples=300), 4 * math.pi / math.e, 0.04)
    assert np.linalg.norm(SIM.points, axis=1).max() <= 1
    assert len(SIM.points) % 300 == 0 and len(SIM.points) < 5000


@KINDS
def test_a_gradient_through_a_body_says_why_there_is_none(kind):
    with pytest.raises(TypeError, match="black_box has no derivative"):
        jax.grad(lambda r: nsmc.volume(KEY, body(kind, ball, args=(r,))).value)(1.0)


@pytest.mark.slow
def test_a_gradient_through_an_integrand_says_why_there_is_none():
    with pytest.raises(TypeError, match="black_box has no derivative"):
        jax.grad(lambda r: integral(ball, args=(r,)).value)(1.0)
    with pytest.raises(TypeError, match="black_box has no derivative"):
        jax.grad(lambda r: integral(ball, nsmc.Ball(np.zeros(3), r)).value)(1.0)


@pytest.mark.slow
def test_gradients_that_do_not_go_through_the_black_box():
    kind = nsmc.Membership

    def stretched(s):
        return nsmc.volume(KEY, nsmc.Affine(body(kind, ball), s * jnp.eye(3))).log_value

    def moment(a):
        return nsmc.integrate(KEY, lambda x: a**2 * (x @ x), body(kind, ball)).value

    assert jax.grad(stretched)(2.0) == pytest.approx(1.5, rel=1e-4)
    assert jax.grad(moment)(3.0) == pytest.approx(6 * 4 * math.pi / 5, rel=0.01)
    assert len(SIM.points) < 25_000


@pytest.mark.slow
def test_an_array_valued_integrand_needs_its_shape_only_under_jit():
    def moments(x):
        return np.outer(x, x)

    def traced(**options):
        box = nsmc.black_box(moments, **options)
        return jax.jit(lambda key: nsmc.integrate(key, box, BALL, atol=0.02))(KEY)

    truth = 4 * math.pi / 15 * np.eye(3)
    assert_value(integral(moments, atol=0.02), truth, 0.02)
    assert_value(traced(shape=(3, 3)), truth, 0.02)
    with pytest.raises(Exception, match=r"shape=\.\.\."):
        jax.block_until_ready(traced())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "precision"),
    [(nsmc.Membership, "float32"), (nsmc.LevelSet, "float64")],
    indirect=["precision"],
)
def test_under_jit_and_in_both_precisions(kind, precision):
    def l4(x, radius):
        return (x**4).sum() - radius**4

    run = jax.jit(lambda r, rtol: nsmc.volume(KEY, body(kind, l4, args=(r,)), rtol=rtol))
    for radius in (1.0, 3.0):
        SIM.reset(l4)
        assert_log(run(radius, 0.02), log_lp_ball(3, 4) + 3 * math.log(radius), 0.02)
        assert len(SIM.points) < 20_000
    assert_log(nsmc.volume(KEY, body(kind, l4, args=(1.0,)), rtol=0.02), log_lp_ball(3, 4), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("n", [1, 8, 20])
def test_other_dimensions(n):
    matrix = skew(n, 4)
    box = nsmc.black_box(lambda x: ((x @ matrix.T - 0.1) ** 4).sum(1) <= 1, vectorized=True)
    found = nsmc.volume(KEY, nsmc.Membership(box, n, geometry="convex"), rtol=0.03)
    assert_log(found, lp_ball(4, matrix, 0)[1], 0.03)


@pytest.mark.slow
def test_a_general_body_whose_integrand_fails_outside_it():
    def torus(x):
        return (np.hypot(x[:, 0], x[:, 1]) - 2) ** 2 + x[:, 2] ** 2 - 1

    ring = nsmc.LevelSet(nsmc.black_box(torus, vectorized=True), 3, geometry="general", bound=3.1)
    found = integral(lambda x: math.sqrt(1e-5 - torus(x[None])[0]), ring, rtol=0.05)
    assert_value(found, 8 * math.pi**2 / 3, 1.4)


@pytest.mark.slow
def test_set_operations_stars_probabilities_and_meshes():
    unit = body(nsmc.Membership, ball)
    half = nsmc.Intersection(unit, nsmc.Polytope([[1.0, 0, 0]], [0]))
    assert_log(nsmc.volume(KEY, half, rtol=0.03), log_ball(3) - math.log(2), 0.03)
    star = nsmc.StarBody(nsmc.black_box(lambda s: 1 / np.abs(s).sum()), 3)
    assert_log(nsmc.volume(KEY, star, rtol=0.02), log_lp_ball(3, 1), 0.02)
    chance = math.erf(0.5**0.5) - math.sqrt(2 / math.pi / math.e)
    assert_log(nsmc.gaussian_probability(KEY, unit), math.log(chance), 0.01)
    mesh = jax.sharding.Mesh(jax.devices()[:2], "lines")
    assert_log(nsmc.volume(KEY, unit, mesh=mesh), log_ball(3), 0.01)
    assert SIM.threads == {threading.get_ident()}
    with pytest.raises(ZeroDivisionError):
        nsmc.fit_frame(KEY, body(nsmc.Membership, lambda x: 1 / 0))


def test_samples():
    box = nsmc.black_box(lambda x: (x * x).sum(1) <= 1, vectorized=True)
    assert_mean((nsmc.sample(KEY, nsmc.Membership(box, 3), 500) ** 2).sum(1), 0.6, 0.015)
