"""Which members of a stack are near each other."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.balls import Round
from nsmc_jax._bodies.csg.crowd import Place
from nsmc_jax._bodies.csg.piece import Piece
from nsmc_jax._bodies.csg.stack import packed
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polyhedron import Polyhedron
from nsmc_jax._bodies.shape import Part, Sight
from nsmc_jax._core.arrays import epsilon, matmul
from nsmc_jax._frame import Frame, amplified

_PROBES = 256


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
        _, directions, found = Sight.of(key, shape, frame, _PROBES)
        ends = jnp.maximum(found.hi, -found.lo).max(axis=1)
        log_mean = jax.nn.logsumexp(n * jnp.log(ends)) - jnp.log(_PROBES)

        # In a round frame, a convex body reaches at most n times as far as its nearest boundary.
        guess = max(2, n - 1) * jnp.abs(outer.vector(ends[:, None] * directions)).max(axis=0)
        reach = jnp.where(whole and shape.geometry != "general", guess, jnp.inf)
        radius: Any = jnp.inf
        bound = shape.bound if isinstance(shape, Implicit) else None
        bound = shape.radius if isinstance(shape, Round) else bound
        if whole and bound is not None:
            bound += jnp.linalg.norm(frame.origin - shape.anchor())
            reach = jnp.minimum(reach, bound * jnp.linalg.norm(chart.dense(), axis=1))
            radius = bound if part.chart is None else radius
        elif whole and isinstance(shape, Polyhedron):
            reach = jnp.abs(chart.vector(shape.vertices - frame.origin)).max(axis=0)
        elif whole:
            sides = jnp.abs(jnp.stack(shape.bounds()) - frame.origin).max(axis=0)
            reach = jnp.fmin(reach, matmul(jnp.abs(chart.dense()), sides))

        noise = jnp.linalg.norm(amplified(outer, epsilon() * outer.origin))
        blur = jnp.minimum(epsilon() ** (2 / 3) + 2 * noise / jnp.exp(log_mean / n), 0.01)
        spare, slack = 1.01 + 2 * blur, 4 * epsilon() * jnp.abs(outer.origin)
        radius = spare * jnp.minimum(radius, jnp.linalg.norm(reach)) + jnp.linalg.norm(slack)
        log_size = log_mean + part.log_det(frame)
        return cls(outer.origin, spare * reach + slack, radius, log_size, jnp.nan_to_num(blur))


def arrange(frames: Frame, extents: Extent, solid: jax.Array, whole: bool) -> Place:
    """The places of all members, from their frames and extents, and which are not void."""
    centres, reaches, radii, log_sizes, blurs = extents

    def neighbours(i: jax.Array) -> jax.Array:
        gaps = jnp.abs(centres - centres[i])
        apart = (gaps > reaches + reaches[i]).any(axis=1)
        apart |= jnp.linalg.norm(gaps, axis=1) > radii + radii[i]
        return packed(solid & ~apart & (jnp.arange(len(solid)) != i))

    # Small members would cut a large one's lines into many stretches. But the several terms of a
    # member have to agree on its rank.
    ranks = jnp.argsort(jnp.argsort(-log_sizes)) if whole else jnp.arange(len(solid))
    return Place(frames, ranks, jax.lax.map(neighbours, jnp.arange(len(solid))), reaches, blurs)
