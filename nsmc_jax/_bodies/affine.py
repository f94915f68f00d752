"""The image of a body under an affine map."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.base import Body, BuiltIn, as_body, is_batch, shape_of
from nsmc_jax._bodies.shape import Flags, Part, Shape, Traits, check_chart
from nsmc_jax._core.arrays import as_real, epsilon, matmul
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import Segments, Window

_SUBSPACE_ROUNDINGS = 64  # by which a point may miss the image's subspace, and still be in it


class Affine(BuiltIn):
    """The image of a body under the map x → shift + matrix @ x.

    If `matrix` has more rows than columns, the image lies in a subspace, and its volume is measured
    within that subspace. Projections, with fewer rows than columns, are not supported.

    Args:
        body: Any body.
        matrix: A matrix with one column for each coordinate of `body`, and at least as many rows.
        shift: A vector with one entry for each row of `matrix`. By default it is zero.

    Example:
        >>> body = nsmc.Affine(nsmc.Ball([0, 0], 1), 2 * jnp.eye(2), [5, 0])
        >>> body.contains([[6.5, 0], [0, 0]]).tolist()
        [True, False]
    """

    _ranks = (("shift", 1),)

    def __init__(self, body: Body, matrix: ArrayLike, shift: ArrayLike | None = None) -> None:
        self.body = as_body("body", body)
        self.matrix = as_real("matrix", matrix, None, body.ambient_dim)
        rows = len(self.matrix)
        if rows < body.ambient_dim:
            raise ValueError(
                f"`matrix` has shape {self.matrix.shape}, but a projection is not supported: "
                "it needs at least as many rows as columns"
            )
        self.shift = as_real("shift", np.zeros(rows) if shift is None else shift, rows)

    dim = property(lambda self: self.body.dim)
    ambient_dim = property(lambda self: self.matrix.shape[-2])
    geometry = property(lambda self: self.body.geometry)

    def _is_batch(self) -> bool:
        return super()._is_batch() or is_batch(self.body)

    def _shape(self) -> Shape:
        return Mapped(shape_of(self.body), Frame(self.shift, self.matrix))


class Mapped(Shape):
    """The image of `base` under the affine map `chart`."""

    def __init__(self, base: Shape, chart: Frame) -> None:
        self.base, self.chart = base, chart

    dim = property(lambda self: self.base.dim)
    geometry = property(lambda self: self.base.geometry)
    differentiable = property(lambda self: self.base.differentiable)
    width = property(lambda self: self.base.width)

    @property
    def traits(self) -> Traits:
        base = self.base.traits
        return Traits(has_constraints=base.has_constraints, has_level=base.has_level)

    def inside(self, x: jax.Array) -> jax.Array:
        chart = self.chart
        z = matmul(chart.inverse(), x - chart.origin)
        inside = self.base.inside(z)
        if len(z) == len(x):
            return inside
        size = jnp.max(jnp.abs(chart.origin) + matmul(jnp.abs(chart.dense()), jnp.abs(z)))
        gap = jnp.abs(chart.point(z) - x).max()
        return inside & (gap <= _SUBSPACE_ROUNDINGS * epsilon() * size)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        inverse = self.chart.inverse()
        origin = matmul(inverse, origin - self.chart.origin)
        return self.base.segments(origin, matmul(inverse, direction), window)

    def constraints(self, x: jax.Array) -> jax.Array:
        return self.base.constraints(matmul(self.chart.inverse(), x - self.chart.origin))

    def anchor(self) -> jax.Array:
        return self.chart.point(self.base.anchor())

    def check_parameters(self) -> Flags:
        return self.base.check_parameters() | check_chart(self.chart)


def unwrap(shape: Shape) -> Part:
    """The shape beneath any affine maps, and the composition of those maps."""
    if isinstance(shape, Mapped):
        return unwrap(shape.base).mapped(shape.chart)
    return Part(shape, None)


def core_of(shape: Shape) -> Shape:
    """The shape beneath any affine maps. Unlike `unwrap`, this also works on stacked arrays."""
    return core_of(shape.base) if isinstance(shape, Mapped) else shape


class InvertedFrame(Frame):
    """A frame that stores its inverse, which would otherwise be computed again for every line."""

    def __init__(self, origin: jax.Array, matrix: jax.Array, inverse: jax.Array) -> None:
        self.origin, self.matrix, self._inverse = origin, matrix, inverse

    def inverse(self) -> jax.Array:
        return self._inverse


def with_inverse(shape: Shape) -> Shape:
    """The same set, with its affine maps composed and inverted in advance."""
    core, chart = unwrap(shape)
    if chart is None:
        return core
    return Mapped(core, InvertedFrame(chart.origin, chart.dense(), chart.inverse()))
