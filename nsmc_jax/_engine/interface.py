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

NO, NO_FLAGS = np.array(False), np.asarray(bits())


class Missing(NamedTuple):
    """What a sample's `missed` amounts mean. They are a bias, and go into its error bar."""

    status: Status  # reported when they exceed
    share: float  # this share of the whole


class Evidence(NamedTuple):
    """What a method is chosen by. The first three are effective shares of a pilot sample."""

    useful: Array  # of the uniform directions that meet any mass
    hits: Array  # of all directions, those that meet any
    even: Array  # of the points in the body where the integrand is not 0
    endless: Array  # whether the body is unbounded
    enough: Array  # the `useful` share below which annealing is cheaper for this kind of body
    num_samples: int | None = None
    stalled: Array = NO  # whether a method has been tried, and got nowhere
    futile: Array = NO  # whether that method could not work here at all


class Findings(NamedTuple):
    """What is known of a problem before sampling."""

    flags: Array  # statuses that make sampling pointless
    rounding: Array  # the relative error from floating point
    unresolved: Array  # and that from what scans step over
    details: PyTree  # what the problem's methods start from
    evidence: Evidence | None = None  # if a pilot was asked for
    # Statuses that change nothing in the run, so XLA may drop their search.
    doubts: Array = NO_FLAGS


class Problem(Node):
    """What is to be estimated. Its leaves are all that a result can be differentiated in."""

    static: ClassVar[tuple[str, ...]] = ("perturbed",)
    perturbed: tuple[bool, ...]  # for each leaf, whether a derivative is wanted; empty for none

    @property
    def dim(self) -> int:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the result."""
        return ()

    @property
    def if_unbounded(self) -> float:
        """The result for an unbounded body."""
        return math.nan

    @property
    def missing(self) -> Missing | None:
        return None

    @property
    def quick_survey(self) -> bool:
        """Whether `survey` is too little work to repay the compiler's effort."""
        return False

    def survey(self, key: jax.Array, frame: Frame | None, pilot: bool) -> Findings:
        """`frame` is the caller's. `pilot` asks for what methods are chosen and tuned by."""
        raise NotImplementedError


class Layout(NamedTuple):
    """The shape of a block. Its units are independent, and the error is taken over them."""

    units: int
    points: int  # evaluated for each unit: lines, or points of a Sobol set
    samples: int  # that a unit counts as

    def units_in(self, budget: Budget) -> int | None:
        """A fixed budget is rounded up to whole units, and a cap on a tolerance down."""
        if (given := budget.num_samples) is None:
            return None
        return -(-given // self.samples) if budget.fixed else max(given // self.samples, 1)

    def is_cut_short(self, budget: Budget) -> bool:
        """Whether a run may end within a block. The library's own caps are whole blocks."""
        return (self.units_in(budget) or 0) % self.units != 0


class Effort(NamedTuple):
    """Numbers of samples, and what one costs."""

    first: Array | int  # in the first round
    modest: Array | int  # at most, in pursuit of the default tolerance
    most: Array | int  # at most, in pursuit of the caller's
    work: Array | float  # arithmetic operations for each, roughly
    gradient_rounds: int = 128  # that a derivative may take, in units of the first


class Tuning(NamedTuple):
    """What a method has settled on."""

    state: PyTree
    trial: Array = NO  # whether the next round only serves to tune it further
    futile: Array = NO  # whether it cannot work on this problem at all


class Review(NamedTuple):
    tuning: Tuning
    restart: Array = NO  # whether to discard the sample, and go on with that tuning
    flags: Array = NO_FLAGS  # statuses that end the run, if it does not restart


P = TypeVar("P", bound=Problem)


class Method(Generic[P]):
    """A way of sampling. It is hashable, for it shapes the compiled programs.

    On the host `effort` and `review` get NumPy's arrays, so they are written over `namespace`.
    """

    @property
    def name(self) -> str:
        """What the log and the manual call it."""
        raise NotImplementedError

    tunes: ClassVar[bool] = False  # whether it has work to do in `start` and `review`
    quick_start: ClassVar[bool] = True  # as `Problem.quick_survey`

    def layout(self, problem: P, budget: Budget) -> Layout:
        raise NotImplementedError

    def effort(self, problem: P, budget: Budget, tuning: Tuning) -> Effort:
        raise NotImplementedError

    def start(self, key: jax.Array, problem: P, findings: Findings) -> Tuning:
        raise NotImplementedError

    def block(
        self, key: jax.Array, problem: P, tuning: Tuning, layout: Layout, units: Array
    ) -> "Summary":
        """The summary of the first `units` of a block."""
        raise NotImplementedError

    def review(self, problem: P, tuning: Tuning, report: PyTree) -> Review:
        """After each round, given the sum of the blocks' `Summary.report`."""
        return Review(tuning)


Suits = Callable[[Evidence], Array]


class Option(NamedTuple):
    """A method, and when to use it."""

    method: Method
    suits: Suits | None = None  # None is always
    likely: bool = False  # whether to start compiling it before the pilot has run


class Config(NamedTuple):
    """All that shapes a run's programs, beside the structure of its problem."""

    options: tuple[Option, ...]  # in order of preference
    mesh: Mesh | None

    @property
    def needs_pilot(self) -> bool:
        return len(self.options) > 1 or self.options[0].method.tunes
