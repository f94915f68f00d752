"""Star bodies whose extent from their centre is given by a formula."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from nsmc_jax._bodies.balls import check_ball
from nsmc_jax._bodies.base import Scanned
from nsmc_jax._bodies.implicit import MAX_SEGMENTS, RESOLUTION, SIDES, Implicit
from nsmc_jax._bodies.shape import (
    ROUNDINGS_PER_EXTENT,
    Chords,
    FittedFrame,
    Flags,
    Shape,
    Traits,
    View,
    few_lines,
)
from nsmc_jax._core.arrays import PyTree, as_count, as_real, epsilon, real
from nsmc_jax._core.black_box import Function, as_function
from nsmc_jax._core.closures import as_args
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.rounding.chords import round_by_chords
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import Status, bits, flag


class LpBall(Scanned):
    """The points whose distance from `center` in the p-norm is at most `radius`.

    Args:
        center: A vector, whose length is the dimension.
        radius: A scalar. If it is negative, the ball is empty.
        p: Any positive number, or inf. Below 1 the ball is star-shaped, but not convex.

    Example:
        >>> body = nsmc.LpBall([0, 0], 1, p=1)
        >>> body.contains([[0.4, 0.4], [0.6, 0.6]]).tolist()
        [True, False]
    """

    static = ("resolution",)
    _ranks = (("center", 1),)

    def __init__(self, center: ArrayLike, radius: ArrayLike, p: ArrayLike) -> None:
        self.center = as_real("center", center, None)
        self.radius = as_real("radius", radius)
        self.p = as_real("p", p)
        self.resolution = RESOLUTION

    dim = property(lambda self: self.center.shape[-1])

    def _shape(self) -> Shape:
        return LpBallShape(self)


class CentredStar(Implicit):
    """An implicit shape with a formula for the lines through its anchor.

    A `view` from any other origin needs a search, which is compiled only if `any_frame` is set.
    """

    def _central(self, origin: jax.Array, direction: jax.Array) -> Segments:
        """The segments of a line whose origin is the anchor."""
        raise NotImplementedError

    def _is_central(self, origin: jax.Array) -> jax.Array:
        return jnp.all(origin == self.anchor())

    def is_surely_bounded(self) -> bool:
        return True

    def view(self, frame: Frame) -> View:
        central = self._is_central(frame.origin)

        def line(z: jax.Array, window: Window = None) -> Segments:
            ray = frame.origin, frame.vector(z)
            if self.any_frame and self.geometry == "star":
                return jax.lax.cond(central, self._central, self._chord, *ray)
            found = self._central(*ray)
            return found._replace(flags=found.flags | flag(~central, Status.BAD_CENTER))

        return line

    def check_star_shaped(self, chords: Chords) -> Flags:
        if not self.any_frame:
            return bits()
        central = self._is_central(chords.frame.origin)
        return jax.lax.cond(central, bits, lambda: Implicit.check_star_shaped(self, chords))


class LpBallShape(CentredStar):
    """The shape of an `LpBall`."""

    static = ("resolution", "any_frame")
    geometry = "star"

    def __init__(self, ball: LpBall) -> None:
        self.center, self.radius, self.p = ball.center, ball.radius, ball.p
        self.resolution, self.any_frame = ball.resolution, False

    dim = property(lambda self: len(self.center))

    @property
    def bound(self) -> jax.Array:  # type: ignore[override]
        return 1.01 * self.radius * jnp.maximum(1, self.dim ** (0.5 - 1 / self.p))

    @property
    def traits(self) -> Traits:
        return super().traits._replace(is_round=True, may_hide_faces=False)

    def anchor(self) -> jax.Array:
        return self.center

    def _norm(self, x: jax.Array) -> jax.Array:
        """The p-norm, computed without overflow and with a finite gradient at zero entries."""
        top = jnp.abs(x).max()
        finite = self.p < jnp.inf
        p = jnp.where(finite, self.p, 1)
        ratios = jnp.where(x == 0, 1, jnp.abs(x) / jnp.where(top == 0, 1, top))
        total = jnp.sum(jnp.where(x == 0, 0, jnp.exp(p * jnp.log(ratios))))
        return top * jnp.where(finite, jnp.maximum(total, 1) ** (1 / p), 1)

    def level(self, x: jax.Array) -> jax.Array:
        return self._norm(x - self.center) - self.radius

    def _central(self, origin: jax.Array, direction: jax.Array) -> Segments:
        extent = jax.lax.stop_gradient(self.radius / self._norm(direction))
        return Segments.of(*self._with_derivative(extent * SIDES, -SIDES, origin, direction))

    def _needs_no_scan(self, origin: jax.Array) -> jax.Array:
        return (self.level(origin) < 0) & ((self.p >= 1) | self._is_central(origin))

    def _without_scan(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return jax.lax.cond(self._is_central(origin), self._central, self._chord, origin, direction)

    def check_parameters(self) -> Flags:
        return check_ball(self.center, self.radius) | flag(~(self.p > 0), Status.INVALID)

    def check_star_shaped(self, chords: Chords) -> Flags:
        # For p >= 1 it is convex, and so star-shaped about every point inside.
        return jnp.where(self.p >= 1, 0, super().check_star_shaped(chords))


class StarBody(Scanned):
    """The body whose boundary lies at a distance `extent(direction, *args)` from the origin.

    So `extent` is its radial function. For a body that is not star-shaped, it may return the
    distances of all the ray's crossings of the boundary, in any order and padded with zeros. The
    ray leaves the body at the farthest, so the origin is inside if their number is odd.

    A line that misses the origin, as in a set operation, is scanned for crossings like a line
    through a general `LevelSet`.

    Args:
        extent: A function of a unit vector, which returns a distance or a vector of them. In the
            plane, the polar angle is `jnp.arctan2(direction[1], direction[0])`.
        dim: The dimension, which is the length of that unit vector.
        args: Further arguments of `extent`. Estimates can be differentiated with respect to them.
        resolution: The number of points at which a line is scanned.
        max_segments: The most separate pieces of the body that a scanned line may meet.

    Example:
        >>> body = nsmc.StarBody(lambda s: 1 + s[0] / 2, 2)
        >>> body.contains([[1.2, 0], [-1.2, 0]]).tolist()
        [True, False]
    """

    static = ("extent", "_dim", "resolution", "max_segments")

    def __init__(
        self,
        extent: Callable[..., ArrayLike],
        dim: int,
        args: tuple[PyTree, ...] = (),
        *,
        resolution: int = RESOLUTION,
        max_segments: int = MAX_SEGMENTS,
    ) -> None:
        if not callable(extent):
            raise TypeError(f"`extent` must be a function, not {type(extent).__name__}")
        self.extent = extent
        self._dim = as_count("dim", dim)
        self.resolution = as_count("resolution", resolution, 2, 2**16)
        self.max_segments = as_count("max_segments", max_segments, 1, 2**10)
        self.args = as_args(args)
        self._traced = None  # unused, but pickled bodies have this child

    dim = property(lambda self: self._dim)

    def _shape(self) -> Shape:
        traced = as_function("extent", self.extent, self.args, self.dim, "number")
        if traced.output.ndim > 1 or traced.output.size == 0:
            shape = traced.output.shape
            raise ValueError(f"`extent` must return a scalar or a vector, not shape {shape}")
        return StarShape(traced, self.resolution, self.max_segments)


class StarShape(CentredStar):
    """The shape of a `StarBody`."""

    static = ("resolution", "max_segments", "any_frame")

    def __init__(self, extent: Function, resolution: int, max_segments: int) -> None:
        self.extent, self.resolution, self.max_segments = extent, resolution, max_segments
        self.any_frame = False

    dim = property(lambda self: self.extent.dim)
    geometry = property(lambda self: "star" if self.extent.output.size == 1 else "general")
    differentiable = property(lambda self: self.extent.differentiable)
    width = property(lambda self: 2 * self.dim)

    @property
    def traits(self) -> Traits:
        # Each step of a walk costs as much as a ray, and a particle takes many hundreds.
        return super().traits._replace(
            has_level=False, has_extent_function=True, annealing_threshold=1 / 300
        )

    def _crossings(self, unit: jax.Array) -> jax.Array:
        """The distances of the crossings in descending order, padded to an even number."""
        found = self.extent(unit).reshape(-1).astype(real())
        return jnp.pad(found if len(found) == 1 else -jnp.sort(-found), (0, len(found) % 2))

    def level(self, x: jax.Array) -> jax.Array:
        x = jnp.where(x.any(), x, 1e-15)
        distance = jnp.linalg.norm(x)
        found = self._crossings(x / distance)
        far, near = found[0::2], found[1::2]
        return jnp.maximum(distance - far, jnp.where(near > 0, near - distance, -jnp.inf)).min()

    def _central(self, origin: jax.Array, direction: jax.Array) -> Segments:
        length = jnp.linalg.norm(direction)
        units = SIDES[:, None] * (direction / length)
        if self.geometry == "star":
            back, ahead = jax.vmap(self.extent)(units).reshape(2).astype(real())
            flags = flag(~((back >= 0) & (ahead >= 0)), Status.INVALID)
            return Segments.of(-back / length, ahead / length, flags)
        back, ahead = jax.vmap(self._crossings)(units)
        flags = flag(~jnp.all((back >= 0) & (ahead >= 0)), Status.INVALID)
        lo, hi = jnp.r_[ahead[1::2], -back[0::2]], jnp.r_[ahead[0::2], -back[1::2]]
        return Segments.of(lo / length, hi / length, flags)

    def _needs_no_scan(self, origin: jax.Array) -> jax.Array:
        return self._is_central(origin)

    def _without_scan(self, origin: jax.Array, direction: jax.Array) -> Segments:
        # The extent function has no derivative in the origin, so that is taken from the level.
        body, *line = jax.lax.stop_gradient((self, origin, direction))
        found = body._central(*line)
        ends, inward = jnp.concatenate([found.lo, found.hi]), np.repeat(-SIDES, len(found.lo))
        ends = self._with_derivative(ends, inward, origin, direction)
        return Segments(ends[: len(found.lo)], ends[len(found.lo) :], found.flags)

    @property
    def _capacity(self) -> int:
        return max(self.max_segments, self.extent.output.size + 1)

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> FittedFrame:
        if self.geometry == "general" or keep:
            return super().locate(key, hint, keep)

        def view(frame: Frame) -> View:
            return lambda z: self._central(frame.origin, frame.vector(z))

        # Rounding uses only the extents here, since the function may have no usable normals.
        start = Frame(self.anchor(), None if hint is None else hint.matrix)
        return FittedFrame(*round_by_chords(key, view, None, False, start, few_lines(self)))

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        if self.any_frame:
            return super().check_chords(found, chords)
        return bits(), jnp.asarray(self.dim * ROUNDINGS_PER_EXTENT * epsilon(), real())
