"""What every body provides, and the defaults that let a new body be one small class."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from nsmc_jax._core.arrays import Node, epsilon, is_float, matmul, real
from nsmc_jax._frame import Frame
from nsmc_jax._lines.segments import Segments
from nsmc_jax._rounding.chords import round_by_chords
from nsmc_jax._status import Status, flag


class Located(NamedTuple):
    """A fitted frame, the statuses met on the way, and a polytope's facet weights."""

    frame: Frame
    flags: jax.Array
    weights: jax.Array | None = None


class Body(Node):
    """A set in n dimensions. Attributes are pytree leaves, except those named in `static`.

    A subclass provides `dim`, `inside` and `segments`, sets `geometry` unless it is convex, and
    provides `anchor` unless the origin lies inside. The underscored hooks are for the library.
    """

    # The share of useful uniform directions below which annealing is the cheaper method.
    _anneal_below: ClassVar[float] = 1 / 30

    @property
    def dim(self) -> int:
        """The dimension that the volume is measured in."""
        raise NotImplementedError(f"{type(self).__name__} must define `dim`")

    @property
    def ambient_dim(self) -> int:
        """The length of a point; more than `dim` for a body that lies in a subspace."""
        return self.dim

    @property
    def geometry(self) -> str:
        """One of "convex", "star" (about the anchor) and "general"."""
        return "convex"

    def contains(self, x: ArrayLike) -> jax.Array:
        """Whether the point `x`, or each point along its last axis, lies in the body."""
        x = jnp.asarray(x, real())
        if x.shape[-1:] != (self.ambient_dim,):
            raise ValueError(f"`x` must have shape (..., {self.ambient_dim}), not {x.shape}")
        inside = jax.vmap(self._prepare().inside)(x.reshape(-1, self.ambient_dim))
        return inside.reshape(x.shape[:-1])

    def inside(self, x: jax.Array) -> jax.Array:
        """Whether one point lies in the body."""
        raise NotImplementedError(f"{type(self).__name__} must define `inside`")

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """Where the line origin + t * direction is inside, for any origin and nonzero direction."""
        raise NotImplementedError(f"{type(self).__name__} must define `segments`")

    def anchor(self) -> jax.Array:
        """A point well inside: where rounding starts, and what a star body is a star about."""
        return jnp.zeros(self.dim)

    def _prepare(self) -> "Body":
        """The body that the estimators work on. Runs before compilation, on the user's side."""
        return self

    def _pieces(self) -> list["Body"]:
        """Disjoint bodies that make up this one; each gets a frame of its own."""
        return [self]

    def _unwrap(self) -> tuple["Body", Frame | None]:
        """The body in its own coordinates, and the map from those to the user's."""
        return self, None

    def _check(self) -> jax.Array:
        """The statuses that the parameters alone show."""
        leaves = [leaf for leaf in jax.tree.leaves(self) if is_float(leaf)]
        return flag(jnp.array([jnp.isnan(x).any() for x in leaves], bool).any(), Status.INVALID)

    def _locate(self, key: jax.Array, start: Frame | None) -> Located:
        """Fit a frame, from `start` if that helps."""
        if start is None:
            start = Frame(self.anchor())
        elif self.geometry == "convex":
            start = Frame(
                jnp.where(self.inside(start.origin), start.origin, self.anchor()), start.matrix
            )
        else:
            start = Frame(self.anchor(), start.matrix)
        frame, flags = round_by_chords(key, self, start)
        return Located(frame, flags | self._verify(jax.random.fold_in(key, 1), frame).flags)

    def _verify(self, key: jax.Array, frame: Frame) -> Located:
        """Look for faults that rays from a frame would not show."""
        return Located(frame, jnp.int32(0))

    def _chord(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """`segments` through a frame's origin, for bodies that are faster from inside."""
        return self.segments(origin, direction)

    def _within(
        self, origin: jax.Array, direction: jax.Array, lo: jax.Array, hi: jax.Array
    ) -> Segments:
        """`segments` that need be right only for t in [lo, hi], which spares an oracle a search."""
        return self.segments(origin, direction)

    def _view(self, frame: Frame) -> Any:
        """A function from a direction in `frame` to the segments through its origin."""
        return lambda direction: self._chord(frame.origin, frame.vector(direction))

    def _rounding_error(self, frame: Frame) -> jax.Array:
        """The relative error of the volume that floating point causes in a fitted frame."""
        found = jax.vmap(self._view(frame))(jnp.eye(min(self.dim, 8), self.dim))
        extent = jnp.maximum(found.hi.max(axis=1), -found.lo.min(axis=1)).mean()
        offset = matmul(jnp.abs(frame.inverse()), jnp.abs(frame.origin))
        offset = jnp.where(extent > 0, offset / extent, 0)
        return self.dim * epsilon() * (3 + jnp.sqrt(jnp.mean(offset**2)))

    @property
    def _width(self) -> int:
        """Roughly how many numbers the work on one line holds at once; it sets block sizes."""
        return self.dim

    @property
    def _smooth(self) -> bool:
        """Whether the segments can be differentiated."""
        return True


def as_body(name: str, body: Any) -> Body:
    if not isinstance(body, Body):
        raise TypeError(f"`{name}` must be a body, such as a Polytope, not {type(body).__name__}")
    return body
