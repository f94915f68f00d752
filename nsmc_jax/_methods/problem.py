"""A problem along rays: a measure on the parts of a shape, and the survey that comes first."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part, Shape
from nsmc_jax._core.arrays import Array, library_settings
from nsmc_jax._core.kernels import reduce_together
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.interface import Pilot, Problem, TruncationLimit
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, PartPilot, PilotOptions
from nsmc_jax._measures.drawn import run_part_pilot
from nsmc_jax._status import Status, flag, has_no_volume, union

# In arithmetic operations, roughly: what a line costs for each number that its measure holds, and
# whatever it measures.
_MEASURE_WORK, _FIXED_WORK = 20, 1000


class Diagnostics(NamedTuple):
    """What `select.py` chooses by. Effective sample sizes are Kish's, as a fraction of a sample."""

    ess: Array  # of the uniform directions that meet any mass
    hit_rate: Array  # the fraction of all directions that do
    integrand_ess: Array  # of the uniform points in the body where the integrand is not 0
    unbounded: Array  # whether the body is


class PartPilots(NamedTuple):
    """The `Pilot.details` of a `RayProblem`."""

    parts: tuple[PartPilot, ...]
    has_volume: jax.Array  # for each part, whether it is neither empty nor flat


class RayProblem(Problem):
    """The result is the sum of the parts' masses."""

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
        self, key: jax.Array, frame: Frame | None, diagnose: bool, *, refit: bool = False
    ) -> Pilot:
        """`frame` is for the first part. With `refit` it is only where fitting starts."""
        asked = PilotOptions(diagnose or len(self.parts) > 1, bool(self.perturbed), refit)
        part_pilots = tuple(
            run_part_pilot(self.measure, subkey(key, i), part, None if i else frame, asked)
            for i, part in enumerate(self.parts)
        )
        flags = jnp.array([part_pilot.flags for part_pilot in part_pilots])
        # A sole part that is void ends the run, so no line of it needs a mask.
        has_volume = (
            ~has_no_volume(flags) if len(part_pilots) > 1 else jnp.asarray(np.ones(1, bool))
        )
        rounding = jnp.array([part_pilot.rounding for part_pilot in part_pilots])
        edge_on = jnp.array([part_pilot.edge_on for part_pilot in part_pilots])
        return Pilot(
            flags=union(jnp.where(has_volume | ~has_volume.any(), flags, 0)),
            rounding=jnp.where(has_volume, rounding, 0).max(),
            unresolved=_unresolved(part_pilots, has_volume),
            details=PartPilots(part_pilots, has_volume),
            diagnostics=self._evidence(part_pilots, has_volume) if asked.diagnose else None,
            caveats=flag((has_volume & edge_on).any(), Status.EDGE_ON),
        )

    def _evidence(self, part_pilots: tuple[PartPilot, ...], has_volume: jax.Array) -> Diagnostics:
        """Each share is that of the part where it is least."""
        shares = jnp.array([_shares(part_pilot) for part_pilot in part_pilots])
        ess, hits, even = jnp.where(has_volume[:, None], shares, 1).min(axis=0)
        unbounded = jnp.array([part_pilot.unbounded for part_pilot in part_pilots]).any()
        return Diagnostics(ess, hits, even, unbounded)


def _unresolved(part_pilots: tuple[PartPilot, ...], has_volume: jax.Array) -> jax.Array:
    """The relative error that finer scans show. Each matters as much as the part that it is of."""
    if all(part_pilot.finer is None for part_pilot in part_pilots):
        return jnp.zeros(())
    largest = jnp.where(
        has_volume, jnp.array([part_pilot.logs.max() for part_pilot in part_pilots]), -math.inf
    )
    weights = jnp.nan_to_num(jnp.exp(largest - largest.max()), nan=1)
    return jnp.where(
        has_volume, weights * jnp.array([_change(part_pilot) for part_pilot in part_pilots]), 0
    ).max()


def _change(part_pilot: PartPilot) -> jax.Array:
    if part_pilot.finer is None:
        return jnp.zeros(())
    scale = jnp.maximum(part_pilot.finer.max(), part_pilot.logs.max())
    coarse, fine = (
        jnp.exp(x - scale) for x in (part_pilot.logs[: len(part_pilot.finer)], part_pilot.finer)
    )
    change, total = reduce_together(sums=(jnp.abs(fine - coarse), jnp.maximum(fine, coarse)))
    return jnp.nan_to_num(change / total)


def _shares(part_pilot: PartPilot) -> list[jax.Array | float]:
    even = 1.0 if part_pilot.sizes is None else _effective_share(part_pilot.sizes)[0]
    return [*_effective_share(part_pilot.logs), even]


def _effective_share(logs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Kish's, among the log weights that are finite; and the share of those."""
    finite = jnp.isfinite(logs)
    logs = jnp.where(finite, logs, -math.inf)
    weights = jnp.exp(logs - logs.max())
    count, total, squares = reduce_together(sums=(1.0 * finite, weights, weights**2))
    return jnp.where(squares > 0, total**2 / (squares * count), 1), count / len(logs)
