"""Plans: that they serve every method, follow a problem that changes, and say when they cannot."""

import math
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from catalogue import PROBLEMS
from checks import KEY, assert_log, assert_mean, cube, failing, log_lp_ball, simplex
from jax.scipy.stats.norm import logpdf
from jax.sharding import Mesh
from scipy import stats

import nsmc_jax as nsmc
from nsmc_jax import Status

slow = pytest.mark.slow
OTHER = jax.random.key(1)


def quietly(estimator, *args, **options):
    with warnings.catch_warnings(action="ignore", category=nsmc.EstimateWarning):
        return estimator(*args, **options)


def assert_right_or_flagged(estimate, log_truth):
    assert not estimate.ok or abs(estimate.log_value - log_truth) < 4.5 * estimate.rel_stderr


def quartic(x, centre, axes):
    return jnp.sum(((x - centre) / axes) ** 4) - 1


def blob(centre, axes, **options):
    centre, axes = jnp.full(len(axes), centre, float), jnp.asarray(axes, float)
    return nsmc.LevelSet(quartic, len(axes), (centre, axes), centre, **options)


AXES = np.geomspace(0.1, 10, 5)


@pytest.fixture(scope="module")
def plan():
    return nsmc.tune(nsmc.volume, KEY, blob(0, AXES), rtol=0.02)


def test_a_plan_says_what_it_holds_and_pickles(plan):
    assert "a volume in 5-D: uniform directions" in repr(plan) and "because" in repr(plan)
    copy = pickle.loads(pickle.dumps(plan))
    assert jax.tree.structure(copy) == jax.tree.structure(plan)
    first, second = (nsmc.volume(OTHER, blob(0, AXES), method=x) for x in (plan, copy))
    assert first.value == second.value
    assert_log(first, log_lp_ball(5, 4), 0.02)


def test_a_plan_follows_a_body_that_moves_and_grows(plan):
    found = nsmc.volume(OTHER, blob(50, 3 * AXES), method=plan)
    assert_log(found, log_lp_ball(5, 4) + 5 * math.log(3), 0.02)


def test_a_stale_frame_gives_no_wrong_number(plan):
    for power in (0.9, 0.7, 0.5, 0, -1):
        found = quietly(nsmc.volume, OTHER, blob(0, AXES**power), method=plan)
        assert_right_or_flagged(found, log_lp_ball(5, 4))
    with pytest.warns(nsmc.EstimateWarning, match="tune it again"):
        nsmc.volume(OTHER, blob(0, 1 / AXES), method=plan)


def test_options_override_the_size_and_judge_the_error(plan):
    assert nsmc.volume(OTHER, blob(0, AXES), method=plan, num_samples=5000).num_samples == 5000
    failing(Status.MAX_SAMPLES, nsmc.volume, OTHER, blob(0, AXES), method=plan, rtol=1e-4)


def test_a_loop_carries_a_plan_and_refits_it(plan):
    def loss(key, log_axes, plan):
        body, (fitting, sampling) = blob(0, jnp.exp(log_axes)), jax.random.split(key)
        plan = nsmc.tune(nsmc.volume, fitting, body, method=plan)
        found = nsmc.volume(sampling, body, method=plan)
        return jnp.where(found.ok, log_axes @ log_axes / 2 - found.log_value, jnp.nan), plan

    start = jnp.log(jnp.asarray(AXES, float))
    solution = nsmc.minimize(KEY, loss, start, optax.sgd(0.3), steps=30, state=plan)
    assert solution.ok
    np.testing.assert_allclose(solution.params, 1, atol=0.05)


@slow
def test_a_plan_under_vmap_and_on_a_mesh(plan):
    def log_volume(key, scale, **options):
        return nsmc.volume(key, blob(0, scale * AXES), method=plan, **options).log_value

    keys, scales = jax.random.split(OTHER, 8), jnp.linspace(1, 2, 8)
    gradients = jax.vmap(jax.grad(log_volume, 1))(keys, scales)
    np.testing.assert_allclose(gradients, 5 / scales, rtol=1e-3)
    shared = log_volume(OTHER, 1.0, mesh=Mesh(jax.devices(), "x"))
    np.testing.assert_allclose(shared, log_volume(OTHER, 1.0), atol=1e-5)


def test_a_plan_for_another_problem_is_refused(plan):
    with pytest.raises(ValueError, match="plan for a volume in 5-D, not for a volume in 4-D"):
        nsmc.volume(KEY, blob(0, AXES[:4]), method=plan)
    with pytest.raises(ValueError, match="not for an area"):
        nsmc.surface_area(KEY, blob(0, AXES), method=plan)
    with pytest.raises(ValueError, match="another kind of body"):
        nsmc.volume(KEY, cube(5), method=plan)


def test_what_cannot_be_tuned_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda radius: nsmc.tune(nsmc.volume, KEY, nsmc.Ball([0, 0], radius)))(1.0)
    with pytest.raises(ValueError, match="nothing to tune.*empty"):
        nsmc.tune(nsmc.volume, KEY, nsmc.Ball([0, 0], -1))
    with pytest.raises(TypeError, match="`estimator`"):
        nsmc.tune(KEY, nsmc.volume, nsmc.Ball([0, 0], 1))
    with pytest.raises(TypeError, match="`estimator`"):
        nsmc.tune(lambda key, **options: 0, KEY)


@slow
def test_a_star_that_splits_is_reported():
    def body(gap):
        def level(x, gap):
            far = jnp.sum((x - gap * jnp.eye(3)[0]) ** 2) - 0.5
            return jnp.minimum(x @ x - 1, far)

        return nsmc.LevelSet(level, 3, (gap,))

    plan = nsmc.tune(nsmc.volume, KEY, body(0.0))
    failing(Status.NOT_STAR, nsmc.volume, OTHER, body(3.0), method=plan)


@slow
def test_parallel_lines_follow_a_body_that_splits():
    def body(gap):
        def level(x, gap):
            return jnp.linalg.norm(jnp.abs(x) - gap * jnp.eye(3)[0]) - 1

        return nsmc.LevelSet(level, 3, (gap,), geometry="general", bound=8)

    plan = nsmc.tune(nsmc.volume, KEY, body(0.0))
    assert_log(nsmc.volume(OTHER, body(5.0), method=plan), math.log(8 * math.pi / 3), 0.01)


@slow
def test_annealing_follows_a_polytope_however_far_it_moves():
    body = simplex(24)
    plan = nsmc.tune(nsmc.volume, KEY, body, rtol=0.05)
    moved = body.replace(b=3 * body.b + body.A.sum(axis=1))
    assert_log(nsmc.volume(OTHER, moved, method=plan), 24 * math.log(3) - math.lgamma(25), 0.05)


def two_peaks(x, first, second):
    return jnp.logaddexp(logpdf(x, first, 0.1).sum(), logpdf(x, second, 0.1).sum())


@slow
@pytest.mark.parametrize("method", [None, nsmc.Annealed()])
def test_a_peak_that_moves_or_splits(method):
    def evidence(key, *centres, half=5.0, **options):
        box = nsmc.Box(jnp.full(6, -half), jnp.full(6, half))
        return nsmc.integrate(key, two_peaks, box, centres, log=True, **options)

    plan = pickle.loads(pickle.dumps(nsmc.tune(evidence, KEY, 1.0, 1.0, method=method, rtol=0.03)))
    assert_log(evidence(OTHER, 1.02, 0.99, half=7.0, method=plan), math.log(2), 0.05)
    for centres in (1.0, 1.1), (1.0, 1.3), (1.0, -2.0), (1.2, 1.2), (3.0, 3.0):
        assert_right_or_flagged(quietly(evidence, OTHER, *centres, method=plan), math.log(2))
    failing(Status.MISSED_PEAK, evidence, OTHER, 1.0, -2.0, method=plan)
    refitted = jax.jit(lambda old: nsmc.tune(evidence, KEY, 1.0, -2.0, method=old))(plan)
    jax.lax.cond(True, lambda: plan, lambda: refitted)  # which needs one structure and type
    assert_log(evidence(OTHER, 1.0, -2.0, method=refitted), math.log(2), 0.05)


@slow
def test_a_failure_region_that_moves_or_appears():
    def probability(key, levels, **options):
        body = nsmc.LevelSet(lambda u, levels: jnp.min(levels - u[:2]), 12, (jnp.array(levels),))
        return nsmc.gaussian_probability(key, body, **options)

    plan = nsmc.tune(probability, KEY, [5.0, 500.0], rtol=0.03)
    assert_log(probability(OTHER, [5.3, 500.0], method=plan), stats.norm.logsf(5.3), 0.04)
    for levels in [5.0, 5.0], [5.0, 6.0], [2.0, 500.0], [9.0, 500.0], [500.0, 5.0]:
        truth = math.log(stats.norm.sf(levels).sum())
        assert_right_or_flagged(quietly(probability, OTHER, levels, method=plan), truth)
    failing(Status.MISSED_PEAK, probability, OTHER, [5.0, 5.0], method=plan)


@slow
def test_cubature_refuses_a_box_that_has_lost_a_bound():
    def integral(key, upper, **options):
        return nsmc.integrate(key, lambda x: jnp.exp(-x[0]), nsmc.Box(0.0, upper), **options)

    plan = nsmc.tune(integral, KEY, 1.0)
    assert_log(integral(OTHER, 2.0, method=plan), math.log(1 - math.exp(-2)), 1e-4)
    failing(Status.UNBOUNDED, integral, OTHER, np.inf, method=plan)


@slow
@pytest.mark.parametrize(
    "name",
    [
        "large-level-set-100",
        "large-rare-event-100",
        "integral-simplex-20",
        "integral-torus-3",
        "integral-black-box-4",
        "area-two-balls-3",
        "flux-ellipsoid-3",
        "pipe-3",
        "gaussian-orthant-20",
        "gaussian-disc-2",
        "simplex-level-set-16",
        "affine-lp-ball-5",
        "intersection-3",
    ],
)
def test_every_method_has_a_plan(name):
    """Its steps are right under `jit`, and so are their gradients."""
    problem = PROBLEMS[name]
    case = problem.build()
    params = jnp.asarray(case.params, float)
    named = {
        "large-rare-event-100": nsmc.Annealed(),
        "affine-lp-ball-5": nsmc.Independent(sobol=True),
    }
    plan = nsmc.tune(case.estimate, KEY, params, method=named.get(name))
    plan = pickle.loads(pickle.dumps(plan))
    assert problem.method in repr(plan)
    step = case.with_options(method=plan).transformed("jit")
    results, gradients = zip(
        *(step(key, params) for key in jax.random.split(OTHER, 8)), strict=True
    )
    log_values, errors, statuses = np.transpose(results)
    assert not statuses.any() and errors.mean() < problem.max_stderr
    assert np.abs(log_values - case.log_value).max() < 5 * errors.max()
    if case.gradient is not None:
        size = np.linalg.norm(case.gradient)
        assert_mean(gradients, case.gradient, 2 * problem.max_gradient_error * size, 0.01)
