"""`minimize`, and shape optimisations judged by something other than the estimator."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.spatial
from checks import KEY, cube

import nsmc_jax as nsmc
from nsmc_jax import _optimize

UNIFORM = nsmc.Independent()


def bowl(key, x):
    return jnp.sum((x - 3) ** 2)


def noisy_bowl(key, x):
    return bowl(key, x + 0.1 * jax.random.normal(key, x.shape))


def adam(rate, steps):
    return optax.adam(optax.cosine_decay_schedule(rate, steps))


def stopping(reason, *args, **options):
    with pytest.warns(RuntimeWarning, match=reason):
        solution = nsmc.minimize(KEY, *args, **options)
    assert solution.reason == reason
    assert not solution.ok
    return solution


@jax.numpy_dtype_promotion("standard")
def test_matches_a_plain_loop_across_chunks(precision):
    optimizer, x, losses = optax.adam(0.1), jnp.zeros(2), []
    solution = nsmc.minimize(KEY, noisy_bowl, x, optimizer, steps=30)
    opt_state, differentiate = optimizer.init(x), jax.jit(jax.value_and_grad(noisy_bowl, 1))
    for i in range(30):
        value, grad = differentiate(jax.random.fold_in(KEY, i), x)
        updates, opt_state = optimizer.update(grad, opt_state)
        x, losses = x + updates, [*losses, value]
    losses.append(noisy_bowl(jax.random.fold_in(KEY, 30), x))
    assert solution.ok
    assert solution.history.dtype == solution.params.dtype == precision
    np.testing.assert_allclose(solution.params, x, rtol=1e-5)
    np.testing.assert_allclose(solution.history, losses, rtol=1e-4)


def test_a_long_run_is_compiled_once_and_carries_state():
    traces = []

    def loss(key, params, calls):
        traces.append(None)
        return -params["x"], calls + 1

    solution = nsmc.minimize(KEY, loss, {"x": 0.0}, optax.sgd(1.0), steps=5000, state=0)
    assert len(traces) == 1
    assert solution.state == 5001
    np.testing.assert_array_equal(solution.history, -np.arange(5001))
    assert repr(solution) == "Solution(finished after 5000 steps, loss -0 to -5000)"


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.polyak_sgd(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10)),
        optax.chain(optax.sgd(0.3), optax.contrib.reduce_on_plateau()),
        optax.GradientTransformation(
            lambda params: (), lambda grad, state, params: (-0.3 * grad, state)
        ),
    ],
    ids=["lbfgs", "polyak", "backtracking", "plateau", "no extra arguments"],
)
def test_any_optimiser(optimizer):
    solution = nsmc.minimize(KEY, bowl, np.zeros(2), optimizer, steps=20)
    np.testing.assert_allclose(solution.params, 3, atol=1e-3)


@pytest.mark.core
def test_resuming_equals_one_run():
    optimizer = adam(0.1, 20)
    whole = nsmc.minimize(KEY, bowl, 0.0, optimizer, steps=20)
    half = nsmc.minimize(KEY, bowl, 0.0, optimizer, steps=10)
    rest = nsmc.minimize(KEY, bowl, half.params, optimizer, steps=10, opt_state=half.opt_state)
    np.testing.assert_array_equal(rest.history, whole.history[10:])


@pytest.mark.parametrize(
    ("reason", "loss"),
    [
        ("non-finite loss", lambda key, x: jnp.where(x < 6.5, -x, jnp.nan)),
        ("non-finite loss", lambda key, x: jnp.where(x < 6.5, -x, -jnp.inf)),
        ("non-finite gradient", lambda key, x: 0 * jnp.sqrt(7 - x) - x),
    ],
)
def test_stops_before_the_first_bad_point(reason, loss):
    def counted(key, x, calls):
        return loss(key, x), calls + 1

    # With 7 steps the bad point is the very last, which must be checked too.
    solution = stopping(reason, counted, 0.0, optax.sgd(1.0), steps=7, state=0)
    assert (solution.params, solution.state) == (6, 7)
    np.testing.assert_array_equal(solution.history, -np.arange(7))


def test_stops_at_a_bad_update_unless_it_is_never_used():
    optimizer = optax.sgd(lambda step: jnp.where(step < 4, 1.0, jnp.inf))
    solution = stopping("non-finite update", lambda key, x: -x, 0.0, optimizer, steps=9)
    assert (solution.params, len(solution.history)) == (4, 5)
    assert nsmc.minimize(KEY, lambda key, x: -x, 0.0, optimizer, steps=4).ok


def test_a_bad_start_is_returned_unchanged():
    solution = stopping("non-finite loss", lambda key, x: jnp.log(x), -1.0, optax.sgd(1.0), steps=3)
    assert (solution.params, len(solution.history)) == (-1, 0)


def test_an_infinite_parameter_may_stay_so():
    start = jnp.array([0, jnp.inf])
    solution = nsmc.minimize(KEY, lambda key, x: bowl(key, x[0]), start, optax.sgd(0.5), steps=2)
    np.testing.assert_array_equal(solution.params, [3, np.inf])


def test_an_interrupt_returns_the_run_so_far(monkeypatch):
    class Bar:
        n = 0

        def __enter__(self):
            return self

        def __exit__(self, *error):
            pass

        def set_postfix_str(self, text, refresh):
            pass

        def update(self, more):
            self.n += more
            if self.n >= 10:
                raise KeyboardInterrupt

    monkeypatch.setattr(_optimize, "progress_bar", lambda *_, **__: Bar())
    solution = stopping("interrupted", lambda key, x: -x, 0.0, optax.sgd(1.0), steps=10**6)
    assert 10 <= solution.params < 10**6
    np.testing.assert_array_equal(solution.history, -np.arange(solution.params + 1))


def test_progress_is_shown_only_on_request(capsys):
    nsmc.minimize(KEY, bowl, 0.0, optax.sgd(0.1), steps=12)
    assert capsys.readouterr().err == ""
    nsmc.minimize(KEY, bowl, 0.0, optax.sgd(0.1), steps=12, progress=True)
    assert "12/12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "`key`"),
        ({"loss": None}, "`loss` must be a function"),
        ({"loss": lambda key, x: jnp.ones(2) * x}, r"real scalar.*float32\[2\]"),
        ({"params": {"radius": 1}}, r"`params\['radius'\]` must be floating-point"),
        ({"params": ()}, "`params` holds no arrays"),
        ({"optimizer": optax.adam}, "`optimizer`"),
        ({"steps": -1}, "`steps`"),
        ({"loss": lambda x: x}, r"loss\(key, params\)"),
        ({"loss": lambda x, key: x}, "with the key first"),
        ({"state": 0}, r"loss\(key, params, state\)"),
        ({"state": 0, "loss": lambda key, x, state: x}, "must return a pair"),
        ({"state": 0, "loss": lambda key, x, state: (x, x)}, "`state` like int32"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"key": KEY, "loss": bowl, "params": 0.0, "optimizer": optax.sgd(0.1), "steps": 1}
    with pytest.raises((TypeError, ValueError), match=message):
        nsmc.minimize(**arguments | change)


def test_importing_the_package_leaves_the_heavy_libraries_alone():
    code = (
        "import sys, nsmc_jax as nsmc; nsmc.plot.section, nsmc.minimize;"
        "print(sorted({'optax', 'tqdm', 'matplotlib'} & sys.modules.keys()))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_body_that_vanishes_stops_the_run():
    def loss(key, ball):
        return nsmc.volume(key, ball, num_samples=256).log_value

    # d log V / d r = 2 / r, so the radius goes 1, 0.6, then below zero.
    solution = stopping("non-finite loss", loss, nsmc.Ball([0, 0], 1), optax.sgd(0.2), steps=10)
    assert solution.params.radius == pytest.approx(0.6, rel=1e-4)


def test_largest_polytope_with_box_normals_is_the_cube():
    def offsets(logits):
        return 20 * jax.nn.softmax(logits)

    def exact(logits):
        return np.prod(np.reshape(offsets(logits), (2, 10)).sum(axis=0))

    def loss(key, logits):
        body = cube(10).replace(b=offsets(logits))
        return -nsmc.volume(key, body, num_samples=4096, method=UNIFORM).log_value

    start = 1.5 * jax.random.normal(KEY, (20,))
    solution = nsmc.minimize(KEY, loss, start, adam(0.15, 300), steps=300)
    assert exact(start) < 0.1 * 2**10
    assert exact(solution.params) > 0.99 * 2**10


@pytest.mark.slow
@jax.numpy_dtype_promotion("standard")  # which optax needs
def test_hand_written_loop_on_a_body_with_a_carried_frame():
    """Area minus a multiple of the semi-axes' fourth powers peaks at a disc of known radius."""
    optimizer = adam(0.1, 150)

    def in_ellipse(x, matrix, centre):
        return jnp.sum(jnp.linalg.solve(matrix, x - centre) ** 2) - 1

    def loss(body, key, frame):
        matrix, centre = body.args
        penalty = jnp.sum((matrix.T @ matrix) ** 2) / 4 + jnp.sum((centre - 3) ** 2)
        return penalty - 16 * nsmc.volume(key, body, frame=frame, num_samples=1024).log_value

    @jax.jit
    def step(key, body, opt_state, frame):
        frame_key, key = jax.random.split(key)
        frame = nsmc.fit_frame(frame_key, body, start=frame)
        updates, opt_state = optimizer.update(jax.grad(loss)(body, key, frame), opt_state)
        return optax.apply_updates(body, updates), opt_state, frame

    args = (jnp.array([[4.0, 1.0], [0.0, 0.5]]), jnp.zeros(2))
    body = nsmc.LevelSet(in_ellipse, 2, args, geometry="convex")
    opt_state, frame = optimizer.init(body), nsmc.fit_frame(KEY, body)
    for key in jax.random.split(KEY, 150):
        body, opt_state, frame = step(key, body, opt_state, frame)
    np.testing.assert_allclose(np.linalg.svd(body.args[0])[1], 2, rtol=0.01)
    # The body has left its own `center` behind, so only the carried frame can have followed it.
    assert not body.contains(jnp.zeros(2))
    np.testing.assert_allclose(frame.origin, [3, 3], atol=0.2)


@pytest.mark.slow
def test_least_second_moment_at_fixed_volume_is_the_ball():
    def extent(s, linear, quadratic, cubic):
        return jnp.exp(linear @ s + s @ quadratic @ s + cubic @ s @ s @ s)

    def loss(key, args):
        moments = nsmc.integrate(
            key,
            lambda x: jnp.array([1, x @ x]),
            nsmc.StarBody(extent, 3, args),
            num_samples=2048,
            frame=nsmc.Frame(jnp.zeros(3)),
        )
        return moments.log_value[1] - 5 / 3 * moments.log_value[0]

    def excess(args):
        """Over the ball's moment at the same volume, by a product rule on the sphere."""
        z, weights = np.polynomial.legendre.leggauss(64)
        z, angle = np.meshgrid(z, np.arange(128) * np.pi / 64)
        s = np.stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z], -1)
        r = np.asarray(jax.vmap(jax.vmap(lambda s: extent(s, *args)))(s), float)
        return np.mean(r**5 * weights * 32) / np.mean(r**3 * weights * 32) ** (5 / 3)

    start = tuple(0.4 * jax.random.normal(jax.random.key(k), (3,) * k) for k in (1, 2, 3))
    solution = nsmc.minimize(KEY, loss, start, adam(0.05, 200), steps=200)
    assert excess(start) > 1.5
    assert 1 - 1e-5 < excess(solution.params) < 1.01


@pytest.mark.slow
def test_largest_hull_of_six_points_on_the_sphere_is_the_octahedron():
    def on_sphere(points):
        return points / jnp.linalg.norm(points, axis=1, keepdims=True)

    def loss(key, points):
        return -nsmc.volume(key, nsmc.ConvexHull(on_sphere(points)), num_samples=2048).log_value

    start = on_sphere(jax.random.normal(KEY, (6, 3)) + jnp.array([[0, 0, 1.5]]))
    solution = nsmc.minimize(KEY, loss, start, adam(0.1, 200), steps=200)
    assert scipy.spatial.ConvexHull(start).volume < 0.5
    assert scipy.spatial.ConvexHull(on_sphere(solution.params)).volume > 0.99 * 4 / 3


@pytest.mark.slow
def test_neural_level_set_fits_a_target_by_their_symmetric_difference():
    def heart(x):
        return x[0] ** 2 + (1.2 * x[1] + 0.35 - 0.8 * jnp.sqrt(x[0] ** 2 + 0.003)) ** 2 - 1

    def network(x, weights, biases, outputs):
        return x @ x - 0.25 + outputs @ jnp.tanh(weights @ x + biases)

    def loss(key, args):
        options = {"geometry": "general", "bound": 2.0, "resolution": 32}
        fit, target = nsmc.LevelSet(network, 2, args, **options), nsmc.LevelSet(heart, 2, **options)
        wrong = nsmc.Union(nsmc.Difference(fit, target), nsmc.Difference(target, fit))
        return nsmc.volume(key, wrong, num_samples=256, frame=nsmc.Frame(jnp.zeros(2))).value

    def overlap(args):
        grid = np.mgrid[-3:3:600j, -3:3:600j].reshape(2, -1).T
        fit, target = jax.vmap(lambda x: (network(x, *args) <= 0, heart(x) <= 0))(grid)
        return np.sum(fit & target) / np.sum(fit | target)

    draws = jax.random.normal(KEY, (16, 3))
    start = (2 * draws[:, :2], draws[:, 2], jnp.zeros(16))
    solution = nsmc.minimize(KEY, loss, start, adam(0.03, 300), steps=300)
    assert overlap(start) < 0.4
    assert overlap(solution.params) > 0.95
