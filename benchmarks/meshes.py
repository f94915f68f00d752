"""The overlap of two tori and its gradient in a pose, beside manifold3d's exact intersections.

The peer has no derivatives, so its gradient is twelve more intersections, differenced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import manifold3d
import numpy as np
import trimesh
from common import isolated, peak_megabytes, print_device, print_table, seconds, timed

import nsmc_jax as nsmc

POSES = {"deep": [0.2, 0.1, 0, 0.5, 0.2, 0.1], "touching": [0.3, 0, 0, 2.59, 0, 0]}
SECTIONS = [(25, 20), (100, 50), (250, 200)]
RUNS = 5


def rotation(pose: Any, xp: Any) -> Any:
    """The Cayley transform of the first three numbers."""
    cross = xp.cross(xp.eye(3), pose[:3])
    return xp.linalg.solve(xp.eye(3) - cross, xp.eye(3) + cross)


def rows(around: int, across: int) -> list[list[str]]:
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


if __name__ == "__main__":
    print_device()
    header = ["Faces", "Overlap", "First call (s)", "Later (s)", "manifold3d (s)"]
    header += ["Error of value", "Error of gradient", "Peak MB"]
    print_table(header, (row for sections in SECTIONS for row in isolated(rows, *sections)))
