"""The objects that the first release pickled, and the description of an interface.

The pickles refer to the functions and classes here by name, so those must keep their names.
"""

import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np

import nsmc_jax as nsmc
from nsmc_jax import paper

MODULES = {"nsmc": nsmc, "plot": nsmc.plot, "paper": paper}


class Diamond(nsmc.Body):
    """|x| + |y| <= size, as the manual has it."""

    dim = 2

    def __init__(self, size):
        self.size = size

    def inside(self, x):
        return jnp.abs(x).sum() <= self.size

    def segments(self, origin, direction):
        normals = jnp.array([[1.0, 1.0], [1.0, -1.0]])
        ends = (jnp.array([[-1], [1]]) * self.size - normals @ origin) / (normals @ direction)
        return nsmc.Segments.of(ends.min(axis=0).max(), ends.max(axis=0).min())


class Cross(nsmc.Body):
    """A bar of width 1 along each axis, out to `reach` from `middle`: a star, and not convex."""

    static = ("axes",)
    geometry = "star"

    def __init__(self, middle, reach, axes=2):
        self.reach, self.middle, self.axes = reach, middle, axes

    @property
    def dim(self):
        return self.axes

    def anchor(self):
        return self.middle

    def half_widths(self):
        return jnp.where(jnp.eye(self.axes, dtype=bool), self.reach, 0.5)

    def inside(self, x):
        return (jnp.abs(x - self.middle)[None] <= self.half_widths()).all(axis=1).any()

    def segments(self, origin, direction):
        middle = ((self.middle - origin) / direction)[None]
        half = self.half_widths() / jnp.abs(direction)[None]
        lo, hi = (middle - half).max(axis=1), (middle + half).min(axis=1)
        lo, hi = jnp.where(lo < hi, lo, -1e9), jnp.where(lo < hi, hi, -1e9)
        order = jnp.argsort(lo)
        lo, hi = lo[order], hi[order]
        covered = jnp.concatenate([lo[:1], jax.lax.cummax(hi)[:-1]])
        return nsmc.Segments.of(jnp.maximum(lo, covered), hi)


def disc_level(x, radius):
    return x @ x - radius**2


def ring_level(x, radii):
    return (x @ x - radii["inner"] ** 2) * (x @ x - radii["outer"] ** 2)


def in_disc(x, radius):
    return x @ x <= radius**2


def constant_extent(direction, radius):
    return radius


def bodies():
    """For each name: a body, a point inside it, a point outside it, and its volume."""
    zero, eye, pi = np.zeros(2), np.eye(2), math.pi
    disc, box = nsmc.Ball([1, 0], 2), nsmc.Box([0, 1], [2, 4])
    corner = nsmc.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 2])
    constrained = nsmc.Polytope.from_constraints
    pencil = [[[1, 0], [0, -1]], [[0, 1], [1, 0]]]
    radii = {"outer": 2.0, "inner": 1.0}
    ring = nsmc.LevelSet(ring_level, 2, (radii,), zero, "general", 3, resolution=64, max_segments=3)
    left = nsmc.Intersection(nsmc.Box([-4, -4], [1, 4]), disc)
    nested = nsmc.Union(nsmc.Difference(left, nsmc.Ball(zero, 0.5)), nsmc.Box([5, 5], [6, 7]))
    return {
        "ball": (disc, [2.5, 0], [-1.5, 0], 4 * pi),
        "box": (box, [1, 3], [1, 0], 6),
        "lp_ball": (nsmc.LpBall([1, 0], 2, 1), [2.5, 0], [2.5, 1], 8),
        "ellipsoid": (nsmc.Ellipsoid([1, 0], [[2, 1], [0, 3]]), [1, 2], [-1, 2], 6 * pi),
        "polytope": (corner, [0.5, 1], [1.5, 1], 2),
        "constraints": (constrained([[1, 1]], [2], bounds=(0, None)), [0.5, 1], [1.5, 1], 2),
        "chart": (
            constrained(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None)),
            [0.25, 0.25, 0.5],
            [0.25, 0.25, 0.25],
            3**0.5 / 2,
        ),
        "hull": (nsmc.ConvexHull([[0, 0], [2, 0], [0, 2], [0.5, 0.5]]), [0.5, 1], [1.5, 1], 2),
        "zonotope": (nsmc.Zonotope([1, 0], [[1, 0], [0, 1], [1, 1]]), [2.5, 1.5], [2.5, -1], 12),
        "spectrahedron": (nsmc.Spectrahedron(eye, pencil), [0.6, 0.6], [0.8, 0.8], pi),
        "star": (nsmc.StarBody(constant_extent, 2, (2.0,)), [1, 1], [2, 1], 4 * pi),
        "level_set": (nsmc.LevelSet(disc_level, 2, (2.0,)), [1, 1], [2, 1], 4 * pi),
        "general_level_set": (ring, [1, 1], [0.5, 0], 3 * pi),
        "membership": (
            nsmc.Membership(in_disc, 2, (2.0,), geometry="convex"),
            [1, 1],
            [2, 1],
            4 * pi,
        ),
        "affine": (nsmc.Affine(corner, 2 * eye, [1, 0]), [2, 2], [0.5, 1], 8),
        "embedded": (nsmc.Affine(box, np.eye(3, 2)), [1, 3, 0], [1, 3, 1], 6),
        "union": (nsmc.Union(corner, box), [1, 0.5], [2, 0.5], 7.5),
        "intersection": (nsmc.Intersection(corner, box), [0.2, 1.2], [1, 0.5], 0.5),
        "difference": (nsmc.Difference(corner, box), [1, 0.5], [0.2, 1.2], 1.5),
        "nested": (nested, [5.5, 6], [0.2, 0], 1.75 * pi + 2),
        "diamond": (Diamond(3.0), [1, 1], [2, 2], 18),
        "cross": (Cross(jnp.array([5.0, -4.0]), 2.0), [6.5, -4], [6, -3], 7),
    }


def others():
    """What can be built without sampling, other than the bodies above."""
    return {
        "empty": nsmc.Polytope.from_constraints([[1, 1]], [-1], bounds=(0, None)),
        "frame": nsmc.Frame([1, 0], [[2, 1], [0, 3]]),
        "plain_frame": nsmc.Frame([1, 0]),
        "segments": nsmc.Segments.of(jnp.array([-1.0, 3.0]), jnp.array([2.0, 3.0])),
        "independent": nsmc.Independent(),
        "sobol": nsmc.Independent(sobol=True),
        "annealed": nsmc.Annealed(),
        "staged": nsmc.Annealed(stages=8),
        "status": nsmc.Status.NOT_STAR,
        "uniform": paper.Uniform(a=0.5, b=2.0),
        "beta": paper.Beta(alpha=2.0, beta=3.0),
        "arcsine": paper.Arcsine(),
        "polynomial": paper.Polynomial(m=2),
        "u_quadratic": paper.UQuadratic(),
    }


def key_paths(tree):
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def parameters(fn):
    """The name, kind and default of each parameter. One that is required has the default None."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(fn).parameters.values()
    ]
