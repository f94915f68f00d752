"""The keywords of `scipy.optimize.linprog`, checked and made dense."""

import jax
import numpy as np

System = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def gather(A_ub: object, b_ub: object, A_eq: object, b_eq: object, bounds: object) -> System:
    """`A x <= b` and `E x = f`. The rows of A are A_ub, the lower bounds, then the upper."""
    A, b = _system("A_ub", A_ub, "b_ub", b_ub)
    E, f = _system("A_eq", A_eq, "b_eq", b_eq)
    if np.isinf(f).any():
        raise ValueError("b_eq must be finite")
    if A.shape[1] and E.shape[1] and A.shape[1] != E.shape[1]:
        raise ValueError(f"A_eq has {E.shape[1]} columns, but A_ub has {A.shape[1]}")
    lower, upper = _bounds(bounds, A.shape[1] or E.shape[1])
    n = len(lower)
    eye = np.eye(n)
    below, above, fixed = lower > -np.inf, upper < np.inf, (lower == upper) & np.isfinite(lower)
    return (
        np.vstack([A.reshape(-1, n), 0.0 - eye[below], eye[above]]),
        np.concatenate([b, 0.0 - lower[below], upper[above]]),
        np.vstack([E.reshape(-1, n), eye[fixed]]),
        np.concatenate([f, lower[fixed]]),
    )


def _array(name: str, value: object) -> np.ndarray:
    """In float64, with NaN for None."""
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        return array.astype(np.float64)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name} is traced, but from_constraints works on the host. Under jit, vmap or "
            "grad, build Polytope(A, b), or pass a finished body in as an argument."
        ) from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None


def _system(A_name: str, A: object, b_name: str, b: object) -> tuple[np.ndarray, np.ndarray]:
    if (A is None) != (b is None):
        raise ValueError(f"{A_name} and {b_name} must be given together")
    if A is None:
        return np.zeros((0, 0)), np.zeros(0)
    A, b = _array(A_name, A), np.atleast_1d(_array(b_name, b).squeeze())
    if A.shape == (0,):
        A = A.reshape(0, 0)
    if A.ndim != 2 or (len(A) and not A.shape[1]):
        raise ValueError(f"{A_name} must have shape (rows, variables), not {A.shape}")
    if b.shape != (len(A),):
        raise ValueError(f"{b_name} must have shape ({len(A)},) to match {A_name}, not {b.shape}")
    if not np.isfinite(A).all():
        raise ValueError(f"{A_name} holds a NaN or an infinity")
    if np.isnan(b).any():
        raise ValueError(f"{b_name} holds a NaN")
    return A, b


def _bounds(bounds: object, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds for n variables, where n is 0 if no matrix has fixed it."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1)
    if isinstance(bounds, list | tuple) and any(np.iterable(pair) for pair in bounds):
        bounds = [(None, None) if pair is None else pair for pair in bounds]
    pairs = _array("bounds", [] if bounds is None else bounds)
    pairs = pairs if pairs.size else np.full(2, np.nan)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError("bounds must be one (lower, upper) pair, or a pair for each variable")
    if not n and pairs.ndim == 1:
        raise ValueError(
            "the number of variables is unknown: give A_ub, A_eq, or bounds with a pair for each"
        )
    pairs = pairs.reshape(-1, 2)
    n = n or len(pairs)
    if len(pairs) not in (1, n):
        raise ValueError(f"bounds has {len(pairs)} pairs for {n} variables")
    lower, upper = np.broadcast_to(np.where(np.isnan(pairs), [-np.inf, np.inf], pairs), (n, 2)).T
    return lower, upper
