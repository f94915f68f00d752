"""Bodies as users see them, and write them."""

import functools
import numbers
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.implicit import MAX_SEGMENTS, RESOLUTION
from nsmc_jax._bodies.shape import Shape, Traits
from nsmc_jax._core.arrays import Node, T, library_settings, real
from nsmc_jax._core.batching import is_staged
from nsmc_jax._core.callbacks import serve_callbacks
from nsmc_jax._core.workarounds import fenced
from nsmc_jax._geometry.segments import Segments, Window

_NUMBERS_AT_ONCE = 2**24  # that `contains` works on, which bounds its memory


class Body(Node):
    """A set in n dimensions. Attributes are pytree leaves, except those named in `static`.

    A subclass provides `dim`, `inside` and `segments`, sets `geometry` unless it is convex, and
    provides `anchor` unless the origin lies inside.

    Example:
        >>> class Interval(nsmc.Body):
        ...     dim = 1
        ...     def inside(self, x):
        ...         return jnp.abs(x[0]) <= 1
        ...     def segments(self, origin, direction):
        ...         ends = (jnp.array([-1, 1]) - origin[0]) / direction[0]
        ...         return nsmc.Segments.of(ends.min(), ends.max())
        >>> print(f"{nsmc.volume(key, Interval(), num_samples=256).value:.3f}")
        2.000
    """

    # Unlike a property, this lets a subclass set the attribute.
    @functools.cached_property
    def dim(self) -> int:
        """The dimension that the volume is measured in."""
        raise NotImplementedError(f"{type(self).__name__} must define `dim`")

    @property
    def ambient_dim(self) -> int:
        """The length of a point; more than `dim` for a body that lies in a subspace."""
        return self.dim

    geometry: str = "convex"  # or "star" (about the anchor), or "general"

    def contains(self, x: ArrayLike) -> jax.Array:
        """Whether the point `x`, or each point along its last axis, lies in the body."""
        x, shape = jnp.asarray(x, real()), self._shape()
        if x.shape[-1:] != (self.ambient_dim,):
            raise ValueError(f"`x` must have shape (..., {self.ambient_dim}), not {x.shape}")
        points = x.reshape(-1, self.ambient_dim)

        @fenced
        @library_settings()
        def test(shape: Shape) -> jax.Array:
            if len(points) <= (fitting := max(_NUMBERS_AT_ONCE // shape.width, 1)):
                return jax.vmap(shape.inside)(points).reshape(x.shape[:-1])
            return jax.lax.map(shape.inside, points, batch_size=fitting).reshape(x.shape[:-1])

        return test(shape) if is_staged((shape, x)) else serve_callbacks(test, shape)

    def inside(self, x: jax.Array) -> jax.Array:
        """Whether one point lies in the body."""
        raise NotImplementedError(f"{type(self).__name__} must define `inside`")

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """Where the line origin + t * direction is inside, for any origin and nonzero direction."""
        raise NotImplementedError(f"{type(self).__name__} must define `segments`")

    def anchor(self) -> jax.Array:
        """A point well inside: where rounding starts, and what a star body is a star about."""
        return jnp.zeros(self.dim)

    def _shape(self) -> Shape:
        return Custom(self)


class BuiltIn(Body):
    """A body of the library's: it checks its arguments, and its `_shape` does the rest."""

    _ranks: ClassVar[tuple[tuple[str, int], ...]] = ()  # some attributes, and their numbers of axes

    @property
    def geometry(self) -> str:  # type: ignore[override]
        return self._shape().geometry

    def inside(self, x: jax.Array) -> jax.Array:
        return self._ask(lambda shape, x: shape.inside(x), x)

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return self._ask(lambda shape, *line: shape.segments(*line), origin, direction)

    def anchor(self) -> jax.Array:
        return self._ask(lambda shape: shape.anchor())

    @library_settings()
    def _ask(self, question: Callable[..., T], *args: jax.Array) -> T:
        """Of the shape. Where XLA may fuse the answer into a caller's program, it is `fenced`."""
        shape = self._shape()
        return (fenced(question) if is_staged((shape, args)) else question)(shape, *args)

    def _is_batch(self) -> bool:
        """Whether its arrays have a further first axis, as `vmap` gives them."""
        return any(np.ndim(getattr(self, name)) > rank for name, rank in self._ranks)


class Scanned(BuiltIn):
    """One whose lines may have to be scanned. Its instances may set these."""

    bound: jax.Array | None = None
    resolution = RESOLUTION
    max_segments = MAX_SEGMENTS


class Custom(Shape):
    """The shape of a user's subclass."""

    def __init__(self, body: Body) -> None:
        self.body = body

    @property
    def dim(self) -> int:
        if not isinstance(dim := self.body.dim, numbers.Integral):
            raise TypeError(
                f"the `dim` of a {type(self.body).__name__} must be a plain integer: name the "
                "attribute that holds it in the class's `static` tuple"
            )
        return int(dim)

    geometry = property(lambda self: self.body.geometry)

    def inside(self, x: jax.Array) -> jax.Array:
        return self.body.inside(x)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        found = self.body.segments(origin, direction)
        if not isinstance(found, Segments):
            raise TypeError(
                f"{type(self.body).__name__}.segments must return Segments.of(lo, hi), "
                f"not {type(found).__name__}"
            )
        return found

    def anchor(self) -> jax.Array:
        return self.body.anchor()

    @property
    def traits(self) -> Traits:
        return super().traits._replace(has_arbitrary_anchor=True)


def as_body(name: str, body: object) -> Body:
    if not isinstance(body, Body):
        hint = "; unpack several with *" if isinstance(body, list | tuple) else ""
        raise TypeError(
            f"`{name}` must be a body, such as a Polytope, not {type(body).__name__}{hint}"
        )
    return body


def is_batch(body: Body) -> bool:
    """Whether it is known to be many bodies in one. A user's own class does not say."""
    return isinstance(body, BuiltIn) and body._is_batch()


def shape_of(body: Body) -> Shape:
    """Runs before compilation, on the user's side, so that it is differentiated as they ask."""
    return body._shape()
