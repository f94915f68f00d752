"""Which members of a stack are near each other."""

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
from nsmc_jax._geometry.clusters import packed

_PROBES = 256  # lines by which a member's size and reach are judged
_MAX_BLUR = 0.01  # the share of an extent within which boundaries may count as one
_SPARE = 1.01  # widens a member's box and ball, so that members that only touch are neighbours


class Extent(NamedTuple):
    """A box and a ball about one centre that both hold a member, and its rough size."""

    centre: jax.Array
    reach: jax.Array
    radius: jax.Array
    log_size: jax.Array
    blur: jax.Array

    @classmethod
    def of(cls, key: jax.Array, part: Part, frame: Frame, whole: bool) -> "Extent":
        """`whole` says that `part` is all of the member. If not, the rest may be anywhere."""
        shape, n = part.shape.base if isinstance(part.shape, Piece) else part.shape, part.shape.dim
        outer, chart = part.outer(frame), part.chart or Frame(jnp.zeros(n))
        radius = jnp.asarray(jnp.inf)
        if isinstance(shape, BallShape):
            log_mean, reach = n * jnp.log(shape.radius), jnp.full(n, jnp.inf)
        else:
            log_mean, reach = _probe(key, shape, frame, outer)

        bound = shape.bound if isinstance(shape, Implicit) else None
        bound = shape.radius if isinstance(shape, BallShape) else bound
        if not whole:
            reach = jnp.full(n, jnp.inf)
        elif bound is not None:
            bound += jnp.linalg.norm(frame.origin - shape.anchor())
            reach = jnp.minimum(reach, bound * jnp.linalg.norm(chart.dense(), axis=1))
            radius = jnp.asarray(bound) if part.chart is None else radius
        elif isinstance(shape, Polyhedron):
            reach = jnp.abs(chart.vector(shape.vertices - frame.origin)).max(axis=0)
        else:
            sides = jnp.abs(jnp.stack(shape.coordinate_bounds()) - frame.origin).max(axis=0)
            reach = jnp.fmin(reach, matmul(jnp.abs(chart.dense()), sides))

        noise = jnp.linalg.norm(amplified(outer, epsilon() * outer.origin))
        blur = jnp.minimum(epsilon() ** (2 / 3) + 2 * noise / jnp.exp(log_mean / n), _MAX_BLUR)
        spare, slack = _SPARE + 2 * blur, 4 * epsilon() * jnp.abs(outer.origin)
        radius = spare * jnp.minimum(radius, jnp.linalg.norm(reach)) + jnp.linalg.norm(slack)
        log_size = log_mean + part.log_det(frame)
        return cls(outer.origin, spare * reach + slack, radius, log_size, jnp.nan_to_num(blur))


def _probe(key: jax.Array, shape: Shape, frame: Frame, outer: Frame) -> tuple[jax.Array, jax.Array]:
    """The log of the mean n-th power of some extents, and a reach that they make likely."""
    n, (_, directions, found) = shape.dim, Chords.of(key, shape, frame, _PROBES)
    ends = jnp.maximum(found.hi, -found.lo).max(axis=1)
    # In a round frame, a convex body reaches at most n times as far as its nearest boundary.
    reach = max(2, n - 1) * jnp.abs(outer.vector(ends[:, None] * directions)).max(axis=0)
    log_mean = jax.nn.logsumexp(n * jnp.log(ends)) - jnp.log(len(ends))
    return log_mean, jnp.where(shape.geometry == "general", jnp.inf, reach)


def arrange(frames: Frame, extents: Extent, solid: jax.Array, whole: bool) -> Placement:
    """The places of all members, from their frames and extents, and which are not void."""
    (centres, reaches, radii, log_sizes, blurs), order = extents, jnp.arange(len(solid))
    # Small members would cut a large one's lines into many stretches, so they rank last. But the
    # several terms of a member have to agree on its rank.
    sizes = jnp.where(whole, jnp.nan_to_num(log_sizes), 0)

    def relate(i: jax.Array) -> tuple[jax.Array, jax.Array]:
        gaps = jnp.abs(centres - centres[i])
        apart = (gaps > reaches + reaches[i]).any(axis=1)
        apart |= jnp.linalg.norm(gaps, axis=1) > radii + radii[i]
        before = jnp.where(sizes == sizes[i], order < i, sizes > sizes[i])
        return before.sum(), packed(solid & ~apart & (order != i))

    ranks, neighbours = jax.lax.map(relate, order)
    return Placement(frames, ranks, neighbours, reaches, blurs)
