"""A proposal for a derivative that has mass where the integrand has none, as at a weight of 0."""

import functools

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.loops import if_needed
from nsmc_jax._core.random import draw_normal, subkey
from nsmc_jax._engine.jacobian import marked
from nsmc_jax._measures.base import PartPilot
from nsmc_jax._methods.importance.proposal import TRIAL, Proposal, fit_proposal
from nsmc_jax._methods.importance.target import log_target_of
from nsmc_jax._methods.points import IntegralProblem, derivative_sizes, with_parameters

# A parameter this near 0 or 1 may give a term so little weight that its mode is dropped. It is
# moved this far inwards, which gives the term enough.
_VANISHING, _WEIGHT = 1e-4, 0.01
# The integrand has no mass to speak of where its normalised density is below this share of the
# derivative's, and that matters if this share of the derivative lies there.
_NO_MASS, _MATTERS = 1e-3, 0.01


def fit_for_derivative(
    key: jax.Array, problem: IntegralProblem, part: Part, part_pilot: PartPilot
) -> Proposal:
    """The integrand's proposal, mixed if need be with one for parameters off 0 and 1."""
    measure, marks = problem.measure, marked(problem).measure
    pairs = zip(jax.tree.leaves(measure.fn), jax.tree.leaves(marks.fn), strict=True)
    differs = jnp.array([_inwards(c).any() for c, move in pairs if move]).any()

    @jax.jit
    def fit(is_own: jax.Array) -> Proposal:
        fn = with_parameters(problem, lambda c: c + jnp.where(is_own, 0, _inwards(c)))
        return fit_proposal(key, log_target_of(part, measure.replace(fn=fn), part_pilot))

    # In a loop the search is compiled once.
    nothing = jax.tree.map(jnp.zeros_like, fit.eval_shape(differs))
    fits = jax.lax.map(
        lambda is_own: if_needed(is_own | differs, functools.partial(fit, is_own), nothing),
        jnp.array([True, False]),
    )
    proposal = jax.tree.map(lambda x: x[0], fits)
    # The second fit's broad component is left out, since it repeats the first's.
    components, shares = jax.tree.map(
        lambda x: jnp.concatenate([x[0], x[1, 1:]]), fits.mixture[1:3]
    )
    both = proposal.mixture._replace(components=components, shares=shares / shares.sum())

    trial = both.draw(draw_normal(subkey(key, -1), (part.shape.dim + 1, TRIAL)))
    target = log_target_of(part, measure, part_pilot)
    sizes, inside = target.log_size(trial.x), target.barrier(trial.x) > -jnp.inf
    x = trial.x if part.chart is None else part.chart.point(trial.x.T).T
    derivatives = jnp.log(derivative_sizes(problem, x)) + (sizes if measure.log else 0)
    logs = (
        jnp.stack([sizes, derivatives]) + (jnp.where(inside, 0, -jnp.inf) - trial.log_density)[None]
    )
    value, derivative = jnp.nan_to_num(jax.nn.softmax(jnp.where(logs < jnp.inf, logs, -jnp.inf)))
    needed = derivative.sum(where=value < _NO_MASS * derivative) > _MATTERS
    alone = jnp.zeros_like(shares).at[: len(proposal.mixture.shares)].set(proposal.mixture.shares)
    return proposal._replace(mixture=both._replace(shares=jnp.where(needed, both.shares, alone)))


def _inwards(c: jax.Array) -> jax.Array:
    """The step that takes a parameter off 0 or 1."""
    ends = [abs(c) < _VANISHING, abs(c - 1) < _VANISHING]
    return jnp.select(ends, [_WEIGHT, -_WEIGHT]).astype(c.dtype)
