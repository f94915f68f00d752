"""A problem along rays: a measure on the parts of a shape, and the survey that comes first."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._bodies.traits import annealing_threshold, line_cost
from nsmc_jax._core.arrays import own_settings
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.interface import Evidence, Findings, Missing, Problem
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, Request, Survey
from nsmc_jax._measures.drawn import survey_part
from nsmc_jax._status import Status, flag, is_void, union

# In arithmetic operations, roughly: what a line costs for each number that its measure holds, and
# whatever it measures.
_MEASURE_WORK, _FIXED_WORK = 20, 1000


class Surveys(NamedTuple):
    """The `Findings.details` of a `RayProblem`."""

    parts: tuple[Survey, ...]
    solid: jax.Array  # for each part, whether it is neither empty nor flat


class RayProblem(Problem):
    """The result is the sum of the parts' masses."""

    def __init__(self, shape: Shape, measure: Measure) -> None:
        with own_settings():
            self.parts, self.measure, self.perturbed = measure.split(shape), measure, ()

    @property
    def dim(self) -> int:
        return self.parts[0].shape.dim

    @property
    def shape(self) -> tuple[int, ...]:
        return self.measure.shape

    @property
    def if_unbounded(self) -> float:
        return self.measure.if_unbounded

    @property
    def missing(self) -> Missing | None:
        return self.measure.missing

    @property
    def quick_survey(self) -> bool:
        return all(map(self.measure.light, self.parts))

    def line_work(self, part: Part) -> float:
        """The arithmetic operations that one line of a part takes, roughly."""
        once = self.dim * part.shape.width + _MEASURE_WORK * self.measure.width + _FIXED_WORK
        return float(line_cost(part.shape) * once)

    def survey(
        self, key: jax.Array, frame: Frame | None, pilot: bool, *, refit: bool = False
    ) -> Findings:
        """`frame` is for the first part. With `refit` it is only where fitting starts."""
        asked = Request(pilot or len(self.parts) > 1, bool(self.perturbed), refit)
        surveys = tuple(
            survey_part(self.measure, subkey(key, i), part, None if i else frame, asked)
            for i, part in enumerate(self.parts)
        )
        flags = jnp.array([survey.flags for survey in surveys])
        # A sole part that is void ends the run, so no line of it needs a mask.
        solid = ~is_void(flags) if len(surveys) > 1 else jnp.asarray(np.ones(1, bool))
        rounding = jnp.array([survey.rounding for survey in surveys])
        edge_on = jnp.array([survey.edge_on for survey in surveys])
        return Findings(
            flags=union(jnp.where(solid | ~solid.any(), flags, 0)),
            rounding=jnp.where(solid, rounding, 0).max(),
            unresolved=_unresolved(surveys, solid),
            details=Surveys(surveys, solid),
            evidence=self._evidence(surveys, solid) if asked.pilot else None,
            doubts=flag((solid & edge_on).any(), Status.EDGE_ON),
        )

    def _evidence(self, surveys: tuple[Survey, ...], solid: jax.Array) -> Evidence:
        """Each share is that of the part where it is least."""
        shares = jnp.array([_shares(survey) for survey in surveys])
        useful, hits, even = jnp.where(solid[:, None], shares, 1).min(axis=0)
        endless = jnp.array([survey.endless for survey in surveys]).any()
        enough = min(annealing_threshold(part.shape) for part in self.parts)
        return Evidence(useful, hits, even, endless, jnp.asarray(enough))


def _unresolved(surveys: tuple[Survey, ...], solid: jax.Array) -> jax.Array:
    """The relative error that finer scans show. Each matters as much as the part that it is of."""
    if all(survey.finer is None for survey in surveys):
        return jnp.zeros(())
    largest = jnp.where(solid, jnp.array([survey.logs.max() for survey in surveys]), -math.inf)
    weights = jnp.nan_to_num(jnp.exp(largest - largest.max()), nan=1)
    return jnp.where(solid, weights * jnp.array([_change(survey) for survey in surveys]), 0).max()


def _change(survey: Survey) -> jax.Array:
    if survey.finer is None:
        return jnp.zeros(())
    scale = jnp.maximum(survey.finer.max(), survey.logs.max())
    coarse, fine = (jnp.exp(x - scale) for x in (survey.logs[: len(survey.finer)], survey.finer))
    change, total = reduce_together(sums=(jnp.abs(fine - coarse), jnp.maximum(fine, coarse)))
    return jnp.nan_to_num(change / total)


def _shares(survey: Survey) -> list[jax.Array | float]:
    even = 1.0 if survey.sizes is None else _effective_share(survey.sizes)[0]
    return [*_effective_share(survey.logs), even]


def _effective_share(logs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Kish's, among the log weights that are finite; and the share of those."""
    finite = jnp.isfinite(logs)
    logs = jnp.where(finite, logs, -math.inf)
    weights = jnp.exp(logs - logs.max())
    count, total, squares = reduce_together(sums=(1.0 * finite, weights, weights**2))
    return jnp.where(squares > 0, total**2 / (squares * count), 1), count / len(logs)
