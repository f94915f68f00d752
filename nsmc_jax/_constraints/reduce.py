"""From the user's constraints to arrays that survive the cast to the working precision."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from nsmc_jax._constraints import linalg
from nsmc_jax._constraints.arguments import System, gather
from nsmc_jax._constraints.classify import Shape
from nsmc_jax._constraints.equalities import Hull, restrict
from nsmc_jax._status import Status

MAX_CONDITION = 200.0  # Of a body left for the compiled code to round, once its axes are scaled.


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
    return 2.0 ** (np.finfo(dtype).maxexp - 28)


def castable(matrix: np.ndarray, shift: np.ndarray, dtype: DTypeLike) -> bool:
    sizes = linalg.lengths(matrix, 0)
    return bool(np.all(np.concatenate([sizes, 1 / sizes, np.abs(shift)]) <= safe_range(dtype)))


def reduce_constraints(*args: Any, dtype: DTypeLike, implied: bool = False, **keys: Any) -> Reduced:
    """Eliminate equalities, `implied` ones too, classify the set, and round it if `dtype` must.

    The arguments and the order of the rows are those of `gather`. Rows keep the user's scale
    wherever `dtype` holds it, and one that constrains nothing becomes 0 <= 1.
    """
    A, b, E, f = gather(*args, **keys)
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
    scaled = np.ldexp(A, -powers[:, None]) * scales, np.ldexp(b, -powers), E * scales, f
    _require_finite(*scaled)
    hull, shape = restrict(*scaled, implied)
    rows = hull.rows
    basis, origin = scales[:, None] * hull.basis, scales * hull.origin
    n, dim = basis.shape
    if dim == 0:
        return _point(len(b), origin, shape.status)

    limit = safe_range(dtype)
    center = np.zeros(dim) if shape.center is None else shape.center
    slack = rows.slack(center)
    matrix = shift = None
    if dim == n and _holds(hull, shape, scales, dtype):
        A, b = np.ldexp(A, -powers[:, None]), np.ldexp(b, -powers)
        reach = np.max(1 if shape.axes is None else scales * linalg.lengths(shape.axes, 1))
    else:
        axes = linalg.whitening(basis) if shape.axes is None else shape.axes
        matrix, rotation = linalg.orthogonalise(basis @ axes)
        A, b, shift, reach = rows.A @ axes @ rotation, slack, origin + basis @ center, 1.0
        if not castable(matrix, shift, dtype):
            # The rows are sound, but no map back to the user's coordinates can be cast.
            matrix, shift = np.eye(n, dim), np.zeros(n)
            if shape.status in (Status.OK, Status.UNBOUNDED):
                shape = Shape(Status.PRECISION)

    size = np.maximum(np.abs(A).max(axis=1, initial=0), np.abs(b))
    small = slack / max(reach, 1) if shape.status == Status.OK else size
    held = (np.ldexp(size, powers) <= limit) & (np.ldexp(small, powers) >= 1 / limit)
    powers = np.where(held, powers, -linalg.exponent(slack if shape.status == Status.OK else size))
    A, b = np.ldexp(A, powers[:, None]), np.ldexp(b, powers)
    zero = ~rows.A.any(axis=1)
    A[zero], b[zero] = 0, np.where(rows.b < -linalg.MARGIN * rows.b_error, -1, 1)[zero]
    if hull.status == Status.EMPTY:
        A, b = np.vstack([A, np.zeros(dim)]), np.append(b, -1)
    _require_finite(A, b)
    return Reduced(A, b, matrix, shift, shape.status)


def _holds(hull: Hull, shape: Shape, scales: np.ndarray, dtype: DTypeLike) -> bool:
    """Whether `dtype` resolves the body in the user's own coordinates."""
    rows = hull.rows.take(hull.rows.A.any(axis=1))
    if shape.center is None or (shape.axes is None and np.all(rows.b >= 0)):
        return True
    slack = rows.slack(shape.center)
    offset = np.abs(rows.A) @ np.abs(shape.center) / slack
    error = offset.sum() * np.finfo(dtype).eps
    if offset.max() > 1e4 or (offset.max() > 4 and error > 5e-5):
        return False
    if shape.axes is None:
        return True
    extent = scales * linalg.lengths(shape.axes, 1)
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
