"""Bounding volumes for the members of a stack, and from those, which members may touch."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.balls import BallShape
from nsmc_jax._bodies.csg.piece import Piece
from nsmc_jax._bodies.csg.sampled import Placement
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polyhedron import Polyhedron
from nsmc_jax._bodies.shape import Chords, Part, Shape
from nsmc_jax._core.arrays import epsilon, matmul
from nsmc_jax._frame import Frame, amplified
from nsmc_jax._geometry.triangles import pack_bits

_LINES = 256  # lines from which a member's size and bounding box are estimated
_MAX_TOLERANCE = 0.01  # the largest `Placement.tolerance`, however far out a member lies
_MARGIN = 1.01  # widens a member's box and ball, so that members that only touch are neighbours


class MemberBounds(NamedTuple):
    """A bounding box and a bounding ball of one member, about a common centre."""

    centre: jax.Array
    half_widths: jax.Array  # of the box
    radius: jax.Array  # of the ball
    log_size: jax.Array  # the log of its volume, roughly and up to a constant
    tolerance: jax.Array  # as in `Placement`

    @classmethod
    def of(cls, key: jax.Array, part: Part, frame: Frame, whole: bool) -> "MemberBounds":
        """`whole` says that `part` is all of the member. Otherwise the rest may lie anywhere."""
        shape = part.shape.base if isinstance(part.shape, Piece) else part.shape
        n = shape.dim
        outer, chart = part.outer(frame), part.chart or Frame(jnp.zeros(n))
        radius = jnp.asarray(jnp.inf)
        if isinstance(shape, BallShape):
            log_mean, half_widths = n * jnp.log(shape.radius), jnp.full(n, jnp.inf)
        else:
            log_mean, half_widths = _estimate_size(key, shape, frame, outer)

        bound = shape.bound if isinstance(shape, Implicit) else None
        bound = shape.radius if isinstance(shape, BallShape) else bound
        if not whole:
            half_widths = jnp.full(n, jnp.inf)
        elif bound is not None:
            bound += jnp.linalg.norm(frame.origin - shape.anchor())
            half_widths = jnp.minimum(half_widths, bound * jnp.linalg.norm(chart.dense(), axis=1))
            radius = jnp.asarray(bound) if part.chart is None else radius
        elif isinstance(shape, Polyhedron):
            half_widths = jnp.abs(chart.vector(shape.vertices - frame.origin)).max(axis=0)
        else:
            sides = jnp.abs(jnp.stack(shape.coordinate_bounds()) - frame.origin).max(axis=0)
            half_widths = jnp.fmin(half_widths, matmul(jnp.abs(chart.dense()), sides))

        noise = jnp.linalg.norm(amplified(outer, epsilon() * outer.origin))
        tolerance = epsilon() ** (2 / 3) + 2 * noise / jnp.exp(log_mean / n)
        tolerance = jnp.minimum(tolerance, _MAX_TOLERANCE)
        margin, slack = _MARGIN + 2 * tolerance, 4 * epsilon() * jnp.abs(outer.origin)
        radius = margin * jnp.minimum(radius, jnp.linalg.norm(half_widths)) + jnp.linalg.norm(slack)
        log_size = log_mean + part.log_det(frame)
        half_widths = margin * half_widths + slack
        return cls(outer.origin, half_widths, radius, log_size, jnp.nan_to_num(tolerance))


def _estimate_size(
    key: jax.Array, shape: Shape, frame: Frame, outer: Frame
) -> tuple[jax.Array, jax.Array]:
    """From some lines: the log of the mean n-th power of the extent, and a likely box."""
    n, (_, directions, found) = shape.dim, Chords.of(key, shape, frame, _LINES)
    ends = jnp.maximum(found.hi, -found.lo).max(axis=1)
    # In a round frame, a convex body reaches at most n times as far as its nearest boundary.
    half_widths = max(2, n - 1) * jnp.abs(outer.vector(ends[:, None] * directions)).max(axis=0)
    log_mean = jax.nn.logsumexp(n * jnp.log(ends)) - jnp.log(len(ends))
    return log_mean, jnp.where(shape.geometry == "general", jnp.inf, half_widths)


def place_members(
    frames: Frame, bounds: MemberBounds, has_volume: jax.Array, whole: bool
) -> Placement:
    """Rank all members by size, and list for each the others whose bounding volumes it meets."""
    centres, half_widths, radii, log_sizes, tolerances = bounds
    order = jnp.arange(len(has_volume))
    # Small members would cut a large one's lines into many segments, so they rank last. If members
    # have several terms, those must agree on the ranking, so it is by index alone.
    sizes = jnp.where(whole, jnp.nan_to_num(log_sizes), 0)

    def relate(i: jax.Array) -> tuple[jax.Array, jax.Array]:
        gaps = jnp.abs(centres - centres[i])
        apart = (gaps > half_widths + half_widths[i]).any(axis=1)
        apart |= jnp.linalg.norm(gaps, axis=1) > radii + radii[i]
        before = jnp.where(sizes == sizes[i], order < i, sizes > sizes[i])
        return before.sum(), pack_bits(has_volume & ~apart & (order != i))

    ranks, neighbours = jax.lax.map(relate, order)
    return Placement(frames, ranks, neighbours, half_widths, tolerances)
