"""Sequential conditioning, called directly, against closed forms and 1-D quadrature."""

import functools

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.stats import qmc

from nsmc_jax._methods.conditioning import normal
from nsmc_jax._methods.conditioning.planning import bind, plan

INF = np.inf
SETS, POINTS = 16, 1024
# Small problems are padded to one shape, so that they share their compiled programs.
ROWS, DIM = 8, 4


@pytest.fixture(autouse=True)
def strict():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


@functools.cache
def sobol(n):
    """Digitally shifted sets, of shape (SETS, n, POINTS)."""
    bits = (qmc.Sobol(n, scramble=False).random(POINTS).T * 2**23).astype(int)
    return ((bits ^ np.random.default_rng(0).integers(2**23, size=(SETS, n, 1))) + 0.5) / 2**23


def arrays(*values):
    return tuple(jnp.asarray(np.asarray(x, float)) for x in values)


def box(lower, upper, factor, mean=None):
    n = len(lower)
    mean = np.zeros(n) if mean is None else mean
    return np.r_[np.eye(n), -np.eye(n)], np.r_[upper, -np.asarray(lower)], mean, factor


def padded(A, b, mean, factor):
    rows, dims = (0, ROWS - len(b)), (0, DIM - len(mean))
    b = np.pad(np.asarray(b, float), rows, constant_values=INF)
    return arrays(np.pad(A, (rows, dims)), b, np.pad(mean, dims), np.pad(factor, dims))


def equicorrelated(n, rho):
    return np.linalg.cholesky(rho + (1 - rho) * np.eye(n))


make_plan = jax.jit(plan, static_argnames="boxed")
either_way = pytest.mark.parametrize("boxed", [False, True])


def padded_box(A, b, mean, factor):
    dims = (0, DIM - len(mean))
    upper, minus_lower = (np.pad(x, dims, constant_values=INF) for x in np.split(1.0 * b, 2))
    return arrays(*box(-minus_lower, upper, np.pad(factor, dims), np.pad(mean, dims)))


def planned(problem, boxed):
    """A small problem in the common shape, and its plan."""
    problem = padded_box(*problem) if boxed else padded(*problem)
    return problem, make_plan(*problem, boxed=boxed)


@jax.jit
def log_weights(problem, chosen, sets):
    return jax.lax.map(bind(*problem, chosen), sets)


def weigh(problem, chosen):
    return np.asarray(log_weights(problem, chosen, *arrays(sobol(len(problem[2])))), float)


def check(problem, chosen, log_truth, rtol):
    ratios = np.exp(weigh(problem, chosen) - log_truth).mean(axis=1)
    stderr, rounding = stats.sem(ratios), float(chosen.rounding)
    assert not chosen.empty
    assert abs(ratios.mean() - 1) <= 4.5 * stderr + rounding
    assert stderr + rounding < rtol


def log_interval(low, high):
    low, high = np.where(low + high > 0, (-high, -low), (low, high))
    top = special.log_ndtr(high)
    return top + np.log(-np.expm1(special.log_ndtr(low) - top))


def log_one_factor(lower, upper, loadings):
    """Of a box, where x = loadings · z + independent noise, with unit variances."""
    z, step = np.linspace(-40, 40, 40001, retstep=True)
    shift, noise = np.outer(z, loadings), np.sqrt(1 - np.square(loadings))
    terms = log_interval((lower - shift) / noise, (upper - shift) / noise).sum(axis=1)
    return special.logsumexp(stats.norm.logpdf(z) + terms) + np.log(step)


def one_factor(loadings):
    return np.linalg.cholesky(np.outer(loadings, loadings) + np.diag(1 - np.square(loadings)))


def test_truncated_quantiles_and_weights(precision):
    low = np.array([-INF, -9, -2, -0.25, 0, 0.5, 3, 30, -31, 1, -0.125, 200])[:, None]
    high = np.array([INF, 1, INF, 0.375, 0.5, 1, 3.125, INF, -30, 1.03125, 0.25, 201])[:, None]
    u = np.array([[2.0**-24, 2.0**-10, 0.25, 0.5, 0.875, 1 - 2.0**-24]])
    span = normal.Interval(*arrays(low, high, high - low))
    y, logs, _ = jax.jit(normal.draw)(span, *arrays(0, u))
    # SciPy's quantile is accurate only from the nearer end.
    ppf = stats.truncnorm.ppf
    truth = np.where(u < 0.5, ppf(u, low, high), -ppf(1 - u, -high, -low))
    tol = 8 * np.finfo(precision).eps if precision == "float32" else 1e-13
    np.testing.assert_allclose(y, truth, rtol=tol, atol=tol)
    mass = log_interval(np.maximum(low, -99), high)
    np.testing.assert_allclose(logs, np.broadcast_to(mass, y.shape), rtol=tol, atol=tol)


@pytest.mark.parametrize("corner, rho", [(0, 0.5), (3, 0.5), (15, 0.5), (2, 0.01), (6, 0.9999)])
def test_orthants(corner, rho):
    lower, upper = np.full(40, corner), np.full(40, INF)
    truth = log_one_factor(lower, upper, np.full(40, rho**0.5))
    problem = arrays(*box(lower, upper, equicorrelated(40, rho)))
    check(problem, make_plan(*problem, boxed=True), truth, 5e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_tilt_is_found_for_ill_conditioned_boxes(seed):
    """Plain Newton steps cycle on such boxes, and untilted draws miss where their mass lies."""
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(40, 40)) * np.logspace(0, -3, 40)
    inside = factor @ rng.normal(0, 3, 40)
    upper = inside + rng.choice([0.03, 3, INF], 40)
    problem = arrays(*box(inside - rng.exponential(3, 40), upper, factor))
    tilted = make_plan(*problem, boxed=True)
    untilted = tilted._replace(tilt=0 * tilted.tilt)
    effective = [1 / np.sum(special.softmax(weigh(problem, p)) ** 2) for p in (tilted, untilted)]
    assert effective[0] > 10 * effective[1]


@pytest.mark.slow
def test_hundreds_of_dimensions():
    problem = arrays(*box(np.zeros(300), np.full(300, INF), equicorrelated(300, 0.5)))
    check(problem, make_plan(*problem, boxed=True), -np.log(301), 1e-2)


@hypothesis.given(st.integers(0, 2**32), st.booleans())
def test_random_boxes(seed, boxed):
    rng = np.random.default_rng(seed)
    loadings, lower = rng.uniform(-0.99, 0.99, DIM), np.float32(rng.normal(0, 3, DIM))
    upper = np.float32(lower + rng.choice([0.01, 1, 4, INF], DIM))
    factor = one_factor(loadings) @ stats.ortho_group.rvs(DIM, random_state=rng)
    check(*planned(box(lower, upper, factor), boxed), log_one_factor(lower, upper, loadings), 3e-3)


@pytest.mark.parametrize("low, width", [(3, 2**-21), (-20, 2**-18), (0, 1e-20)])
@either_way
def test_narrow_intervals_keep_their_width(low, width, boxed, precision):
    mean, scale = 0.3, 1.7
    problem = box([low, -INF], [low + width, 0], np.diag([scale, 1]), [mean, 0])
    nodes = low + width * (1 + np.array([-1, 1]) / 3**0.5) / 2  # Gauss's two-point rule
    truth = np.log(width / 2 * stats.norm.pdf(nodes, mean, scale).mean())
    check(*planned(problem, boxed), truth, 2e-4 if precision == "float32" else 1e-12)


@either_way
@pytest.mark.parametrize("lower, upper", [(0.3, 1e30), (-1e30, -0.3)])
def test_a_distant_face_costs_no_digits(lower, upper, boxed):
    check(*planned(box([lower], [upper], [[1]]), boxed), special.log_ndtr(-0.3), 1e-5)


def test_an_intersection_of_boxes_is_a_box():
    (A, b, *distribution), other = (
        box([0, -INF], [2, 1], np.eye(2)),
        box([-1, 0], [1, INF], None)[1],
    )
    problem = arrays(np.r_[A, A], np.r_[b, other], *distribution)
    check(problem, make_plan(*problem, boxed=True), 2 * log_interval(0, 1), 1e-5)


def test_rounding_error_includes_a_width_that_rounding_blurs():
    problem = padded([[1], [-3]], [3 + 2**-20, -9], [0], [[1]])
    assert make_plan(*problem).rounding > 0.1


def triangle(corner, side):
    """The probability of x, y >= corner and x + y <= 2 corner + side."""

    def strip(x):
        return stats.norm.pdf(x) * (stats.norm.sf(corner) - stats.norm.sf(2 * corner + side - x))

    return integrate.quad(strip, corner, corner + side, epsabs=0)[0]


SLANT = [[-1, 0], [0, -1], [1, 1]]
DEPENDENT = {
    "equal variables": (box([-INF, -INF], [1, 2], [[1, 0], [1, 0]]), special.ndtr(1)),
    "opposite variables": (box([-INF] * 2, [1, 0], [[1, 0], [-2, 0]]), special.ndtr(1) - 0.5),
    "a constant": (box([0, 1], [INF, 1], [[1, 0], [0, 0]], [0, 1]), 0.5),
    "a sum": (box([2, 2, -INF], [INF, INF, 5], [[1, 0, 0], [0, 1, 0], [1, 1, 0]]), triangle(2, 1)),
    "repeated rows": (([[1, 1], [3, 3], [-2, -2]], [1, 0, 99], [0, 0], np.eye(2)), 0.5),
    "a far triangle": ((SLANT, [-9, -9, 18.125], [0, 0], np.eye(2)), triangle(9, 0.125)),
    "a thin wedge": (box([-INF, 0], [0, INF], [[1, 0], [1, 1e-4]]), 1e-4 / 2 / np.pi),
    "no bounds": (box([-INF], [INF], [[1]]), 1),
}


def ways(problem):
    """The values of `boxed` that suit a problem. Only `box` makes its rows an array."""
    return [False, True] if isinstance(problem[0], np.ndarray) else [False]


@pytest.mark.parametrize("name", DEPENDENT)
def test_dependent_rows(name, precision):
    problem, truth = DEPENDENT[name]
    for boxed in ways(problem):
        check(*planned(problem, boxed), np.log(truth), 2e-2 if "wedge" in name else 2e-3)


@pytest.mark.parametrize(
    "problem",
    [
        box([1, 0], [0, 1], np.eye(2)),
        box([INF, 0], [INF, 1], np.eye(2)),
        box([0, 1], [1, 2], np.diag([1, 0])),
        box([1, -INF], [INF, 0], [[1, 0], [1, 0]]),
        (SLANT, [-2, -2, 3], [0, 0], np.eye(2)),
    ],
)
def test_empty(problem):
    for boxed in ways(problem):
        inputs, chosen = planned(problem, boxed)
        assert chosen.empty
        assert np.all(weigh(inputs, chosen) == -INF)


@pytest.mark.parametrize(
    "which, boxed",
    [(0, False), *((which, boxed) for which in (1, 2, 3) for boxed in (False, True))],
)
def test_nan_in_gives_nan_out(which, boxed):
    problem = list(padded_box(*box([0, 0], [1, 1], np.eye(2))))
    problem[which] = problem[which].at[(0,) * problem[which].ndim].set(np.nan)
    chosen = make_plan(*problem, boxed=boxed)
    assert np.isnan(weigh(tuple(problem), chosen)).all()
    assert not chosen.empty


def test_disjoint_limits_on_one_variable_are_empty():
    """The multipliers diverge, and in a few of these they then pass for a solution."""
    rng = np.random.default_rng(0)
    for _ in range(200):
        cut, gap = rng.normal(0, 2), rng.uniform(0.02, 0.5)
        lower = cut + np.array([-INF, gap, -rng.uniform(1, 3)])
        upper = cut + np.array([0, gap + rng.uniform(0.5, 2), rng.uniform(1, 3)])
        assert planned(box(lower, upper, [[1, 0, 0]] * 3), True)[1].empty


def test_a_plan_for_other_rows_gives_nan():
    paired = padded([[1, 0], [-1, 0]], [1, 1], [0, 0], np.eye(2))
    turned = padded([[1, 0], [-1, 0.01]], [1, 1], [0, 0], np.eye(2))
    assert np.isnan(weigh(turned, make_plan(*paired))).all()


def test_many_facets_are_unbiased_under_vmap():
    angles = np.arange(15) * 2 * np.pi / 15
    A, mean, sets = arrays(np.c_[np.cos(angles), np.sin(angles)], [0, 0], sobol(2)[0])

    def estimate(b):
        chosen = plan(A, b, mean, None)
        return jnp.exp(bind(A, b, mean, None, chosen)(sets)).mean()

    values = jax.jit(jax.vmap(estimate))(*arrays([np.ones(15), np.r_[1, [INF] * 14]]))
    sector = integrate.quad(lambda t: -np.expm1(-0.5 / np.cos(t) ** 2), 0, np.pi / 15)[0]
    np.testing.assert_allclose(values, [15 * sector / np.pi, special.ndtr(1)], rtol=1e-3)


def log_estimate(problem, chosen, u):
    return jax.nn.logsumexp(bind(*problem, chosen)(u)) - np.log(POINTS).item()


@jax.jit
def gradients(problem, chosen, sets):
    return jax.lax.map(lambda u: jax.value_and_grad(log_estimate)(problem, chosen, u), sets)


def check_derivative(path, log_truth, rtol, boxed=False, step=1e-4):
    """The derivative of the log probability at 0, along a path of problems."""
    logs, derivatives = gradients(*planned(path(0), boxed), *arrays(sobol(DIM)))
    found = 0
    for derivative, ahead, behind in zip(derivatives, path(step), path(-step), strict=True):
        change = (np.nan_to_num(ahead) - np.nan_to_num(behind)) / (2 * step)
        assert np.isfinite(derivative).all()
        derivative = np.asarray(derivative)[(slice(None), *map(slice, change.shape))]
        found += (derivative * change).reshape(SETS, -1).sum(axis=1)
    found *= np.exp(np.asarray(logs) - log_truth(0))
    truth = (log_truth(step) - log_truth(-step)) / (2 * step)
    assert abs(found.mean() - truth) < 4.5 * stats.sem(found) + 1e-4 * abs(truth)
    assert stats.sem(found) < rtol * abs(truth)


@pytest.mark.parametrize("moved", ["lower", "upper", "mean", "factor"])
@pytest.mark.parametrize("far", [0, 12])
@either_way
def test_gradients_of_boxes(moved, far, boxed):
    def parts(t):
        move = {moved: t * np.array([1, 0.5, 0.3, 0.7])}.get
        lower = np.array([0, -1, -INF, 0.5]) + far + move("lower", 0)
        upper = np.array([INF, 1, 0, 0.75]) + far + move("upper", 0)
        loadings = np.array([0.8, -0.5, 0.6, 0.3]) + move("factor", 0)
        return lower, upper, loadings, np.zeros(4) + move("mean", 0)

    def path(t):
        lower, upper, loadings, mean = parts(t)
        return box(lower, upper, one_factor(loadings), mean)

    def truth(t):
        lower, upper, loadings, mean = parts(t)
        return log_one_factor(lower - mean, upper - mean, loadings)

    check_derivative(path, truth, 5e-3, boxed)


@either_way
def test_gradient_of_a_narrow_interval_does_not_cancel(boxed):
    check_derivative(
        lambda t: box([3], [3 + 2**-21], [[2 + t]], [t]),
        lambda t: np.log(2**-21) + stats.norm.logpdf(3, t, 2 + t),
        1e-5,
        boxed,
    )


def test_gradient_with_folded_rows_and_zero_weights():
    def path(t):
        return SLANT, [1, 1, t], [0, 0], np.eye(2)

    assert np.isinf(weigh(*planned(path(0), False))).any()
    check_derivative(path, lambda t: np.log(triangle(-1, 2 + t)), 2e-3)


@pytest.mark.parametrize("turned", [(1, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("through", ["A", "factor"])
def test_gradient_as_parallel_rows_part(turned, through):
    """0.5 <= x <= 1.5 is conditioned first, and its faces turn to involve y <= 2 x - 1.5."""

    def path(t):
        rows = np.array([[1, turned[0] * t, 0], [-1, -turned[1] * t, 0], [-2, 1, 0]])
        A, factor = (rows, np.eye(3)) if through == "A" else (np.eye(3), rows)
        return A, [1.5, -0.5, -1.5], np.zeros(3), factor

    def truth(t):
        def strip(y):
            low, high = max(0.5 - turned[1] * t * y, (y + 1.5) / 2), 1.5 - turned[0] * t * y
            return stats.norm.pdf(y) * max(special.ndtr(high) - special.ndtr(low), 0)

        kinks = [-0.5 / (1 + 2 * turned[1] * t), 1.5 / (1 + 2 * turned[0] * t)]
        return np.log(integrate.quad(strip, -9, 2, points=kinks, epsabs=1e-13)[0])

    check_derivative(path, truth, 3e-2)


def test_forward_mode_agrees_and_second_derivatives_raise():
    problem = padded(*box([0, -1, 1], [INF, 1, 2], equicorrelated(3, 0.5)))
    chosen, (sets,) = make_plan(*problem), arrays(sobol(DIM))
    estimate = functools.partial(log_estimate, chosen=chosen, u=sets[0])
    change = arrays(*(np.random.default_rng(0).normal(size=x.shape) for x in problem))
    forward = jax.jit(lambda: jax.jvp(estimate, (problem,), (change,))[1])()
    derivatives = gradients(problem, chosen, sets)[1]
    reverse = sum(
        np.vdot(derivative[0], x) for derivative, x in zip(derivatives, change, strict=True)
    )
    assert forward == pytest.approx(reverse, rel=1e-4)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.eval_shape(jax.hessian(estimate), problem)


def test_float32_programs_hold_no_float64():
    problem, (u,) = padded(*box([0], [1], [[1]])), arrays(sobol(DIM)[0])
    program = jax.jit(lambda p: jax.grad(log_estimate)(p, plan(*p), u)).lower(problem)
    assert "f64" not in program.as_text()
