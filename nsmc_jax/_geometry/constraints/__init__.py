"""Linear constraints, prepared on the host in float64 for the cast to the working precision.

`arguments` checks them, `equalities` eliminates variables, and `classify` finds the centre of what
is left, or proves it empty, flat or unbounded. `linalg` scales and factorises for all three.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nsmc_jax._geometry.constraints import linalg
from nsmc_jax._geometry.constraints.arguments import System, gather
from nsmc_jax._geometry.constraints.classify import Classification
from nsmc_jax._geometry.constraints.equalities import Subspace, restrict
from nsmc_jax._status import Status

# A body stays in the user's coordinates only within these limits. Otherwise it is centred and
# rounded here, before the cast loses the digits that this takes.
MAX_CONDITION = 200.0  # With scaled axes. Its square, in a Gram matrix, still suits float32.
MAX_OFFSET = 1e4  # Distance from the origin over size, which costs four digits of each slack.
MAX_CAST_ERROR = 5e-5  # What the cast may change the log volume by: far below usual tolerances.
_NEAR_OFFSET = 4  # A body this near the origin would gain next to nothing from centring.

_SPARE_EXPONENT = 28  # Bits of range that are left for sums and products of the data.


class Reduced(NamedTuple):
    """The set `{shift + matrix @ z : A z <= b}`, in float64.

    `matrix` has orthogonal columns. It and `shift` are None where z is the user's x.
    """

    A: np.ndarray
    b: np.ndarray
    matrix: np.ndarray | None
    shift: np.ndarray | None
    status: Status


def safe_range(dtype: DTypeLike) -> float:
    """Magnitudes from the reciprocal of this up to it leave `dtype` room to compute."""
    return 2.0 ** (np.finfo(dtype).maxexp - _SPARE_EXPONENT)


def castable(matrix: np.ndarray, shift: np.ndarray, dtype: DTypeLike) -> bool:
    sizes = linalg.lengths(matrix, 0)
    return bool(np.all(np.concatenate([sizes, 1 / sizes, np.abs(shift)]) <= safe_range(dtype)))


def reduce_constraints(
    A_ub: object = None,
    b_ub: object = None,
    A_eq: object = None,
    b_eq: object = None,
    bounds: object = None,
    *,
    dtype: DTypeLike,
    implied: bool = False,
) -> Reduced:
    """Eliminate equalities, `implied` ones too, classify the set, and round it if `dtype` must.

    The arguments and the order of the rows are those of `gather`. Rows keep the user's scale
    wherever `dtype` holds it, and one that constrains nothing becomes 0 <= 1.
    """
    A, b, E, f = gather(A_ub, b_ub, A_eq, b_eq, bounds)
    infinite = np.isinf(b)
    A[infinite], b[infinite] = 0, np.sign(b[infinite])
    # Overflow ends in a status: nothing that is not finite passes the checks.
    with np.errstate(all="ignore"):
        balanced = linalg.column_scales(np.vstack([A, E]))
        plain = np.ones_like(balanced)
        for scales in [plain] if np.all(balanced == 1) else [balanced, plain]:
            try:
                reduced = _reduce((A, b, E, f), scales, dtype, implied)
            except np.linalg.LinAlgError:
                reduced = Reduced(np.zeros_like(A), np.ones_like(b), None, None, Status.PRECISION)
            if reduced.status != Status.PRECISION:
                break
    if not len(reduced.b):
        return reduced._replace(A=np.zeros((1, reduced.A.shape[1])), b=np.ones(1))
    return reduced


def _reduce(system: System, scales: np.ndarray, dtype: DTypeLike, implied: bool) -> Reduced:
    A, b, E, f = system
    powers = linalg.row_exponents(A)
    powers += linalg.row_exponents(np.ldexp(A, -powers[:, None]) * scales)
    A, b = linalg.scale_rows(A, b, -powers)
    scaled = A * scales, b, E * scales, f
    _require_finite(*scaled)
    subspace, found = restrict(*scaled, implied)
    rows = subspace.rows
    basis, origin = scales[:, None] * subspace.basis, scales * subspace.origin
    n, dim = basis.shape
    if dim == 0:
        return _point(len(b), origin, found.status)

    center = np.zeros(dim) if found.center is None else found.center
    slack = rows.slack(center)
    matrix = shift = None
    if dim == n and _needs_no_chart(subspace, found, scales, dtype):
        extent = np.max(1 if found.axes is None else scales * linalg.lengths(found.axes, 1))
    else:
        axes = linalg.whitening(basis) if found.axes is None else found.axes
        matrix, rotation = linalg.orthogonalise(basis @ axes)
        A, b, shift, extent = rows.A @ axes @ rotation, slack, origin + basis @ center, 1.0
        if not castable(matrix, shift, dtype):
            # The rows are sound, but no map back to the user's coordinates can be cast.
            matrix, shift = np.eye(n, dim), np.zeros(n)
            if found.status in (Status.OK, Status.UNBOUNDED):
                found = Classification(Status.PRECISION)

    # Rows get the user's scale back if `dtype` holds it, and otherwise a slack or size near 1.
    limit = safe_range(dtype)
    size = np.maximum(np.abs(A).max(axis=1, initial=0), np.abs(b))
    small = slack / max(extent, 1) if found.status == Status.OK else size
    in_range = (np.ldexp(size, powers) <= limit) & (np.ldexp(small, powers) >= 1 / limit)
    unit = slack if found.status == Status.OK else size
    powers = np.where(in_range, powers, -linalg.exponent(unit))
    A, b = linalg.scale_rows(A, b, powers)
    zero = ~rows.A.any(axis=1)
    A[zero], b[zero] = 0, np.where(rows.contradictions(), -1, 1)[zero]
    if subspace.status == Status.EMPTY:
        A, b = np.vstack([A, np.zeros(dim)]), np.append(b, -1)
    _require_finite(A, b)
    return Reduced(A, b, matrix, shift, found.status)


def _needs_no_chart(
    subspace: Subspace, found: Classification, scales: np.ndarray, dtype: DTypeLike
) -> bool:
    """Whether `dtype` resolves the body in the user's own coordinates."""
    rows = subspace.rows.take(subspace.rows.A.any(axis=1))
    if found.center is None or (found.axes is None and np.all(rows.b >= 0)):
        return True
    slack = rows.slack(found.center)
    offset = np.abs(rows.A) @ np.abs(found.center) / slack
    error = offset.sum() * np.finfo(dtype).eps
    if offset.max() > MAX_OFFSET or (offset.max() > _NEAR_OFFSET and error > MAX_CAST_ERROR):
        return False
    if found.axes is None:
        return True
    extent = scales * linalg.lengths(found.axes, 1)
    if max(extent.max(), 1 / extent.min()) > np.sqrt(safe_range(np.float32)):
        return False
    G = rows.A / slack[:, None]
    G /= linalg.lengths(G, 0)
    values = np.linalg.eigvalsh(G.T @ G)
    return bool(values[-1] <= MAX_CONDITION**2 * values[0])


def _point(num_rows: int, point: np.ndarray, status: Status) -> Reduced:
    """What the equalities leave when they fix every variable, as a segment of no length."""
    A = np.append(np.zeros(num_rows), [1, -1])[:, None]
    b = np.append(np.ones(num_rows), [0, -1 if status == Status.EMPTY else 0])
    return Reduced(A, b, np.eye(len(point), 1), point, status)


def _require_finite(*arrays: np.ndarray) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise np.linalg.LinAlgError("the constraints are out of the range of float64")
