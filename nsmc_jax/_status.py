"""What can go wrong with an estimate, and how that is carried through compiled code."""

import enum
import inspect
import warnings
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import Array, is_traced, namespace, own_settings

_NOT_THE_CALLER = ("nsmc_jax", "jax", "contextlib")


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
    NO_SLOPE = 18
    MISSED_PEAK = 19

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


class EstimateWarning(UserWarning):
    """Issued outside `jit` for a result whose status is not ok."""


# In order of precedence: where several apply, the first is reported.
_MESSAGES = {
    Status.INVALID: "The body, frame, mean, covariance or integrand holds a NaN or a value outside "
    "its domain. Check the parameters; a covariance must be symmetric and positive semi-definite, "
    "and a mesh closed.",
    Status.EMPTY: "The body is empty. Check the signs of its constraints.",
    Status.FLAT: "The body is flat, or thinner than this precision resolves. For its volume "
    "inside its affine hull, pass implied_equalities=True to Polytope.from_constraints or "
    "read_polytope. A hull or zonotope needs rows, one for each point or generator, that span "
    "every dimension.",
    Status.BAD_CENTER: "The centre is not strictly inside the body. Pass a `center` that is, "
    "or use geometry='general'.",
    Status.UNBOUNDED: "The body is unbounded, or an integral over it diverges. Add the missing "
    "constraints.",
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
    "`num_samples`, move the origin towards the mass, or give a narrow peak with log=True.",
    Status.MISSED_PEAK: "A peak, or a failure region, is far higher than the others and draws too "
    "few particles, so the estimate is probably low. Split the body so that each part holds one, "
    "and add the results.",
    Status.QUADRATURE: "The quadrature along the rays does not resolve the integrand. Raise "
    "`nodes`, or shrink the body to where the integrand matters.",
    Status.NOT_MIXED: "The annealed particles did not mix, so the estimate is probably low. "
    "Raise `stages` or leave it unset, or round the body better.",
    Status.HEAVY_TAIL: "A few directions carry the estimate, so it is probably low and its error "
    "bar too small. Raise `num_samples`, or use method=Annealed().",
    Status.MAX_SAMPLES: "The sample cap was reached before the tolerance. Raise `num_samples`, "
    "or loosen `rtol`; a result near zero needs `atol`.",
    Status.NO_SLOPE: "The value is sound, but its derivative is not finite. A level function must "
    "cross the boundary with a slope, not jump; an integrand needs a finite derivative; a singular "
    "covariance has none.",
    Status.OK: "The error bar can be trusted.",
}


def bits(*statuses: Status) -> np.int32:
    """The bit set that holds `statuses`. Sets combine with `|`."""
    return np.int32(sum(1 << status for status in statuses))


VOID, UNBOUNDED = bits(Status.EMPTY, Status.FLAT), bits(Status.UNBOUNDED)


def flag(condition: ArrayLike, status: Status) -> jax.Array:
    """A bit set that holds `status` where `condition` does."""
    return namespace(condition).where(condition, bits(status), bits())


def has(flags: ArrayLike, *statuses: Status) -> jax.Array:
    """Whether the bit set holds any of `statuses`."""
    return namespace(flags).bitwise_and(flags, bits(*statuses)) != 0


def is_void(flags: ArrayLike) -> jax.Array:
    """Whether the bit set says that the body has no volume."""
    return has(flags, Status.EMPTY, Status.FLAT) & ~has(flags, Status.INVALID)


def union(flags: ArrayLike | Sequence[ArrayLike], axis: int | None = None) -> jax.Array:
    """One bit set from an array or a list of them."""
    xp = namespace(flags)
    return xp.bitwise_or.reduce(xp.asarray(flags, np.int32), axis=axis)


@own_settings()
def verdict(flags: ArrayLike) -> jax.Array:
    """The status that a bit set is reported as."""
    xp = namespace(flags)
    order = xp.array(list(_MESSAGES), np.int32)
    return order[xp.argmax(((xp.asarray(flags)[..., None] | 1) >> order) & 1, axis=-1)]


def warn_unless_ok(status: Array | int, subject: object) -> None:
    """`subject` may hold `{}` for the name of the status."""
    if not is_traced(status) and (found := Status(int(status))) != Status.OK:
        subject = str(subject).format(found.name.lower())
        warn_at_caller(f"{subject}: {found.message}", EstimateWarning)


def warn_at_caller(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
