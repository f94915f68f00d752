"""Which method a problem gets.

A run has a few options, each a method and the evidence that calls for it. It starts with the first
that is called for, or else the first. If that one stalls, it goes on to another that is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import namespace
from nsmc_jax._methods.annealed import Annealed, Annealing
from nsmc_jax._methods.base import Method
from nsmc_jax._methods.independent import Independent, Uniform
from nsmc_jax._walks.base import Fit

_ALWAYS_EASY = 6  # dimensions up to which no body is worth annealing
_LEAST_USEFUL = 1000  # effective directions that a fixed budget should leave


class Evidence(NamedTuple):
    useful: Any  # the share of the pilot's uniform directions that count, in the hardest part
    enough: float  # the share below which annealing is cheaper
    samples: Any  # the caller's `num_samples`, or 0
    stalled: Any  # whether a method has been tried, and got nowhere


class Option(NamedTuple):
    method: Method
    called_for: Callable[[Evidence], Any] | None = None  # for the only option, never asked


def choose(asked: Any, parts: tuple[Part, ...], walk: Fit, cures: Any) -> tuple[Option, ...]:
    """The options for the caller's `method`. `cures` says which stalls `walk` is a remedy for."""
    if isinstance(asked, Independent):
        return (Option(Uniform(asked.sobol)),)
    if isinstance(asked, Annealed):
        return (Option(Annealing(walk, asked.stages)),)
    if asked is not None:
        raise TypeError(f"`method` must be Independent(), Annealed() or None, not {asked!r}")
    if parts[0].shape.dim <= _ALWAYS_EASY:
        return (Option(Uniform()),)
    # Annealing is sure to cure a heavy tail only in a body without gaps.
    gaps = any(part.shape.geometry == "general" for part in parts)
    return Option(Uniform(), easy), Option(Annealing(walk), hard if gaps else cures)


def hard(evidence: Evidence) -> Any:
    """Whether annealing is the cheaper method, or the only one sound within the budget."""
    xp, samples = namespace(evidence), evidence.samples
    needed = xp.where(samples > 0, xp.minimum(_LEAST_USEFUL / xp.maximum(samples, 1), 0.3), 0)
    return evidence.useful < xp.maximum(evidence.enough, needed)


def easy(evidence: Evidence) -> Any:
    return ~hard(evidence) & ~evidence.stalled


def any_stall(evidence: Evidence) -> Any:
    return hard(evidence) | evidence.stalled


def stall_by_body(evidence: Evidence) -> Any:
    """Following the body cannot cure a tail that an integrand alone causes."""
    return hard(evidence) | (evidence.stalled & (evidence.useful < 1 / 30))


def likely_option(options: tuple[Option, ...], parts: tuple[Part, ...]) -> int:
    """A guess from the dimension alone, by which to start compiling before the pilot has run."""
    shape = parts[0].shape
    return int(len(options) > 1 and shape.dim * shape.anneal_below > 2)
