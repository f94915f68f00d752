"""What hulls and zonotopes have in common: both are weighted sums of rows.

Either is prepared as the affine image of a round body of its kind, so that its linear programmes
are well conditioned however skewed or far off the data are. The map is held fixed under
differentiation; the round body's rows carry the derivatives.
"""

from functools import partial

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import Mapped
from nsmc_jax._bodies.shape import Chords, Flags, Located, Shape, Traits, View
from nsmc_jax._core.arrays import Array, epsilon, matmul
from nsmc_jax._core.batching import kept
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.cones import pool
from nsmc_jax._geometry.ray_program import Exit, find_exit, resolution
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import Status, bits, flag, has

# Rounding errors of this share of the body's least width may be all the width that it has.
FLAT_NOISE = 0.05
_WHITENING_ERROR = 0.25  # in an entry of the covariance, at which the factor is taken for noise


class Span(Shape):
    """The hull of `rows` if `convex`, or else their zonotope: round, and about the origin.

    `noise` is the rounding error of the data against the body's width, and `flags` their faults.
    """

    static = ("convex",)

    def __init__(self, rows: jax.Array, convex: bool, noise: jax.Array, flags: jax.Array) -> None:
        self.rows, self.convex, self.noise, self.flags = rows, convex, noise, flags

    dim = property(lambda self: self.rows.shape[1])
    width = property(lambda self: 8 * (self.dim**2 + 2 * len(self.rows)))

    def inside(self, x: jax.Array) -> jax.Array:
        direction, length = _unit(x)
        extent, found = self._exit(jnp.zeros(self.dim), direction)
        # The margin keeps the vertices themselves inside.
        margin = resolution() + 2 * self.noise
        return (length <= extent * (1 + margin)) & found.solved & (self.flags == 0)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        return self._chord(origin, direction)[0]

    def constraints(self, x: jax.Array) -> jax.Array:
        """The gauge, from one programme where a chord would take two."""
        direction, length = _unit(x)
        return (length / self._exit(jnp.zeros(self.dim), direction)[0] - 1)[None]

    def volume_view(self, frame: Frame) -> View:
        """A hull's `view`, whose uniform rays are pooled over the facets that they meet."""
        if not self.convex or self.dim <= 2:  # On a circle, lattices gain more than pooling does.
            return super().volume_view(frame)
        offsets = self.rows - frame.origin
        seen = matmul(jax.lax.stop_gradient(offsets), frame.inverse().T)

        def line(z: jax.Array, window: Window = None, uniform: Array | None = None) -> Segments:
            found, exits = self._chord(frame.origin, frame.vector(z))
            if uniform is None:
                return found
            ends, pooling = jnp.concatenate([-found.lo, found.hi]), partial(pool, offsets, seen)
            pooled, simplex, clear = jax.vmap(pooling)(jnp.stack([-z, z]), ends, exits)
            ends = jnp.where(uniform & simplex & clear.all(), pooled, ends)
            return Segments.of(-ends[0], ends[1], found.flags)

        return line

    def _chord(self, origin: jax.Array, direction: jax.Array) -> tuple[Segments, Exit]:
        """With the exits behind and ahead."""
        direction, length = _unit(direction)
        # Starting from the line's point nearest the body keeps a distant origin out of the pivots.
        start = -jax.lax.stop_gradient(jnp.sum(origin * direction))
        invalid = has(self.flags, Status.INVALID) | ~jnp.isfinite(origin.sum() + length)
        (back, ahead), exits = jax.vmap(self._exit, (None, 0))(
            origin + start * direction, jnp.stack([-direction, direction])
        )
        hit = exits.hit.all() & (self.flags == 0)
        flags = flag(invalid, Status.INVALID) | flag(~exits.solved.all() & ~invalid, Status.SOLVER)
        lo, hi = (jnp.where(hit, (start + end) / length, 0) for end in (-back, ahead))
        return Segments.of(lo, hi, flags), exits

    def _exit(self, origin: jax.Array, direction: jax.Array) -> tuple[jax.Array, Exit]:
        """The last t inside along a unit direction, if the programme's answer is a hit."""
        rows, *line = jax.lax.stop_gradient((self.rows, origin, direction))
        if self.convex:
            found = find_exit(rows, None, *line)
            # Only the corners have weights, which are few enough to keep for every ray.
            found = kept(found._replace(weights=found.weights.at[found.corners].get(mode="clip")))
            spans = found.corners[:, None] == jnp.arange(len(rows))
            found = found._replace(weights=jnp.sum(spans * found.weights[:, None], axis=0))
        else:
            reach = jnp.linalg.norm(rows, axis=1)
            divisor = jnp.where(reach > 0, reach, 1)
            found = find_exit(rows / divisor[:, None], reach, *line)
            found = found._replace(weights=found.weights / divisor)
        # With the weights and the normal held fixed, this has the derivatives of the optimum.
        weights = jnp.where(found.hit, found.weights, 0)
        normal = jnp.where(found.hit, found.normal, line[1])
        height = jnp.sum(normal * (matmul(weights, self.rows) - origin))
        return height / jnp.sum(normal * direction), found._replace(normal=normal)

    def faults(self) -> Flags:
        return self.flags

    def locate(self, key: jax.Array, hint: Frame | None = None, keep: bool = False) -> Located:
        return Located(hint if hint and keep else Frame(jnp.zeros(self.dim)))

    def audit(self, found: Located, chords: Chords) -> tuple[Flags, jax.Array]:
        offset = epsilon() * jnp.linalg.norm(found.frame.origin)
        return bits(), self.dim * (resolution() / 4 + self.noise + offset)

    @property
    def traits(self) -> Traits:
        # A particle costs about a thousand linear programmes, and a ray one.
        threshold = 1 / 600 if self.convex else 1 / 300
        return super().traits._replace(has_edges=True, annealing_threshold=threshold)


def whiten(rows: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The triangular L with L Lᵀ = Σ weight · row rowᵀ, and the rows in its coordinates."""
    scale = jnp.abs(rows).max(axis=0)
    # QR, unlike Cholesky, does not square the condition number.
    factor = jnp.linalg.qr(rows / scale * jnp.sqrt(weights)[:, None], mode="r").T
    return factor * scale[:, None], _divide(rows / scale, factor)


def rounded(
    rows: jax.Array, weights: jax.Array, center: jax.Array, size: jax.Array, convex: bool
) -> Shape:
    """The body of `rows` about `center`, whitened by `weights`. `size` bounds each coordinate."""
    n = rows.shape[1]
    fixed, size = jax.lax.stop_gradient((rows, size))
    matrix, white = whiten(fixed, weights)
    noise = epsilon() * jnp.linalg.norm(_divide(jnp.diag(size), matrix), axis=0).max()
    defect = jnp.abs(matmul(white.T * weights, white) - jnp.eye(n)).max()
    invalid = ~(jnp.isfinite(fixed).all() & jnp.isfinite(center).all())
    flat = ~((noise < FLAT_NOISE) & (defect < _WHITENING_ERROR))
    flags = flag(invalid, Status.INVALID) | flag(flat & ~invalid, Status.FLAT)
    # Covariance 1 / n puts a hull within about the unit ball.
    matrix = jnp.where(flags == 0, matrix * (n**0.5 if convex else 1), jnp.eye(n))
    # A product with 0, unlike a selection, lets a failed estimate's NaN gradient through.
    white = _divide(rows, matrix) * (flags == 0)
    return Mapped(
        Span(white, convex, jnp.where(flags == 0, noise, 0), flags), Frame(center, matrix)
    )


def _divide(rows: jax.Array, lower: jax.Array) -> jax.Array:
    return jax.lax.linalg.triangular_solve(lower, rows, lower=True, transpose_a=True)


def _unit(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A direction and a length, without overflow. The zero vector gets some direction."""
    scale = jax.lax.stop_gradient(jnp.abs(vector).max())
    scaled = jnp.where(scale == 0, 1, vector / jnp.where(scale == 0, 1, scale))
    length = jnp.linalg.norm(scaled)
    return scaled / length, length * scale
