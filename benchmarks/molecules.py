"""Chains of atoms, with their accessible area and its gradient by other routes."""

import numpy as np
from scipy.spatial.distance import cdist

PROBE = 1.4  # the radius of a water molecule, in ångströms


def chain(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Centres and accessible radii of a branched chain, about as dense as a protein."""
    rng, centres = np.random.default_rng(0), np.zeros((1, 3))
    while len(centres) < count:
        step = rng.normal(size=3)
        atom = centres[rng.integers(len(centres))] + 1.5 * step / np.linalg.norm(step)
        if np.sum(np.linalg.norm(centres - atom, axis=1) < 2.3) == 1:
            centres = np.vstack([centres, atom])
    return centres, PROBE + rng.uniform(1.4, 1.8, count)


def area_gradient(centres: np.ndarray, radii: np.ndarray, points: int = 2000) -> np.ndarray:
    """In the centres, by quadrature along the exposed arcs in which two spheres meet."""
    gradient, distances = np.zeros_like(centres), cdist(centres, centres)
    turns = np.exp(2j * np.pi * np.arange(points) / points)
    for i, j in np.argwhere(np.tril(distances < radii + radii[:, None], -1)):
        d, axis = distances[i, j], (centres[j] - centres[i]) / distances[i, j]
        height = (d**2 + radii[i] ** 2 - radii[j] ** 2) / (2 * d)
        radius, plane = np.sqrt(radii[i] ** 2 - height**2), np.linalg.svd(axis[None])[2][1:]
        arc = centres[i] + height * axis + radius * np.c_[turns.real, turns.imag] @ plane
        arc = arc[(np.delete(cdist(arc, centres) - radii, [i, j], axis=1) > 0).all(axis=1)]
        one, other = ((arc - centres[k]) / radii[k] for k in (i, j))
        sines = np.linalg.norm(np.cross(one, other), axis=1, keepdims=True)
        change = np.sum((one - other) / sines, axis=0) * 2 * np.pi * radius / points
        gradient[j] += change
        gradient[i] -= change
    return gradient
