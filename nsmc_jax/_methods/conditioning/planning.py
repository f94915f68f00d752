"""The choices that are made once and never differentiated, and the integrand that they give."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, real
from nsmc_jax._methods.conditioning.normal import MASS_ERROR
from nsmc_jax._methods.conditioning.ordering import Order, choose_order, dropped, triangulate
from nsmc_jax._methods.conditioning.slabs import (
    SlabErrors,
    Slabs,
    of_box,
    of_polytope,
    pair,
    tolerance,
)
from nsmc_jax._methods.conditioning.tilt import Saddle, find_saddle
from nsmc_jax._methods.conditioning.weights import log_weights

# A body that has no tilt, and is provably more standard deviations away than this, is empty.
_FARTHEST = 1e3
_STALE = 8  # a row that is this many tolerances from its plan differs by more than rounding


class Plan(NamedTuple):
    partner: jax.Array | None  # which rows of a polytope face each other; None for a box
    order: Order
    tilt: jax.Array  # for each coordinate, the centre of its proposal
    empty: jax.Array  # no point satisfies the rows, or only a set of probability 0
    steepness: jax.Array  # the weights may change within 1 / this of a standard deviation
    rounding: jax.Array  # a first-order bound on the relative error that floating point causes


def plan(
    A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None, *, boxed: bool = False
) -> Plan:
    """How to estimate P(A x <= b), where x = mean + factor @ z and z is standard normal.

    `boxed` promises that A is [I; -I], or a stack of those. It is then not read.
    """
    A, b, mean, factor = jax.lax.stop_gradient((A, b, mean, factor))
    partner = None if boxed else pair(of_polytope(A, b, mean, factor, jnp.arange(len(b)))[0])
    slabs, errors = _slabs(A, b, mean, factor, partner)
    order, rank = choose_order(slabs)
    triangular = triangulate(slabs, order)
    lengths = jnp.linalg.norm(triangular.rows, axis=1)
    saddle = find_saddle(triangular, order.stage)

    # Independent slabs always meet.
    apart = (slabs.active().sum() > rank) & ~saddle.solved & (saddle.distance > _FARTHEST)
    empty = slabs.violated().any() | apart
    rounding = jnp.where(empty, 0, _rounding_error(slabs, errors, order, lengths, saddle))
    # A row that is constant may hold or fail by rounding alone.
    in_doubt = ~slabs.active() & (jnp.abs(slabs.edge) < epsilon() * errors.edge)
    rounding = jnp.where(in_doubt.any(), 1, rounding)
    return Plan(partner, order, saddle.tilt, empty, lengths.max(), rounding)


def bind(
    A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None, plan: Plan
) -> Callable[[jax.Array], jax.Array]:
    """From u in (0, 1), of shape (n, points), to log weights whose exp has mean P(A x <= b).

    The plan must come from these same values. The weights are NaN if an input is.

    Part of a derivative can come from a share of only 1 / plan.steepness of the points. With fewer
    than about 30 · steepness of them, neither its mean nor its spread need show that part.
    """
    slabs = _slabs(A, b, mean, factor, plan.partner)[0]
    triangular = triangulate(slabs, plan.order)
    stale = dropped(slabs, plan.order) + jnp.linalg.norm(slabs.skew, axis=1) > _STALE * tolerance()
    statuses = jnp.where(slabs.violated(), -jnp.inf, 0)
    statuses = jnp.where(stale | jnp.isnan(slabs.edge), jnp.nan, statuses)
    inputs = jax.tree.leaves((None if plan.partner is None else A, mean, factor))
    base = jnp.where(jnp.isfinite(jnp.vstack(inputs)).all(), statuses.sum(), jnp.nan)
    return lambda u: log_weights(triangular, plan.order.stage, plan.tilt, base, u)


def _slabs(
    A: jax.Array, b: jax.Array, mean: jax.Array, factor: jax.Array | None, partner: jax.Array | None
) -> tuple[Slabs, SlabErrors]:
    return of_box(b, mean, factor) if partner is None else of_polytope(A, b, mean, factor, partner)


def _rounding_error(
    slabs: Slabs, errors: SlabErrors, order: Order, lengths: jax.Array, saddle: Saddle
) -> jax.Array:
    """Each slab's error times the probability's sensitivity to it, for inputs that are exact."""
    eps, active, radius = epsilon(), slabs.active(), saddle.radius
    moved = dropped(slabs, order) + eps * (jnp.abs(slabs.edge) + errors.edge + errors.rows * radius)
    widened = jnp.linalg.norm(slabs.skew, axis=1) * radius + eps * errors.width
    mass = eps * MASS_ERROR[real().name]
    each = (1 + jnp.abs(saddle.multipliers) * lengths) * moved + widened / slabs.width + mass

    # The log weight is a sum, and exp turns its absolute error into a relative one.
    narrowness = -jnp.log(jnp.minimum(slabs.width * lengths, 1))
    terms = jnp.stack([each, narrowness, jnp.ones_like(each)])
    error, log_size, count = jnp.where(active[None], terms, 0).sum(axis=1)
    return error + eps * (radius**2 / 2 + log_size) * (1 + jnp.sqrt(count) / 2)
