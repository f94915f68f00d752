"""Which problem gets which method. `TABLE` is the table in `docs/methods.md`, row for row.

A row has two tests. `when` is decided before anything is traced, from the kind of problem, its
dimension and the caller's options; a row that fails it is never compiled. `suits` is decided by the
pilot run. A run starts with the first row that passes both, or with the first that passes `when` if
there is none. If its method stalls, the run goes on to the next that suits.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from nsmc_jax._bodies.csg.operations import MAX_UNIFORM_DIM
from nsmc_jax._core.arrays import Array
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._engine.interface import Candidate, History, Method, Problem, Selection
from nsmc_jax._frame import MOST_WRITTEN
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._measures.surface import Surface
from nsmc_jax._measures.volume import Volume
from nsmc_jax._methods.annealed import Annealed, Annealing, HmcAnnealing
from nsmc_jax._methods.annealed.walks import (
    integrand_hmc,
    level_set_hmc,
    rare_event_hmc,
    volume_walk,
)
from nsmc_jax._methods.annealed.walks.metropolis import SphereWalk
from nsmc_jax._methods.conditioning import Conditioning, GaussianPolytope
from nsmc_jax._methods.cubature import Cubature
from nsmc_jax._methods.directions import Independent, LatticeOfDirections, UniformDirections
from nsmc_jax._methods.importance import Importance
from nsmc_jax._methods.importance.components import MAX_FITTED_DIM
from nsmc_jax._methods.importance.events import EventImportance
from nsmc_jax._methods.member_points import MemberPoints
from nsmc_jax._methods.member_points.members import UnionProblem
from nsmc_jax._methods.parallel_lines import LinesProblem, ParallelLines
from nsmc_jax._methods.parallel_lines.assembly import suits_parallel_lines, surely_bounded
from nsmc_jax._methods.problem import Diagnostics
from nsmc_jax._methods.task import Task

# Dimensions.
_GRADIENTS_PAY = 32  # beyond which a gradient is worth far more than a test of a point
_GRADIENTS_PAY_WITH_GAPS = 12  # the same for a body with gaps, whose rays need costly scans
_GAUSSIAN_EASY_DIM = (
    3  # up to which even a rare event fills enough of the sphere, unless it is small
)
_MIXTURE_DIMS = 3  # up to which a mixture's points find the mass, however poor its fit

# Effective sample sizes (ESS) in the pilot, as fractions, below which ...
_LOW_FOR_WALKS = 1 / 30  # hit-and-run, or HMC into a Gaussian's tail, beats uniform directions
_LOW_FOR_HMC = 1 / 5  # HMC down a level does
_UNEVEN = 1 / 2  # HMC does where scans or a stall have made uniform directions costly
_PEAKED = 1 / 100  # an integrand's modes are searched for
_PEAKED_IN_BOX = 1 / 10  # the same in a box, where the search is cheaper
_SHARP_PEAK = 1 / 300  # uniform directions are of no use at all
_LEAST_MIXTURE_ESS = 1 / 200  # the tail of a mixture's weights cannot be trusted
# A fixed budget should leave this many effective directions, unless this fraction is effective.
_LEAST_EFFECTIVE, _ALWAYS_ENOUGH = 1000, 0.3
_GIVES_WAY = 1 / 4  # of the annealing threshold: the ESS at which a run under way is abandoned
_MOST_RAY_ERROR = 0.002  # as a share of a probability, beyond which points serve better
_LARGE_BUDGET = 2**16  # points, of which hundreds are effective even at `_PEAKED`


class Facts(NamedTuple):
    """What a row's `suits` is given."""

    # From the pilot, as in `Diagnostics`.
    ess: Array
    hit_rate: Array
    integrand_ess: Array
    unbounded: Array
    ray_error: Array
    # From the last method of this run, as in `History`.
    stalled: Array
    inapplicable: Array
    # From the task.
    dim: int
    has_gaps: bool
    has_level: bool
    expects_modes: bool  # whether the only alternative to a search for modes is cubature
    asks_for_annealing: bool
    budget: int  # `num_samples` if that is fixed, or else 0
    least_ess: float  # below which uniform directions are too costly, or too few for the budget


class Row(NamedTuple):
    method: Method
    reason: str  # that a plan gives for it
    when: Callable[[Task], bool]
    suits: Callable[[Facts], Array | bool] = lambda facts: True
    alone: bool = False  # whether the rows below it are left out, wherever `when` holds
    problem: Callable[[Task], Problem] = lambda task: task.problem  # another only if it is `alone`


def select(task: Task) -> tuple[Problem, Selection]:
    """The problem to give the engine, and the methods that it may run."""
    if task.plan is not None:
        row = next(x for x in TABLE if type(x.method) is type(task.plan.method))
        return row.problem(task), Selection((Candidate(task.plan.method, _Test(_always, ())),))
    rows = _rows(task)
    if len(rows) == 1:
        only = Candidate(_with_options(rows[0].method, task), _Test(_always, ()))
        return rows[0].problem(task), Selection((only,))
    least_ess = task.annealing_threshold
    if (budget := task.budget.num_samples) is not None:
        least_ess = max(least_ess, min(_LEAST_EFFECTIVE / budget, _ALWAYS_ENOUGH))
    fixed = (budget or 0) * task.budget.fixed
    modes, asked = not _may_use_rays(task), isinstance(task.method, Annealed)
    known = task.dim, task.has_gaps, task.has_level, modes, asked, fixed, least_ess
    candidates = (Candidate(_with_options(x.method, task), _Test(x.suits, known)) for x in rows)
    return task.problem, Selection(tuple(candidates), _GIVES_WAY * task.annealing_threshold)


def reason_for(method: Method, task: Task) -> str:
    if task.method is not None:
        return f"{type(task.method).__name__}() was asked for"
    return next(row.reason for row in _rows(task) if row.method == method)


def _rows(task: Task) -> list[Row]:
    rows = []
    for row in TABLE:
        if row.when(task):
            rows.append(row)
            if row.alone:
                break
    return rows


def _with_options(method: Method, task: Task) -> Method:
    """With the fields of the caller's `Independent(sobol=...)` or `Annealed(stages=...)`."""
    options = vars(task.method) if task.method else {}
    return dataclasses.replace(method, **options)  # type: ignore[type-var]


@dataclasses.dataclass(frozen=True)
class _Test:
    """A row's `suits` as the engine calls it. Equal ones share a compiled program."""

    suits: Callable[[Facts], Array | bool]
    known: tuple[float, ...]  # the last fields of `Facts`

    def __call__(self, diagnostics: Diagnostics, history: History) -> Array | bool:
        return self.suits(Facts._make((*diagnostics, *history, *self.known)))


def _gaussian_polytope(task: Task) -> Problem:
    assert isinstance(task.measure, Gaussian)
    return GaussianPolytope(task.shape, task.measure.normal)


def _union_problem(task: Task) -> Problem:
    return UnionProblem(task.shape, isinstance(task.measure, Surface))


def _lines_problem(task: Task) -> Problem:
    if isinstance(task.measure, Quadrature):
        return LinesProblem(task.shape, task.measure.fn, task.budget)
    surface = task.measure if isinstance(task.measure, Surface) else None
    return LinesProblem(task.shape, surface, task.budget)


# When a row applies.


def _asks_for_directions(task: Task) -> bool:
    return isinstance(task.method, Independent)


def _is_gaussian_box(task: Task) -> bool:
    return task.is_probability and task.method is None and GaussianPolytope.accepts(task.shape)


def _is_union_of_balls_or_boxes(task: Task) -> bool:
    is_area = isinstance(task.measure, Surface) and task.measure.fn is None
    plain = task.method is None and (is_area or type(task.measure) is Volume)
    return plain and UnionProblem.accepts(task.shape, is_area)


def _no_origin_sees_it(task: Task) -> bool:
    """In two or three dimensions. An integrand must have no peaks, and be over a bounded body."""
    if task.method is not None or task.is_probability or has_black_box(task.measure):
        return False
    if task.is_integral and (not task.is_free_integral or task.is_peaked):
        return False
    return suits_parallel_lines(task.shape) and (not task.is_integral or surely_bounded(task.shape))


def _suits_lattice(task: Task) -> bool:
    return LatticeOfDirections.accepts(task.problem, task.budget)


def _is_plain_box_integral(task: Task) -> bool:
    return task.is_box_integral and not task.is_peaked


def _mixture_is_enough(task: Task) -> bool:
    """A fit may fail in many dimensions, and at a boundary that no constraint keeps a mode off."""
    if not task.has_integrand_gradient or task.method is not None:
        return False
    return task.dim <= _MIXTURE_DIMS and task.has_constraints


def _mixture_may_do(task: Task) -> bool:
    fits = task.has_integrand_gradient and task.method is None and task.dim <= MAX_FITTED_DIM
    return fits and not _mixture_is_enough(task)


def _mixture_may_fail(task: Task) -> bool:
    return task.has_integrand_gradient and not _mixture_is_enough(task)


def _is_large_level_set(task: Task) -> bool:
    least_dim = _GRADIENTS_PAY_WITH_GAPS if task.has_gaps else _GRADIENTS_PAY
    return (
        task.is_volume_or_area and task.dim > least_dim and task.has_constraints and task.has_level
    )


def _may_be_rare(task: Task) -> bool:
    return task.is_probability and task.dim > _GAUSSIAN_EASY_DIM and task.has_constraints


def _has_design_points(task: Task) -> bool:
    free = task.is_probability and task.method is None
    return free and task.has_constraints and task.dim <= MOST_WRITTEN


def _may_use_rays(task: Task) -> bool:
    """A box has its own pilot, and only a search for modes would look at the caller's `points`."""
    return not task.is_box_integral and not task.names_modes


def _may_use_directions(task: Task) -> bool:
    return task.method is None and _may_use_rays(task)


def _may_walk(task: Task) -> bool:
    """Hit-and-run writes out its frame. Asked for, it runs in any dimension unless HMC can."""
    if isinstance(task.method, Annealed):
        has_hmc = _mixture_may_fail(task) or _is_large_level_set(task) or _may_be_rare(task)
        return _may_use_rays(task) and (task.dim <= MOST_WRITTEN or not has_hmc)
    return _may_use_rays(task) and MAX_UNIFORM_DIM < task.dim <= MOST_WRITTEN


# When the pilot shows that it suits.


def _always(facts: Facts) -> bool:
    return True


def _has_low_ess(facts: Facts) -> Array:
    """Whether annealing is the cheaper method, or the only sound one within the budget."""
    return (facts.ess < facts.least_ess) & ~facts.unbounded


def _has_enough_ess(facts: Facts) -> Array:
    if facts.dim <= MAX_UNIFORM_DIM:
        return ~facts.unbounded
    # On a sharp peak, uniform directions are no cure for a chain that is merely slow.
    too_sharp = facts.stalled & ~facts.inapplicable & (facts.integrand_ess < _SHARP_PEAK)
    return ~_has_low_ess(facts) & ~facts.unbounded & ~too_sharp


def _has_no_peak(facts: Facts) -> Array:
    """A large fixed budget has large lattices, which resolve a moderate peak."""
    least = _PEAKED if facts.budget >= _LARGE_BUDGET else _PEAKED_IN_BOX
    even = (facts.integrand_ess > least) & (facts.hit_rate > _PEAKED)
    return even & ~facts.unbounded & ~facts.stalled


def _has_peak(facts: Facts) -> Array:
    """An integrand that is even wherever it is not 0 has no gradient that would cure a stall."""
    stalled_on_it = facts.stalled & (facts.integrand_ess < _UNEVEN)
    return (facts.integrand_ess < _PEAKED) | stalled_on_it | facts.unbounded | facts.expects_modes


def _integral_needs_hmc(facts: Facts) -> Array:
    large = facts.dim > _GRADIENTS_PAY and facts.has_level
    return _has_peak(facts) | (_has_low_ess(facts) & large)


def _volume_needs_hmc(facts: Facts) -> Array:
    if facts.has_gaps:  # A scan costs hundreds of tests, and what it misses leaves little trace.
        return facts.stalled | (facts.ess < _UNEVEN)
    return facts.stalled | (facts.ess < _LOW_FOR_HMC) | _has_low_ess(facts)


def _is_rare(facts: Facts) -> Array:
    """Or whether the body is too thin for rays to measure."""
    lost = facts.stalled | (facts.ray_error > _MOST_RAY_ERROR)
    if facts.dim <= _GAUSSIAN_EASY_DIM:
        return lost | (facts.ess * facts.hit_rate < _PEAKED)
    return lost | (facts.ess * facts.hit_rate < _LOW_FOR_WALKS) | _has_low_ess(facts)


def _needs_walk(facts: Facts) -> Array:
    return _has_low_ess(facts) | (~facts.unbounded & facts.asks_for_annealing)


def _volume_needs_walk(facts: Facts) -> Array:
    """Annealing is sure to cure a heavy tail only in a body without gaps."""
    return _needs_walk(facts) | (facts.stalled & (not facts.has_gaps))


def _integral_needs_walk(facts: Facts) -> Array:
    """Following the body cannot cure a tail that the integrand alone causes."""
    return _needs_walk(facts) | (facts.stalled & (facts.ess < _LOW_FOR_WALKS) & ~facts.unbounded)


_LOW_ESS = "few uniform directions would carry the result"

TABLE = (
    Row(UniformDirections(), "it was asked for", _asks_for_directions, alone=True),
    Row(
        Conditioning(),
        "the body is a polytope with few facets",
        _is_gaussian_box,
        alone=True,
        problem=_gaussian_polytope,
    ),
    Row(
        MemberPoints(),
        "the body is a union of balls or boxes",
        _is_union_of_balls_or_boxes,
        alone=True,
        problem=_union_problem,
    ),
    Row(
        ParallelLines(),
        "no origin sees all of the body",
        _no_origin_sees_it,
        alone=True,
        problem=_lines_problem,
    ),
    Row(
        LatticeOfDirections(),
        "the body is a large union in few dimensions",
        lambda task: task.is_large_union and _suits_lattice(task),
        alone=True,
    ),
    Row(
        UniformDirections(),
        "the body is a large union",
        lambda task: task.is_large_union,
        alone=True,
    ),
    Row(Cubature(), "the integrand has no peak in its box", _is_plain_box_integral, _has_no_peak),
    Row(Importance(least_ess=0.0), "the integrand is peaked", _mixture_is_enough, _has_peak),
    Row(Importance(_LEAST_MIXTURE_ESS), "the integrand is peaked", _mixture_may_do, _has_peak),
    Row(
        HmcAnnealing(integrand_hmc, searches=True),
        "no mixture of normal distributions fits the integrand",
        _mixture_may_fail,
        _integral_needs_hmc,
    ),
    Row(HmcAnnealing(level_set_hmc), _LOW_ESS, _is_large_level_set, _volume_needs_hmc),
    Row(EventImportance(_LEAST_MIXTURE_ESS), "the event is rare", _has_design_points, _is_rare),
    Row(
        HmcAnnealing(rare_event_hmc, searches=True),
        "the event is rare, and no mixture of normal distributions fits it",
        _may_be_rare,
        _is_rare,
    ),
    Row(
        LatticeOfDirections(),
        "there are few dimensions, and no direction carries much of the result",
        lambda task: _may_use_directions(task) and _suits_lattice(task),
        _has_enough_ess,
    ),
    Row(
        UniformDirections(),
        "no direction carries much of the result",
        lambda task: _may_use_directions(task) and not _suits_lattice(task),
        _has_enough_ess,
    ),
    Row(
        Annealing(volume_walk),
        _LOW_ESS,
        lambda task: task.is_volume_or_area and _may_walk(task),
        _volume_needs_walk,
    ),
    Row(
        Annealing(volume_walk),
        _LOW_ESS,
        lambda task: task.is_integral and _may_walk(task),
        _integral_needs_walk,
    ),
    Row(
        Annealing(SphereWalk.fit),
        _LOW_ESS,
        lambda task: task.is_probability and _may_walk(task),
        _needs_walk,
    ),
)
