"""The estimator of Arun I. and Murugesan Venkatapathi, "An algorithm for estimating volumes and
other integrals in n dimensions". Every estimate along rays is made here.

    volume = vₙ · E[R(s)ⁿ]          integral = n vₙ · E[∫₀^R(s) ρⁿ⁻¹ f(ρ s) dρ]

s is a uniform direction, R(s) the body's extent along it, and vₙ the volume of the unit ball.
A shape finds R (`_geometry/roots.py`), and a measure gives what is inside the brackets
(`_measures/volume.py`, `_measures/quadrature.py`).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, stacked
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.random import draw_bits, draw_directions, draw_uniform, subkey
from nsmc_jax._core.sobol import sobol_directions
from nsmc_jax._engine.interface import BlockShape
from nsmc_jax._engine.summary import NO_SCALE, Sample
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Window
from nsmc_jax._geometry.spheres import LATTICE_DIMS, draw_lattices
from nsmc_jax._measures.base import Line, Mass
from nsmc_jax._measures.sampled_union import bind_part
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._status import Status, flag, union

_MOST_LOG_WEIGHT = 70  # of a line with no mass, which does not set the scale; float32 holds e^88


class Rays(NamedTuple):
    """Unit vectors in a frame, of shape (lines, replicates, n), and their importance weights."""

    directions: jax.Array
    log_weights: Array | float = 0.0
    window: Window = None  # the part of each line that counts; None only for uniform directions


def n_sphere(
    key: jax.Array,
    problem: RayProblem,
    frames: Sequence[Frame],
    has_volume: Array,
    block: BlockShape,
    replicates: Array,
    rays: Sequence[Rays] | None = None,
) -> tuple[jax.Array, Sample]:
    """The mean mass on lines through each part's origin, and the sample that it is the mean of.

    The mean is in units of exp(sample.scale), and JAX can differentiate it in `problem`.

    Args:
        frames: For each part, where its rays start and how they are spread.
        has_volume: For each part, whether it counts.
        block: How many replicates there are, and how many lines in each.
        replicates: How many of them count.
        rays: For each part, better directions than uniform ones, such as annealing finds.
    """
    shape = block.points, block.replicates
    used = jnp.broadcast_to(np.arange(block.replicates) < replicates, shape)
    masses = []
    for i, (part, frame) in enumerate(zip(problem.parts, frames, strict=True)):
        own = rays[i] if rays else uniform_rays(subkey(key, i), problem.dim, block)
        masses.append(_masses(subkey(key, -1), problem, part, frame, own, used))
    counts = has_volume[:, None, None] & used
    sample = by_replicate(stacked(masses), counts, replicates, bool(problem.perturbed))
    return sample.mean(), sample


def uniform_rays(key: jax.Array, dim: int, block: BlockShape) -> Rays:
    """A replicate is one line, a lattice of lines, or in other dimensions a Sobol set."""
    if block.points == 1:
        return Rays(draw_directions(key, dim, block.replicates)[None])
    if dim in LATTICE_DIMS and block.points > 2:
        return Rays(*draw_lattices(key, dim, block.points, block.replicates))
    return Rays(sobol_directions(draw_bits(key, (dim, 1, block.replicates)), block.points))


def _masses(
    key: jax.Array, problem: RayProblem, part: Part, frame: Frame, rays: Rays, used: jax.Array
) -> Mass:
    """The weighted mass on each line of each replicate."""
    window = jax.tree.map(lambda end: jnp.broadcast_to(end, used.shape).ravel(), rays.window)
    shifts = draw_uniform(key, (used.size,))
    lines = Line(rays.directions.reshape(used.size, -1), window, shifts)
    if has_black_box(problem):
        # Unused lines repeat the first, and a black box is asked about a point only once.
        source = jnp.where(used.ravel(), np.arange(used.size), 0)
        lines = jax.tree.map(lambda x: x[source], lines)

    along = bind_part(problem.measure, part, frame, bool(problem.perturbed))
    width = part.shape.width + problem.measure.width
    mass = map_lines(along, width, lines)
    mass = jax.tree.map(lambda x: x.reshape(*used.shape, *x.shape[1:]), mass)
    return mass._replace(scale=mass.scale + jnp.asarray(rays.log_weights)[..., None])


def by_replicate(mass: Mass, counts: Array, replicates: Array, derivative: bool) -> Sample:
    """From masses by parts, lines and replicates: on one scale, each replicate's mean."""
    logs, counts = jax.lax.stop_gradient(mass.scale), counts[..., None]
    sound, flags = jnp.isfinite(mass.value) & (logs < math.inf), mass.flags[..., None]
    flags = jnp.where(counts, jnp.where(flags, flags, flag(~sound, Status.INVALID)), 0)
    counts &= sound
    logs = jnp.where(counts, logs, -math.inf)

    with_mass = jnp.where(mass.absolute + mass.truncation > 0, logs, -math.inf)
    scale = with_mass.max(axis=(0, 1, 2))
    if derivative:
        # A line with no mass sets the scale only if all are so: it may still have a derivative.
        scale = jnp.where(scale > -math.inf, scale, logs.max(axis=(0, 1, 2)))
    scale = jnp.maximum(scale, NO_SCALE)

    weights = jnp.exp(jnp.minimum(logs - scale, _MOST_LOG_WEIGHT)) / logs.shape[1]
    amounts = mass.value, mass.absolute, mass.rounding_scale, mass.truncation
    sums = [jnp.sum(weights * jnp.where(counts, x, 0), axis=(0, 1)).T for x in amounts]
    return Sample._make([replicates, scale, *sums, union(flags)])
