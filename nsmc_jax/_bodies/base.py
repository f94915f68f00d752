"""The base classes of bodies, and the shape of one that a user has written."""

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

_NUMBERS_AT_ONCE = 2**24  # the size of a batch in `contains`, which bounds its memory


class Body(Node):
    """The base class of all bodies. Subclass it to describe a set of your own.

    A subclass must provide `dim`, `inside` and `segments`. It is taken to be convex and to contain
    the origin: otherwise set `geometry` to "star" or "general", or override `anchor`.

    Every subclass is a pytree. Its attributes are the leaves, so estimates can be differentiated
    with respect to them. Name any that are not arrays in a class attribute `static`, a tuple.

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

    # Unlike `property`, this lets a subclass set the attribute.
    @functools.cached_property
    def dim(self) -> int:
        """The dimension that the volume is measured in."""
        raise NotImplementedError(f"{type(self).__name__} must define `dim`")

    @property
    def ambient_dim(self) -> int:
        """The length of a point; more than `dim` for a body that lies in a subspace."""
        return self.dim

    geometry: str = "convex"  # or "star" (star-shaped about the anchor), or "general"

    def contains(self, x: ArrayLike) -> jax.Array:
        """Whether the point `x`, or each point along its last axis, lies in the body."""
        x, shape = jnp.asarray(x, real()), self._shape()
        if x.shape[-1:] != (self.ambient_dim,):
            raise ValueError(f"`x` must have shape (..., {self.ambient_dim}), not {x.shape}")
        points = x.reshape(-1, self.ambient_dim)

        @fenced
        @library_settings()
        def test(shape: Shape) -> jax.Array:
            if len(points) <= (batch := max(_NUMBERS_AT_ONCE // shape.width, 1)):
                return jax.vmap(shape.inside)(points).reshape(x.shape[:-1])
            return jax.lax.map(shape.inside, points, batch_size=batch).reshape(x.shape[:-1])

        return test(shape) if is_staged((shape, x)) else serve_callbacks(test, shape)

    def inside(self, x: jax.Array) -> jax.Array:
        """Whether one point lies in the body."""
        raise NotImplementedError(f"{type(self).__name__} must define `inside`")

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """Where the line origin + t * direction is inside, as intervals of t.

        It must hold for any origin, inside or outside, and for a direction of any nonzero length.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `segments`")

    def anchor(self) -> jax.Array:
        """A point well inside, by default the origin. A star body must be star-shaped about it."""
        return jnp.zeros(self.dim)

    def _shape(self) -> Shape:
        return Custom(self)


class BuiltIn(Body):
    """One of the library's bodies. It checks its arguments, and leaves the rest to its shape."""

    # Some attributes, each with its number of axes in a single body. More axes show a batch.
    _ranks: ClassVar[tuple[tuple[str, int], ...]] = ()

    @property
    def geometry(self) -> str:  # type: ignore[override]
        return self._shape().geometry

    def inside(self, x: jax.Array) -> jax.Array:
        return self._on_shape(lambda shape, x: shape.inside(x), x)

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return self._on_shape(lambda shape, *line: shape.segments(*line), origin, direction)

    def anchor(self) -> jax.Array:
        return self._on_shape(lambda shape: shape.anchor())

    @library_settings()
    def _on_shape(self, fn: Callable[..., T], *args: jax.Array) -> T:
        """`fn(shape, *args)`, which is `fenced` where XLA may fuse it into a caller's program."""
        shape = self._shape()
        return (fenced(fn) if is_staged((shape, args)) else fn)(shape, *args)

    def _is_batch(self) -> bool:
        """Whether its arrays have a further first axis, as `vmap` gives them."""
        return any(np.ndim(getattr(self, name)) > rank for name, rank in self._ranks)


class Scanned(BuiltIn):
    """A body whose lines may have to be scanned for crossings, with the defaults for that."""

    bound: jax.Array | None = None
    resolution = RESOLUTION
    max_segments = MAX_SEGMENTS


class Custom(Shape):
    """The shape of a user's subclass."""

    def __init__(self, body: Body) -> None:
        self.body = body

    geometry = property(lambda self: self.body.geometry)

    @property
    def dim(self) -> int:
        if not isinstance(dim := self.body.dim, numbers.Integral):
            raise TypeError(
                f"the `dim` of a {type(self.body).__name__} must be a plain integer: name the "
                "attribute that holds it in the class's `static` tuple"
            )
        return int(dim)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(has_arbitrary_anchor=True)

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


def as_body(name: str, body: object) -> Body:
    if not isinstance(body, Body):
        hint = "; unpack several with *" if isinstance(body, list | tuple) else ""
        raise TypeError(
            f"`{name}` must be a body, such as a Polytope, not {type(body).__name__}{hint}"
        )
    return body


def is_batch(body: Body) -> bool:
    """Whether `vmap` has made it a batch of bodies. That cannot be told of a user's own class."""
    return isinstance(body, BuiltIn) and body._is_batch()


def shape_of(body: Body) -> Shape:
    """This is called outside the library's `jit`, so the caller's transformations apply to it."""
    return body._shape()
