"""Importance sampling of an integral, from a mixture that is fitted to the integrand's modes.

Gradient ascent from many starts finds the modes, and each gets normal components by variational
inference. The mixture is defensive: each normal has a Cauchy twin, and a broad component covers the
whole body. A trial sample sets the components' shares. Points then come from randomised Sobol sets,
and are weighted by the density of the whole mixture. See Hesterberg, "Weighted average importance
sampling and defensive mixture distributions".

- `target.py` makes a log target from the integrand and the body's constraints.
- `ascent.py` has the two optimisers, and `modes.py` runs them to find and fit the modes.
- `mixture.py` draws from the mixture and evaluates its density.
- `proposal.py` runs the trial, which also detects divergence and loss of precision.
- `derivative.py` adds the modes of terms that have no weight, but do have a derivative.

`../ranges.py` and `../points.py` are shared with cubature.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, power_of_two, stacked, tangent_only
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.devices import by_device
from nsmc_jax._core.random import subkey, to_normal
from nsmc_jax._core.sobol import sobol_sets
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.errors import FEWEST_REPLICATES
from nsmc_jax._engine.interface import BlockShape, Method, Pilot, Retuning, SampleLimits, Tuning
from nsmc_jax._engine.jacobian import marked, moves_integrand
from nsmc_jax._engine.summary import Summary
from nsmc_jax._methods import points
from nsmc_jax._methods.importance.derivative import fit_for_derivative
from nsmc_jax._methods.importance.proposal import Proposal, fit_proposal, in_core
from nsmc_jax._methods.importance.target import log_target_of, origin_of
from nsmc_jax._methods.points import IntegralProblem, MovedPoints, WeightedPoints
from nsmc_jax._methods.ranges import near_bound, ranges_of_box
from nsmc_jax._status import Status, flag, union

_BLOCK_POINTS = 2**12, 2**17  # on a CPU and on an accelerator
_FIRST_POINTS = 2**13  # in the first round
# The points in a Sobol set, up to `_SOBOL_DIMS` dimensions and beyond. In many dimensions a large
# set gains little, and its mean would hide the tail of the weights.
_SET_POINTS, _SOBOL_DIMS = (64, 2), 6
_MOST_NUMBERS = 2**22  # in the points of an accelerator's block
_CAPACITY = 16  # the most modes that are fitted
# A point that is this near the boundary, relative to its radius, may have been rounded across it.
_NEAR = 1e-4


class _PartProposal(NamedTuple):
    proposal: Proposal
    origin: jax.Array  # of the rays along which points move: the mass's mean, in a convex shape
    has_volume: jax.Array


@dataclasses.dataclass(frozen=True)
class Importance(Method[IntegralProblem]):
    """A replicate is a Sobol set for each part, mapped onto that part's mixture."""

    least_ess: float  # the trial's effective sample size, as a fraction, below which it gives up

    name = "importance sampling"
    tunes = True

    def block_shape(self, problem: IntegralProblem, budget: Budget) -> BlockShape:
        size = _SET_POINTS[problem.dim > _SOBOL_DIMS]
        # Each point is weighed against every component of the mixture, one after another.
        most = min(by_device(*_BLOCK_POINTS), max(_MOST_NUMBERS / problem.dim, _BLOCK_POINTS[0]))
        most = min(2 * (budget.num_samples or points.MOST) - 1, most)
        sets = power_of_two(most, 1, 2**30) // size
        return points.block_shape_of(problem, budget, max(sets, FEWEST_REPLICATES), size)

    def sample_limits(
        self, problem: IntegralProblem, budget: Budget, tuning: Tuning
    ) -> SampleLimits:
        own = (points.POINT_WORK + _CAPACITY * problem.dim) * problem.dim
        work = (own + problem.measure.evaluation_size) * _CAPACITY * len(problem.parts)
        return SampleLimits(_FIRST_POINTS, points.MODEST, points.MOST // 4, work)

    def tune(self, key: jax.Array, problem: IntegralProblem, pilot: Pilot) -> Tuning:
        (part_pilots, has_volume), fits = pilot.details, []
        for i, (part, part_pilot) in enumerate(zip(problem.parts, part_pilots, strict=True)):
            if problem.perturbed and moves_integrand(problem):
                proposal = fit_for_derivative(subkey(key, i), problem, part, part_pilot, _CAPACITY)
            else:
                target = log_target_of(part, problem.measure, part_pilot)
                proposal = fit_proposal(subkey(key, i), target, _CAPACITY)
            use_mean = part.shape.geometry == "convex" and jnp.isfinite(proposal.mean).all()
            origin = jnp.where(use_mean, proposal.mean, origin_of(part, part_pilot))
            fits.append(_PartProposal(proposal, origin, has_volume[i]))
        return Tuning(fits)

    def draw(
        self,
        key: jax.Array,
        problem: IntegralProblem,
        tuning: Tuning,
        block: BlockShape,
        replicates: Array,
    ) -> Summary:
        fits: list[_PartProposal] = tuning.state
        drawn = [_draw(subkey(key, i), x, fits[i], block) for i, x in enumerate(problem.parts)]
        moving = [False] * len(fits)
        if problem.perturbed:
            moving = [any(jax.tree.leaves(part.shape)) for part in marked(problem).parts]

        def move(problem: IntegralProblem) -> MovedPoints:
            x, stretch, flags = zip(*map(_move, problem.parts, fits, drawn, moving), strict=True)
            return MovedPoints(jnp.hstack(x), jnp.hstack(stretch), union(flags))

        every = jax.tree.map(lambda *rows: jnp.hstack(rows), *map(_outer, problem.parts, drawn))
        lost = jnp.stack([jnp.where(fit.has_volume, fit.proposal.lost, 0) for fit in fits]).max()
        statuses = union([fit.proposal.statuses * fit.has_volume for fit in fits])
        summary = points.summary_of(problem, every, move, lost, block, replicates)
        return summary._replace(flags=jnp.where(statuses, statuses, summary.flags))

    def retune(self, problem: IntegralProblem, tuning: Tuning, report: None) -> Retuning:
        """Only the trial decides. To discard samples that meet a large weight would be a bias."""
        low = [fit.has_volume & (fit.proposal.ess < self.least_ess) for fit in tuning.state]
        return Retuning(tuning, flags=flag(stacked(low).any(), Status.HEAVY_TAIL))


def _draw(key: jax.Array, part: Part, fit: _PartProposal, block: BlockShape) -> WeightedPoints:
    """A block's points, in the part's own coordinates."""
    shape, mixture = part.shape, fit.proposal.mixture
    uniform = sobol_sets(key, shape.dim + 1, block.points, block.replicates)
    draws = mixture.draw(to_normal(uniform)[::-1])
    inside, near = fit.has_volume, near_bound(mixture.ranges, draws.x)

    def holds_around(x: jax.Array) -> jax.Array:
        steps = _NEAR * np.array([[0], [-1], [1]], np.int8)
        return jax.vmap(shape.inside)(x + steps.astype(x.dtype) * (x - fit.origin))

    if not shape.traits.is_box:
        here, nearer, farther = map_lines(holds_around, 3 * shape.width, draws.x.T).T
        inside, near = inside & here, near | ~(nearer & farther)
    log_weights = jnp.where(inside, -draws.log_density, -np.inf)
    return WeightedPoints(draws.x, log_weights, ~(inside & in_core(mixture, draws)), near)


def _outer(part: Part, own: WeightedPoints) -> WeightedPoints:
    """The same points, in the user's coordinates."""
    if part.chart is None:
        return own
    x, log_det = part.chart.point(own.x.T).T, part.chart.log_det()
    return own._replace(x=x, log_weights=own.log_weights + log_det)


def _move(part: Part, fit: _PartProposal, own: WeightedPoints, perturbed: bool) -> MovedPoints:
    """The points as a function of the part's chart, and of its shape if that is `perturbed`."""
    if part.shape.traits.is_box:
        moved = points.with_bounds(ranges_of_box(part.shape), own.x, perturbed)
    elif perturbed:
        moved = points.along_rays(part.shape, fit.origin, own.x, own.log_weights > -np.inf)
    else:
        moved = MovedPoints(own.x, jnp.ones_like(own.log_weights))
    if part.chart is None:
        return moved
    stretch = moved.stretch * jnp.exp(tangent_only(part.chart.log_det()))
    return MovedPoints(part.chart.point(moved.x.T).T, stretch, moved.flags)
