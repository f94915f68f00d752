"""Bodies given by an oracle: a function that tells whether a point is inside."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Scanned
from nsmc_jax._bodies.implicit import MAX_SEGMENTS, RESOLUTION, Implicit
from nsmc_jax._bodies.shape import Shape, Traits
from nsmc_jax._core.arrays import Array, PyTree, T, as_count, as_real, map_nodes, real
from nsmc_jax._core.black_box import Function, Role, as_function, no_derivative
from nsmc_jax._core.callbacks import has_black_box
from nsmc_jax._core.closures import Traced, as_args, refuse_derivative
from nsmc_jax._core.random import hashed
from nsmc_jax._geometry.roots import Level, randomised_exit

_GEOMETRIES = ("convex", "star", "general")

refuse_boolean = refuse_derivative(
    "A Membership is boolean, so it has no derivative in its parameters or its position. "
    "Describe the body as a LevelSet, by a continuous function that is <= 0 inside."
)


class _OracleBody(Scanned):
    """What `LevelSet` and `Membership` have in common."""

    static = ("fn", "_dim", "_geometry", "resolution", "max_segments")
    _continuous = True
    _ranks = (("center", 1), ("bound", 0))

    def __init__(
        self,
        fn: Callable[..., ArrayLike],
        dim: int,
        args: tuple[PyTree, ...] = (),
        center: ArrayLike | None = None,
        geometry: str = "star",
        bound: ArrayLike | None = None,
        *,
        resolution: int = RESOLUTION,
        max_segments: int = MAX_SEGMENTS,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"`fn` must be a function, not {type(fn).__name__}")
        if geometry not in _GEOMETRIES:
            raise ValueError(f"`geometry` must be one of {_GEOMETRIES}, not {geometry!r}")
        if geometry == "general" and bound is None:
            raise ValueError("`bound`, a radius around `center`, is needed with geometry='general'")
        self.fn = fn
        self._dim = as_count("dim", dim)
        self._geometry = geometry
        self.resolution = as_count("resolution", resolution, 2, 2**16)
        self.max_segments = as_count("max_segments", max_segments, 1, 2**10)
        self.args = as_args(args)
        self.center = None if center is None else as_real("center", center, self._dim)
        self.bound = None if bound is None else as_real("bound", bound)
        self._traced = None  # unused, but pickled bodies have this child

    dim = property(lambda self: self._dim)
    geometry = property(lambda self: self._geometry)

    def _shape(self) -> Shape:
        role: Role = "level" if self._continuous else "boolean"
        traced = as_function("fn", self.fn, self.args, self.dim, role)
        if traced.output.size != 1:
            raise ValueError(f"`fn` must return a scalar, not shape {traced.output.shape}")
        if (traced.output.dtype == bool) == self._continuous:
            raise TypeError(
                f"`fn` returns {traced.output.dtype}: a LevelSet takes a function that returns a "
                "number, and a Membership one that returns a boolean"
            )
        return Oracle(traced, self)


class LevelSet(_OracleBody):
    """The points x where a continuous function has `fn(x, *args) <= 0`.

    Estimates can be differentiated with respect to `args`, and to any arrays that `fn` closes over.

    Args:
        fn: A function from one point to a scalar, written in `jax.numpy` or wrapped in `black_box`.
        dim: The dimension, which is the length of `x`.
        args: Further arguments of `fn`.
        center: A point strictly inside the body, by default the origin. If the geometry is
            "general", it may lie anywhere.
        geometry: What may be assumed of the body. "convex"; "star", if the segment from `center` to
            any point of the body lies inside it; or "general", which assumes nothing but costs a
            scan of every line.
        bound: The radius of a ball around `center` that contains the body. It is required if the
            geometry is "general".
        resolution: The number of points at which a ray through a general body is scanned. Features
            thinner than their spacing may be missed. A value above the default is also the fewest
            points on each line of the method of parallel lines.
        max_segments: The most separate pieces of the body that a scanned ray may meet. It does not
            apply to parallel lines.

    Example:
        >>> body = nsmc.LevelSet(lambda x, p: jnp.sum(jnp.abs(x) ** p) - 1, 2, args=(4.0,))
        >>> body.contains([[0.8, 0.8], [0.9, 0.9]]).tolist()
        [True, False]
    """


class Membership(_OracleBody):
    """The points x where `fn(x, *args)` is true.

    A boolean has no derivative, so estimates cannot be differentiated with respect to this body.
    Prefer a `LevelSet` where there is a continuous function, whose roots also take fewer calls.

    Args:
        fn: A function from one point to a boolean, written in `jax.numpy` or wrapped in
            `black_box`.
        dim: The dimension, which is the length of `x`.
        args: Further arguments of `fn`.
        center: A point strictly inside the body, unless the geometry is "general". By default the
            origin.
        geometry: "convex", "star" or "general", as for a `LevelSet`.
        bound: The radius of a ball around `center` that contains the body, as for a `LevelSet`.
        resolution: The number of points at which a ray is scanned, as for a `LevelSet`.
        max_segments: The most separate pieces that a scanned ray may meet, as for a `LevelSet`.

    Example:
        >>> body = nsmc.Membership(lambda x: x @ x <= 1, 2)
        >>> body.contains([[0.6, 0.6], [0.8, 0.8]]).tolist()
        [True, False]
    """

    _continuous = False


class Oracle(Implicit):
    """The shape of a `LevelSet` or a `Membership`."""

    static = ("geometry", "resolution", "max_segments", "any_frame")
    geometry = "star"  # each instance has its own
    center: jax.Array | None

    def __init__(self, fn: Function, body: "_OracleBody | Oracle") -> None:
        self.fn, self.center, self.bound, self.geometry = fn, body.center, body.bound, body.geometry
        self.resolution, self.max_segments = body.resolution, body.max_segments
        self.any_frame = False

    dim = property(lambda self: self.fn.dim)
    continuous = property(lambda self: self.fn.output.dtype != bool)
    differentiable = property(lambda self: self.fn.differentiable)

    @property
    def traits(self) -> Traits:
        work = self.fn.program.work if isinstance(self.fn, Traced) else 0
        return super().traits._replace(has_arbitrary_anchor=True, level_work=work)

    def level(self, x: jax.Array) -> jax.Array:
        found = self.fn(x).reshape(())
        return (found if self.continuous else jnp.where(found, -1, 1)).astype(real())

    def is_surely_bounded(self) -> bool:
        return self.bound is not None

    def anchor(self) -> jax.Array:
        return jnp.zeros(self.dim) if self.center is None else self.center

    def _with_derivative(
        self, t: jax.Array, inward: Array, origin: jax.Array, direction: jax.Array
    ) -> jax.Array:
        if self.continuous and not has_black_box(self):
            return super()._with_derivative(t, inward, origin, direction)
        refuse = no_derivative if has_black_box(self) else refuse_boolean
        return refuse((t, self.fn, origin, direction))[0]

    def randomised(self) -> Implicit:
        # The search on a continuous level is already short. The random numbers are hashed from the
        # direction, and in one dimension there are only two directions.
        pays = has_black_box(self) and not self.continuous and self.dim > 1
        return _RandomisedOracle(self.fn, self) if pays else self


class _RandomisedOracle(Oracle):
    """It stops each bisection early, and picks an end of the bracket at random, without bias."""

    def _exit(self, level: Level, heading: jax.Array) -> jax.Array:
        return randomised_exit(level, self.dim, hashed(heading))


def without_star_assumption(tree: T) -> T:
    """`tree` with its oracles no longer assumed to be star-shaped, which is only their default.

    They become general, with an infinite bound if they had none.
    """

    def change(shape: Oracle) -> Oracle:
        if shape.geometry != "star":
            return shape
        bound = np.array(np.inf, real()) if shape.bound is None else shape.bound
        return shape.replace(geometry="general", bound=bound)

    return map_nodes(Oracle, change, tree)
