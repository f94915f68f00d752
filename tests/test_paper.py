"""Bodies with a given extent density."""

import math

import jax
import numpy as np
import pytest
from checks import KEY, assert_log, log_ball
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import nsmc_jax as nsmc
from nsmc_jax import paper


class UQuadratic(stats.rv_continuous):
    def _pdf(self, x):
        return 12 * (x - 0.5) ** 2

    def _cdf(self, x):
        return 4 * (x - 0.5) ** 3 + 0.5


DISTRIBUTIONS = {
    paper.Uniform(): stats.uniform(),
    paper.Uniform(a=0.5, b=2): stats.uniform(0.5, 1.5),
    paper.Beta(): stats.beta(2, 2),
    paper.Beta(alpha=0.7, beta=3.5): stats.beta(0.7, 3.5),
    paper.Arcsine(): stats.arcsine(),
    paper.Polynomial(m=2.5): stats.powerlaw(3.5),
    paper.UQuadratic(): UQuadratic(a=0, b=1)(),
}
densities = pytest.mark.parametrize("density", DISTRIBUTIONS, ids=str)


def extents(body, directions):
    return np.asarray(jax.jit(jax.vmap(body.extent))(directions), float)


@densities
@pytest.mark.parametrize("n", [2, 7])
def test_extents_follow_the_density(density, n):
    directions = np.random.default_rng(0).normal(size=(20_000, n))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    found = extents(density.body(n), directions)
    assert stats.kstest(found, DISTRIBUTIONS[density].cdf).pvalue > 1e-4
    if n > 2:
        assert abs(stats.spearmanr(found, np.abs(directions[:, 0])).statistic) < 4 / 20_000**0.5


@densities
def test_the_body_has_the_exact_volume(density, precision):
    """Only one angle matters, so a grid of it shows errors that sampling would hide."""
    angles = (np.arange(200_000) + 0.5) * np.pi / 200_000
    found = extents(density.body(2), np.c_[np.cos(angles), np.sin(angles)])
    if density == paper.Beta(alpha=0.7, beta=3.5):
        n = 5  # beyond this, the volume is in a narrower wedge than the grid resolves
    elif density == paper.Beta():
        n = 30
    else:
        n = 100
    assert log_ball(n) + math.log(np.mean(found**n)) == pytest.approx(
        density.log_volume(n), abs=1e-4
    )


@densities
@pytest.mark.parametrize("k", [1, 10, 100])
def test_exact_values_against_quadrature(density, k):
    pdf, support = DISTRIBUTIONS[density].pdf, DISTRIBUTIONS[density].support()
    first, second = (
        integrate.quad(lambda r, p=p: r**p * pdf(r), *support, epsabs=0, epsrel=1e-8)[0]
        for p in (k, 2 * k)
    )
    assert density.log_volume(k) == pytest.approx(log_ball(k) + math.log(first), abs=1e-6)
    assert density.moment_ratio(k) == pytest.approx(math.sqrt(second / first**2 - 1), rel=1e-6)


@given(st.integers(1, 10_000), st.floats(-0.9, 20))
def test_the_corollary(k, m):
    assert paper.Uniform().moment_ratio(k) == pytest.approx(k / math.sqrt(2 * k + 1))
    ratio = k / math.sqrt((m + 1) * (m + 2 * k + 1))
    assert paper.Polynomial(m=m).moment_ratio(k) == pytest.approx(ratio)
    above = (2 * k * k + k + 1) * (k + 1) * (k + 2) ** 2 * (k + 3) ** 2
    below = 3 * (2 * k + 1) * (2 * k + 3) * (k * k + k + 2) ** 2
    assert paper.UQuadratic().moment_ratio(k) == pytest.approx(math.sqrt(above / below - 1))


def test_the_papers_estimator_has_the_predicted_error():
    n, density = 50, paper.Beta()
    options = {"method": nsmc.Independent(), "frame": nsmc.Frame(np.zeros(n))}
    estimate = nsmc.volume(KEY, density.body(n), num_samples=2**19, **options)
    assert_log(estimate, density.log_volume(n), 0.02)
    assert float(estimate.rel_stderr) == pytest.approx(density.moment_ratio(n) / 2**9.5, rel=0.15)


@pytest.mark.slow
def test_the_default_method():
    density = paper.UQuadratic()
    assert_log(nsmc.volume(KEY, density.body(20), rtol=0.02), density.log_volume(20), 0.02)


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: paper.Uniform(a=1, b=1), "a"),
        (lambda: paper.Uniform(a=-1), "a"),
        (lambda: paper.Beta(beta=0), "beta"),
        (lambda: paper.Beta(alpha=math.nan), "alpha"),
        (lambda: paper.Polynomial(m=-1), "m"),
        (lambda: paper.Arcsine().body(1), "dim"),
        (lambda: paper.Arcsine().moment_ratio(0), "k"),
    ],
)
def test_bad_parameters_raise(make, name):
    with pytest.raises(ValueError, match=f"`{name}`"):
        make()


def test_an_estimate_is_the_papers_mean_over_the_directions_that_were_drawn():
    n, seen = 5, []

    def extent(s):
        return 1 + s[..., 0] / 2 + s[..., 1] ** 2

    def recorded(directions):
        seen.append(directions)
        return extent(directions)

    body = nsmc.StarBody(nsmc.black_box(recorded, vectorized=True), n)
    options = {"method": nsmc.Independent(), "frame": nsmc.Frame(np.zeros(n)), "num_samples": 2048}
    found = nsmc.volume(KEY, body, **options)
    drawn = np.vstack([directions for directions in seen if len(directions) >= 1024])
    assert len(drawn) == 2048
    unit_ball = math.pi ** (n / 2) / math.gamma(n / 2 + 1)
    np.testing.assert_allclose(found.value, unit_ball * np.mean(extent(drawn) ** n), rtol=1e-5)
