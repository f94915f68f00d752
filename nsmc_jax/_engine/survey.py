"""The look at a body that comes before sampling: frames, faults, and how hard it is."""

from typing import Any, NamedTuple

import jax
import numpy as np

from nsmc_jax._core.arrays import namespace
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.problem import Problem
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Request, Survey
from nsmc_jax._status import Status, flag, is_void, union

# Systematic errors beyond these shares are statuses, and below them part of the error bar.
MOST_ROUNDING, MOST_UNRESOLVED = 0.05, 0.005


def survey(
    asked: Request, key: jax.Array, problem: Problem, given: Frame | None
) -> tuple[Survey, ...]:
    """`given` is the caller's frame, for the first part."""
    return tuple(
        problem.measure.survey(subkey(key, -2 - i), part, frame, asked)
        for i, part in enumerate(problem.parts)
        for frame in [None if i else given]
    )


class Findings(NamedTuple):
    """What the surveys of all parts come to."""

    surveys: tuple[Survey, ...]
    void: Any  # for each part, whether it is empty or flat
    flags: Any
    rounding: Any  # relative errors: from floating point,
    unresolved: Any  # and from what scans miss
    shares: Any  # the first three of the `Evidence`
    endless: Any

    @classmethod
    def of(cls, surveys: tuple[Survey, ...]) -> "Findings":
        xp = namespace(surveys)
        rows = [(s.flags, s.rounding, _unresolved(s), _shares(s), s.logs.max()) for s in surveys]
        flags, rounding, unresolved, shares, log_mass = map(xp.array, zip(*rows, strict=True))
        void = is_void(flags)
        # A scan matters only as much as the part that it belongs to.
        share = xp.nan_to_num(xp.exp(log_mass - xp.where(void, -np.inf, log_mass).max()), nan=1)
        return cls(
            surveys=surveys,
            void=void,
            flags=union(xp.where(void & ~void.all(), 0, flags)),
            rounding=xp.where(void, 0, rounding).max(),
            unresolved=xp.where(void, 0, unresolved * share).max(),
            shares=xp.where(void[:, None], 1, shares).min(axis=0),
            endless=xp.array([survey.endless for survey in surveys]).any(),
        )

    def systematic_flags(self) -> Any:
        """The statuses for errors too large to go into an error bar."""
        rough = flag(~(self.rounding <= MOST_ROUNDING), Status.PRECISION)
        return rough | flag(self.unresolved > MOST_UNRESOLVED, Status.UNRESOLVED)


def _unresolved(survey: Survey) -> Any:
    if survey.finer is None:
        return 0.0
    xp, logs = namespace(survey), (survey.logs[: len(survey.finer)], survey.finer)
    coarse, fine = (xp.exp(x - xp.maximum(survey.finer.max(), survey.logs.max())) for x in logs)
    return xp.nan_to_num(xp.abs(fine - coarse).sum() / xp.maximum(fine, coarse).sum())


def _shares(survey: Survey) -> Any:
    xp, sizes = namespace(survey), survey.sizes
    hit = abs(survey.logs) < np.inf
    even = 1 if sizes is None else _effective_share(sizes, abs(sizes) < np.inf)
    return xp.array([_effective_share(survey.logs, hit), hit.mean(), even])


def _effective_share(logs: Any, counted: Any) -> Any:
    """Kish's, among the log weights that are counted."""
    xp, logs = namespace(logs), namespace(logs).where(counted, logs, -np.inf)
    weights = xp.exp(logs - logs.max())
    count, total, squares = xp.stack([counted, weights, weights**2]).sum(axis=1)
    return xp.where(squares > 0, total**2 / (squares * count), 1)
