"""Meshes, unions and batches of overlaps, with no options, beside exact geometry.

Each row is a new process on one core. The peers are manifold3d's intersections, FreeSASA's
Shrake–Rupley with its default 100 points an atom, and a loop over SciPy's HalfspaceIntersection.
None has derivatives.
"""

import argparse
import statistics
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from catalogue.further import CASES
from catalogue.geometry import atom_chain
from common import isolated, peak_megabytes, print_device, print_table, seconds, timed
from scipy import spatial

import nsmc_jax as nsmc

RUNS = 5
POSES = {"deep": [0.2, 0.1, 0, 0.5, 0.2, 0.1], "touching": [0.3, 0, 0, 2.59, 0, 0]}
SECTIONS = [(25, 20), (100, 50), (250, 200)]  # for 1,000 to 100,000 faces
GRADIENTS = {
    "area-600-atoms": "that area",
    "chain-of-balls-3": "the volume of a helix of 400 balls, in their spacing",
    "union-of-boxes-3": "the hypervolume of 60 points in 3 objectives",
    "hypervolume-10": "the hypervolume of 60 points in 10 objectives",
}


def rotation(pose: jax.Array | np.ndarray, xp: ModuleType) -> jax.Array | np.ndarray:
    """The Cayley transform of the first three numbers."""
    cross = xp.cross(xp.eye(3), pose[:3])
    return xp.linalg.solve(xp.eye(3) - cross, xp.eye(3) + cross)


def tori(around: int, across: int) -> list[list[str]]:
    """The overlap of two, and its gradient in a pose, which the peer gets by differences."""
    import manifold3d
    import trimesh

    torus = trimesh.creation.torus(1, 0.3, major_sections=around, minor_sections=across)
    mesh = nsmc.TriangleMesh(torus.vertices, torus.faces)
    solid = manifold3d.Manifold(
        manifold3d.Mesh64(np.array(torus.vertices), np.array(torus.faces, np.uint64))
    )

    @jax.value_and_grad
    def ours(pose: jax.Array, key: jax.Array) -> jax.Array:
        moved = nsmc.Affine(mesh, rotation(pose, jnp), pose[3:])
        return nsmc.volume(key, nsmc.Intersection(mesh, moved)).value

    def exact(pose: np.ndarray) -> float:
        return (solid ^ solid.transform(np.c_[rotation(pose, np), pose[3:]])).volume()

    def peer(pose: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = [(exact(pose + h) - exact(pose - h)) / 2e-5 for h in 1e-5 * np.eye(6)]
        return exact(pose), np.array(slopes)

    def row(name: str, pose: np.ndarray) -> list[str]:
        first, *keys = jax.random.split(jax.random.key(0), RUNS + 1)
        cold = timed(ours, pose, first)[1]
        results, times = zip(*(timed(ours, pose, key) for key in keys), strict=True)
        errors = [
            np.linalg.norm(np.array(found) - truth) / np.linalg.norm(truth) / RUNS**0.5
            for found, truth in zip(zip(*results, strict=True), peer(pose), strict=True)
        ]
        times = cold, np.median(times), seconds(lambda: peer(pose))
        cells = [f"{x:.2g}" for x in times] + [f"{x:.2%}" for x in errors]
        return [f"{len(torus.faces):,}", name, *cells, f"{peak_megabytes():.0f}"]

    poses = {name: np.array(pose) for name, pose in POSES.items()}
    return [row(name, pose) for name, pose in poses.items() if exact(pose) > 0]


def cells(fn: Callable[[jax.Array], jax.Array], truth: np.ndarray | float) -> list[str]:
    """The first call, a later one, and the relative RMS error in norm."""
    fn, keys = jax.jit(fn), jax.random.split(jax.random.key(0), RUNS + 1)
    found, times = zip(*(timed(fn, key) for key in keys), strict=True)
    error = np.linalg.norm(np.array(found) - truth) / np.linalg.norm(truth) / len(keys) ** 0.5
    return [f"{times[0]:.1f}", f"{statistics.median(times[1:]):.2g}", f"{error:.2%}"]


def accessible_area() -> list[str]:
    import freesasa

    case, (centres, radii) = CASES["area-600-atoms"](), atom_chain(600)
    options = freesasa.Parameters({"algorithm": freesasa.ShrakeRupley, "probe-radius": 0})
    peer = seconds(lambda: freesasa.calcCoord(centres.ravel(), radii, options).totalArea())
    found = cells(lambda key: case.estimate(key, centres).value, np.exp(case.log_value))
    return ["Area of 600 atoms", *found, f"{peer:.2g}"]


def gradient(name: str, title: str) -> list[str]:
    case = CASES[name]()
    found = cells(lambda key: case.transformed("eager")(key, case.params)[1], case.gradient)
    return [f"Gradient of {title}", *found, ""]


def overlaps() -> list[str]:
    case, eye = CASES["256-box-overlaps"](), np.eye(3)

    def exact(shift: np.ndarray) -> float:
        planes = np.c_[np.vstack([eye, -eye] * 2), np.r_[-1, -1, -1, 0, 0, 0, -1 - shift, shift]]
        corners = spatial.HalfspaceIntersection(planes, (1 + shift) / 2).intersections
        return spatial.ConvexHull(corners).volume

    found = cells(lambda key: case.transformed("vmap")(key, case.params)[1], case.gradient)
    peer = seconds(lambda: [*map(exact, case.params)])
    return ["Gradients of 256 overlaps of boxes", *found, f"{peer:.2g}"]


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", choices=["meshes", "unions"], help="by default both")
    chosen = parser.parse_args().table
    print_device()
    if chosen != "unions":
        header = ["Faces", "Overlap", "First call, s", "Later, s", "manifold3d, s"]
        header += ["Error of value", "Of gradient", "Peak MB"]
        print_table(header, (row for x in SECTIONS for row in isolated(tori, *x, cores=1)))
    if chosen != "meshes":
        jobs = [(accessible_area,), *((gradient, *x) for x in GRADIENTS.items()), (overlaps,)]
        jobs += [(samples, "triangle"), (samples, "mesh")]
        header = ["Call", "First, s", "Later, s", "Error", "Peer, s"]
        print_table(header, (isolated(*job, cores=1) for job in jobs))


if __name__ == "__main__":
    main()
