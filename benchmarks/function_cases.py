"""Level sets, peaks and rare events, with their truths. They use only what every release has."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats.norm import logpdf
from scipy import special, stats

import nsmc_jax as nsmc


class Problem(NamedTuple):
    dim: int
    run: Callable[..., nsmc.Estimate]  # of a key and options
    log_truth: float
    fn: Callable[..., Any] | None = None  # what a peer is given


def log_lp_ball(n: int, p: float) -> float:
    return n * (math.log(2) + math.lgamma(1 + 1 / p)) - math.lgamma(1 + n / p)


def lp_ball(n: int, p: int, decades: float = 0) -> Problem:
    scales = np.logspace(-decades / 2, decades / 2, n)
    body = nsmc.LevelSet(lambda x: jnp.sum(jnp.abs(x / scales) ** p) - 1, n)
    return Problem(n, functools.partial(nsmc.volume, body=body), log_lp_ball(n, p))


def chain(n: int, coupling: float) -> Problem:
    """An l4 ball in which each coordinate is sheared along the one before."""

    def level(x: jax.Array) -> jax.Array:
        return jnp.sum((x - coupling * jnp.pad(x[:-1], (1, 0))) ** 4) - 1

    body = nsmc.LevelSet(level, n)
    return Problem(n, functools.partial(nsmc.volume, body=body), log_lp_ball(n, 4))


def bent_ball(n: int, bend: float) -> Problem:
    """A shear keeps the ball's volume, and hides its arms from the centre."""

    def level(x: jax.Array) -> jax.Array:
        return x[1:] @ x[1:] + (x[0] - bend * x[1] ** 2) ** 2 - 1

    body = nsmc.LevelSet(level, n, geometry="general", bound=bend + 2)
    return Problem(n, functools.partial(nsmc.volume, body=body), log_lp_ball(n, 2))


def evidence(fn: Callable[..., Any], n: int, half_width: float, log_truth: float) -> Problem:
    body = nsmc.Box(np.full(n, -half_width), np.full(n, half_width))
    return Problem(n, functools.partial(nsmc.integrate, fn=fn, body=body, log=True), log_truth, fn)


def peaks(n: int, width: float, *centres: float) -> Problem:
    def fn(x: jax.Array) -> jax.Array:
        logs = logpdf(x, np.array(centres)[:, None], width).sum(axis=1)
        return jax.nn.logsumexp(logs) if len(centres) > 1 else logs[0]

    return evidence(fn, n, 5, math.log(len(centres)))


def unlike_peaks(x: jax.Array) -> jax.Array:
    return jnp.logaddexp(logpdf(x, -2, 0.5).sum(), logpdf(x, 2, 0.2).sum())


def spike_and_slab(x: jax.Array) -> jax.Array:
    return jnp.logaddexp(logpdf(x, 0, 0.1).sum(), math.log(100) + logpdf(x, 0, 0.01).sum())


def own_units(n: int) -> Problem:
    """A correlated chain of logistic variables, whose scales span six decades."""
    scales = np.logspace(-3, 3, n)

    def fn(x: jax.Array) -> jax.Array:
        z = x / scales - 50
        return jax.scipy.stats.logistic.logpdf(z - 0.7 * jnp.pad(z[:-1], (1, 0))).sum()

    return evidence(fn, n, np.inf, np.log(scales).sum())


def rare(margin: Callable[..., Any], n: int, probability: float) -> Problem:
    """`margin(u, xp)` takes points along the last axis, and the array library to use."""
    body = nsmc.LevelSet(lambda u: margin(u, jnp), n)
    run = functools.partial(nsmc.gaussian_probability, body=body)
    return Problem(n, run, math.log(probability), lambda u: margin(u, np))


def exponentials(u: Any, xp: Any) -> Any:
    return -(special if xp is np else jax.scipy.special).log_ndtr(-u).sum(axis=-1) - 8.951


def orthant(n: int, corner: float) -> Problem:
    """With all correlations 1/2, the coordinates are independent given their common factor."""
    z = np.linspace(-10, 20, 6001)
    logs = stats.norm.logpdf(z) + n * stats.norm.logsf(2**0.5 * corner - z)
    body, cov = nsmc.Box(np.full(n, corner), np.full(n, np.inf)), (1 + np.eye(n)) / 2
    run = functools.partial(nsmc.gaussian_probability, body=body, cov=cov)
    return Problem(n, run, special.logsumexp(logs) + math.log(z[1] - z[0]))


FUNCTIONS = {
    "l1 ball, 40-D": lp_ball(40, 1),
    "l4 ball, 100-D": lp_ball(100, 4),
    "l3 ball, 200-D": lp_ball(200, 3, 2),
    "Quartic chain, 150-D": chain(150, 0.4),
    "l4 ball, 1,000-D": lp_ball(1000, 4),
    "l3 ball, 10,000-D": lp_ball(10_000, 3, 2),
    "Ellipsoid, 100,000-D": lp_ball(100_000, 2, 2),
    "Bent ball, 30-D": bent_ball(30, 15),
    "Peak, 10-D": peaks(10, 0.1, 1),
    "Peak, 30-D": peaks(30, 0.1, 1),
    "Two peaks, 10-D": peaks(10, 0.3, -1, 1),
    "Unlike peaks, 12-D": evidence(unlike_peaks, 12, 6, math.log(2)),
    "Spike and slab, 20-D": evidence(spike_and_slab, 20, 0.5, math.log(101)),
    "Own units, 30-D": own_units(30),
    "Funnel, 10-D": evidence(
        lambda x: logpdf(x[0]) + logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum(), 10, 15, 0
    ),
    "Student tail, 10-D": evidence(
        lambda x: -6 * jnp.log1p(x @ x), 10, np.inf, 5 * math.log(math.pi) - math.lgamma(6)
    ),
    "Half-space, 100-D": rare(lambda u, xp: 6 - u.sum(axis=-1) / 10, 100, stats.norm.sf(6)),
    "Parabola, 100-D": rare(
        lambda u, xp: xp.sum(u[..., 1:] ** 2, axis=-1) / 10 - u[..., 0] - 4.5,
        100,
        stats.norm.expect(lambda u: stats.chi2.cdf(10 * u + 45, 99), lb=-4.5, ub=10),
    ),
    "Exponentials, 20-D": rare(exponentials, 20, stats.gamma.cdf(8.951, 20)),
    "Orthant, 20-D": orthant(20, 2),
}
