"""Volumes of every kind of body."""

import functools
import math
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, spatial, special

import nsmc_jax as nsmc
from catalogue import geometry
from catalogue.geometry import log_lp_ball
from catalogue.halfspaces import Halfspaces, simplex
from catalogue.problem import Case, measure

BIRKHOFF_FILE = Path(__file__).parents[2] / "examples" / "birkhoff5.ine"
TWO_BALLS = [1.0, 0.8, 0.6, 0.5, -0.4]  # two radii, and the second centre


def volume(
    body: Callable[[jax.Array], nsmc.Body], params: ArrayLike, value: Callable[[np.ndarray], float]
) -> Case:
    return measure(nsmc.volume, body, params, value)


class Rhombus(nsmc.Body):
    """A user's own class: |x / a| + |y / b| <= 1."""

    dim = 2

    def __init__(self, axes: jax.Array) -> None:
        self.axes = axes

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.abs(x / self.axes).sum() <= 1

    def segments(self, origin: jax.Array, direction: jax.Array) -> nsmc.Segments:
        normals = jnp.array([[1.0, 1.0], [1.0, -1.0]]) / self.axes[None]
        start, speed = normals @ origin, normals @ direction
        ends = jnp.stack([(-1 - start) / speed, (1 - start) / speed])
        return nsmc.Segments.of(ends.min(axis=0).max(), ends.max(axis=0).min())


def rhombus() -> Case:
    return volume(Rhombus, [1.5, 0.7], lambda axes: 2 * axes.prod())


def oblique(n: int) -> np.ndarray:
    """A well-conditioned matrix without symmetry."""
    return np.eye(n) + np.random.default_rng(0).normal(size=(n, n)) / (2 * n)


def ellipsoid(n: int) -> Case:
    return volume(
        lambda matrix: nsmc.Ellipsoid(np.ones(n), matrix),
        oblique(n),
        lambda matrix: math.exp(log_lp_ball(n)) * np.linalg.det(matrix),
    )


def mapped_lp_ball(n: int) -> Case:
    """In the exponent, and the diagonal of the map."""

    def body(p: jax.Array) -> nsmc.Body:
        ball = nsmc.LpBall(np.zeros(n), 1, p[0])
        return nsmc.Affine(ball, oblique(n) + jnp.diag(p[1:]), np.ones(n))

    return volume(
        body,
        np.r_[1.5, np.ones(n)],
        lambda p: math.exp(log_lp_ball(n, p[0])) * np.linalg.det(oblique(n) + np.diag(p[1:])),
    )


def star() -> Case:
    def extent(direction: jax.Array, p: jax.Array) -> jax.Array:
        return p[0] + p[1] * direction[0] + p[2] * direction[1] ** 4

    def area(p: np.ndarray) -> float:
        turn = 0, 2 * np.pi
        return integrate.quad(lambda t: extent([np.cos(t), np.sin(t)], p) ** 2 / 2, *turn)[0]

    return volume(lambda p: nsmc.StarBody(extent, 2, (p,)), [1.0, 0.3, 0.5], area)


def pentagons(count: int) -> Case:
    angles = 2 * np.pi * np.arange(5) / 5
    A = np.c_[np.cos(angles), np.sin(angles)]
    body, area = functools.partial(nsmc.Polytope, A), functools.partial(geometry.polytope_volume, A)
    offsets = np.random.default_rng(0).uniform(0.8, 1.2, (count, 5))
    return Case.stack([volume(body, b, area) for b in offsets])


def hull(count: int, n: int) -> Case:
    """Each of Qhull's facets is the base of a cone over the centroid."""
    points = np.random.default_rng(0).normal(size=(count, n))
    facets = spatial.ConvexHull(points).simplices
    cones, gradient = points[facets] - points.mean(axis=0), np.zeros_like(points)
    sizes = np.abs(np.linalg.det(cones))
    np.add.at(gradient, facets, np.linalg.inv(cones).swapaxes(1, 2) * sizes[:, None, None])
    return Case(
        lambda key, p, **options: nsmc.volume(key, nsmc.ConvexHull(p), **options),
        points,
        math.log(sizes.sum()) - math.lgamma(n + 1),
        gradient / sizes.sum(),
    )


def zonotope(count: int, n: int) -> Case:
    generators = np.random.default_rng(0).normal(size=(count, n))
    return volume(lambda g: nsmc.Zonotope(np.zeros(n), g), generators, geometry.zonotope_volume)


def elliptope() -> Case:
    """The 3 × 3 covariance matrices with given variances."""
    basis = np.zeros((3, 3, 3))
    for k, (i, j) in enumerate([(0, 1), (0, 2), (1, 2)]):
        basis[k, i, j] = basis[k, j, i] = 1
    return volume(
        lambda variances: nsmc.Spectrahedron(jnp.diag(variances), basis),
        [0.7, 1.0, 1.6],
        lambda variances: np.pi**2 / 2 * variances.prod(),
    )


def mesh(count: int) -> Case:
    """A convex mesh with its vertices on an ellipsoid."""
    normals = np.random.default_rng(0).normal(size=(count, 3))
    points = normals / np.linalg.norm(normals, axis=1, keepdims=True) * [1, 0.7, 1.3]
    faces = geometry.outward_faces(points)
    return volume(
        lambda p: nsmc.TriangleMesh(p, faces), points, lambda p: spatial.ConvexHull(p).volume
    )


def ring_distance(x: jax.Array, radii: jax.Array) -> jax.Array:
    """To a torus in space, or to two discs in the plane."""
    return jnp.hypot(jnp.linalg.norm(x[:-1]) - radii[0], x[-1]) - radii[1]


def ring(radii: jax.Array, n: int = 3) -> nsmc.Body:
    return nsmc.LevelSet(ring_distance, n, (radii,), geometry="general", bound=3)


def torus() -> Case:
    return volume(ring, [2, 0.5], lambda r: 2 * np.pi**2 * r[0] * r[1] ** 2)


def ball_pair(p: jax.Array) -> tuple[nsmc.Ball, nsmc.Ball]:
    return nsmc.Ball(np.zeros(3), p[0]), nsmc.Ball(p[2:], p[1])


def two_balls(operation: type[nsmc.Union | nsmc.Intersection | nsmc.Difference]) -> Case:
    def exact(p: np.ndarray) -> float:
        first, second = 4 / 3 * np.pi * p[:2] ** 3
        lens = geometry.lens_volume(p[:2], np.linalg.norm(p[2:]))
        return {
            nsmc.Union: first + second - lens,
            nsmc.Intersection: lens,
            nsmc.Difference: first - lens,
        }[operation]

    return volume(lambda p: operation(*ball_pair(p)), TWO_BALLS, exact)


def hypervolume(count: int) -> Case:
    """What a Pareto front on the unit sphere dominates."""
    front, corner = np.abs(np.random.default_rng(0).normal(size=(count, 3))), 1.1
    boxes = jax.vmap(lambda point: nsmc.Box(point, np.full(3, corner)))
    return volume(
        lambda points: nsmc.Union(boxes(points), batched=True),
        front / np.linalg.norm(front, axis=1, keepdims=True),
        lambda points: geometry.dominated_volume(points, corner),
    )


def lp_distance(x: jax.Array, axes: jax.Array, p: int) -> jax.Array:
    return jnp.sum(jnp.abs(x / axes) ** p) - 1


def lp_level_set(p: int, axes: np.ndarray, **promises: str) -> Case:
    n, level = len(axes), functools.partial(lp_distance, p=p)

    def estimate(key: jax.Array, axes: jax.Array, **options: object) -> nsmc.Estimate:
        return nsmc.volume(key, nsmc.LevelSet(level, n, (axes,), **promises), **options)

    return Case(estimate, axes, log_lp_ball(n, p) + np.log(axes).sum(), 1 / axes)


def lp_axes(n: int, p: int) -> Case:
    return lp_level_set(p, np.linspace(1, 2, n))


def lp_batch(count: int) -> Case:
    """Rounded boxes in three dimensions, of random proportions."""
    axes = np.random.default_rng(0).uniform(1, 2, (count, 3))
    return Case.stack([lp_level_set(4, x) for x in axes])


def fixed(body: nsmc.Body, log_volume: float) -> Case:
    return Case.without_gradient(functools.partial(nsmc.volume, body=body), log_volume)


def simplex_oracle(n: int) -> Case:
    def inside(x: jax.Array) -> jax.Array:
        return (x >= 0).all() & (x.sum() <= 1)

    body = nsmc.Membership(inside, n, center=np.full(n, 0.02), geometry="convex")
    return fixed(body, simplex(n).log_volume)


def black_box(n: int) -> Case:
    inside = nsmc.black_box(lambda x: np.sum(x**4, axis=-1) <= 1, vectorized=True)
    return fixed(nsmc.Membership(inside, n), log_lp_ball(n, 4))


def offsets(build: Callable[..., Halfspaces], *sizes: int) -> Case:
    """For a polytope whose facets all respond alike, so that scaling fixes the gradient."""
    A, b, log_volume = build(*sizes)
    return Case(
        lambda key, b, **options: nsmc.volume(key, nsmc.Polytope(A, b), **options),
        b,
        log_volume,
        np.full(len(b), A.shape[1] / b.sum()),
    )


def simplex_level_set(n: int) -> Case:
    """In its offsets. As a level set, it has no edges for a walk to follow."""
    A, b, log_volume = simplex(n)

    def estimate(key: jax.Array, b: jax.Array, **options: object) -> nsmc.Estimate:
        center = np.full(n, 1 / (n + 1))
        body = nsmc.LevelSet(lambda x: jnp.max(A @ x - b), n, center=center, geometry="convex")
        return nsmc.volume(key, body, **options)

    return Case(estimate, b, log_volume, np.full(n + 1, float(n)))


def birkhoff_file() -> Case:
    """Chan and Robbins's volume of B5, differentiated in a lower bound on each of its 25 entries.

    Lowering them all by t scales the 16-D polytope by 1 + 5 t, and they all respond alike.
    """
    body = nsmc.read_polytope(BIRKHOFF_FILE)
    row_scales = np.abs(body.A).max(axis=1)

    def estimate(key: jax.Array, slack: jax.Array, **options: object) -> nsmc.Estimate:
        return nsmc.volume(key, body.replace(b=body.b + row_scales * slack), **options)

    return Case(estimate, np.zeros(25), math.log(188723 / 836911595520), np.full(25, 16 * 5 / 25))


def polytope(build: Callable[..., Halfspaces], *sizes: int) -> Case:
    A, b, log_volume = build(*sizes)
    return fixed(nsmc.Polytope(A, b), log_volume)


def birkhoff15() -> Case:
    """Published estimates lie between 5e-145 and 6e-145."""
    sums = np.vstack([np.kron(np.eye(15), np.ones(15)), np.kron(np.ones(15), np.eye(15))])
    body = nsmc.Polytope.from_constraints(A_eq=sums, b_eq=np.ones(30), bounds=(0, None))
    return fixed(body, math.log(5.5e-145))


def cross_polytope_hull(n: int) -> Case:
    matrix = np.random.default_rng(0).normal(size=(n, n))
    log_volume = log_lp_ball(n, 1) + np.linalg.slogdet(matrix)[1]
    return fixed(nsmc.ConvexHull(np.vstack([matrix, -matrix])), log_volume)


def quartic_chain(n: int) -> Case:
    """An l4 ball in which each coordinate is sheared along the one before."""
    body = nsmc.LevelSet(lambda x: jnp.sum((x - 0.4 * jnp.pad(x[:-1], (1, 0))) ** 4) - 1, n)
    return fixed(body, log_lp_ball(n, 4))


def bent_ball(n: int, bend: float = 15) -> Case:
    """A shear keeps the ball's volume, and hides its arms from the centre."""

    def level(x: jax.Array) -> jax.Array:
        return x[1:] @ x[1:] + (x[0] - bend * x[1] ** 2) ** 2 - 1

    return fixed(nsmc.LevelSet(level, n, geometry="general", bound=bend + 2), log_lp_ball(n))


def box_overlaps(count: int) -> Case:
    """Of the unit cube with shifted copies."""
    cube = nsmc.Box(np.zeros(3), np.ones(3))

    def overlap(shift: jax.Array) -> nsmc.Body:
        return nsmc.Intersection(cube, nsmc.Affine(cube, np.eye(3), shift))

    shifts = np.random.default_rng(0).uniform(0.05, 0.5, (count, 3))
    return Case.stack([volume(overlap, shift, lambda x: np.prod(1 - x)) for shift in shifts])


def superquadric_overlaps(count: int) -> Case:
    """Each has three axes, two exponents, a rotation and a shift. Here they are nested balls."""

    def level(x: jax.Array, p: jax.Array) -> jax.Array:
        across = jnp.sum(jnp.abs(x[:2] / p[:2]) ** (2 / p[4])) ** (p[4] / p[3])
        return (across + jnp.abs(x[2] / p[2]) ** (2 / p[3])) ** p[3] - 1

    def overlap(pair: jax.Array) -> nsmc.Body:
        turns = [jax.scipy.linalg.expm(jnp.cross(jnp.eye(3), p[None, 5:8])) for p in pair]
        solids = [nsmc.LevelSet(level, 3, (p,), geometry="convex") for p in pair]
        return nsmc.Intersection(*map(nsmc.Affine, solids, turns, pair[:, 8:]))

    def inner_volume(pair: np.ndarray) -> float:
        along, across = pair[0, 3:5]
        shape = special.beta(along / 2 + 1, along) * special.beta(across / 2, across / 2)
        return 2 * pair[0, :3].prod() * along * across * shape

    pair = np.tile([1, 1, 1, 1, 1, 0.1, 0.2, 0.3, 0, 0, 0], (2, 1))
    pair[0, :3] = 0.8
    return Case.stack([volume(overlap, pair, inner_volume)] * count)
