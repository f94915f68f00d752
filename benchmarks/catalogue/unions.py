"""Unions of many members, or of members that differ much in size."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import nsmc_jax as nsmc
from catalogue import geometry
from catalogue.problem import Case, measure


def chain(count: int) -> Case:
    """A helix of unit balls, in their spacing. Each ball's share nearly cancels."""
    turns = 0.3 * np.arange(count)
    path = np.c_[3 * np.cos(turns), 3 * np.sin(turns), turns]
    path /= np.linalg.norm(path[1] - path[0])
    return measure(
        nsmc.volume,
        lambda d: nsmc.Union(jax.vmap(nsmc.Ball)(d * path, jnp.ones(count)), batched=True),
        1.5,
        lambda d: count * 4 / 3 * np.pi - (count - 1) * geometry.lens_volume(np.ones(2), d),
    )


def bump(ratio: float) -> Case:
    """The area of a ball with a smaller one on it, in the radius and the place of that."""

    def area(p: np.ndarray) -> float:
        radii = np.array([1, p[0]])
        return 2 * np.pi * radii @ (2 * radii - geometry.cap_heights(radii, p[1]))

    return measure(
        nsmc.surface_area,
        lambda p: nsmc.Union(nsmc.Ball(np.zeros(3), 1), nsmc.Ball(p[1] * jnp.eye(3)[0], p[0])),
        [1 / ratio, 1],
        area,
    )


def hypervolume(count: int, n: int) -> Case:
    """What a Pareto front on the unit sphere dominates, with `n` objectives."""
    front, corner = np.abs(np.random.default_rng(0).normal(size=(count, n))), 1.1
    front /= np.linalg.norm(front, axis=1, keepdims=True)
    boxes = jax.vmap(lambda point: nsmc.Box(point, np.full(n, corner)))

    def estimate(key: jax.Array, points: jax.Array, **options: object) -> nsmc.Estimate:
        return nsmc.volume(key, nsmc.Union(boxes(points), batched=True), **options)

    volume, gradient = geometry.dominated_volume_by_lines(front, corner)
    return Case(estimate, front, math.log(volume), gradient / volume)
