"""Which method a problem gets.

A run has a few options, each a method and the evidence that calls for it. It starts with the first
that is called for. If that one stalls, it goes on to another that is.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from nsmc_jax._bodies.csg.crowd import Crowd
from nsmc_jax._bodies.csg.operations import unstacked
from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import namespace
from nsmc_jax._frame import MOST_WRITTEN
from nsmc_jax._measures.volume import ALWAYS_EASY
from nsmc_jax._methods.annealed import Annealed, Annealing, SurrogateAnnealing
from nsmc_jax._methods.base import Method
from nsmc_jax._methods.independent import Independent, Sparing, Uniform
from nsmc_jax._walks import down_level, into_tail, through_volume, up_peak
from nsmc_jax._walks.sphere import SphereWalk

_GRADIENTS_PAY = 32  # dimensions beyond which a gradient is worth far more than a test of a point
_LEAST_USEFUL = 1000  # effective directions that a fixed budget should leave


class Evidence(NamedTuple):
    """The first three are shares of the pilot, each in the part where it is least."""

    useful: Any  # of the uniform directions that hit, those that count
    hits: Any  # of the directions, those that meet any mass
    even: Any  # of points in the body where the integrand is not 0, those that count
    endless: Any  # whether the body is unbounded
    enough: float  # the `useful` share below which annealing is cheaper for this kind of body
    samples: Any  # the caller's `num_samples`, or 0
    stalled: Any  # whether a method has been tried, and got nowhere
    futile: Any  # whether that method could not work here at all


class Option(NamedTuple):
    method: Method
    called_for: Callable[[Evidence], Any] | None = None  # None is always


def for_method(asked: Any, shape: Shape) -> Shape:
    """The shape as the caller's `method` needs it: annealing tunes a walk to each member."""
    return unstacked(shape, math.inf) if isinstance(asked, Annealed) else shape


def for_volume(asked: Any, parts: tuple[Part, ...]) -> tuple[Option, ...]:
    n, gaps = parts[0].shape.dim, _has_gaps(parts)
    # Annealing is sure to cure a heavy tail only in a body without gaps.
    walk = Option(Annealing(through_volume), _hard if gaps else _hard_or_stalled)
    smooth = Option(SurrogateAnnealing(down_level), _uneven if gaps else _somewhat_hard)
    leveled = all(p.shape.walled for p in parts) and any(p.shape.leveled for p in parts)
    leveled &= n > (2 * ALWAYS_EASY if gaps else _GRADIENTS_PAY)
    return _options(asked, parts, smooth if leveled else None, walk)


def for_integral(asked: Any, parts: tuple[Part, ...], sloped: bool = True) -> tuple[Option, ...]:
    """`sloped` says that the integrand may be differentiated."""
    walk = Option(Annealing(through_volume), _hard_body)
    large = parts[0].shape.dim > _GRADIENTS_PAY and any(part.shape.leveled for part in parts)
    smooth = Option(SurrogateAnnealing(up_peak), _peaked_or_hard if large else _peaked)
    return _options(asked, parts, smooth if sloped else None, walk)


def for_gaussian(asked: Any, parts: tuple[Part, ...]) -> tuple[Option, ...]:
    shape = parts[0].shape
    smooth = Option(SurrogateAnnealing(into_tail), _rare)
    usable = shape.walled and shape.dim > ALWAYS_EASY // 2
    return _options(
        asked, parts, smooth if usable else None, Option(Annealing(SphereWalk.fit), _hard)
    )


def _options(asked: Any, parts: tuple[Part, ...], smooth: Option | None, walk: Option) -> Any:
    """For the caller's `method`, from the annealing with gradients, if any, and that without."""
    n, first = parts[0].shape.dim, () if smooth is None else (smooth,)
    if isinstance(asked, Independent):
        return (Option(Uniform(asked.sobol)),)
    if isinstance(asked, Annealed):
        last = () if first and n > MOST_WRITTEN else (walk._replace(called_for=_bounded),)
        methods: Any = [option.method for option in first + last]
        fixed = [dataclasses.replace(method, stages=asked.stages) for method in methods]
        return tuple(map(Option, fixed, [option.called_for for option in first + last]))
    if asked is not None:
        raise TypeError(f"`method` must be Independent(), Annealed() or None, not {asked!r}")
    if any(isinstance(part.shape, Crowd) for part in parts):
        return (Option(Uniform(), _bounded),)
    if n <= ALWAYS_EASY or n > MOST_WRITTEN:
        return (*first, Option(Uniform(), _bounded if n <= ALWAYS_EASY else _easy))
    return (*first, Option(Uniform(), _easy), walk)


def sparing(options: tuple[Option, ...]) -> tuple[Option, ...]:
    """The options for a run that should stop as soon as it can, because its lines are dear."""
    plain = Uniform(), Uniform(sobol=False)
    return tuple(x._replace(method=Sparing()) if x.method in plain else x for x in options)


def likely_option(options: tuple[Option, ...], parts: tuple[Part, ...]) -> int:
    """A guess from the dimension alone, by which to start compiling before the pilot has run."""
    shape = parts[0].shape
    plain = [i for i, option in enumerate(options) if not option.method.fitted]
    hard = shape.formula and shape.dim * shape.anneal_below > 2
    return len(options) - 1 if hard or not plain else plain[0]


def _has_gaps(parts: tuple[Part, ...]) -> bool:
    return any(part.shape.geometry == "general" for part in parts)


def _bounded(evidence: Evidence) -> Any:
    return ~evidence.endless


def _hard(evidence: Evidence) -> Any:
    """Whether annealing is the cheaper method, or the only one sound within the budget."""
    xp, samples = namespace(evidence), evidence.samples
    needed = xp.where(samples > 0, xp.minimum(_LEAST_USEFUL / xp.maximum(samples, 1), 0.3), 0)
    return (evidence.useful < xp.maximum(evidence.enough, needed)) & _bounded(evidence)


def _easy(evidence: Evidence) -> Any:
    """On a sharp peak, uniform lines are no cure for a walk that is merely slow."""
    hopeless = evidence.stalled & ~evidence.futile & (evidence.even < 1 / 300)
    return ~_hard(evidence) & _bounded(evidence) & ~hopeless


def _hard_or_stalled(evidence: Evidence) -> Any:
    return _hard(evidence) | evidence.stalled


def _hard_body(evidence: Evidence) -> Any:
    """Following the body cannot cure a tail that an integrand alone causes."""
    return _hard(evidence) | (evidence.stalled & (evidence.useful < 1 / 30) & _bounded(evidence))


def _somewhat_hard(evidence: Evidence) -> Any:
    return _hard_or_stalled(evidence) | (evidence.useful < 1 / 5)


def _uneven(evidence: Evidence) -> Any:
    """A scan costs hundreds of tests, and what it misses from one origin leaves little trace."""
    return evidence.stalled | (evidence.useful < 1 / 2)


def _peaked(evidence: Evidence) -> Any:
    """An integrand that is even wherever it is not 0 has no slope that would cure a stall."""
    uneven = (evidence.even < 1 / 100) | (evidence.stalled & (evidence.even < 1 / 2))
    return uneven | evidence.endless


def _peaked_or_hard(evidence: Evidence) -> Any:
    return _peaked(evidence) | _hard(evidence)


def _rare(evidence: Evidence) -> Any:
    return _hard_or_stalled(evidence) | (evidence.useful * evidence.hits < 1 / 30)
