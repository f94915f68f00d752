"""What the engine asks of a problem, and of a method that solves it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from nsmc_jax._core.arrays import Array, Node, PyTree
from nsmc_jax._engine.budget import Budget
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, bits

if TYPE_CHECKING:
    from nsmc_jax._engine.summary import Summary

NO, NO_FLAGS = np.array(False), np.asarray(bits())  # flags are sets of statuses, a bit for each


class TruncationLimit(NamedTuple):
    """A sample's truncation error goes into its error bar, and beyond this share is a status."""

    status: Status
    share: float


class Pilot(NamedTuple):
    """What the pilot run has found out about a problem, before any sampling."""

    flags: Array  # statuses that make sampling pointless
    rounding: Array  # the relative error from floating point
    unresolved: Array  # the relative error from features that a scan steps over
    details: PyTree  # what a method is tuned from, such as frames
    diagnostics: PyTree = None  # what a method is chosen by, if they were asked for
    # Statuses that are reported but change nothing in the run, so XLA may drop their search.
    caveats: Array = NO_FLAGS
    searched: PyTree = None  # the result of a `Search`, for the methods that have one


class Problem(Node):
    """What is to be estimated. Its leaves are all that a result can be differentiated in."""

    static: ClassVar[tuple[str, ...]] = ("perturbed",)
    perturbed: tuple[bool, ...]  # for each leaf, whether a derivative is wanted; empty for none

    @property
    def dim(self) -> int:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return ()

    @property
    def if_unbounded(self) -> float:
        """The result for an unbounded body."""
        return math.nan

    @property
    def truncation_limit(self) -> TruncationLimit | None:
        """None if samples have no truncation error."""
        return None

    def run_pilot(self, key: jax.Array, frame: Frame | None, diagnose: bool) -> Pilot:
        """`frame` is the caller's. `diagnose` asks for what methods are chosen and tuned by."""
        raise NotImplementedError

    def keep(self, pilot: Pilot) -> PyTree:
        """What a plan holds of the pilot run: only what is costly, and harmless when stale."""
        return None

    def resume(self, key: jax.Array, frame: Frame | None, kept: PyTree) -> Pilot:
        """The checks that each step from a plan makes, in place of the pilot run."""
        return self.run_pilot(key, frame, diagnose=False)

    def explain(self, pilot: Pilot) -> str:
        """Outside `jit`, a sentence to add to the warning for `INVALID`, if the cause is known."""
        return ""


class BlockShape(NamedTuple):
    """A block is a number of independent replicates, and the error is taken over those."""

    replicates: int
    points: int  # that are evaluated for each replicate: lines, or the points of a lattice
    samples: int  # that a replicate counts as in `num_samples`; a line is two rays, for example

    def replicates_in(self, budget: Budget) -> int | None:
        """A fixed budget is rounded up to whole replicates, and a cap on a tolerance down."""
        if (given := budget.num_samples) is None:
            return None
        return -(-given // self.samples) if budget.fixed else max(given // self.samples, 1)

    def is_cut_short(self, budget: Budget) -> bool:
        """Whether a run may end within a block. The library's own caps are whole blocks."""
        return (self.replicates_in(budget) or 0) % self.replicates != 0


class SampleLimits(NamedTuple):
    """How many samples a method may take where the caller gives no `num_samples`."""

    first: Array | int  # in the first round
    modest: Array | int  # at most, to reach the default tolerance
    most: Array | int  # at most, to reach the caller's
    work: Array | float  # the arithmetic operations in one sample, roughly
    rough_gradient: bool = False  # whether a derivative need only be good enough for an ok status


class Tuning(NamedTuple):
    """All that a method has fitted to a problem, and needs in order to draw a block."""

    state: PyTree
    trial: Array = NO  # whether the next round only serves to tune it further
    inapplicable: Array = NO  # whether the method has proved unable to work on this problem
    flags: Array = NO_FLAGS  # statuses that end the run after its first round


class Retuning(NamedTuple):
    """A method's answer to the report of a round."""

    tuning: Tuning
    restart: Array = NO  # whether to discard the sample, and go on with that tuning
    flags: Array = NO_FLAGS  # statuses that end the run, if it does not restart


P = TypeVar("P", bound=Problem)


class Search(Generic[P]):
    """A costly part of tuning that methods share. It runs at most once, when one of them does."""

    def run(self, key: jax.Array, problem: P, pilot: Pilot) -> PyTree:
        """Its result becomes `Pilot.searched`."""
        raise NotImplementedError

    def keep(self, problem: P, pilot: Pilot) -> PyTree:
        """What a plan holds of that result."""
        raise NotImplementedError

    def resume(self, problem: P, pilot: Pilot, kept: PyTree) -> Pilot:
        """`pilot` with the kept result, and with a status if the problem has moved away from it."""
        raise NotImplementedError


class Method(Generic[P]):
    """A way of sampling, as a frozen dataclass: it is a static argument of compiled programs.

    One half fits a `Tuning` to the problem: `tune` and, if trial rounds are needed, `retune`. The
    other half, `draw`, is a pure function from a key and a tuning to a block of fixed shape.

    Outside `jit`, all but `draw` may be given NumPy's arrays, so they are written over `namespace`.
    """

    tunes: ClassVar[bool] = False  # whether `tune` is to be compiled, and given diagnostics
    retunes: ClassVar[bool] = False  # whether `retune` is to be called
    scans: ClassVar[bool] = True  # whether its samples have the error `Pilot.unresolved`

    @property
    def search(self) -> Search | None:
        return None

    @property
    def name(self) -> str:
        """What the log and the manual call it."""
        raise NotImplementedError

    @property
    def has_body_hessians(self) -> bool:
        """Whether second derivatives in a smooth body are right. They need whole, uncut rays."""
        return False

    def tune(self, key: jax.Array, problem: P, pilot: Pilot) -> Tuning:
        """By default, the tuning is what the pilot has found."""
        return Tuning(pilot.details)

    def retune(self, problem: P, tuning: Tuning, report: PyTree) -> Retuning:
        """After each round, given the sum of its blocks' `Summary.report`."""
        return Retuning(tuning)

    def keep(self, problem: P, pilot: Pilot, tuning: Tuning) -> PyTree:
        """What a plan holds of a tuning. It must have no part of the problem, which will change."""
        return None

    def resume(self, key: jax.Array, problem: P, pilot: Pilot, kept: PyTree) -> Tuning:
        """The tuning for a step from a plan. By default nothing is kept, since `tune` is cheap."""
        return self.tune(key, problem, pilot)

    def block_shape(self, problem: P, budget: Budget) -> BlockShape:
        raise NotImplementedError

    def sample_limits(self, problem: P, budget: Budget, tuning: Tuning) -> SampleLimits:
        raise NotImplementedError

    def draw(
        self, key: jax.Array, problem: P, tuning: Tuning, block: BlockShape, replicates: Array
    ) -> "Summary":
        """Draw one block, and `summarise` its first `replicates`."""
        raise NotImplementedError


class History(NamedTuple):
    """How the last method of this run ended, if there was one."""

    stalled: Array = NO  # it met a heavy tail, found no mass, or did not mix
    inapplicable: Array = NO  # see `Tuning`


class Candidate(NamedTuple):
    """A method, and a hashable test of whether it suits, given `Pilot.diagnostics`."""

    method: Method
    suits: Callable[[PyTree, History], Array | bool]


class Selection(NamedTuple):
    """The methods that a problem may get."""

    candidates: tuple[Candidate, ...]  # in order of preference
    # The effective sample size, as a fraction, below which a run gives way to another candidate.
    least_ess: float = 0.0


class Config(NamedTuple):
    """All that shapes a run's programs, beside the structure of its problem."""

    selection: Selection
    mesh: Mesh | None
    makes_plan: bool = False

    @property
    def methods(self) -> list[Method]:
        return [candidate.method for candidate in self.selection.candidates]

    @property
    def search(self) -> Search | None:
        """The candidates have at most one among them."""
        return next((method.search for method in self.methods if method.search), None)

    @property
    def needs_diagnostics(self) -> bool:
        return len(self.methods) > 1 or self.methods[0].tunes
