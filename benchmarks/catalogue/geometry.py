"""Exact volumes and areas in float64, by closed forms and Qhull."""

import itertools
import math

import numpy as np
from scipy import spatial
from scipy.spatial.distance import cdist
from scipy.stats import qmc


def log_lp_ball(n: int, p: float = 2) -> float:
    """The log volume of the unit ball of the p-norm."""
    return n * (math.log(2) + math.lgamma(1 + 1 / p)) - math.lgamma(1 + n / p)


def polytope_volume(A: np.ndarray, b: np.ndarray) -> float:
    """Of A x <= b, which holds the origin."""
    vertices = spatial.HalfspaceIntersection(np.c_[A, -b], np.zeros(A.shape[1])).intersections
    return spatial.ConvexHull(vertices).volume


def zonotope_volume(generators: np.ndarray) -> float:
    n = generators.shape[1]
    return 2**n * np.abs(np.linalg.det(list(itertools.combinations(generators, n)))).sum()


def cap_heights(radii: np.ndarray, distance: float) -> np.ndarray:
    """Of the cap that each of two overlapping balls has inside the other."""
    return radii - (distance**2 + radii**2 - radii[::-1] ** 2) / (2 * distance)


def lens_volume(radii: np.ndarray, distance: float) -> float:
    heights = cap_heights(radii, distance)
    return np.sum(np.pi * heights**2 * (radii - heights / 3))


def dominated_volume(points: np.ndarray, corner: float) -> float:
    """Of the union of the boxes from each 3-D point up to a corner, as a staircase in each slab."""
    x, y, z = points[np.argsort(points[:, 0])].T
    floors = np.sort(z)
    lowest = np.minimum.accumulate(np.where(z <= floors[:, None], y, corner), axis=1)
    return np.diff(floors, append=corner) @ (corner - lowest) @ np.diff(x, append=corner)


def dominated_volume_by_lines(points: np.ndarray, corner: float) -> tuple[float, np.ndarray]:
    """The same in any dimension, with its gradient, from lines along each axis at Sobol points.

    With 60 points in 10 dimensions, they are good to about 2e-4 and 1%.
    """
    (count, n), lines = points.shape, 2**19
    places = corner * qmc.Sobol(n, seed=0).random(lines).T
    misses = sum((x < p[:, None]).astype(np.int8) for x, p in zip(places, points.T, strict=True))
    volume, gradient = 0.0, np.zeros_like(points)
    for axis, (x, p) in enumerate(zip(places, points.T, strict=True)):
        order = np.argsort(p)
        meets = (misses == (x < p[:, None]))[order]
        first = order[meets.argmax(axis=0)[meets.any(axis=0)]]
        gradient[:, axis] = -np.bincount(first, minlength=count) * corner ** (n - 1) / lines
        volume += gradient[:, axis] @ (p - corner) / n
    return volume, gradient


def outward_faces(points: np.ndarray) -> np.ndarray:
    """The triangles of the hull of 3-D points around the origin, anticlockwise from outside."""
    faces = spatial.ConvexHull(points).simplices
    return np.where(np.linalg.det(points[faces])[:, None] > 0, faces, faces[:, ::-1])


def atom_chain(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres and accessible radii, in ångströms, of a branched chain as dense as a protein."""
    bond, clearance, water_radius = 1.5, 2.3, 1.4
    rng, centres = np.random.default_rng(0), np.zeros((1, 3))
    while len(centres) < count:
        step = rng.normal(size=3)
        atom = centres[rng.integers(len(centres))] + bond * step / np.linalg.norm(step)
        if np.sum(np.linalg.norm(centres - atom, axis=1) < clearance) == 1:
            centres = np.vstack([centres, atom])
    return centres, water_radius + rng.uniform(1.4, 1.8, count)


def accessible_area(centres: np.ndarray, radii: np.ndarray, points: int = 8000) -> float:
    """Of a union of balls, from a Fibonacci lattice on each sphere: good to about 1e-4."""
    heights = (2 * np.arange(points) + 1) / points - 1
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (1 + 5**0.5) * np.arange(points))
    sphere, area = np.c_[around.real, around.imag, heights], 0.0
    for centre, radius, distances in zip(centres, radii, cdist(centres, centres), strict=True):
        near = (distances > 0) & (distances < radius + radii)
        exposed = (cdist(centre + radius * sphere, centres[near]) > radii[near]).all(axis=1)
        area += 4 * np.pi * radius**2 * exposed.mean()
    return area


def accessible_area_gradient(
    centres: np.ndarray, radii: np.ndarray, points: int = 2000
) -> np.ndarray:
    """In the centres, by quadrature along the exposed arcs in which two spheres meet."""
    gradient, distances = np.zeros_like(centres), cdist(centres, centres)
    turns = np.exp(2j * np.pi * np.arange(points) / points)
    touch = (distances > 0) & (distances < radii + radii[:, None])
    for i, j in np.argwhere(np.tril(touch)):
        d, axis = distances[i, j], (centres[j] - centres[i]) / distances[i, j]
        height = (d**2 + radii[i] ** 2 - radii[j] ** 2) / (2 * d)
        radius, plane = np.sqrt(radii[i] ** 2 - height**2), np.linalg.svd(axis[None])[2][1:]
        arc = centres[i] + height * axis + radius * np.c_[turns.real, turns.imag] @ plane
        for k in np.flatnonzero(touch[i] & touch[j]):
            arc = arc[np.sum((arc - centres[k]) ** 2, axis=1) > radii[k] ** 2] if len(arc) else arc
        one, other = ((arc - centres[k]) / radii[k] for k in (i, j))
        sines = np.linalg.norm(np.cross(one, other), axis=1, keepdims=True)
        change = np.sum((one - other) / sines, axis=0) * 2 * np.pi * radius / points
        gradient[j] += change
        gradient[i] -= change
    return gradient
