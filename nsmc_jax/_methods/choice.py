"""Which methods a problem may get, and the evidence on which each suits it.

What the dimension, the kind of body and the options rule out is left out here, and is never traced.
Of the rest, a run starts with the first that suits. If that one stalls, it goes on to another.
"""

import dataclasses
import math

from nsmc_jax._bodies.csg.operations import MAX_EASY_DIM, unstacked
from nsmc_jax._bodies.csg.sampled import SampledUnion
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._bodies.traits import annealing_threshold, has_constraints, has_level, is_closed_form
from nsmc_jax._core.arrays import Array, namespace
from nsmc_jax._core.lattices import LATTICE_DIMS
from nsmc_jax._engine.interface import Evidence, Option, Suits
from nsmc_jax._frame import MOST_WRITTEN
from nsmc_jax._methods.annealed import Annealed, Annealing, SurrogateAnnealing
from nsmc_jax._methods.cubature import BoxIntegral, Cubature
from nsmc_jax._methods.importance import Importance
from nsmc_jax._methods.independent import Independent, Lattice, Uniform
from nsmc_jax._problem import RayProblem
from nsmc_jax._surrogates.summits import MOST_FITTED
from nsmc_jax._walks import down_level, into_tail, through_volume, up_peak
from nsmc_jax._walks.sphere import SphereWalk

Asked = Independent | Annealed | None  # the caller's `method`

_GRADIENTS_PAY = 32  # dimensions beyond which a gradient is worth far more than a test of a point
_GRADIENTS_PAY_WITH_GAPS = 12  # the same for a body with gaps, whose rays need costly scans
_GAUSSIAN_EASY_DIM = 3  # up to which even a rare event fills enough of the sphere
_LEAST_USEFUL = 1000  # effective directions that a fixed budget should leave,
_ALWAYS_USEFUL = 0.3  # unless this share of them is
# Effective shares of the pilot, below which annealing is taken to be the cheaper:
_FEW_USEFUL = 1 / 30  # by tests of points, or into a Gaussian's tail
_FEW_FOR_GRADIENTS = 1 / 5  # by gradient steps down a level
_PEAKED = 1 / 100  # by gradient steps up an integrand
_UNEVEN = 1 / 2  # where a scan or a stall makes uniform lines costly
_SHARP_PEAK = 1 / 300  # and below this, uniform lines are no use at all
_LEVEL = 1 / 10  # the effective share of a box's points above which no summit is looked for
_LEAST_EVEN = 1 / 200  # and that of a mixture's, below which its weights' tail cannot be trusted
_MIXTURE_DIMS = 3  # up to which a mixture's points find the mass, however poor the fit
_USEFUL_DIMS = 2  # the useful share of a body with corners is roughly this over its dimension


def for_method(asked: Asked, shape: Shape) -> Shape:
    """The shape as the caller's `method` needs it: annealing tunes a walk to each member."""
    return unstacked(shape, math.inf) if isinstance(asked, Annealed) else shape


def for_volume(asked: Asked, problem: RayProblem) -> tuple[Option, ...]:
    shapes = [part.shape for part in problem.parts]
    gaps = any(shape.geometry == "general" for shape in shapes)
    # Annealing is sure to cure a heavy tail only in a body without gaps.
    walk = Option(Annealing(through_volume), _hard if gaps else _hard_or_stalled)
    smooth = Option(SurrogateAnnealing(down_level), _uneven if gaps else _somewhat_hard)
    usable = all(map(has_constraints, shapes)) and any(map(has_level, shapes))
    usable &= problem.dim > (_GRADIENTS_PAY_WITH_GAPS if gaps else _GRADIENTS_PAY)
    return _options(asked, problem, (smooth,) if usable else (), walk)


def for_integral(
    asked: Asked, problem: RayProblem, differentiable: bool, named: bool
) -> tuple[Option, ...]:
    """Whether the integrand may be differentiated, and whether the caller has named its peaks."""
    walk = Option(Annealing(through_volume), _hard_body)
    large = problem.dim > _GRADIENTS_PAY and any(has_level(part.shape) for part in problem.parts)
    if not differentiable:
        return _options(asked, problem, (), walk)
    annealed = Option(SurrogateAnnealing(up_peak), _peaked_or_hard if large else _peaked)
    climbing = _up_summits(problem, annealed, _peaked) if asked is None else (annealed,)
    options = _options(asked, problem, climbing, walk)
    # No other method would look at the caller's peaks.
    return tuple(Option(x.method) for x in options[: len(climbing)]) if named else options


def for_box(problem: BoxIntegral) -> tuple[Option, ...]:
    """An integrand that comes as a logarithm, or with `points`, is taken to have peaks."""
    measure = problem.measure
    plain = () if measure.log or len(measure.points) else (Option(Cubature(), _level),)
    return (*plain, *_up_summits(problem, Option(SurrogateAnnealing(up_peak)), None))


def _up_summits(problem: RayProblem, annealed: Option, suits: Suits | None) -> tuple[Option, ...]:
    """Points from a mixture that is fitted to them, and annealing from it where the fit may fail.

    It may in many dimensions, and at a wall that has no constraint to keep a summit off it.
    """
    n = problem.dim
    if n <= _MIXTURE_DIMS and all(has_constraints(part.shape) for part in problem.parts):
        return (Option(Importance(0.0), suits),)
    return (Option(Importance(_LEAST_EVEN), suits), annealed) if n <= MOST_FITTED else (annealed,)


def for_gaussian(asked: Asked, problem: RayProblem) -> tuple[Option, ...]:
    walk, smooth = (
        Option(Annealing(SphereWalk.fit), _hard),
        Option(SurrogateAnnealing(into_tail), _rare),
    )
    usable = has_constraints(problem.parts[0].shape) and problem.dim > _GAUSSIAN_EASY_DIM
    return _options(asked, problem, (smooth,) if usable else (), walk)


def _options(
    asked: Asked, problem: RayProblem, first: tuple[Option, ...], walk: Option
) -> tuple[Option, ...]:
    """From the methods that follow gradients, if there are any, and the annealing that does not."""
    n, shape = problem.dim, problem.parts[0].shape
    if isinstance(asked, Independent):
        return (Option(Uniform(asked.sobol)),)
    if isinstance(asked, Annealed):
        last = () if first and n > MOST_WRITTEN else (Option(walk.method, _bounded, likely=True),)
        return tuple(_with_stages(option, asked.stages) for option in first + last)
    if asked is not None:
        raise TypeError(f"`method` must be Independent(), Annealed() or None, not {asked!r}")
    uniform = Lattice() if n in LATTICE_DIMS else Uniform()
    if any(isinstance(part.shape, SampledUnion) for part in problem.parts):
        return (Option(uniform),)
    if n <= MAX_EASY_DIM or n > MOST_WRITTEN:
        return (*first, Option(uniform, _bounded if n <= MAX_EASY_DIM else _easy, likely=True))
    hard = is_closed_form(shape) and _USEFUL_DIMS / n < annealing_threshold(shape)
    return (*first, Option(uniform, _easy, likely=not hard), walk._replace(likely=hard))


def _with_stages(option: Option, stages: int | None) -> Option:
    assert isinstance(option.method, Annealing)
    return option._replace(method=dataclasses.replace(option.method, stages=stages))


def _bounded(evidence: Evidence) -> Array:
    return ~evidence.endless


def _hard(evidence: Evidence) -> Array:
    """Whether annealing is the cheaper method, or the only one sound within the budget."""
    given = evidence.num_samples
    needed = 0 if given is None else min(_LEAST_USEFUL / given, _ALWAYS_USEFUL)
    least = namespace(evidence).maximum(evidence.enough, needed)
    return (evidence.useful < least) & _bounded(evidence)


def _easy(evidence: Evidence) -> Array:
    """On a sharp peak, uniform lines are no cure for a walk that is merely slow."""
    hopeless = evidence.stalled & ~evidence.futile & (evidence.even < _SHARP_PEAK)
    return ~_hard(evidence) & _bounded(evidence) & ~hopeless


def _hard_or_stalled(evidence: Evidence) -> Array:
    return _hard(evidence) | evidence.stalled


def _hard_body(evidence: Evidence) -> Array:
    """Following the body cannot cure a tail that an integrand alone causes."""
    curable = evidence.stalled & (evidence.useful < _FEW_USEFUL) & _bounded(evidence)
    return _hard(evidence) | curable


def _somewhat_hard(evidence: Evidence) -> Array:
    return _hard_or_stalled(evidence) | (evidence.useful < _FEW_FOR_GRADIENTS)


def _uneven(evidence: Evidence) -> Array:
    """A scan costs hundreds of tests, and what it misses from one origin leaves little trace."""
    return evidence.stalled | (evidence.useful < _UNEVEN)


def _peaked(evidence: Evidence) -> Array:
    """An integrand that is even wherever it is not 0 has no slope that would cure a stall."""
    uneven = (evidence.even < _PEAKED) | (evidence.stalled & (evidence.even < _UNEVEN))
    return uneven | evidence.endless


def _level(evidence: Evidence) -> Array:
    even = (evidence.even > _LEVEL) & (evidence.hits > _PEAKED)
    return even & _bounded(evidence) & ~evidence.stalled


def _peaked_or_hard(evidence: Evidence) -> Array:
    return _peaked(evidence) | _hard(evidence)


def _rare(evidence: Evidence) -> Array:
    return _hard_or_stalled(evidence) | (evidence.useful * evidence.hits < _FEW_USEFUL)
