"""The problem that most methods share: a measure on the parts of a shape, and its pilot run."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import Array, library_settings, select
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.interface import Pilot, Problem, TruncationLimit
from nsmc_jax._frame import Frame, is_dense
from nsmc_jax._measures.base import Measure, PartPilot, PilotOptions
from nsmc_jax._measures.sampled_union import run_part_pilot
from nsmc_jax._status import has_no_volume, union

# In arithmetic operations, roughly: what a line costs for each number that its measure holds, and
# whatever it measures.
_MEASURE_WORK, _FIXED_WORK = 20, 1000


class Diagnostics(NamedTuple):
    """What `select.py` chooses by. Effective sample sizes are Kish's, as a fraction of a sample."""

    ess: Array  # of the uniform directions that meet any mass
    hit_rate: Array  # the fraction of all directions that do
    integrand_ess: Array  # of the uniform points in the body where the integrand is not 0
    unbounded: Array  # whether the body is
    ray_error: Array  # the share of the mass that rays lose to their scans, or to a thin body


class PartPilots(NamedTuple):
    """The `Pilot.details` of a `RayProblem`."""

    parts: tuple[PartPilot, ...]
    has_volume: jax.Array  # for each part, whether it is neither empty nor flat


class RayProblem(Problem):
    """The result is the sum of the masses of disjoint parts. Only a set operation has several."""

    def __init__(self, shape: Shape, measure: Measure) -> None:
        with library_settings():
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
    def truncation_limit(self) -> TruncationLimit | None:
        return self.measure.truncation_limit

    def line_work(self, part: Part) -> float:
        """The arithmetic operations that one line of a part takes, roughly."""
        once = self.dim * part.shape.width + _MEASURE_WORK * self.measure.width + _FIXED_WORK
        return float(part.shape.traits.line_cost * once)

    def run_pilot(
        self,
        key: jax.Array,
        frame: Frame | None,
        diagnose: bool,
        *,
        refit: bool = False,
        kept: Frame | None = None,
    ) -> Pilot:
        """`frame` is for the first part. With `refit` it is only where fitting starts."""
        options = PilotOptions(diagnose or len(self.parts) > 1, bool(self.perturbed), refit, kept)
        pilots = tuple(
            run_part_pilot(self.measure, subkey(key, i), part, None if i else frame, options)
            for i, part in enumerate(self.parts)
        )
        flags = jnp.array([pilot.flags for pilot in pilots])
        # A single part without volume ends the run, so its lines need no mask.
        has_volume = ~has_no_volume(flags) if len(pilots) > 1 else jnp.ones(1, bool)
        rounding = jnp.array([pilot.rounding for pilot in pilots])
        caveats = jnp.array([pilot.caveats for pilot in pilots])
        unresolved = _unresolved(pilots, has_volume)
        return Pilot(
            flags=union(jnp.where(has_volume | ~has_volume.any(), flags, 0)),
            rounding=jnp.where(has_volume, rounding, 0).max(),
            unresolved=unresolved,
            details=PartPilots(pilots, has_volume),
            diagnostics=_diagnostics(pilots, has_volume, unresolved) if options.diagnose else None,
            caveats=union(has_volume * caveats),
        )

    def keep(self, pilot: Pilot) -> Frame | None:
        """The frame of a lone part, relative to its anchor. Others are fitted in each step."""
        (part, *others), found = self.parts, pilot.details.parts[0]
        if others or not part.shape.traits.keeps_frame or found.fitted.frame.matrix is None:
            return None
        frame, n = found.fitted.frame, self.dim
        plain = Frame(jnp.zeros(n), jnp.eye(n) if is_dense(frame) else jnp.ones(n))
        relative = frame.replace(origin=frame.origin - part.shape.anchor())
        return select(found.unbounded | (found.flags != 0), plain, relative)

    def resume(self, key: jax.Array, frame: Frame | None, kept: Frame | None) -> Pilot:
        return self.run_pilot(key, frame, diagnose=False, kept=kept)

    def explain(self, pilot: Pilot) -> str:
        for part, own in zip(self.parts, pilot.searched or pilot.details.parts, strict=True):
            if own.nan_point is not None and not np.isnan(own.nan_point).any():
                x = np.asarray(
                    own.nan_point if part.chart is None else part.chart.point(own.nan_point)
                )
                text = np.array2string(x, separator=", ", formatter={"all": "{:.9g}".format})
                return f"The integrand is NaN or infinite at x = {text}."
        return ""


def _diagnostics(
    pilots: tuple[PartPilot, ...], has_volume: jax.Array, unresolved: jax.Array
) -> Diagnostics:
    """Each fraction is that of the part where it is least."""

    def fractions(pilot: PartPilot) -> list[jax.Array | float]:
        integrand_ess = 1.0 if pilot.log_sizes is None else _ess(pilot.log_sizes)
        return [_ess(pilot.log_masses), jnp.isfinite(pilot.log_masses).mean(), integrand_ess]

    least = jnp.where(has_volume[:, None], jnp.array([fractions(x) for x in pilots]), 1).min(axis=0)
    ray_error = unresolved + sum(x.lost for x in pilots if x.lost is not None)
    return Diagnostics._make([*least, jnp.array([x.unbounded for x in pilots]).any(), ray_error])


def _ess(logs: jax.Array) -> jax.Array:
    """Kish's effective sample size, as a fraction of the log weights that are finite."""
    finite = jnp.isfinite(logs)
    logs = jnp.where(finite, logs, -math.inf)
    weights = jnp.exp(logs - logs.max())
    return jnp.where(finite.any(), weights.sum() ** 2 / (jnp.sum(weights**2) * finite.sum()), 1)


def _unresolved(pilots: tuple[PartPilot, ...], has_volume: jax.Array) -> jax.Array:
    """The relative error that finer scans reveal, with each part weighted by its size."""
    if all(pilot.finer_log_masses is None for pilot in pilots):
        return jnp.zeros(())
    largest = jnp.where(has_volume, jnp.array([x.log_masses.max() for x in pilots]), -math.inf)
    weights = jnp.nan_to_num(jnp.exp(largest - largest.max()), nan=1)
    return jnp.where(has_volume, weights * jnp.array(list(map(_scan_error, pilots))), 0).max()


def _scan_error(pilot: PartPilot) -> jax.Array:
    if (finer := pilot.finer_log_masses) is None:
        return jnp.zeros(())
    scale = jnp.maximum(finer.max(), pilot.log_masses.max())
    coarse, fine = jnp.exp(pilot.log_masses[: len(finer)] - scale), jnp.exp(finer - scale)
    return jnp.nan_to_num(jnp.abs(fine - coarse).sum() / jnp.maximum(fine, coarse).sum())
