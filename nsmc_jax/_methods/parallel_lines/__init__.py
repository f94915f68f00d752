"""Parallel lines, for bodies in two and three dimensions that no origin sees all of.

A square or cubic lattice is rotated and shifted at random, and its lines along every axis are
intersected with the body. One lattice is one independent replicate. The chords give the volume, by
Cavalieri's principle. The crossings give the area, by a weighted Cauchy-Crofton formula, and the
shape derivative, by Hadamard's formula. Each crossing stands for a bounded area, so lines that
graze the boundary do no harm, and there is no origin that could see a face edge-on.

- `assembly.py` writes a shape as a Boolean formula over members, and says which shapes qualify.
- `members/` finds where the lines cross each member.
- `boundary.py` combines those into the crossings with the whole body.
- `masses.py` turns them into a volume, an integral or an area, with its shape derivative.
- `exact.py` sums over the faces of a lone mesh, and has the lines only check that.
- `resolution.py` judges whether a round's lattices were fine enough.
- `small_members.py` allows for members that the lines may all miss.
- `pilot.py` chooses the lattice's shape and spacing, from the ellipsoids of `enclosures.py`.
- `lattice.py` has a lattice's coordinates, and `lists.py` lists of varying length.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.csg.kinds import take
from nsmc_jax._bodies.shape import Shape, check_chart
from nsmc_jax._core.arrays import (
    Array,
    PyTree,
    T,
    library_settings,
    namespace,
    power_of_two,
    stacked,
)
from nsmc_jax._core.black_box import Function
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.interface import (
    BlockShape,
    Method,
    Pilot,
    Problem,
    Retuning,
    SampleLimits,
    TruncationLimit,
    Tuning,
)
from nsmc_jax._engine.jacobian import count_parameters, marked
from nsmc_jax._engine.summary import Sample, Summary, summarise
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Mass
from nsmc_jax._measures.surface import Surface
from nsmc_jax._methods.n_sphere import by_replicate
from nsmc_jax._methods.parallel_lines.assembly import Assembly
from nsmc_jax._methods.parallel_lines.boundary import Boundary, LatticeSpec, find_boundary
from nsmc_jax._methods.parallel_lines.exact import mesh_area, mesh_volume
from nsmc_jax._methods.parallel_lines.masses import area_mass, integral_mass, volume_mass
from nsmc_jax._methods.parallel_lines.pilot import fit_lattice, uncovered
from nsmc_jax._methods.parallel_lines.resolution import (
    MOST_BOUNDARY_BIAS,
    MOST_EDGE_BIAS,
    MOST_INTERIOR_BIAS,
    WIDEST,
    Resolution,
)
from nsmc_jax._methods.parallel_lines.small_members import with_small_members
from nsmc_jax._status import Status, bits, flag, union

# The most crossings that a lattice holds, by dimension. A small budget scales that down, but by no
# more than the second number.
_CAPACITY, _LEAST_SCALE = {2: 768, 3: 4096}, 1 / 4
_SAMPLES = 2048  # a lattice counts as this many: about the lines that meet a body in 3-D
# From this many operations a point, as in a small network, evaluating a level set's grid is most of
# the cost. Lattices of half the size then suffice for the default tolerance.
_COSTLY_LEVEL = 2**11
# A lattice that is twice as large is worth about five, so a first round has only a few.
_FIRST_LATTICES = 10
_MODEST, _MOST = 2**22, 2**26  # see `SampleLimits`
# The error of a whole gradient misleads beyond this many vertices or voxels. Each meets so few
# crossings that no modest run resolves it, though sums over them are accurate at once.
_MANY_PARAMETERS = 10_000
_CROSSING_WORK = 2**14  # the arithmetic operations for one crossing, roughly
_MOST_UNRESOLVED = 0.005  # the share of the result that may be in doubt, and go into the error bar


class LinesProblem(Problem):
    """The volume of a shape, its `Surface`, or the integral of a function over it."""

    static = ("perturbed", "samples", "capacity")
    truncation_limit = TruncationLimit(Status.UNRESOLVED, _MOST_UNRESOLVED)

    def __init__(self, shape: Shape, measure: Function | Surface | None, budget: Budget) -> None:
        with library_settings():
            self.assembly, self.measure, self.perturbed = Assembly(shape), measure, ()
        # An integral tests points against the shape itself; see `integral_mass`.
        self.whole = None if isinstance(measure, Surface | None) else jax.lax.stop_gradient(shape)
        # The bias that the value may have: half of a tight tolerance.
        rtol = budget.rtol
        most = MOST_BOUNDARY_BIAS if isinstance(measure, Surface) else MOST_INTERIOR_BIAS
        self.allowed_bias = namespace(rtol).where((rtol > 0) & (rtol < 2 * most), rtol / 2, most)
        self.samples = _samples(self.assembly, budget)
        self.capacity = int(_CAPACITY[shape.dim] * max(self.samples / _SAMPLES, _LEAST_SCALE))

    @property
    def dim(self) -> int:
        return self.assembly.dim

    @property
    def shape(self) -> tuple[int, ...]:
        if not isinstance(self.measure, Surface | None):
            return self.measure.output.shape
        return () if self.measure is None else self.measure.shape

    @property
    def if_unbounded(self) -> float:
        if not isinstance(self.measure, Surface | None):
            return np.nan
        return np.inf if self.measure is None else self.measure.if_unbounded

    def run_pilot(self, key: jax.Array, frame: Frame | None, diagnose: bool) -> Pilot:
        spec, flags = fit_lattice(key, self.assembly, self.capacity)
        if (chart := self.assembly.chart) is not None:
            flags = jnp.where(flags, flags, check_chart(chart))
        if (mesh := self.assembly.only_mesh) is not None and self.measure is None:
            spec = spec._replace(sides=mesh.sides())
        return Pilot(flags, jnp.where(flags, 0, spec.rounding), jnp.zeros(()), spec)

    def mass(self, key: jax.Array, spec: LatticeSpec, boundary: Boundary) -> Mass:
        """The estimate from one random lattice."""
        assembly, measure, mesh = self.assembly, self.measure, self.assembly.only_mesh
        if mesh is not None and spec.sides is not None:
            return mesh_volume(assembly, mesh, spec.sides, boundary)
        if mesh is not None and isinstance(measure, Surface) and measure.fn is None:
            return mesh_area(assembly, mesh, boundary)
        if measure is None:
            mass = volume_mass(assembly, boundary)
        elif isinstance(measure, Surface):
            mass = area_mass(assembly, boundary, measure, bool(self.perturbed))
        else:
            assert self.whole is not None
            mass = integral_mass(subkey(key, 1), assembly, boundary, measure, self.whole)
        doubtful, flags = self.check_boundary(spec, boundary)
        doubtful += self.bias(Resolution.of(boundary, spec))
        mass = mass._replace(truncation=mass.absolute * doubtful, flags=mass.flags | flags)
        moves = marked(self).assembly.members
        return with_small_members(mass, spec, boundary, moves, isinstance(measure, Surface))

    def bias(self, resolution: Resolution) -> jax.Array:
        """The relative bias that the grids may give the value."""
        is_area = isinstance(self.measure, Surface)
        return resolution.boundary_bias if is_area else resolution.interior_bias

    def check_boundary(self, spec: LatticeSpec, boundary: Boundary) -> tuple[jax.Array, jax.Array]:
        """The share of the boundary that no line may reach, and the statuses."""
        sizes, marks = jnp.abs(boundary.crossings.jump), boundary.crossings.flags
        beyond = uncovered(self.assembly, spec, boundary)
        # A crossing beyond the region shows the body to be unbounded only if no member bounds it.
        marks &= ~bits(Status.UNBOUNDED)
        marks |= flag(beyond & (spec.region.log_size == np.inf), Status.UNBOUNDED)
        flags = union(jnp.where(sizes > 0, marks, 0)) | boundary.flags
        flags |= flag(~(boundary.load_factor <= 1), Status.INVALID)
        return jnp.sum(sizes * beyond) / jnp.maximum(sizes.sum(), 1), flags


def _samples(assembly: Assembly, budget: Budget) -> int:
    """How many samples a lattice counts as. Any budget gets enough lattices for an error bar."""
    if budget.default and sum(x.point_work for x in assembly.members) > _COSTLY_LEVEL:
        return _SAMPLES // 2
    return power_of_two((budget.num_samples or _MOST) / FEWEST_REPLICATES, 1, _SAMPLES)


@dataclasses.dataclass(frozen=True)
class ParallelLines(Method[LinesProblem]):
    """A replicate is one lattice. That fills a CPU's cache, so on a CPU it is also a block."""

    name, retunes = "parallel lines", True

    def retune(self, problem: LinesProblem, tuning: Tuning, report: Resolution) -> Retuning:
        spec = tuning.state
        most = MOST_EDGE_BIAS if isinstance(problem.measure, Surface) else MOST_BOUNDARY_BIAS
        biased = (report.boundary_bias > most) & bool(problem.perturbed)
        coarse = biased | (problem.bias(report) > problem.allowed_bias)
        spacing, restart = report.next_spacing(spec.spacing, coarse, problem.dim)
        wider = Tuning(spec._replace(spacing=spacing))
        return Retuning(wider, restart, flag(biased | report.is_selective, Status.UNRESOLVED))

    def keep(self, problem: LinesProblem, pilot: Pilot, tuning: Tuning) -> jax.Array:
        """Only how much the spacing was widened. A body may leave any region that was kept."""
        return tuning.state.spacing / pilot.details.spacing

    def resume(
        self, key: jax.Array, problem: LinesProblem, pilot: Pilot, kept: jax.Array
    ) -> Tuning:
        spacing = pilot.details.spacing
        widened = jnp.fmax(jnp.minimum(spacing * kept, WIDEST), spacing)
        return Tuning(pilot.details._replace(spacing=widened))

    def block_shape(self, problem: LinesProblem, budget: Budget) -> BlockShape:
        return BlockShape(by_device(1, FEWEST_REPLICATES), problem.capacity, problem.samples)

    def sample_limits(self, problem: LinesProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        work = _CROSSING_WORK * problem.capacity / problem.samples
        rough = count_parameters(problem) > _MANY_PARAMETERS
        return SampleLimits(_FIRST_LATTICES * problem.samples, _MODEST, _MOST, work, rough)

    def draw(
        self,
        key: jax.Array,
        problem: LinesProblem,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        spec, numbers = tuning.state, np.arange(block.replicates)
        keys, used = jax.vmap(subkey, (None, 0))(key, numbers), numbers < replicates

        def each(fn: Callable[..., T], *batches: PyTree) -> T:
            """`vmap`, which for a single lattice would only slow its loops."""
            if block.replicates > 1:
                return jax.vmap(fn)(*batches)
            return stacked([fn(*take(batches, 0))])

        fixed = jax.lax.stop_gradient(problem.assembly)
        boundaries = each(lambda key: find_boundary(key, fixed, spec, problem.capacity), keys)

        def mean_mass(problem: LinesProblem) -> tuple[jax.Array, Sample]:
            mass = each(lambda key, found: problem.mass(key, spec, found), keys, boundaries)
            mass = jax.tree.map(lambda x: x[None, None], mass)
            sample = by_replicate(mass, used[None, None], replicates, bool(problem.perturbed))
            return sample.mean(), sample

        reports = each(lambda found: Resolution.of(found, spec), boundaries)
        report = jax.tree.map(lambda x: jnp.sum(x, where=used), reports)
        return summarise(mean_mass, problem)._replace(report=report)
