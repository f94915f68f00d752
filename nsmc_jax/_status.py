"""What can go wrong with an estimate, and how that is carried through compiled code."""

import enum
import inspect
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import Array, is_traced, library_settings, namespace

# Statuses travel as flags: an integer with one bit for each, so that they merge by `|`. The bits
# above those record how many segments a line needed: the i-th says that it was more than 2^i.
_SEGMENT_BITS = range(21, 31)
_NOT_THE_CALLER = ("nsmc_jax", "jax", "contextlib")


class Status(enum.IntEnum):
    """Whether an estimate can be trusted, and if not, why.

    Only `OK` promises that the error bar covers the truth. The manual's page on statuses lists
    the members, and each has a `message`.

    Example:
        >>> nsmc.Status(1).name, nsmc.Status.EMPTY.message
        ('EMPTY', 'The body is empty. Check the signs of its constraints.')
    """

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
    EDGE_ON = 20

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        return _MESSAGES[self]


class EstimateWarning(UserWarning):
    """Issued outside `jit` for a result whose status is not ok.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=nsmc.EstimateWarning):
        ...     found = nsmc.volume(key, nsmc.Ball([0, 0], -1))
        >>> found
        Estimate(0 (empty))
    """


# In order of precedence: where several apply, the first is reported.
_MESSAGES = {
    Status.INVALID: "The body, frame, mean, covariance or integrand holds a NaN or a value outside "
    "its domain. Check the parameters; a covariance must be symmetric and positive semi-definite, "
    "an extent not negative, and a mesh closed.",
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
    "result near zero needs `atol`, and a singular limit should be moved to 0.",
    Status.SOLVER: "The search for the boundary did not converge on some rays. Scale the data, "
    "or enable float64.",
    Status.REACHES_BOUND: "The body reaches `bound`, so part of it may be cut off. Raise `bound`.",
    Status.TOO_MANY_CROSSINGS: "A line crosses the boundary too often. Raise `max_segments`.",
    Status.UNRESOLVED: "The body has features thinner than the scan, or a moving member smaller "
    "than the spacing of the lines. Raise `resolution`, tighten `bound`, or measure that part by "
    "itself.",
    Status.EDGE_ON: "A face lies in a plane through the rays' origin, so an area or a derivative "
    "lacks its share. Move `center` or the origin of `frame` a little, or use geometry='general'.",
    Status.INTERRUPTED: "The run was interrupted; this is the estimate so far. Run again to "
    "finish it.",
    Status.NO_HITS: "No ray found any mass: the result is zero or too rare to find. Raise "
    "`num_samples`, move the origin towards the mass, or give a narrow peak with log=True. "
    "Name a peak in `points` if no gradient leads to it, as from a constant such as -1e16.",
    Status.MISSED_PEAK: "There are modes or failure regions that the sample does not cover, so the "
    "estimate is probably low. A plan must be tuned again. Otherwise there are too many to fit: "
    "split the body and add the results, or break a symmetry, as by ordering a mixture's means.",
    Status.QUADRATURE: "The quadrature along the rays did not resolve the integrand. Run it again: "
    "only stored estimates have this status.",
    Status.NOT_MIXED: "The annealed particles did not mix, so the estimate is probably low. "
    "Raise `stages` or leave it unset, or round the body better.",
    Status.HEAVY_TAIL: "A few directions carry the estimate, so it is probably low and its error "
    "bar too small. Raise `num_samples`, or use method=Annealed().",
    Status.MAX_SAMPLES: "The sample cap was reached before the tolerance. Raise `num_samples`, "
    "or loosen `rtol`; a result near zero needs `atol`. Under differentiation, the derivative may "
    "have over 10% of noise, as from many parameters, a narrow peak or a steep step. Give "
    "`num_samples` or average with nsmc.gradient; widen a step, or integrate a peak by itself.",
    Status.NO_SLOPE: "The value is sound, but its derivative is not. JAX's own gradient of your "
    "function may be NaN, as when jnp.where hides a NaN or a root is taken of 0: try jax.grad on "
    "it, and keep such values out of the inputs. A level function must cross zero with a gradient, "
    "not jump. An integrand or an extent may have no jump or steep step that moves or that the "
    "body moves across: widen it, or split the body there. A term with a weight of 0 may be lost "
    "to `log=True`: integrate it by itself. A singular covariance has no derivative; nor has the "
    "area of a hole that is flush with a face.",
    Status.OK: "The error bar can be trusted.",
}


def bits(*statuses: Status) -> np.int32:
    """The bit set that holds `statuses`. Sets combine with `|`."""
    return np.int32(sum(1 << status for status in statuses))


NO_VOLUME, UNBOUNDED = bits(Status.EMPTY, Status.FLAT), bits(Status.UNBOUNDED)


def flag(condition: ArrayLike, status: Status) -> jax.Array:
    """A bit set that holds `status` where `condition` does."""
    return namespace(condition).where(condition, bits(status), bits())


def crowded(needed: ArrayLike, capacity: int) -> jax.Array:
    """The bit set for a line that has `needed` segments, but only the `capacity` for fewer."""
    doublings = jnp.clip(32 - jax.lax.clz(jnp.int32(needed) - 1), 1, len(_SEGMENT_BITS))
    size = 1 << (_SEGMENT_BITS[0] - 1 + doublings)
    return jnp.where(jnp.greater(needed, capacity), bits(Status.TOO_MANY_CROSSINGS) | size, 0)


def has(flags: ArrayLike, *statuses: Status) -> jax.Array:
    """Whether the bit set holds any of `statuses`."""
    return namespace(flags).bitwise_and(flags, bits(*statuses)) != 0


def has_no_volume(flags: ArrayLike) -> jax.Array:
    """Whether the bit set says that the body has no volume."""
    return has(flags, Status.EMPTY, Status.FLAT) & ~has(flags, Status.INVALID)


def union(flags: ArrayLike | Sequence[ArrayLike], axis: int | None = None) -> jax.Array:
    """One bit set from an array or a list of them."""
    xp = namespace(flags)
    return xp.bitwise_or.reduce(xp.asarray(flags, np.int32), axis=axis)


@library_settings()
def status_of(flags: ArrayLike) -> jax.Array:
    """The status that a bit set is reported as."""
    xp = namespace(flags)
    order = xp.array(list(_MESSAGES), np.int32)
    first = xp.argmax(((xp.asarray(flags)[..., None] | 1) >> order) & 1, axis=-1, keepdims=True)
    # An index would be a gather, which JAX refuses for a batch that is sharded explicitly.
    return xp.sum(order * (first == np.arange(len(order))), axis=-1, dtype=np.int32)


def warn_unless_ok(status: Array | int, subject: object, note: str = "") -> None:
    """`subject` may hold `{}` for the name of the status. An estimate adds what its flags know."""
    if not is_traced(status) and (found := Status(int(status))) != Status.OK:
        message = f"{str(subject).format(found.name.lower())}: {found.message}"
        doublings = (int(getattr(subject, "_flags", 0)) >> _SEGMENT_BITS[0]).bit_length()
        if found == Status.TOO_MANY_CROSSINGS and doublings:
            message += f" The lines so far would fit max_segments={2**doublings}."
        warn_at_caller(f"{message} {note}".rstrip(), EstimateWarning)


def warn_at_caller(message: str, category: type[Warning]) -> None:
    """Warn at the line of the user's code that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
