"""Gradients of random solids made of the usual distance functions, against manifold3d's meshes.

A solid's structure is data, so all of them share one compiled program.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import nsmc_jax as nsmc

manifold3d = pytest.importorskip("manifold3d")
CrossSection, Manifold = manifold3d.CrossSection, manifold3d.Manifold

PARTS, KEYS = 3, 4
SEGMENTS = 96  # of a mesh's circles, which makes its measures 0.1% low
STEP = 2e-4  # of the differences, well below the finest feature
CENTRE, HALVES, RING, FILLET, WALL = slice(3), slice(3, 6), 6, 7, 8  # columns of the parameters


class Structure(NamedTuple):
    turns: np.ndarray
    revolved: np.ndarray  # a rounded rectangle about an axis, or else a rounded box
    hollow: np.ndarray
    operations: np.ndarray  # union, intersection or difference, of each part with those before it
    bound: np.ndarray


def draw_solid(seed):
    rng = np.random.default_rng(seed)

    def sometimes(chance, values):
        return (rng.random(values.shape) < chance) * values

    def fine():
        return np.exp(rng.uniform(np.log(0.005), np.log(0.3), PARTS))

    halves = sometimes(0.8, rng.uniform(0.2, 0.9, (PARTS, 3)))
    fillets = np.where(halves.all(axis=1), sometimes(0.6, fine()), 0.02 + 2 * fine())
    rings, centres = sometimes(0.5, rng.uniform(1, 1.4, PARTS)), rng.normal(0, 0.4, (PARTS, 3))
    operations = rng.choice(3, PARTS, p=[0.5, 0.2, 0.3])
    if far := rng.random() < 0.2:
        centres[-1], operations[-1] = centres[-1] + [rng.uniform(5, 20), 0, 0], 0
    turns = Rotation.random(PARTS, rng).as_matrix()
    turns[rng.random(PARTS) < 0.4] = np.eye(3)
    kinds = rng.random(PARTS) < 0.5, rng.random(PARTS) < 0.3
    params = np.c_[centres, halves, rings, fillets, 0.01 + fine()]
    return params, Structure(turns, *kinds, operations, np.array(25.0 if far else 5.0))


def box_distance(x, halves):
    q = jnp.abs(x) - halves
    return jnp.linalg.norm(jnp.maximum(q, 0)) + jnp.minimum(q.max(), 0)


def part_level(x, p, turn, revolved, hollow):
    x = (x - p[CENTRE]) @ turn
    distance = -p[FILLET] + jax.lax.cond(
        revolved,
        lambda: box_distance(jnp.stack([jnp.hypot(x[0], x[1]) - p[RING], x[2]]), p[HALVES][:2]),
        lambda: box_distance(x, p[HALVES]),
    )
    return jnp.where(hollow, jnp.maximum(distance, -distance - p[WALL]), distance)


def level(x, params, structure):
    first, *rest = (part_level(x, params[i], *(y[i] for y in structure[:3])) for i in range(PARTS))
    for operation, other in zip(structure.operations[1:], rest, strict=True):
        cases = jnp.minimum(first, other), jnp.maximum(first, other), jnp.maximum(first, -other)
        first = jax.lax.select_n(operation, *cases)
    return first


@functools.partial(jax.jit, static_argnums=0)
def gradient(estimator, key, params, structure):
    def measure(params):
        body = nsmc.LevelSet(level, 3, (params, structure), None, "general", structure.bound)
        found = estimator(key, body)
        return found.value, found.status

    return jax.grad(measure, has_aux=True)(params)


@functools.lru_cache(maxsize=64)
def offset_mesh(halves, ring, offset, revolved):
    halves = np.array(halves[: 2 if revolved else 3]) + min(offset, 0)
    if (halves + max(offset, 0) <= 0).any():
        return Manifold()
    corners = halves * (2 * np.indices([2] * len(halves)).reshape(len(halves), -1).T - 1)
    if revolved:
        angles = np.linspace(0, 2 * np.pi, SEGMENTS, endpoint=False)
        points = corners[:, None] + max(offset, 0) * np.c_[np.cos(angles), np.sin(angles)]
        outline = CrossSection.hull_points(1e3 * (points.reshape(-1, 2) + [ring, 0]))
        return outline.revolve(2 * SEGMENTS).scale([1e-3] * 3)
    sphere = np.asarray(Manifold.sphere(1, SEGMENTS).to_mesh64().vert_properties)
    octants = [
        corner + max(offset, 0) * sphere[(sphere * signs >= -1e-9).all(axis=1)]
        for corner, signs in zip(corners, 2 * np.indices([2] * 3).reshape(3, -1).T - 1, strict=True)
    ]
    return Manifold.hull_points(np.vstack(octants))


def mesh_measures(params, structure):
    whole = None
    for p, turn, revolved, hollow, operation in zip(params, *structure[:4], strict=True):
        offsets = [p[FILLET], p[FILLET] - p[WALL]][: 1 + hollow]
        layers = [offset_mesh(tuple(p[HALVES]), p[RING], x, revolved) for x in offsets]
        part = functools.reduce(Manifold.__sub__, layers).transform(np.c_[turn, p[CENTRE]])
        combine = (Manifold.__add__, Manifold.__xor__, Manifold.__sub__)[operation]
        whole = part if whole is None else combine(whole, part)
    return np.array([whole.volume(), whole.surface_area()])


@functools.cache
def truths(seed):
    """The volume and the area, and their gradients in the parameters that are not 0."""
    params, structure = draw_solid(seed)
    steps = STEP * np.eye(params.size).reshape(-1, *params.shape)[params.ravel() != 0]
    ahead, behind = (
        np.array([mesh_measures(params + sign * step, structure) for step in steps])
        for sign in (1, -1)
    )
    return mesh_measures(params, structure), (ahead - behind).T / (2 * STEP)


def compare(estimator, seed, keys=KEYS):
    """The statuses, the mean gradient's miss, its standard errors, and the true gradient."""
    params, structure = draw_solid(seed)
    truth = truths(seed)[1][int(estimator is nsmc.surface_area)]
    keys = jax.random.split(jax.random.key(seed), keys)
    found, statuses = zip(
        *(gradient(estimator, key, params, structure) for key in keys), strict=True
    )
    found = np.array(found, float)[:, params != 0]
    return np.array(statuses), found.mean(axis=0) - truth, found.std(axis=0, ddof=1), truth


def check(estimator, seed):
    assume(truths(seed)[0][0] > 0.01)
    statuses, miss, noise, truth = compare(estimator, seed)
    miss, noise = np.linalg.norm([miss, noise], axis=1) / np.linalg.norm(truth)
    assert not statuses.any() and noise < 0.1
    assert miss < 0.02 + 3 * noise / KEYS**0.5


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [nsmc.volume, nsmc.surface_area])
@settings(max_examples=4, phases=[Phase.generate])
@given(seed=st.integers(0, 2**20))
def test_the_gradients_of_random_solids(estimator, seed):
    check(estimator, seed)


@pytest.mark.slow
def test_the_tip_of_a_wedge_beside_a_gap():
    """Its few unresolved crossings would leave this solid's gradient 3% off."""
    statuses, miss, noise, truth = compare(nsmc.surface_area, 1, keys=12)
    miss, noise = np.linalg.norm([miss, noise], axis=1) / np.linalg.norm(truth)
    assert not statuses.any() and noise < 0.05 and miss < 0.02
