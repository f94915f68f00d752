"""The look at a body that comes before sampling: frames, faults, and how hard it is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import chart_error, check_chart
from nsmc_jax._bodies.implicit import with_finer_scans
from nsmc_jax._bodies.polytope import Polytope
from nsmc_jax._core.arrays import epsilon
from nsmc_jax._core.random import Table
from nsmc_jax._core.xla import tuned_jit
from nsmc_jax._engine.problem import Problem
from nsmc_jax._frame import Frame, full_precision
from nsmc_jax._measures.base import Mass, Measure, Part, map_lines
from nsmc_jax._measures.volume import Volume
from nsmc_jax._methods.base import Survey
from nsmc_jax._status import Status, flag, has, union

_PILOT_LINES = 1024


class Findings(NamedTuple):
    surveys: tuple[Survey, ...]
    void: jax.Array  # for each part, whether it is empty or flat
    flags: jax.Array
    rounding: jax.Array  # relative errors: from floating point,
    unresolved: jax.Array  # and from what scans miss
    useful: jax.Array  # the share of uniform directions that count, in the hardest part

    def systematic_flags(self) -> jax.Array:
        """The statuses for errors too large to go into an error bar."""
        return flag(~(self.rounding <= 0.05), Status.PRECISION) | flag(
            self.unresolved > 0.005, Status.UNRESOLVED
        )


def check_part(part: Part) -> jax.Array:
    """The statuses that a part's parameters show."""
    flags = part.body._check()
    return flags if part.chart is None else jnp.where(flags != 0, flags, check_chart(part.chart))


def survey(
    key: jax.Array, problem: Problem, given: Frame | None, pilot: bool, derivative: bool
) -> Findings:
    """`given` is the caller's frame, for the first part. `pilot` asks how hard each part is."""
    # A polytope's survey is mostly library calls, so optimising the rest costs seconds for little.
    light = problem.measure.fills_body and all(isinstance(p.body, Polytope) for p in problem.parts)
    return _SURVEYS[0 if light else 1](key, problem, given, pilot, derivative)


def _survey(
    key: jax.Array, problem: Problem, given: Frame | None, pilot: bool, derivative: bool
) -> Findings:
    with full_precision():
        rows = [
            _survey_part(key, index, part, problem.measure, given if index == 0 else None, pilot)
            for index, part in enumerate(problem.parts)
        ]
        surveys = tuple(row[0] for row in rows)
        if derivative:
            pivot_key = jax.random.fold_in(key, 2**31)
            surveys = tuple(
                found._replace(frame=problem.measure.for_derivatives(pivot_key, part, found.frame))
                for part, found in zip(problem.parts, surveys, strict=True)
            )
    flags, rounding, unresolved, useful, log_mass = (
        jnp.stack(column) for column in list(zip(*rows, strict=True))[1:]
    )
    void = has(flags, Status.EMPTY, Status.FLAT) & ~has(flags, Status.INVALID)
    # A scan matters only as much as the part that it belongs to.
    unresolved *= jnp.nan_to_num(
        jnp.exp(log_mass - jnp.where(void, -jnp.inf, log_mass).max()), nan=1
    )
    return Findings(
        surveys=surveys,
        void=void,
        flags=union(jnp.where(void & ~void.all(), 0, flags)),
        rounding=jnp.where(void, 0, rounding).max(),
        unresolved=jnp.where(void, 0, unresolved).max(),
        useful=jnp.where(void, 1, useful).min(),
    )


_SURVEYS = [tuned_jit(_survey, level, static=(3, 4)) for level in (0, 1)]


def _survey_part(
    key: jax.Array, index: int, part: Part, measure: Measure, given: Frame | None, pilot: bool
) -> tuple[Any, ...]:
    locate_key, pilot_key = jax.random.split(jax.random.fold_in(key, -1 - index & 0xFFFFFFFF))
    frame, found = measure.locate(locate_key, part, given)
    flags = measure.check(part, check_part(part))
    if given is not None:
        flags |= flag(~(chart_error(frame) < 1) | ~jnp.isfinite(frame.origin).all(), Status.INVALID)
    flags = jnp.where(flags != 0, flags, found.flags)
    rounding = measure.rounding_error(part, found.frame) + epsilon()
    if part.chart is not None:
        rounding += chart_error(part.chart)

    guide = Volume() if measure.fills_body else measure
    directions = Table.draw(pilot_key, part.body.dim, _PILOT_LINES).directions()

    def log_masses(part: Part, count: int, widen: int = 1) -> jax.Array:
        along = guide.bind(part, frame, 2)
        mass: Mass = map_lines(along, part.body._width * widen + guide.width, directions[:count])
        return (mass.scale + jnp.log(mass.value))[:, 0]

    finer = with_finer_scans(part)
    scanned = part.body.geometry == "general" or not measure.fills_body
    scanned &= len({jax.tree.structure(finer), jax.tree.structure(part)}) > 1
    logs = log_masses(part, _PILOT_LINES) if pilot or scanned else jnp.zeros(1)
    unresolved = jnp.zeros(())
    if scanned:
        fine = log_masses(finer, 512, 8)
        coarse, fine = (
            jnp.exp(x - jnp.maximum(fine.max(), logs.max())) for x in (logs[:512], fine)
        )
        unresolved = jnp.nan_to_num(jnp.abs(fine - coarse).sum() / jnp.maximum(fine, coarse).sum())

    hit = jnp.isfinite(logs)
    weights = jnp.where(hit, jnp.exp(logs - logs.max()), 0)
    useful = jnp.where(hit.any(), weights.mean() ** 2 / jnp.mean(weights**2), 1)
    # Annealing cannot help with the rays that miss.
    useful = jnp.minimum(useful / jnp.where(hit.any(), hit.mean(), 1), 1)
    summary = Survey(frame, found, logs.mean(where=hit), logs.std(where=hit))
    return summary, flags, rounding, unresolved, useful, logs.max()
