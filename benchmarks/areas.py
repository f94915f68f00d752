"""Gradients of areas, under `jit` with no options, each in a new process on one core.

Errors are relative and in norm. That of the mean over the keys bounds the bias.
"""

import argparse
import statistics
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from common import isolated, print_device, print_table, timed
from molecules import area_gradient, chain
from scipy import optimize, spatial

import nsmc_jax as nsmc

KEYS, SECONDS = 24, 100
Case = tuple[Callable[[jax.Array], nsmc.Body], np.ndarray, np.ndarray]  # parameters, and the truth


def hull() -> Case:
    points = np.random.default_rng(0).normal(size=(12, 3))
    truth = optimize.approx_fprime(
        points.ravel(), lambda x: spatial.ConvexHull(x.reshape(-1, 3)).area
    )
    return nsmc.ConvexHull, points, truth.reshape(-1, 3)


def molecule(count: int) -> Case:
    centres, radii = chain(count)

    def atoms(centres: jax.Array) -> nsmc.Body:
        return nsmc.Union(jax.vmap(nsmc.Ball)(centres, radii), batched=True)

    return atoms, centres, area_gradient(centres, radii)


def voxels() -> Case:
    distances = np.linalg.norm(np.indices((64,) * 3) / 31.5 - 1, axis=0).astype(np.float32)

    def level(x: jax.Array, radius: jax.Array) -> jax.Array:
        return jax.scipy.ndimage.map_coordinates(distances, 31.5 * (x + 1), 1, "nearest") - radius

    return lambda r: nsmc.LevelSet(level, 3, (r,)), np.array(0.7), np.array(8 * np.pi * 0.7)


def spheroid() -> Case:
    def area(c: jax.Array) -> jax.Array:
        return 2 * np.pi * (1 + c * jnp.arccos(1 / c) / jnp.sqrt(1 - 1 / c**2))

    def body(c: jax.Array) -> nsmc.Body:
        return nsmc.LevelSet(lambda x: x[0] ** 2 + x[1] ** 2 + (x[2] / c) ** 2 - 1, 3)

    return body, np.array(3.0), np.asarray(jax.grad(area)(3.0))


def tube() -> Case:
    def level(x: jax.Array, outer: jax.Array, inner: jax.Array, half: jax.Array) -> jax.Array:
        radius = jnp.hypot(x[0], x[1])
        return jnp.stack([radius - outer, inner - radius, jnp.abs(x[2]) - half]).max()

    def body(sizes: jax.Array) -> nsmc.Body:
        return nsmc.LevelSet(level, 3, tuple(sizes), geometry="general", bound=2)

    return body, np.array([1, 0.95, 0.8]), 4 * np.pi * np.array([1.8, -0.15, 1.95])


CASES: dict[str, Callable[[], Case]] = {
    "Spheroid, an axis": spheroid,
    "Box, sides": lambda: (
        lambda x: nsmc.Box(np.zeros(3), x),
        np.arange(1, 4),
        np.array([10, 8, 6]),
    ),
    "Voxel ball, radius": voxels,
    "Two atoms, centres": lambda: molecule(2),
    "20 atoms, centres": lambda: molecule(20),
    "100 atoms, centres": lambda: molecule(100),
    "Thin tube, radii and length": tube,
    "Hull of 12 points": hull,
}


def row(name: str) -> list[str]:
    make, params, truth = CASES[name]()
    slope = jax.jit(jax.grad(lambda x, key: nsmc.surface_area(key, make(x)).value))
    misses, times = [], []
    while len(times) < KEYS and sum(times[1:]) < SECONDS:
        found, seconds = timed(slope, jnp.float32(params), jax.random.key(len(times)))
        misses, times = (
            [*misses, (np.asarray(found) - truth) / np.linalg.norm(truth)],
            [*times, seconds],
        )
    errors = np.linalg.norm(misses) / len(misses) ** 0.5, np.linalg.norm(np.mean(misses, axis=0))
    cells = f"{times[0]:.0f}", f"{statistics.median(times[1:]):.2g}", len(times)
    return [name, *map(str, cells), *(f"{100 * x:.2g}%" for x in errors)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the rows to run; by default all")
    names = parser.parse_args().names or CASES
    print_device()
    header = ["Gradient", "First, s", "Later, s", "Keys", "RMS error", "Error of the mean"]
    print_table(header, (isolated(row, name, cores=1) for name in names))
