"""Unions of many bodies, batches of overlaps, and samples, under `jit` with no options.

Each row is a new process on one core. The peers are freesasa's Shrake–Rupley with its default 100
points an atom, and a loop over SciPy's HalfspaceIntersection. Neither gives a gradient.
"""

import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from common import isolated, print_device, print_table, seconds, timed
from molecules import chain
from scipy import spatial

import nsmc_jax as nsmc

RUNS = 5


def cells(fn: Callable[[jax.Array], jax.Array], truth: np.ndarray | float) -> list[str]:
    """The first call, a later one, and the relative RMS error in norm."""
    fn, keys = jax.jit(fn), jax.random.split(jax.random.key(0), RUNS + 1)
    found, times = zip(*(timed(fn, key) for key in keys), strict=True)
    error = np.linalg.norm(np.array(found) - truth) / np.linalg.norm(truth) / len(keys) ** 0.5
    return [f"{times[0]:.1f}", f"{statistics.median(times[1:]):.2g}", f"{error:.2%}"]


def accessible_area() -> list[str]:
    import freesasa

    centres, radii = chain(600)
    atoms = nsmc.Union(jax.vmap(nsmc.Ball)(centres, radii), batched=True)

    def peer(points: int) -> float:
        options = {"algorithm": freesasa.ShrakeRupley, "probe-radius": 0, "n-points": points}
        return freesasa.calcCoord(centres.ravel(), radii, freesasa.Parameters(options)).totalArea()

    found = cells(lambda key: nsmc.surface_area(key, atoms).value, peer(20_000))
    return ["Area of 600 atoms", *found, f"{seconds(lambda: peer(100)):.2g}"]


def hypervolume() -> list[str]:
    front = np.abs(np.random.default_rng(0).normal(size=(60, 3)))
    front, corner = jnp.float32(front / np.linalg.norm(front, axis=1)[:, None]), jnp.full(3, 1.1)

    def by_cells(front: jax.Array) -> jax.Array:
        edges = jnp.sort(front, axis=0)
        x, y, z = jnp.moveaxis(edges[:, None] >= front, -1, 0).astype(float)
        covered = jnp.einsum("ip,jp,kp->ijk", x, y, z) > 0
        return jnp.einsum(
            "ijk,i,j,k", 1.0 * covered, *jnp.diff(edges, axis=0, append=corner[None]).T
        )

    def volume(front: jax.Array, key: jax.Array) -> jax.Array:
        boxes = jax.vmap(nsmc.Box, (0, None))(front, corner)
        return nsmc.volume(key, nsmc.Union(boxes, batched=True)).value

    found = cells(lambda key: jax.grad(volume)(front, key), jax.grad(by_cells)(front))
    return ["Gradient of the hypervolume of 60 points", *found, ""]


def overlaps() -> list[str]:
    shifts, eye = np.random.default_rng(0).uniform(0.05, 0.5, (256, 3)), np.eye(3)
    cube = nsmc.Box(np.zeros(3), np.ones(3))

    def volume(shift: jax.Array, key: jax.Array) -> jax.Array:
        return nsmc.volume(key, nsmc.Intersection(cube, nsmc.Affine(cube, eye, shift))).value

    def peer(shift: np.ndarray) -> float:
        planes = np.c_[np.vstack([eye, -eye] * 2), np.r_[-1, -1, -1, 0, 0, 0, -1 - shift, shift]]
        corners = spatial.HalfspaceIntersection(planes, (1 + shift) / 2).intersections
        return spatial.ConvexHull(corners).volume

    truth = -np.prod(1 - shifts, axis=1, keepdims=True) / (1 - shifts)
    found = cells(lambda key: jax.vmap(jax.grad(volume), (0, None))(shifts, key), truth)
    return [
        "Gradients of 256 overlaps of boxes",
        *found,
        f"{seconds(lambda: [*map(peer, shifts)]):.2g}",
    ]


def samples(kind: str) -> list[str]:
    """The error is that of the mean square, which 4,000 exact points would have too."""
    import trimesh

    ring = trimesh.creation.torus(2, 0.5, 48, 24)
    body, truth = {
        "triangle": (nsmc.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]), 1 / 3),
        "mesh": (
            nsmc.TriangleMesh(ring.vertices, ring.faces),
            np.trace(ring.moment_inertia) / 2 / ring.volume,
        ),
    }[kind]
    found = cells(lambda key: jnp.sum(nsmc.sample(key, body, 4000) ** 2) / 4000, truth)
    return [f"4,000 points of a {kind}", *found, ""]


if __name__ == "__main__":
    print_device()
    jobs = (accessible_area,), (hypervolume,), (overlaps,), (samples, "triangle"), (samples, "mesh")
    header = ["Call", "First, s", "Later, s", "Error", "Peer, s"]
    print_table(header, (isolated(*job, cores=1) for job in jobs))
