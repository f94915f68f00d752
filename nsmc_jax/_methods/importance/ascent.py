"""Two ways up a log density, neither of which depends on the units. Points are columns."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import real, select
from nsmc_jax._core.linalg import cholesky
from nsmc_jax._core.random import draw_normal

LogDensity = Callable[[jax.Array], jax.Array]

# Rprop's steps: their number, the first one's size, and the factors after a rise and a fall.
_STEPS, _FIRST_STEP, _GROWTH, _SHRINKAGE = 24, 0.25, 1.5, 0.4
_PROBES, _SPARE_PROBES = 3, 16  # pairs, for each dimension and beyond: fewer would be overfitted
_MOST_ITERATIONS = 200  # of a fit, which takes about 10 from near a summit
_LEAST_CURVATURE = 1 / 16  # so that a width grows at most fourfold in an iteration
_CONVERGED = 1e-3  # the gain in log mass that is not worth another iteration


def _with_slopes(log_density: LogDensity, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A NaN or an overflow is a place to keep out of."""
    heights, pullback = jax.vjp(log_density, v)
    slopes = jnp.nan_to_num(pullback(jnp.ones_like(heights))[0], posinf=0, neginf=0)
    return jnp.where(heights < jnp.inf, heights, -jnp.inf), slopes


class Climbers(NamedTuple):
    places: jax.Array
    heights: jax.Array
    signs: jax.Array  # of the slopes
    steps: jax.Array


def climb(log_density: LogDensity, starts: Callable[[jax.Array], jax.Array]) -> Climbers:
    """By Riedmiller and Braun's Rprop, which is cheap enough for thousands of starts.

    Each coordinate has a step of its own, which grows while its slope keeps its sign. A climber
    that has found no slope yet tries another of the `starts`, which are a function of the step.
    """

    def step(number: jax.Array, now: Climbers) -> Climbers:
        started = now.signs.any(axis=0)
        places = jnp.where(started, now.places + now.signs * now.steps, starts(number))
        heights, slopes = _with_slopes(log_density, places)
        rose, signs = heights > now.heights, jnp.sign(slopes)
        # After a fall, the coordinates that overshot are to blame; if none did, all are.
        onward = signs * now.signs >= 0
        blameless = onward.all(axis=0)
        factors = jnp.where(
            onward, jnp.where(rose, _GROWTH, jnp.where(blameless, _SHRINKAGE, 1)), _SHRINKAGE
        )
        best = select(rose, (places, heights, signs), now[:3])
        return Climbers(*best, jnp.where(started, now.steps * factors, _FIRST_STEP))

    zeros = jnp.zeros_like(starts(jnp.int32(0)))
    first = Climbers(zeros, zeros[0] - jnp.inf, zeros, zeros)
    return jax.lax.fori_loop(jnp.int32(0), _STEPS, step, first)


class Fit(NamedTuple):
    centre: jax.Array
    root: jax.Array
    log_growth: jax.Array  # of the root's determinant, since the start
    log_mass: jax.Array  # its lower bound, less a constant of the start's
    # Newton's step from here: the curvature's axes and sizes, and the slopes along those axes.
    axes: jax.Array
    curvatures: jax.Array
    slopes: jax.Array


def draw_probes(key: jax.Array, dim: int) -> jax.Array:
    """Normal points, made to have the standard normal's first three moments exactly."""
    half = draw_normal(key, (dim, _PROBES * dim + _SPARE_PROBES))
    half = cholesky(half @ half.T / half.shape[1], half.T)[1].T
    return jnp.hstack([half, -half])


def fit_normal(
    log_density: LogDensity, probes: jax.Array, centre: jax.Array, root: jax.Array, held: jax.Array
) -> Fit:
    """From the law of centre + root @ z, the nearest one that is a best variational fit.

    Slopes are compared across the law's own width. So a peak may have a kink or a flat top, and the
    fit goes where the mass is, not down the neck of a funnel. `held` @ centre stays as it is.
    """
    n = len(centre)

    def allowed(root: jax.Array, move: jax.Array) -> jax.Array:
        normal = held @ root
        return move - normal * jnp.nan_to_num(normal @ move / (normal @ normal))

    def iterate(state: tuple[Fit, jax.Array, jax.Array]) -> tuple[Fit, jax.Array, jax.Array]:
        old, damping, done = state
        sizes = jnp.maximum(jnp.abs(old.curvatures), _LEAST_CURVATURE)
        move = allowed(old.root, old.axes @ (old.slopes / sizes))
        centre = old.centre + damping * old.root @ move[:, None]
        growth = -damping / 2 * jnp.log(jnp.maximum(old.curvatures, _LEAST_CURVATURE))
        root, log_growth = (
            old.root @ (old.axes * jnp.exp(growth)) @ old.axes.T,
            old.log_growth + growth.sum(),
        )
        heights, slopes = _with_slopes(log_density, centre + root @ probes)
        slopes = root.T @ slopes / len(heights)
        hessian = -slopes @ probes.T
        sound = jnp.isfinite(heights.mean() + hessian.sum())
        # Until all the probes have a value, the law only shrinks.
        hessian = jnp.where(sound, hessian, np.eye(n, dtype=real()) / _LEAST_CURVATURE)
        axes, curvatures = jax.lax.linalg.eigh(hessian)
        log_mass = jnp.where(sound, heights.mean() + log_growth, -jnp.inf)
        slopes = jnp.where(sound, axes.T @ allowed(root, slopes.sum(axis=1)), 0)
        better = (log_mass > old.log_mass) | (old.log_mass == -jnp.inf)
        new = Fit(centre, root, log_growth, log_mass, axes, curvatures, slopes)
        return (
            select(better, new, old),
            jnp.minimum(damping * jnp.where(better, 2, 1 / 4), 1),
            done + 1,
        )

    def unfinished(state: tuple[Fit, jax.Array, jax.Array]) -> jax.Array:
        fit, damping, done = state
        gain = damping * jnp.sum(fit.slopes**2 + (fit.curvatures - 1) ** 2)
        return ((gain > _CONVERGED) | (done == 0)) & (done < _MOST_ITERATIONS)

    zero = jnp.zeros(())
    first = Fit(centre, root, zero, zero - jnp.inf, jnp.eye(n), jnp.ones(n), jnp.zeros(n))
    return jax.lax.while_loop(unfinished, iterate, (first, jnp.ones(()), jnp.int32(0)))[0]
