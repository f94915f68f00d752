"""Uniform directions: the estimator of `n_sphere.py` as the paper has it.

A replicate is one line through the origin, which is two antipodal rays. Or it is an evenly spread
set of lines that is randomised as a whole: a rotated lattice in two and three dimensions, and a
shifted Sobol set in more. Nothing is tuned beyond the frame that the pilot has fitted.
"""

import dataclasses

import jax

from nsmc_jax._core.arrays import Array, power_of_two
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.devices import by_device
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.interface import BlockShape, Method, Pilot, SampleLimits, Tuning
from nsmc_jax._engine.summary import Summary, summarise
from nsmc_jax._geometry.spheres import LATTICE_DIMS
from nsmc_jax._measures.base import PILOT_LINES
from nsmc_jax._methods.n_sphere import n_sphere
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._status import Status, flag

# The `SampleLimits`. A black box's calls are all the cost, so its first round is the least that
# can judge a tail.
_LIMITS, _BLACK_BOX_LIMITS = (2**15, 2**22, 2**26), (2**9, 2**16, 2**24)
_FEWEST_LINES, _MOST_LINES = 128, 256  # in a set of `Independent`; smaller ones gain little
_BLOCK_REPLICATES = 64  # at least, which is enough to judge a tail
_CACHED_NUMBERS, _CPU_LINES = 2**17, (512, 2048)  # a CPU's block fits its cache, within limits
# An accelerator's block fills the device. With no options it is smaller, since one is mostly enough
# and every member of a batch pays for it.
_DEFAULT_ACCELERATOR_LINES, _ACCELERATOR_LINES = 2**14, 2**17
_MOST_NUMBERS = 2**22, 2**27  # in a block's directions, on a CPU and on an accelerator
# Lines in a lattice: with no options in the plane and in space, for a tolerance, and for a fixed
# budget. A smooth body is then measured to about 1e-5, and a polytope to 0.1%.
_DEFAULT_LATTICE, _TIGHT_LATTICE, _FIXED_LATTICE = {2: 64, 3: 128}, 256, (8, 2048)
_LATTICE_BLOCKS = 4  # in a first round, whose spread shows how good a derivative is
# The effective sample size, as a fraction, at which uniform directions may miss a part's mass.
_HIDDEN_TAIL = 0.005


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


@dataclasses.dataclass(frozen=True)
class UniformDirections(Method[RayProblem]):
    sobol: bool | None = None  # as in `Independent`

    has_body_hessians = True

    @property
    def name(self) -> str:
        return "Sobol directions" if self.sobol else "uniform directions"

    def tune(self, key: jax.Array, problem: RayProblem, pilot: Pilot) -> Tuning:
        parts, has_volume = pilot.details
        ess = pilot.diagnostics.ess if len(parts) > 1 else None
        return Tuning((tuple(part.frame for part in parts), has_volume, ess))

    def draw(
        self,
        key: jax.Array,
        problem: RayProblem,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        frames, has_volume, ess = tuning.state
        summary = summarise(
            lambda x: n_sphere(key, x, frames, has_volume, block, replicates), problem
        )
        if ess is None:
            return summary
        # In a sum, an easy part hides the tail of a hard one.
        return summary._replace(flags=summary.flags | flag(ess < _HIDDEN_TAIL, Status.HEAVY_TAIL))

    def block_shape(self, problem: RayProblem, budget: Budget) -> BlockShape:
        if self._saves_calls(problem, budget):
            return BlockShape(_BLOCK_REPLICATES, 1, 2)
        n, samples = problem.dim, budget.num_samples or _LIMITS[-1]
        wanted = power_of_two(samples - 1 / 2, 1, 2**30)  # lines, rounded up
        lines = power_of_two(wanted / _BLOCK_REPLICATES, 1, _MOST_LINES)
        sets_pay = n in LATTICE_DIMS and lines >= _FEWEST_LINES
        lines = lines if (sets_pay if self.sobol is None else self.sobol) else 1
        fit = by_device(power_of_two(_CACHED_NUMBERS / n, *_CPU_LINES), _accelerator_lines(budget))
        if not budget.fixed:  # A block of the pilot's size shares its compiled searches.
            fit = min(fit, by_device(PILOT_LINES, fit))
        most = min(fit, wanted, by_device(*_MOST_NUMBERS) / n)
        return BlockShape(power_of_two(most / lines, _BLOCK_REPLICATES, fit), lines, 2 * lines)

    def sample_limits(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        limits = _BLACK_BOX_LIMITS if self._saves_calls(problem, budget) else _LIMITS
        return SampleLimits(*limits, work=sum(map(problem.line_work, problem.parts)) / 2)

    def _saves_calls(self, problem: RayProblem, budget: Budget) -> bool:
        """Whether the run should stop as soon as it can."""
        return has_black_box(problem) and not budget.fixed and not self.sobol


@dataclasses.dataclass(frozen=True)
class LatticeOfDirections(UniformDirections):
    """In two and three dimensions: as few lattices as give an error bar, each rotated at random."""

    name = "lattice of directions"

    @staticmethod
    def accepts(problem: RayProblem, budget: Budget) -> bool:
        """A black box is called too often by a first round of lattices."""
        affordable = _most_lines(budget) >= _FIXED_LATTICE[0]
        return problem.dim in LATTICE_DIMS and affordable and not has_black_box(problem)

    def block_shape(self, problem: RayProblem, budget: Budget) -> BlockShape:
        least, most = _FIXED_LATTICE
        if not budget.fixed:
            most = _DEFAULT_LATTICE[problem.dim] if budget.default else _TIGHT_LATTICE
        lines = power_of_two(_most_lines(budget), least, most)
        fit = by_device(_CPU_LINES[1], _accelerator_lines(budget)) / lines
        if budget.fixed:
            replicates = min(fit, 2 * FEWEST_REPLICATES * _most_lines(budget) / lines - 1)
        else:
            replicates = by_device(FEWEST_REPLICATES // _LATTICE_BLOCKS, int(fit))
        return BlockShape(power_of_two(replicates, 1, 2**30), lines, 2 * lines)

    def sample_limits(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> SampleLimits:
        first = FEWEST_REPLICATES * self.block_shape(problem, budget).samples
        return super().sample_limits(problem, budget, tuning)._replace(first=first)


def _accelerator_lines(budget: Budget) -> int:
    return _DEFAULT_ACCELERATOR_LINES if budget.default else _ACCELERATOR_LINES


def _most_lines(budget: Budget) -> float:
    """In one lattice, if the budget is to leave enough lattices for an error bar."""
    return (budget.num_samples or _LIMITS[-1]) / (2 * FEWEST_REPLICATES)
