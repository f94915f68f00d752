"""Bundles of parallel lines, for bodies in two and three dimensions that are not stars.

A square or cubic lattice is turned and shifted at random, and its lines along every axis are
measured. A crossing on axis k stands for a bounded share of the area, so grazing does no harm, and
no face is missed for lying in a plane with an origin. One lattice is one independent replica.

`members/` finds where each member of a set operation crosses the lines, `boundary.py` combines
those crossings, and `masses.py` turns them into volumes, areas and integrals. `survey.py` chooses
the lattice's shape and spacing.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Shape, chart_faults
from nsmc_jax._core.arrays import Array, library_settings, power_of_two, stacked
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.interface import (
    BlockShape,
    Method,
    Pilot,
    Problem,
    SampleLimits,
    TruncationLimit,
    Tuning,
)
from nsmc_jax._engine.jacobian import count_parameters
from nsmc_jax._engine.summary import Sample, Summary, summarise
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Mass
from nsmc_jax._measures.surface import Surface
from nsmc_jax._methods.n_sphere import by_replicate
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.boundary import Boundary, Setting, find_boundary
from nsmc_jax._methods.parallel_lines.masses import area_mass, integral_mass, mesh_area, volume_mass
from nsmc_jax._methods.parallel_lines.pilot import run_pilot, strays
from nsmc_jax._status import Status, bits, flag, has

# The crossings that a lattice has room for, in the plane and in space. A small budget gets less,
# down to this share.
_ROOM, _LEAST_SHARE = {2: 768, 3: 4096}, 1 / 4
_SAMPLES = 2048  # that a lattice counts as: about the lines that meet a body in space
# From so many operations a point, as in a small network, the grid is most of a step. Lattices of
# half the size then serve the default aim.
_COSTLY_LEVEL = 2**11
# Lattices in a first round. One that is twice as large is worth about five, so they are few.
_FIRST = 10
_MODEST, _MOST = 2**22, 2**26  # see `SampleLimits`
# The spread of a whole gradient misleads in two cases. Vertices or voxels by the ten thousand meet
# few crossings each, and no modest run settles them one by one, though their sums are good at once.
_MANY_PARAMETERS = 10_000
# And in a large union, a few wide faces hide the noise of the rest, so its first round is longer.
_MANY_BODIES, _LONGER = 32, 3
_CROSSING_WORK = 2**14  # in arithmetic operations, roughly
_MOST_MISSED = 0.005  # of the result, that may be in doubt and go into the error bar
# What is in doubt of a crossing's share, if it lies between a short chord and a short gap.
_BLURRED = 0.1


class BundleProblem(Problem):
    """The volume of a shape, its `Surface`, or the integral of a function over it."""

    static = ("perturbed", "samples", "room")

    def __init__(self, shape: Shape, measure: Function | Surface | None, budget: Budget) -> None:
        with library_settings():
            self.assembly, self.measure, self.perturbed = Assembly(shape), measure, ()
        self.whole = jax.lax.stop_gradient(shape) if isinstance(measure, Function) else None
        self.samples = _samples(self.assembly, budget)
        self.room = int(_ROOM[shape.dim] * max(self.samples / _SAMPLES, _LEAST_SHARE))

    @property
    def dim(self) -> int:
        return self.assembly.dim

    @property
    def shape(self) -> tuple[int, ...]:
        if isinstance(self.measure, Function):
            return self.measure.output.shape
        return () if self.measure is None else self.measure.shape

    @property
    def if_unbounded(self) -> float:
        if isinstance(self.measure, Function):
            return np.nan
        return np.inf if self.measure is None else self.measure.if_unbounded

    @property
    def truncation_limit(self) -> TruncationLimit:
        return TruncationLimit(Status.UNRESOLVED, _MOST_MISSED)

    def run_pilot(self, key: jax.Array, frame: Frame | None, diagnose: bool) -> Pilot:
        setting, flags = run_pilot(key, self.assembly, self.room)
        if (chart := self.assembly.chart) is not None:
            flags = jnp.where(flags, flags, chart_faults(chart))
        return Pilot(flags, jnp.where(flags, 0, setting.noise), jnp.zeros(()), setting)

    def mass(self, key: jax.Array, setting: Setting) -> Mass:
        """Of one lattice."""
        assembly, measure, noise = self.assembly, self.measure, setting.noise
        if isinstance(measure, Surface) and measure.fn is None and assembly.only_mesh is not None:
            return mesh_area(assembly.only_mesh, assembly.chart)
        found = find_boundary(key, jax.lax.stop_gradient(assembly), setting, self.room)
        if measure is None:
            mass = volume_mass(assembly, found, noise)
        elif isinstance(measure, Surface):
            mass = area_mass(assembly, found, noise, measure, bool(self.perturbed))
        else:
            assert self.whole is not None
            mass = integral_mass(subkey(key, 1), assembly, found, noise, measure, self.whole)
        doubtful, flags = self.audit(setting, found)
        return mass._replace(truncation=mass.absolute * doubtful, flags=flags)

    def audit(self, setting: Setting, found: Boundary) -> tuple[jax.Array, jax.Array]:
        """The share of the boundary that is in doubt, and the statuses."""
        sizes, marks = jnp.abs(found.crossings.jump), found.crossings.flags
        astray = strays(self.assembly, setting, found)
        caveats = jnp.maximum(astray, _BLURRED * has(marks, Status.UNRESOLVED))
        # Only where no member bounds the body does a stray crossing mean that nothing does.
        marks &= ~bits(Status.UNRESOLVED, Status.UNBOUNDED)
        marks |= flag(astray & (setting.region.log_size == np.inf), Status.UNBOUNDED)
        size, doubtful, flags = reduce_together(
            (sizes, sizes * caveats), (), (jnp.where(sizes > 0, marks, 0),)
        )
        flags |= found.flags | flag(~(found.fill <= 1), Status.INVALID)
        return doubtful / jnp.maximum(size, 1), flags


def _samples(assembly: Assembly, budget: Budget) -> int:
    """That a lattice counts as. Even a small budget has enough lattices for an error bar."""
    if budget.default and sum(x.point_work for x in assembly.members) > _COSTLY_LEVEL:
        return _SAMPLES // 2
    return power_of_two((budget.num_samples or _MOST) / FEWEST_REPLICATES, 1, _SAMPLES)


@dataclasses.dataclass(frozen=True)
class Bundles(Method[BundleProblem]):
    """A unit is one lattice. It fills a CPU's cache, so there it is also a block."""

    name = "parallel lines"

    def block_shape(self, problem: BundleProblem, budget: Budget) -> BlockShape:
        return BlockShape(by_device(1, FEWEST_REPLICATES), problem.room, problem.samples)

    def sample_limits(self, problem: BundleProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        work = _CROSSING_WORK * problem.room / problem.samples
        effort = SampleLimits(_FIRST * problem.samples, _MODEST, _MOST, work)
        if count_parameters(problem) > _MANY_PARAMETERS:
            return effort._replace(gradient_rounds=1)
        if problem.perturbed and problem.assembly.bodies >= _MANY_BODIES:
            return effort._replace(first=_LONGER * effort.first)
        return effort

    def draw(
        self,
        key: jax.Array,
        problem: BundleProblem,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        def mean_mass(problem: BundleProblem) -> tuple[jax.Array, Sample]:
            def one(index: Array | int) -> Mass:
                return problem.mass(subkey(key, index), tuning.state)

            numbers = np.arange(block.replicates)
            mass = jax.vmap(one)(numbers) if block.replicates > 1 else stacked([one(0)])
            used = (numbers < replicates)[None, None]
            sample = by_replicate(
                jax.tree.map(lambda x: x[None, None], mass),
                used,
                replicates,
                bool(problem.perturbed),
            )
            return sample.mean(), sample

        return summarise(mean_mass, problem)
