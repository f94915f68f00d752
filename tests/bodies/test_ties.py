"""Gradients of set operations on cubes at round shifts, where facets are parallel or coincide.

At a shift of a half, one cube's centre lies in the plane of the other's facet. Rays from there
never cross that facet, so they give the right volume and miss the facet's share of the gradient.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import KEY

import nsmc_jax as nsmc

RUNS = 8


def hull(corner):
    return nsmc.ConvexHull(
        corner[None] + np.array(list(itertools.product([0.0, 1.0], repeat=len(corner))))
    )


def zonotope(corner):
    return nsmc.Zonotope(corner + 0.5, np.eye(len(corner)) / 2)


def polytope(corner):
    eye = np.eye(len(corner))
    return nsmc.Polytope(np.vstack([eye, -eye]), jnp.concatenate([corner + 1, -corner]))


def box(corner):
    return nsmc.Box(corner, corner + 1)


def image(corner):
    n = len(corner)
    return nsmc.Affine(nsmc.Box(-np.ones(n), np.ones(n)), np.eye(n)[::-1] / 2, corner + 0.5)


# The volume is the first number plus the second times the volume of the overlap.
OPERATIONS = {nsmc.Intersection: (0, 1), nsmc.Union: (2, -1), nsmc.Difference: (1, -1)}


def exact(operation, shift):
    """The volume, and the least and greatest one-sided derivatives in the two cubes' corners."""
    constant, sign = OPERATIONS[operation]

    def volume(shifts):
        return constant + sign * np.maximum(1 - np.abs(shifts), 0).prod(axis=-1)

    # The volume is piecewise linear along an axis, so these quotients have no truncation error.
    steps = 1e-6 * np.eye(len(shift))
    derivatives = [side * (volume(shift + side * steps) - volume(shift)) / 1e-6 for side in (-1, 1)]
    derivatives = np.hstack([np.negative(derivatives), derivatives])
    return volume(shift), np.min(derivatives, axis=0), np.max(derivatives, axis=0)


def check_grid(operation, first, second, shifts, samples=2**15):
    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def gradient(corners, key):
        body = operation(first(corners[0]), second(corners[1]))
        estimate = nsmc.volume(key, body, num_samples=samples, method=nsmc.Independent(sobol=True))
        return estimate.value, (estimate.value, estimate.ok)

    keys, wrong = jax.random.split(KEY, RUNS), []
    for shift in np.array(list(shifts), float):
        volume, least, most = exact(operation, shift)
        if volume == 0:
            continue
        runs = [gradient(jnp.array([0 * shift, shift]), key) for key in keys]
        draws = np.array([[value, *np.ravel(found)] for found, (value, _) in runs], float)
        mean, stderr = draws.mean(axis=0), draws.std(axis=0, ddof=1) / RUNS**0.5
        miss = np.abs(mean - mean.clip([volume, *least], [volume, *most]))
        # Student's t with 7 degrees of freedom exceeds 10 once in 47,000 times.
        close = miss <= np.minimum(10 * stderr + 1e-4, 0.05)
        # At a kink, each key may mix the two sides in its own way.
        steady = stderr <= 0.02 + np.r_[0, most - least]
        if not (close.all() and steady.all() and all(ok for _, (_, ok) in runs)):
            wrong.append(f"at {shift}: {mean} ± {stderr}, not {volume} and {least} to {most}")
    assert not wrong, "\n".join(wrong)


def name(value):
    return value.__name__


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operation", "first", "second", "samples"),
    [
        (nsmc.Intersection, hull, zonotope, 2**12),
        (nsmc.Union, polytope, polytope, 2**15),
        (nsmc.Difference, box, polytope, 2**15),
    ],
    ids=["intersection", "union", "difference"],
)
def test_squares_at_round_shifts(operation, first, second, samples):
    shifts = itertools.product([-0.5, 0, 0.2, 0.5, 1], [0, 0.2, 0.5])
    check_grid(operation, first, second, shifts, samples)


@pytest.mark.slow
def test_a_hull_less_a_zonotope_at_round_shifts():
    shifts = itertools.product([-0.5, 0, 0.25, 0.5, 1], [0, 0.5])
    check_grid(nsmc.Difference, hull, zonotope, shifts)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operation", "cube"),
    [
        (nsmc.Union, hull),
        (nsmc.Intersection, zonotope),
        (nsmc.Intersection, polytope),
        (nsmc.Union, box),
        (nsmc.Difference, image),
    ],
    ids=name,
)
def test_cubes_at_round_shifts(operation, cube):
    shifts = list(itertools.product([-0.5, 0, 0.25, 0.499, 0.5, 1], [0, 0.25, 0.5], [0, 0.2, 0.5]))
    # Each ray of these two solves a linear programme.
    check_grid(operation, cube, cube, shifts[:: 11 if cube in (hull, zonotope) else 1], 2**16)
