"""Polytopes given by inequalities, and boxes."""

import numbers
from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from numpy.typing import ArrayLike as HostArray

from nsmc_jax._bodies.affine import Mapped
from nsmc_jax._bodies.base import BuiltIn
from nsmc_jax._bodies.shape import Chords, FittedFrame, Flags, Shape, Traits, View
from nsmc_jax._core.arrays import PyTree, as_real, epsilon, is_traced, matmul, real
from nsmc_jax._core.random import fixed_key
from nsmc_jax._frame import Frame, is_dense, scales
from nsmc_jax._geometry.rounding.facets import relative_errors, round_by_facets
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import Status, bits, flag, union

if TYPE_CHECKING:
    from scipy.optimize import Bounds
    from scipy.sparse import sparray, spmatrix

    from nsmc_jax._geometry.constraints import Reduced

_Limits = Sequence[float | None]  # the lower and the upper, on one variable

_MAX_BOX_DIM = 8192  # at which a box's matrix of inequalities takes half a gigabyte
# Chords from an inside origin have a faster formula. Where the origin may also be outside, it is
# worth compiling both formulas only with more facets than this.
_FEW_FACETS = 12
_FLAT_ROUNDINGS = 8  # a box that is no wider than this many roundings of its bounds is flat


class Polytope(BuiltIn):
    """The points x with `A @ x <= b`. The origin need not be among them.

    A polytope made by `from_constraints` or `read_polytope` has two further attributes that matter.
    `chart` is None, or a `Frame` that maps the coordinates in which `A` and `b` hold to the
    original ones. `defect` is the `Status` that was found in preparing it, such as `EMPTY`.

    Args:
        A: A matrix with one row for each inequality. Redundant rows are allowed.
        b: A vector with one entry for each inequality. An entry of +inf turns its row off.

    Example:
        >>> body = nsmc.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
        >>> body.contains([[0.2, 0.2], [1, 1]]).tolist()
        [True, False]
    """

    static = ("defect",)
    _ranks = (("b", 1),)

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self.A = as_real("A", A, None, None)
        self.b = as_real("b", b, len(self.A))
        self.chart: Frame | None = None
        self.defect = Status.OK

    @classmethod
    def from_constraints(
        cls,
        A_ub: "HostArray | sparray | spmatrix | None" = None,
        b_ub: HostArray | None = None,
        A_eq: "HostArray | sparray | spmatrix | None" = None,
        b_eq: HostArray | None = None,
        bounds: "HostArray | _Limits | Sequence[_Limits | None] | Bounds | None" = None,
        *,
        implied_equalities: bool = False,
    ) -> "Polytope":
        """Make a polytope from constraints in the form that `scipy.optimize.linprog` takes.

        Unlike there, variables have no bounds by default. With equalities, the volume is the
        Euclidean one within the subspace that they define. The constraints are reduced on the host
        in float64, so this does not work under `jit`.

        Args:
            A_ub: The matrix of the inequalities `A_ub @ x <= b_ub`, dense or sparse.
            b_ub: Their right-hand side.
            A_eq: The matrix of the equalities `A_eq @ x == b_eq`, dense or sparse.
            b_eq: Their right-hand side.
            bounds: One pair (lower, upper) for all variables, or a pair for each. None stands for
                no bound.
            implied_equalities: Whether to find the inequalities that can only hold with equality,
                and treat them as equalities. Otherwise such a set is reported as flat.

        Returns:
            A `Polytope` in the coordinates of that subspace, whose `chart` maps them to yours.

        Example:
            >>> body = nsmc.Polytope.from_constraints(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))
            >>> body.dim, body.ambient_dim
            (2, 3)
        """
        from nsmc_jax._geometry.constraints import reduce_constraints

        constraints = A_ub, b_ub, A_eq, b_eq, bounds
        reduced = reduce_constraints(*constraints, dtype=real(), implied=implied_equalities)
        return cls._from_reduced(reduced)

    @classmethod
    def _from_reduced(cls, reduced: "Reduced") -> "Polytope":
        chart = None if reduced.shift is None else Frame(reduced.shift, reduced.matrix)
        return cls(reduced.A, reduced.b).replace(chart=chart, defect=reduced.status)

    dim = property(lambda self: self.A.shape[-1])

    @property
    def ambient_dim(self) -> int:
        return self.dim if self.chart is None else self.chart.origin.shape[-1]

    def _shape(self) -> Shape:
        facets = Facets(self.A, self.b, self.defect)
        return facets if self.chart is None else Mapped(facets, self.chart)


class Box(BuiltIn):
    """The points x with `lower <= x <= upper` in every coordinate.

    Args:
        lower: A vector of lower bounds, which may be -inf. Two scalars give an interval.
        upper: A vector of upper bounds, which may be inf.

    Example:
        >>> body = nsmc.Box([0, 0], [1, jnp.inf])
        >>> body.contains([[0.5, 9], [2, 9]]).tolist()
        [True, False]
    """

    _ranks = (("lower", 1),)

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        if _is_scalar(lower) and _is_scalar(upper):
            lower, upper = (as_real(*x)[None] for x in (("lower", lower), ("upper", upper)))
        self.lower = as_real("lower", lower, None)
        self.upper = as_real("upper", upper, self.dim)

    dim = property(lambda self: self.lower.shape[-1])

    def _shape(self) -> Shape:
        return box_facets(self.lower, self.upper)


def _is_scalar(value: object) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


@jax.jit
def box_facets(lower: jax.Array, upper: jax.Array) -> "Facets":
    if len(lower) > _MAX_BOX_DIM:
        raise ValueError(f"a Box is measured as a polytope, in at most {_MAX_BOX_DIM} dimensions")
    eye = jnp.eye(len(lower))
    # Padding, since under `vmap` JAX cannot concatenate a sharded batch with an unbatched array.
    b = jnp.pad(upper, (0, len(eye))) - jnp.pad(lower, (len(eye), 0))
    return Facets(jnp.vstack([eye, -eye]), b).replace(boxed=True)


class Facets(Shape):
    """The shape of a `Polytope` or a `Box`."""

    static = ("defect", "any_frame", "boxed")

    def __init__(self, A: jax.Array, b: jax.Array, defect: Status = Status.OK) -> None:
        self.A, self.b, self.defect = A, b, defect
        self.any_frame = False  # whether a `view` may start outside
        self.boxed = False  # whether its rows are those of `box_facets`, for one box or several

    dim = property(lambda self: self.A.shape[1])
    width = property(lambda self: max(self.A.shape))

    @property
    def traits(self) -> Traits:
        return Traits(
            has_constraints=True,
            is_polytope=True,
            is_box=self.boxed and len(self.A) == 2 * self.dim,
            may_hide_faces=False,
            line_cost=1,
            annealing_threshold=1 / 7,
        )

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.all(matmul(self.A, x) <= self.b)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        return _chord(matmul(self.A, direction), self.b - matmul(self.A, origin))

    def view(self, frame: Frame) -> View:
        if self.any_frame and len(self.A) <= _FEW_FACETS:
            return super().view(frame)
        slack = self.b - matmul(self.A, frame.origin)
        rows = matmul(self.A, frame.dense()) if is_dense(frame) else self.A * scales(frame)
        interior = jnp.all((slack > 0) | ((slack == 0) & ~self.A.any(axis=1)))
        scaled = rows / jnp.where(slack > 0, slack, 1)[:, None]

        @jax.checkpoint
        def anywhere(z: jax.Array) -> Segments:
            return _chord(matmul(rows, z), slack)

        def line(z: jax.Array, window: Window = None) -> Segments:
            # The usual case stays outside the branch, where `vmap` would transpose its input.
            least, most = _extremes(matmul(scaled, z))
            found = Segments.of(-_reciprocal(-least), _reciprocal(most))
            return jax.lax.cond(interior, lambda _: found, anywhere, z) if self.any_frame else found

        return line

    def coordinate_bounds(self) -> tuple[jax.Array, jax.Array]:
        is_bound = (self.A != 0).sum(axis=1, keepdims=True) == 1
        limits = self.b[:, None] / self.A
        lower = jnp.where(is_bound & (self.A < 0), limits, -jnp.inf).max(axis=0)
        return lower, jnp.where(is_bound & (self.A > 0), limits, jnp.inf).min(axis=0)

    def constraints(self, x: jax.Array) -> jax.Array:
        lengths = jnp.linalg.norm(self.A, axis=1)
        excess = (matmul(self.A, x) - self.b) / jnp.where(lengths > 0, lengths, 1)
        return jnp.where(jnp.isfinite(self.b), excess, -jnp.sign(self.b))

    def anchor(self) -> jax.Array:
        return jax.lax.stop_gradient(self).locate(fixed_key()).frame.origin

    def is_surely_bounded(self) -> bool:
        known = jax.lax.stop_gradient(self.b)
        return self.boxed and not is_traced(known) and bool(np.isfinite(known).all())

    def check_parameters(self) -> Flags:
        invalid = ~jnp.isfinite(self.A).all() | jnp.isnan(self.b).any()
        return flag(invalid, Status.INVALID) | flag(self.defect != Status.OK, self.defect)

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> FittedFrame:
        if self.traits.is_box:
            return _locate_box(-self.b[self.dim :], self.b[: self.dim])
        frame, flags, weights = round_by_facets(self.A, self.b)
        # A status that the host found in float64 overrides those found in the working precision.
        return FittedFrame(frame, flags * (self.defect == Status.OK), weights)

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        offset, stretch = relative_errors(self.A, self.b, found.frame)
        return bits(), self.dim * (2 * epsilon() + offset + stretch)


def _reciprocal(x: jax.Array) -> jax.Array:
    return jnp.where(x <= 0, jnp.inf, 1 / jnp.where(x <= 0, 1, x))


def _locate_box(lower: jax.Array, upper: jax.Array) -> FittedFrame:
    """The closed form of `round_by_facets` for a box. Even an unbounded one gets an origin."""
    has_lower, has_upper = lower > -jnp.inf, upper < jnp.inf
    bounded, half = has_lower & has_upper, upper / 2 - lower / 2
    noise = _FLAT_ROUNDINGS * epsilon() * jnp.abs(lower / 4 + upper / 4)
    flags = (
        flag((lower == jnp.inf) | (upper == -jnp.inf) | (half < -noise), Status.EMPTY)
        | flag(bounded & ~(half > noise), Status.FLAT)
        | flag(~bounded, Status.UNBOUNDED)
    )
    bound = jnp.where(has_lower, lower, jnp.where(has_upper, upper, 0))
    half = jnp.where(flags == 0, half, jnp.maximum(jnp.abs(bound), 1))
    origin = bound + jnp.where(has_lower, half, jnp.where(has_upper, -half, 0))
    frame = Frame(origin, jnp.diag(half / 2**0.5))
    return FittedFrame(frame, union(flags), jnp.concatenate([has_upper, has_lower]).astype(real()))


def _chord(rates: jax.Array, slack: jax.Array) -> Segments:
    """The interval of t on which rates * t <= slack holds in every row."""
    crosses = (rates != 0) & jnp.isfinite(slack)
    t = jnp.where(crosses, slack, 0) / jnp.where(crosses, rates, 1)
    lo = jnp.where(crosses & (rates < 0), t, -jnp.inf).max()
    hi = jnp.where(crosses & (rates > 0), t, jnp.inf).min()
    return Segments.of(lo, jnp.where(jnp.any(~crosses & (slack < 0)), -jnp.inf, hi))


@jax.custom_jvp
def _extremes(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The minimum and maximum. Unlike JAX's own, their derivative needs no transpose in `vmap`."""
    return values.min(), values.max()


@_extremes.defjvp
def _extremes_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> PyTree:
    (values,), (changes,) = primals, tangents

    def change(extreme: jax.Array) -> jax.Array:
        # Broadcasting would move the axis of `vmap` to the front; an outer product does not.
        ones, no_axes = np.ones(len(values), values.dtype), (((), ()), ((), ()))
        attains = values == jax.lax.dot_general(ones, extreme, no_axes, "highest")
        return jnp.sum(attains * changes) / attains.sum(dtype=values.dtype)

    found = _extremes(values)
    return found, tuple(map(change, found))
