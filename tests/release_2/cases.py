"""The objects that the second release pickled: those of the first, and what it added.

The pickles refer to the functions here and in `release_1.cases` by name, so those names must stay.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from release_1 import cases as first

import nsmc_jax as nsmc

# A tetrahedron of volume 4/3.
CORNERS = np.array([[0.0, 0, 0], [2, 0, 0], [0, 2, 0], [0, 0, 2]])
FACES = np.array([[0, 2, 1], [0, 1, 3], [0, 3, 2], [1, 2, 3]])


def plain_level(x, radius):
    return math.hypot(*x) - radius


def plain_in_disc(points, radius):
    return np.hypot(*points.T) <= radius


def plain_moments(x):
    return [x[0], x[1] ** 2]


def meshes():
    repeated = nsmc.TriangleMesh(CORNERS[FACES].reshape(-1, 3), np.arange(12).reshape(4, 3))
    apart = nsmc.TriangleMesh(
        np.vstack([CORNERS, CORNERS + 50]), np.vstack([FACES, FACES + 4]), max_segments=4
    )
    return {
        "mesh": (nsmc.TriangleMesh(CORNERS, FACES), [0.5, 0.4, 0.3], [1, 1, 1], 4 / 3),
        "stl_mesh": (repeated, [0.5, 0.4, 0.3], [1, 1, 1], 4 / 3),
        "far_mesh": (apart, [50.5, 50.4, 50.3], [25, 25, 25], 8 / 3),
    }


def unions():
    """Of four unit squares in a row, each of which covers a quarter of the one before."""
    lower = np.outer(np.arange(4), [0.75, 0])
    squares = [nsmc.Box(corner, corner + 1) for corner in lower]
    batch = jax.vmap(lambda corner: nsmc.Box(corner, corner + 1))(jnp.asarray(lower))
    found = {
        "like_union": nsmc.Union(*squares),
        "limited_union": nsmc.Union(*squares, max_segments=3),
        "batched_union": nsmc.Union(batch, batched=True),
        "limited_batched_union": nsmc.Union(batch, batched=True, max_segments=3),
    }
    return {name: (union, [3, 0.5], [3.5, 0.5], 3.25) for name, union in found.items()}


def black_boxes():
    """Discs of radius 2."""
    in_disc = nsmc.black_box(plain_in_disc, vectorized=True)
    found = {
        "black_box_level_set": nsmc.LevelSet(nsmc.black_box(plain_level), 2, (2.0,)),
        "black_box_membership": nsmc.Membership(in_disc, 2, (2.0,), geometry="convex"),
        "black_box_star": nsmc.StarBody(nsmc.black_box(first.constant_extent), 2, (2.0,)),
    }
    return {name: (disc, [1, 1], [2, 1], 4 * math.pi) for name, disc in found.items()}


def bodies():
    """For each name: a body, a point inside it, a point outside it, and its volume."""
    return first.bodies() | meshes() | unions() | black_boxes()


def others():
    """What can be built without sampling, other than the bodies above."""
    return first.others() | {
        "diagonal_frame": nsmc.Frame([1, 0], [2, 3]),
        "black_box": nsmc.black_box(plain_moments, shape=(2,)),
        "no_slope_status": nsmc.Status.NO_SLOPE,
        "missed_peak_status": nsmc.Status.MISSED_PEAK,
    }


def slowing_descent():
    """Steps of 1/4, 1/8, 1/16 and so on. Its state is an array, so a pickle names no optax type."""

    def update(gradient, rate, params=None):
        return jax.tree.map(lambda x: -rate * x, gradient), rate / 2

    return optax.GradientTransformation(lambda params: jnp.array(0.25), update)


def counted_loss(key, ball, calls):
    return ball.radius**2, calls + 1
