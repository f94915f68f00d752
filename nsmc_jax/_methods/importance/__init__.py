"""Importance sampling of an integral, from a mixture that is fitted to the integrand's modes.

Gradient ascent from many starts finds the modes, and each gets normal components by variational
inference. The mixture is defensive: each normal has a Cauchy twin, and a broad component covers the
whole body. A trial sample sets the components' shares. Points then come from randomised Sobol sets,
and are weighted by the density of the whole mixture. See Hesterberg, "Weighted average importance
sampling and defensive mixture distributions".

- `search.py` is the entry to the search, which rare events and annealed HMC share.
- `target.py` makes a log target from a density and the body's constraints, and `ascent.py` has its
  optimisers. `modes.py` tells the ends of the ascents apart.
- For an integral, `components.py` fits the modes, and `mixture.py` draws from them. `proposal.py`
  runs the trial, which also detects divergence and loss of precision. `derivative.py` adds the
  modes of terms that have no weight, but do have a derivative.
- For a Gaussian probability, `design_points.py` has the mixture, `events.py` the method, and
  `flux.py` the derivative.

`../ranges.py` and `../points.py` are shared with cubature.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import Array, stacked, tangent_only
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.random import subkey, to_normal
from nsmc_jax._core.sobol import sobol_sets
from nsmc_jax._engine.budget import Budget
from nsmc_jax._engine.interface import BlockShape, Method, Pilot, SampleLimits, Tuning
from nsmc_jax._engine.jacobian import marked
from nsmc_jax._engine.summary import Summary
from nsmc_jax._methods import points
from nsmc_jax._methods.importance.proposal import Proposal
from nsmc_jax._methods.importance.search import MODE_SEARCH
from nsmc_jax._methods.importance.target import origin_of
from nsmc_jax._methods.points import IntegralProblem, MovedPoints, WeightedPoints
from nsmc_jax._methods.ranges import near_bound, ranges_of_box
from nsmc_jax._status import Status, flag, union

_USUAL_MODES = 16  # for an estimate of the work
# A point that is this near the boundary, relative to its radius, may have been rounded across it.
_NEAR = 1e-4


class _PartProposal(NamedTuple):
    proposal: Proposal
    origin: jax.Array  # of the rays along which points move: the mass's mean, if that is inside
    has_volume: jax.Array


@dataclasses.dataclass(frozen=True)
class Importance(Method[IntegralProblem]):
    """A replicate is a Sobol set for each part, mapped onto that part's mixture."""

    least_ess: float  # the trial's effective sample size, as a fraction, below which it gives up

    name = "importance sampling"
    tunes, scans, search = True, False, MODE_SEARCH

    def block_shape(self, problem: IntegralProblem, budget: Budget) -> BlockShape:
        return points.sobol_block(problem.dim, problem.measure.fn.output.size, budget)

    def sample_limits(
        self, problem: IntegralProblem, budget: Budget, tuning: Tuning
    ) -> SampleLimits:
        own = (points.POINT_WORK + _USUAL_MODES * problem.dim) * problem.dim
        work = (own + problem.measure.evaluation_size) * _USUAL_MODES * len(problem.parts)
        return SampleLimits(points.FIRST, points.MODEST, points.MOST // 4, work)

    def tune(self, key: jax.Array, problem: IntegralProblem, pilot: Pilot) -> Tuning:
        (part_pilots, has_volume), fits = pilot.details, []
        for i, (part, part_pilot) in enumerate(zip(problem.parts, part_pilots, strict=True)):
            proposal = pilot.searched[i]
            use_mean = part.shape.geometry == "convex" and part.shape.inside(proposal.mean)
            origin = jnp.where(use_mean, proposal.mean, origin_of(part, part_pilot))
            fits.append(_PartProposal(proposal, origin, has_volume[i]))
        # Only the trial decides. To discard samples that meet a large weight would be a bias.
        is_poor = stacked([x.has_volume & (x.proposal.ess < self.least_ess) for x in fits]).any()
        return Tuning(fits, flags=flag(is_poor, Status.HEAVY_TAIL))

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
    return WeightedPoints(draws.x, log_weights, ~(inside & draws.in_core), near)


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
