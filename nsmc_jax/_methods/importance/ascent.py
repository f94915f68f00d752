"""Optimisers of a log density, all independent of its units. Points are columns."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import real, select
from nsmc_jax._core.random import draw_normal

LogDensity = Callable[[jax.Array], jax.Array]

# Rprop's steps: their number, the first one's size, and the factors after a rise and a fall.
_STEPS, _FIRST_STEP, _GROWTH, _SHRINKAGE = 24, 0.25, 1.5, 0.4
# For a design point at distance β: Newton's steps; the barrier's weight, which over β is the depth
# at which they end; the most of its depth that one may take; and the overshoot of one from outside.
_NEWTON_STEPS, _BARRIER, _TO_BOUNDARY, _OVERSHOOT = 24, 0.25, 0.8, 1.5
_PROBES, _SPARE_PROBES = 3, 16  # antithetic pairs: per dimension, and extra; fewer would overfit
_MOST_ITERATIONS = 200  # of a fit, which takes about 10 from near a mode
_LEAST_CURVATURE = 1 / 16  # so that a width grows at most fourfold in an iteration
_CONVERGED = 1e-3  # the gain in log mass that is not worth another iteration


def _with_gradients(log_density: LogDensity, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The log densities and their gradients. A NaN or an overflow counts as no density."""
    heights, pullback = jax.vjp(log_density, v)
    gradients = jnp.nan_to_num(pullback(jnp.ones_like(heights))[0], posinf=0, neginf=0)
    return jnp.where(heights < jnp.inf, heights, -jnp.inf), gradients


class Ascents(NamedTuple):
    points: jax.Array
    heights: jax.Array
    signs: jax.Array  # of the gradients
    steps: jax.Array


def ascend(log_density: LogDensity, starts: Callable[[jax.Array], jax.Array]) -> Ascents:
    """Gradient ascent by Riedmiller and Braun's Rprop, which is cheap for thousands of starts.

    Each coordinate has a step size of its own, which grows while its derivative keeps its sign. A
    point that has met no gradient yet tries another of the `starts`, which are a function of the
    step.
    """

    def step(number: jax.Array, now: Ascents) -> Ascents:
        started = now.signs.any(axis=0)
        points = jnp.where(started, now.points + now.signs * now.steps, starts(number))
        heights, gradients = _with_gradients(log_density, points)
        rose, signs = heights > now.heights, jnp.sign(gradients)
        # After a fall, the steps that overshot shrink. If none did, they all shrink.
        onward = signs * now.signs >= 0
        factors = jnp.where(rose, _GROWTH, jnp.where(onward.all(axis=0), _SHRINKAGE, 1))
        factors = jnp.where(onward, factors, _SHRINKAGE)
        best = select(rose, (points, heights, signs), now[:3])
        return Ascents(*best, jnp.where(started, now.steps * factors, _FIRST_STEP))

    zeros = jnp.zeros_like(starts(jnp.int32(0)))
    first = Ascents(zeros, zeros[0] - jnp.inf, zeros, zeros)
    return jax.lax.fori_loop(jnp.int32(0), _STEPS, step, first)


def descend_to_boundary(
    constraints: Callable[[jax.Array], jax.Array], starts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Points of a body that are locally nearest to the origin, and whether they are in it at all.

    This is Newton's method on a standard normal density with a log barrier, whose Hessian is taken
    to be that of a half-space. Once inside, a point stays so, and sees only the constraint that it
    is near. A start outside first takes Newton's steps towards the zero of its worst constraint.
    """

    def objective(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Inside the barrier, and outside the worst constraint."""
        found = constraints(z)
        inside = found.max(axis=0) < 0
        barrier = _BARRIER * jnp.log(-jnp.where(inside, found, -1)).sum(axis=0)
        return jnp.where(inside, barrier, found.max(axis=0)), inside

    def step(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        best, height, move, damping = state
        z = best + damping * move
        value, pullback, inside = jax.vjp(objective, z, has_aux=True)
        gradient = jnp.nan_to_num(pullback(jnp.ones_like(value))[0], posinf=0, neginf=0)
        size = jnp.maximum(jnp.linalg.norm(gradient, axis=0), np.finfo(real()).tiny ** 0.5)
        normal = gradient / size
        along = jnp.sum(z * normal, axis=0)
        inward = (size - along) / (1 + size**2 / _BARRIER)
        inward = jnp.maximum(inward, -_TO_BOUNDARY * _BARRIER / size)
        onward = jnp.where(
            inside, (along + inward) * normal - z, -_OVERSHOOT * value / size * normal
        )
        reached = jnp.where(inside, value - jnp.sum(z * z, axis=0) / 2, -jnp.inf)
        rose = (reached > height) | ((height == -jnp.inf) & jnp.isfinite(onward).all(axis=0))
        damping = jnp.minimum(damping * jnp.where(rose, 2, 1 / 4), 1)
        return *select(rose, (z, reached, onward), (best, height, move)), damping

    ones = jnp.ones(starts.shape[1])
    first = starts, -jnp.inf * ones, jnp.zeros_like(starts), ones
    points, heights, _, _ = jax.lax.fori_loop(jnp.int32(0), _NEWTON_STEPS, step, first)
    return points, heights > -jnp.inf


class NormalFit(NamedTuple):
    centre: jax.Array
    root: jax.Array
    log_growth: jax.Array  # of the root's determinant, since the start
    log_mass: jax.Array  # the evidence lower bound, less a constant that depends on the start
    # For Newton's step: the eigenvectors and eigenvalues of minus the mean Hessian in z, and the
    # mean gradient in that basis.
    axes: jax.Array
    curvatures: jax.Array
    gradients: jax.Array
    misfit: jax.Array  # at each probe, the gradient in z less that of a standard normal


_Iteration = tuple[NormalFit, jax.Array, jax.Array]  # the best fit, the damping, and a counter


def draw_probes(key: jax.Array, dim: int) -> jax.Array:
    """Normal points, made to have the standard normal's first three moments exactly."""
    half = draw_normal(key, (dim, _PROBES * dim + _SPARE_PROBES))
    factor = jnp.linalg.cholesky(half @ half.T / half.shape[1])
    half = jax.scipy.linalg.solve_triangular(factor, half, lower=True)
    return jnp.hstack([half, -half])


def fit_normal(
    log_density: LogDensity, probes: jax.Array, centre: jax.Array, root: jax.Array, held: jax.Array
) -> NormalFit:
    """Gaussian variational inference by damped Newton steps, starting from centre + root @ z.

    Gradients are compared across the distribution's own width. So a mode may have a kink or a flat
    top, and the fit goes where the mass is, not down the neck of a funnel. The linear function
    `held` @ centre is kept constant.
    """
    n = len(centre)

    def allowed(root: jax.Array, move: jax.Array) -> jax.Array:
        normal = held @ root
        return move - normal * jnp.nan_to_num(normal @ move / (normal @ normal))

    def iterate(state: _Iteration) -> _Iteration:
        old, damping, done = state
        sizes = jnp.maximum(jnp.abs(old.curvatures), _LEAST_CURVATURE)
        move = allowed(old.root, old.axes @ (old.gradients / sizes))
        centre = old.centre + damping * old.root @ move[:, None]
        growth = -damping / 2 * jnp.log(jnp.maximum(old.curvatures, _LEAST_CURVATURE))
        root = old.root @ (old.axes * jnp.exp(growth)) @ old.axes.T
        log_growth = old.log_growth + growth.sum()
        heights, gradients = _with_gradients(log_density, centre + root @ probes)
        gradients = root.T @ gradients
        misfit, gradients = gradients + probes, gradients / len(heights)
        hessian = -gradients @ probes.T
        valid = jnp.isfinite(heights.mean() + hessian.sum())
        # Until all the probes have a value, the distribution only shrinks.
        hessian = jnp.where(valid, hessian, np.eye(n, dtype=real()) / _LEAST_CURVATURE)
        curvatures, axes = jnp.linalg.eigh(hessian)
        log_mass = jnp.where(valid, heights.mean() + log_growth, -jnp.inf)
        gradients = jnp.where(valid, axes.T @ allowed(root, gradients.sum(axis=1)), 0)
        better = (log_mass > old.log_mass) | (old.log_mass == -jnp.inf)
        new = NormalFit(centre, root, log_growth, log_mass, axes, curvatures, gradients, misfit)
        damping = jnp.minimum(damping * jnp.where(better, 2, 1 / 4), 1)
        return select(better, new, old), damping, done + 1

    def unfinished(state: _Iteration) -> jax.Array:
        fit, damping, done = state
        gain = damping * jnp.sum(fit.gradients**2 + (fit.curvatures - 1) ** 2)
        return ((gain > _CONVERGED) | (done == 0)) & (done < _MOST_ITERATIONS)

    zero = jnp.zeros(())
    newton = jnp.eye(n), jnp.ones(n), jnp.zeros(n)
    first = NormalFit(centre, root, zero, zero - jnp.inf, *newton, jnp.zeros_like(probes))
    return jax.lax.while_loop(unfinished, iterate, (first, jnp.ones(()), jnp.int32(0)))[0]
