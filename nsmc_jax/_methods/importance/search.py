"""The search for modes as a stage of a run. It gives each part a mixture to sample from."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp

from nsmc_jax._core.random import subkey
from nsmc_jax._engine.interface import Pilot, Search
from nsmc_jax._engine.jacobian import moves_integrand
from nsmc_jax._measures.gaussian import Gaussian
from nsmc_jax._measures.quadrature import Quadrature
from nsmc_jax._methods.importance.components import MAX_FITTED_DIM
from nsmc_jax._methods.importance.derivative import fit_for_derivative
from nsmc_jax._methods.importance.design_points import EventProposal, fit_design_points
from nsmc_jax._methods.importance.modes import highest_uncovered
from nsmc_jax._methods.importance.proposal import Proposal, fit_proposal
from nsmc_jax._methods.importance.target import (
    EventTarget,
    IntegrandTarget,
    LogTarget,
    log_target_of,
)
from nsmc_jax._methods.points import IntegralProblem
from nsmc_jax._methods.problem import RayProblem
from nsmc_jax._status import Status, flag

_RISE = 2  # in the log height of an uncovered mode, from which a plan is stale

# For each part: its proposal, and the `highest_uncovered` mode when that was fitted.
_KeptModes = list[tuple[Proposal | EventProposal, jax.Array]]


class ModeSearch(Search[RayProblem]):
    def run(
        self, key: jax.Array, problem: RayProblem, pilot: Pilot
    ) -> list[Proposal | EventProposal]:
        def fit(i: int, target: LogTarget) -> Proposal | EventProposal:
            if isinstance(target, EventTarget):
                return fit_design_points(subkey(key, i), target)
            assert isinstance(target, IntegrandTarget)
            if problem.perturbed and moves_integrand(problem):
                part, part_pilot = problem.parts[i], pilot.details.parts[i]
                return fit_for_derivative(
                    subkey(key, i), cast(IntegralProblem, problem), part, part_pilot
                )
            return fit_proposal(subkey(key, i), target)

        return [fit(i, target) for i, target in enumerate(_targets(problem, pilot))]

    def keep(self, problem: RayProblem, pilot: Pilot) -> _KeptModes:
        """A part that has no volume now is stale as soon as it has any."""
        rows = zip(_targets(problem, pilot), pilot.searched, pilot.details.has_volume, strict=True)
        return [
            (proposal, jnp.where(has_volume, _uncovered(target, proposal), -jnp.inf))
            for target, proposal, has_volume in rows
        ]

    def resume(self, problem: RayProblem, pilot: Pilot, kept: _KeptModes) -> Pilot:
        """No sample would show a mode that has appeared, so a small search looks for one."""
        proposals, caveats = [], pilot.caveats
        rows = zip(
            problem.parts, _targets(problem, pilot), kept, pilot.details.has_volume, strict=True
        )
        for part, target, (proposal, before), has_volume in rows:
            if isinstance(proposal, Proposal):
                ranges = proposal.mixture.ranges.with_bounds(*part.shape.coordinate_bounds())
                proposal = proposal._replace(mixture=proposal.mixture._replace(ranges=ranges))
            proposals.append(proposal)
            stale = has_volume & (_uncovered(target, proposal) > before + _RISE)
            caveats |= flag(stale, Status.MISSED_PEAK)
        return pilot._replace(searched=proposals, caveats=caveats)


MODE_SEARCH = ModeSearch()


def _targets(problem: RayProblem, pilot: Pilot) -> list[LogTarget]:
    measure, pairs = problem.measure, zip(problem.parts, pilot.details.parts, strict=True)
    if isinstance(measure, Gaussian):
        return [EventTarget.of(part.shape, measure.normal) for part in problem.parts]
    assert isinstance(measure, Quadrature)
    return [log_target_of(part, measure, part_pilot) for part, part_pilot in pairs]


def _uncovered(target: LogTarget, proposal: Proposal | EventProposal) -> jax.Array:
    if isinstance(proposal, Proposal):
        assert isinstance(target, IntegrandTarget)
        if len(proposal.mean) > MAX_FITTED_DIM:  # There was no search.
            return jnp.zeros(())
        target = dataclasses.replace(target, ranges=proposal.mixture.ranges, broad=proposal.broad)
    return highest_uncovered(target, proposal.mixture.nearest)
