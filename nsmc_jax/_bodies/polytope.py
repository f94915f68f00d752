"""Polytopes given by inequalities, and boxes."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.affine import Affine
from nsmc_jax._bodies.base import Body, Located
from nsmc_jax._core.arrays import as_real, epsilon, matmul, real
from nsmc_jax._frame import Frame
from nsmc_jax._lines.segments import Segments
from nsmc_jax._rounding.facets import relative_errors, round_by_facets
from nsmc_jax._status import Status, flag

if TYPE_CHECKING:
    from nsmc_jax._constraints import Reduced


class Polytope(Body):
    """The points with A x <= b. The origin may lie anywhere, and `b` may hold +inf.

    One made by `from_constraints` may have a `chart`: `A` and `b` then hold in its coordinates.
    `defect` is the status that was found on the way.
    """

    static = ("defect",)
    _anneal_below = 1 / 7

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        self.A = as_real("A", A, None, None)
        self.b = as_real("b", b, len(self.A))
        self.chart: Frame | None = None
        self.defect = Status.OK

    @classmethod
    def from_constraints(
        cls,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        bounds: Any = None,
        *,
        implied_equalities: bool = False,
    ) -> "Polytope":
        """The polytope of `scipy.optimize.linprog`'s constraints, with no bounds by default.

        It is prepared on the host in float64, so this does not work under `jit`. With equalities,
        the volume is the Euclidean one inside their affine hull. `implied_equalities` adds those
        that the inequalities force, without which such a set is flat.
        """
        from nsmc_jax._constraints import reduce_constraints

        constraints = A_ub, b_ub, A_eq, b_eq, bounds
        reduced = reduce_constraints(*constraints, dtype=real(), implied=implied_equalities)
        return cls._from_reduced(reduced)

    @classmethod
    def _from_reduced(cls, reduced: "Reduced") -> "Polytope":
        chart = None if reduced.shift is None else Frame(reduced.shift, reduced.matrix)
        return cls(reduced.A, reduced.b).replace(chart=chart, defect=reduced.status)

    @property
    def dim(self) -> int:
        return self.A.shape[-1]

    @property
    def ambient_dim(self) -> int:
        return self.dim if self.chart is None else self.chart.origin.shape[-1]

    def inside(self, x: jax.Array) -> jax.Array:
        return jnp.all(matmul(self.A, x) <= self.b)

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return _cut(matmul(self.A, direction), self.b - matmul(self.A, origin))

    def anchor(self) -> jax.Array:
        return round_by_facets(*jax.lax.stop_gradient((self.A, self.b)))[0].origin

    def _prepare(self) -> Body:
        if self.chart is None:
            return self
        return Affine(self.replace(chart=None), self.chart.dense(), self.chart.origin)

    def _check(self) -> jax.Array:
        invalid = ~jnp.isfinite(self.A).all() | jnp.isnan(self.b).any()
        return flag(invalid, Status.INVALID) | flag(self.defect != Status.OK, self.defect)

    def _locate(self, key: jax.Array, start: Frame | None) -> Located:
        frame, flags, weights = round_by_facets(self.A, self.b)
        # What the host found in float64 outranks what the working precision makes of it.
        return Located(frame, flags * (self.defect == Status.OK), weights)

    def _verify(self, key: jax.Array, frame: Frame) -> Located:
        return self._locate(key, None)

    def _view(self, frame: Frame) -> Any:
        slack = self.b - matmul(self.A, frame.origin)
        rows = self.A if frame.matrix is None else matmul(self.A, frame.matrix)
        interior = jnp.all((slack > 0) | ((slack == 0) & ~self.A.any(axis=1)))
        scaled = rows / jnp.where(slack > 0, slack, 1)[:, None]

        @jax.checkpoint
        def from_anywhere(direction: jax.Array) -> Segments:
            return _cut(matmul(rows, direction), slack)

        def line(direction: jax.Array) -> Segments:
            # The usual case stays outside the branch, where `vmap` would transpose its input.
            least, most = _extremes(matmul(scaled, direction))
            found = Segments.of(-_reciprocal(-least), _reciprocal(most))
            return jax.lax.cond(interior, lambda _: found, from_anywhere, direction)

        return line

    def _rounding_error(self, frame: Frame) -> jax.Array:
        offset, stretch = relative_errors(self.A, self.b, frame)
        return self.dim * (2 * epsilon() + offset + stretch)

    @property
    def _width(self) -> int:
        return max(self.A.shape)


class Box(Body):
    """The points with lower <= x <= upper. Bounds may be infinite."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower = as_real("lower", lower, None)
        self.upper = as_real("upper", upper, self.dim)

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    def _prepare(self) -> Body:
        eye = np.eye(self.dim)
        return Polytope(np.vstack([eye, -eye]), jnp.concatenate([self.upper, -self.lower]))


def _reciprocal(x: jax.Array) -> jax.Array:
    return jnp.where(x <= 0, jnp.inf, 1 / jnp.where(x <= 0, 1, x))


@jax.custom_jvp
def _extremes(rates: jax.Array) -> tuple[jax.Array, jax.Array]:
    return rates.min(), rates.max()


@_extremes.defjvp
def _extremes_jvp(primals: Any, tangents: Any) -> Any:
    """Equal rates share the derivative, as in JAX's own rule, but the lines stay the last axis."""
    (rates,), (rates_dot,) = primals, tangents

    def change(extreme: jax.Array) -> jax.Array:
        # Broadcasting would move the axis of `vmap` to the front; an outer product does not.
        ones, no_axes = np.ones(len(rates), rates.dtype), (((), ()), ((), ()))
        met = (rates == jax.lax.dot_general(ones, extreme, no_axes, "highest")).astype(rates.dtype)
        return jnp.sum(met * rates_dot) / met.sum()

    extremes = _extremes(rates)
    return extremes, tuple(map(change, extremes))


def _cut(rates: jax.Array, slack: jax.Array) -> Segments:
    """The t with rates * t <= slack in every row."""
    crosses = (rates != 0) & jnp.isfinite(slack)
    t = jnp.where(crosses, slack, 0) / jnp.where(crosses, rates, 1)
    lo = jnp.where(crosses & (rates < 0), t, -jnp.inf).max()
    hi = jnp.where(crosses & (rates > 0), t, jnp.inf).min()
    return Segments.of(lo, jnp.where(jnp.any(~crosses & (slack < 0)), -jnp.inf, hi))
