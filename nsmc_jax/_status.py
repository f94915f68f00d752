"""What can go wrong with an estimate, and how that is carried through compiled code."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """The verdict on an estimate. Only `OK` promises that the error bar covers the truth."""

    OK = 0
    EMPTY = 1
    UNBOUNDED = 2
    FLAT = 3
    INVALID = 4
    BAD_CENTER = 5
    NOT_STAR = 6
    PRECISION = 7
    HEAVY_TAIL = 8
    NOT_MIXED = 9
    MAX_SAMPLES = 10
    INTERRUPTED = 11
    NO_HITS = 12
    TOO_MANY_CROSSINGS = 13
    REACHES_BOUND = 14
    UNRESOLVED = 15
    QUADRATURE = 16
    SOLVER = 17

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


class EstimateWarning(UserWarning):
    """Issued outside `jit` for a result whose status is not ok."""


# In order of precedence: where several apply, the first is reported.
_MESSAGES = {
    Status.INVALID: "The body, frame, mean, covariance or integrand holds a NaN or a value outside "
    "its domain. Check the parameters; a covariance must be symmetric and positive definite.",
    Status.EMPTY: "The body is empty. Check the signs of its constraints.",
    Status.FLAT: "The body is flat, or thinner than this precision resolves. For its volume "
    "inside its affine hull, state the equalities in Polytope.from_constraints. A hull or zonotope "
    "needs rows, one for each point or generator, that span every dimension.",
    Status.BAD_CENTER: "The centre is not strictly inside the body. Pass a `center` that is, "
    "or use geometry='general'.",
    Status.UNBOUNDED: "The body is unbounded. Add the missing constraints.",
    Status.NOT_STAR: "The body is not star-shaped about its centre. Move `center`, or use "
    "geometry='general' with a `bound`.",
    Status.PRECISION: "Floating-point precision does not suffice for this body or tolerance. "
    "Centre and scale the data, use Polytope.from_constraints, or enable float64; a "
    "result near zero needs `atol`.",
    Status.SOLVER: "The search for the boundary did not converge on some rays. Scale the data, "
    "or enable float64.",
    Status.REACHES_BOUND: "The body reaches `bound`, so part of it may be cut off. Raise `bound`.",
    Status.TOO_MANY_CROSSINGS: "A line crosses the boundary too often. Raise `max_segments`.",
    Status.UNRESOLVED: "The body has features thinner than the scan. Raise `resolution` or "
    "tighten `bound`.",
    Status.INTERRUPTED: "The run was interrupted; this is the estimate so far. Run again to "
    "finish it.",
    Status.NO_HITS: "No ray found any mass: the result is zero or too rare to find. Raise "
    "`num_samples`, or move the origin towards the mass.",
    Status.QUADRATURE: "The quadrature along the rays does not resolve the integrand. Raise "
    "`nodes`, or shrink the body to where the integrand matters.",
    Status.NOT_MIXED: "The annealed particles did not mix, so the estimate is probably low. "
    "Raise `stages` or leave it unset, or round the body better.",
    Status.HEAVY_TAIL: "A few directions carry the estimate, so it is probably low and its error "
    "bar too small. Raise `num_samples`, or use method=Annealed().",
    Status.MAX_SAMPLES: "The sample cap was reached before the tolerance. Raise `num_samples`, "
    "or loosen `rtol`; a result near zero needs `atol`.",
    Status.OK: "The error bar can be trusted.",
}


def flag(condition: ArrayLike, status: Status) -> jax.Array:
    """A bit set that holds `status` where `condition` does. Sets combine with `|`."""
    return jnp.where(condition, np.int32(1 << status), np.int32(0))


def has(flags: jax.Array, *statuses: Status) -> jax.Array:
    """Whether the bit set holds any of `statuses`."""
    return (flags & sum(1 << status for status in statuses)) != 0


def union(flags: jax.Array) -> jax.Array:
    """One bit set from an array of them."""
    return jax.lax.reduce(flags, np.int32(0), jax.lax.bitwise_or, range(flags.ndim))


def verdict(flags: jax.Array) -> jax.Array:
    """The status that a bit set is reported as."""
    order = jnp.array(list(_MESSAGES), jnp.int32)
    return order[jnp.argmax(((flags[..., None] | 1) >> order) & 1, axis=-1)]
