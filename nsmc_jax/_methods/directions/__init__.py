"""Uniform directions: the paper's estimator as it stands, and the sizes of its blocks."""

import dataclasses
from typing import NamedTuple

import jax

from nsmc_jax._core.arrays import Array, power_of_two
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.devices import by_device
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.interface import BlockShape, Method, Pilot, SampleLimits, Tuning
from nsmc_jax._engine.summary import Summary, summarise
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.spheres import LATTICE_DIMS
from nsmc_jax._measures.base import PILOT_LINES
from nsmc_jax._methods.n_sphere import n_sphere
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._status import Status, flag

# In samples: a first round, and the most for the default tolerance and for the caller's. A black
# box's calls are all the cost, so its first round is the least that can judge a tail.
_EFFORT, _BLACK_BOX_EFFORT = (2**15, 2**22, 2**26), (2**9, 2**16, 2**24)

_FEWEST_LINES, _MOST_LINES = 128, 256  # in a set of `Independent`; smaller ones gain little
_BLOCK_UNITS = 64  # at least, which is enough to judge a tail
# A CPU's block has lines that fit its cache, within limits; an accelerator's fill the device.
_CACHED_NUMBERS, _CPU_LINES, _ACCELERATOR_LINES = 2**17, (512, 2048), 2**17
_MOST_NUMBERS = 2**22, 2**27  # in a block's directions, on a CPU and on an accelerator
# Lines in a lattice: with no options in the plane and in space, for a tolerance, and for a fixed
# budget. A smooth body is then measured to about 1e-5, and a polytope to 0.1%.
_DEFAULT_LATTICE, _TIGHT_LATTICE, _FIXED_LATTICE = {2: 64, 3: 128}, 256, (8, 2048)
_LATTICE_BLOCKS = 4  # in a first round, whose spread shows how good a derivative is
_HIDDEN_TAIL = 0.005  # a useful share at which uniform directions may never find a part's mass


@dataclasses.dataclass(frozen=True, kw_only=True)
class Independent:
    """Uniform directions in antipodal pairs, each of which counts as two samples.

    With `sobol`, they come in evenly spread sets, and the error is taken over the sets: lattices in
    2 and 3 dimensions, where that is the default from 16,384 samples, and otherwise Sobol's.

    Args:
        sobol: Whether directions come in such sets; None leaves it to the dimension and the budget.

    Example:
        >>> found = nsmc.volume(key, nsmc.Ball([0, 0], 1), method=nsmc.Independent(sobol=False))
        >>> print(f"{found.value:.3f}")
        3.142
    """

    sobol: bool | None = None


class _Setting(NamedTuple):
    frames: tuple[Frame, ...]
    has_volume: Array
    least_ess: Array | None  # in a sum of parts, the pilot's `ess` share


@dataclasses.dataclass(frozen=True)
class Uniform(Method[RayProblem]):
    sobol: bool | None = None

    has_body_hessians = True

    @property
    def name(self) -> str:
        return "Sobol directions" if self.sobol else "uniform directions"

    def block_shape(self, problem: RayProblem, budget: Budget) -> BlockShape:
        if self._sparing(problem, budget):
            return BlockShape(_BLOCK_UNITS, 1, 2)
        n, samples = problem.dim, budget.num_samples or _EFFORT[-1]
        wanted = power_of_two(samples - 1 / 2, 1, 2**30)  # lines, rounded up
        lines = power_of_two(wanted / _BLOCK_UNITS, 1, _MOST_LINES)
        pays = n in LATTICE_DIMS and lines >= _FEWEST_LINES
        lines = lines if (pays if self.sobol is None else self.sobol) else 1
        fit = by_device(power_of_two(_CACHED_NUMBERS / n, *_CPU_LINES), _ACCELERATOR_LINES)
        if not budget.fixed:  # A block of a pilot's size shares the pilot's kernels.
            fit = min(fit, by_device(PILOT_LINES, fit))
        most = min(fit, wanted, by_device(*_MOST_NUMBERS) / n)
        return BlockShape(power_of_two(most / lines, _BLOCK_UNITS, fit), lines, 2 * lines)

    def sample_limits(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        work = sum(map(problem.line_work, problem.parts)) / 2
        return SampleLimits(
            *(_BLACK_BOX_EFFORT if self._sparing(problem, budget) else _EFFORT), work
        )

    def tune(self, key: jax.Array, problem: RayProblem, pilot: Pilot) -> Tuning:
        (part_pilots, has_volume), diagnostics = pilot.details, pilot.diagnostics
        ess = diagnostics.ess if diagnostics and len(part_pilots) > 1 else None
        return Tuning(
            _Setting(tuple(part_pilot.frame for part_pilot in part_pilots), has_volume, ess)
        )

    def draw(
        self,
        key: jax.Array,
        problem: RayProblem,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        frames, has_volume, ess = tuning.state
        found = summarise(
            lambda x: n_sphere(key, x, frames, has_volume, block, replicates), problem
        )
        if ess is None:
            return found
        # In a sum, an easy part hides the tail of a hard one.
        return found._replace(flags=found.flags | flag(ess < _HIDDEN_TAIL, Status.HEAVY_TAIL))

    def _sparing(self, problem: RayProblem, budget: Budget) -> bool:
        """Whether the run should stop as soon as it can."""
        return has_black_box(problem) and not budget.fixed and not self.sobol


@dataclasses.dataclass(frozen=True)
class Lattice(Uniform):
    """In two and three dimensions: as few lattices as give an error bar, each turned at random."""

    name = "lattice of directions"

    def block_shape(self, problem: RayProblem, budget: Budget) -> BlockShape:
        least, most = _FIXED_LATTICE
        if not budget.fixed:
            most = _DEFAULT_LATTICE[problem.dim] if budget.default else _TIGHT_LATTICE
        affordable = (budget.num_samples or _EFFORT[-1]) / (2 * FEWEST_REPLICATES)
        if affordable < least or has_black_box(problem):
            return super().block_shape(problem, budget)
        lines = power_of_two(affordable, least, most)
        fit = by_device(_CPU_LINES[1], _ACCELERATOR_LINES) / lines
        if budget.fixed:
            replicates = min(fit, 2 * FEWEST_REPLICATES * affordable / lines - 1)
        else:
            replicates = by_device(FEWEST_REPLICATES // _LATTICE_BLOCKS, int(fit))
        return BlockShape(power_of_two(replicates, 1, 2**30), lines, 2 * lines)

    def sample_limits(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        effort, block = (
            super().sample_limits(problem, budget, tuning),
            self.block_shape(problem, budget),
        )
        return (
            effort._replace(first=FEWEST_REPLICATES * block.samples) if block.points > 1 else effort
        )
