"""Uniform directions: the paper's estimator as it stands, and the sizes of its blocks."""

import dataclasses
from typing import NamedTuple

import jax

from nsmc_jax._core.arrays import Array, power_of_two
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.lattices import LATTICE_DIMS
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_UNITS
from nsmc_jax._engine.interface import Effort, Findings, Layout, Method, Tuning
from nsmc_jax._engine.summary import Summary, summarise
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import PILOT_LINES
from nsmc_jax._n_sphere import n_sphere
from nsmc_jax._problem import RayProblem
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
    solid: Array
    least_useful: Array | None  # in a sum of parts, the pilot's `useful` share


@dataclasses.dataclass(frozen=True)
class Uniform(Method[RayProblem]):
    sobol: bool | None = None

    @property
    def name(self) -> str:
        return "Sobol directions" if self.sobol else "uniform directions"

    def layout(self, problem: RayProblem, budget: Budget) -> Layout:
        if self._sparing(problem, budget):
            return Layout(_BLOCK_UNITS, 1, 2)
        n, samples = problem.dim, budget.num_samples or _EFFORT[-1]
        wanted = power_of_two(samples - 1 / 2, 1, 2**30)  # lines, rounded up
        lines = power_of_two(wanted / _BLOCK_UNITS, 1, _MOST_LINES)
        pays = n in LATTICE_DIMS and lines >= _FEWEST_LINES
        lines = lines if (pays if self.sobol is None else self.sobol) else 1
        fit = by_device(power_of_two(_CACHED_NUMBERS / n, *_CPU_LINES), _ACCELERATOR_LINES)
        if not budget.fixed:  # A block of a pilot's size shares the pilot's kernels.
            fit = min(fit, by_device(PILOT_LINES, fit))
        most = min(fit, wanted, by_device(*_MOST_NUMBERS) / n)
        return Layout(power_of_two(most / lines, _BLOCK_UNITS, fit), lines, 2 * lines)

    def effort(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> Effort:
        work = sum(map(problem.line_work, problem.parts)) / 2
        return Effort(*(_BLACK_BOX_EFFORT if self._sparing(problem, budget) else _EFFORT), work)

    def start(self, key: jax.Array, problem: RayProblem, findings: Findings) -> Tuning:
        (surveys, solid), evidence = findings.details, findings.evidence
        useful = evidence.useful if evidence and len(surveys) > 1 else None
        return Tuning(_Setting(tuple(survey.frame for survey in surveys), solid, useful))

    def block(
        self, key: jax.Array, problem: RayProblem, tuning: Tuning, layout: Layout, units: Array
    ) -> Summary:
        frames, solid, useful = tuning.state
        found = summarise(lambda x: n_sphere(key, x, frames, solid, layout, units), problem)
        if useful is None:
            return found
        # In a sum, an easy part hides the tail of a hard one.
        return found._replace(flags=found.flags | flag(useful < _HIDDEN_TAIL, Status.HEAVY_TAIL))

    def _sparing(self, problem: RayProblem, budget: Budget) -> bool:
        """Whether the run should stop as soon as it can."""
        return has_black_box(problem) and not budget.fixed and not self.sobol


@dataclasses.dataclass(frozen=True)
class Lattice(Uniform):
    """In two and three dimensions: as few lattices as give an error bar, each turned at random."""

    name = "lattice of directions"

    def layout(self, problem: RayProblem, budget: Budget) -> Layout:
        least, most = _FIXED_LATTICE
        if not budget.fixed:
            most = _DEFAULT_LATTICE[problem.dim] if budget.default else _TIGHT_LATTICE
        affordable = (budget.num_samples or _EFFORT[-1]) / (2 * FEWEST_UNITS)
        if affordable < least or has_black_box(problem):
            return super().layout(problem, budget)
        lines = power_of_two(affordable, least, most)
        fit = by_device(_CPU_LINES[1], _ACCELERATOR_LINES) / lines
        if budget.fixed:
            units = min(fit, 2 * FEWEST_UNITS * affordable / lines - 1)
        else:
            units = by_device(FEWEST_UNITS // _LATTICE_BLOCKS, int(fit))
        return Layout(power_of_two(units, 1, 2**30), lines, 2 * lines)

    def effort(self, problem: RayProblem, budget: Budget, tuning: Tuning) -> Effort:
        effort, layout = super().effort(problem, budget, tuning), self.layout(problem, budget)
        return effort._replace(first=FEWEST_UNITS * layout.samples) if layout.points > 1 else effort
