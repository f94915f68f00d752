"""The shape of a convex hull or a zonotope, both of which are sets of weighted sums of rows.

Each ray solves a linear programme (`_geometry/ray_program.py`). To keep that well conditioned,
however skewed or far away the data are, the body is stored as the affine image of a round one. The
map has no derivative; the rows of the round body carry it instead.
"""

import functools

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import Mapped
from nsmc_jax._bodies.shape import Chords, FittedFrame, Flags, Shape, Traits, View
from nsmc_jax._core.arrays import epsilon, matmul
from nsmc_jax._core.batching import checkpointed
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.pooling import pooled_extent
from nsmc_jax._geometry.ray_program import Exit, find_exit, resolution
from nsmc_jax._geometry.segments import Segments, Window
from nsmc_jax._status import Status, bits, flag, has

# A body counts as flat if rounding errors reach this fraction of its least width,
FLAT_NOISE = 0.05
# or if, after whitening, an entry of its covariance is still this far from the identity.
_WHITENING_ERROR = 0.25
# From this dimension a hull's rays are pooled. That lowers the variance about 3 times in 6-D and 70
# times in 14-D, but would spoil the lattices of directions in 2-D and 3-D.
_POOLED_DIM = 4


class GeneratedPolytope(Shape):
    """The convex hull of `rows`, or else their zonotope. It is round, and centred at the origin.

    `noise` is the rounding error of the data relative to the body's width, and `flags` are the
    statuses of those data.
    """

    static = ("is_hull",)

    def __init__(self, rows: jax.Array, is_hull: bool, noise: jax.Array, flags: jax.Array) -> None:
        self.rows, self.is_hull, self.noise, self.flags = rows, is_hull, noise, flags

    dim = property(lambda self: self.rows.shape[1])
    width = property(lambda self: 8 * (self.dim**2 + 2 * len(self.rows)))

    @property
    def traits(self) -> Traits:
        # A particle costs about a thousand linear programmes, and a ray one.
        threshold = 1 / 600 if self.is_hull else 1 / 300
        return super().traits._replace(is_round=True, annealing_threshold=threshold)

    def inside(self, x: jax.Array) -> jax.Array:
        direction, length = _unit(x)
        extent, found = self._exit(jnp.zeros(self.dim), direction)
        # The margin keeps the vertices themselves inside.
        margin = resolution() + 2 * self.noise
        return (length <= extent * (1 + margin)) & found.solved & (self.flags == 0)

    def segments(self, origin: jax.Array, direction: jax.Array, window: Window = None) -> Segments:
        return self._chord(origin, direction)[0]

    def volume_view(self, frame: Frame) -> View:
        if not self.is_hull or self.dim < _POOLED_DIM:
            return self.view(frame)
        offsets = self.rows - frame.origin
        in_frame = matmul(jax.lax.stop_gradient(offsets), frame.inverse().T)
        pool = jax.vmap(functools.partial(pooled_extent, offsets, in_frame))

        def line(z: jax.Array, window: Window = None) -> Segments:
            found, exits = self._chord(frame.origin, frame.vector(z))
            if window is not None:
                return found
            extents = jnp.concatenate([-found.lo, found.hi])
            pooled, is_simplex, is_clear = pool(jnp.stack([-z, z]), extents, exits)
            back, ahead = jnp.where(is_simplex & is_clear.all(), pooled, extents)
            return Segments.of(-back, ahead, found.flags)

        return line

    def _chord(self, origin: jax.Array, direction: jax.Array) -> tuple[Segments, Exit]:
        """Also returns the exits behind and ahead."""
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

    def constraints(self, x: jax.Array) -> jax.Array:
        """The gauge less 1, which takes one linear programme where a chord would take two."""
        direction, length = _unit(x)
        return (length / self._exit(jnp.zeros(self.dim), direction)[0] - 1)[None]

    def _exit(self, origin: jax.Array, direction: jax.Array) -> tuple[jax.Array, Exit]:
        """The last t that is inside along a unit direction, which is valid if `Exit.hit` holds."""
        rows, *line = jax.lax.stop_gradient((self.rows, origin, direction))
        if self.is_hull:
            found = find_exit(rows, None, *line)
            # Only the facet's vertices have weights, and those are few enough to store for the
            # derivative, which then need not solve the programme again.
            weights = found.weights.at[found.corners].get(mode="clip")
            found = checkpointed(found._replace(weights=weights))
            is_corner = found.corners[:, None] == jnp.arange(len(rows))
            found = found._replace(weights=jnp.sum(is_corner * found.weights[:, None], axis=0))
        else:
            lengths = jnp.linalg.norm(rows, axis=1)
            divisor = jnp.where(lengths > 0, lengths, 1)
            found = find_exit(rows / divisor[:, None], lengths, *line)
            found = found._replace(weights=found.weights / divisor)
        # By the envelope theorem, the weights and the normal can be held fixed in the derivative.
        weights = jnp.where(found.hit, found.weights, 0)
        normal = jnp.where(found.hit, found.normal, line[1])
        height = jnp.sum(normal * (matmul(weights, self.rows) - origin))
        return height / jnp.sum(normal * direction), found

    def is_surely_bounded(self) -> bool:
        return True

    def check_parameters(self) -> Flags:
        return self.flags

    def check_chords(self, found: FittedFrame, chords: Chords) -> tuple[Flags, jax.Array]:
        offset = epsilon() * jnp.linalg.norm(found.frame.origin)
        return bits(), self.dim * (resolution() / 4 + self.noise + offset)


def whiten(rows: jax.Array, weights: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The triangular L with L Lᵀ = Σ weight · row rowᵀ, and the rows in its coordinates."""
    scale = jnp.abs(rows).max(axis=0)
    # QR, unlike Cholesky, does not square the condition number.
    factor = jnp.linalg.qr(rows / scale * jnp.sqrt(weights)[:, None], mode="r").T
    return factor * scale[:, None], _solve_rows(rows / scale, factor)


def rounded(
    rows: jax.Array, weights: jax.Array, center: jax.Array, size: jax.Array, is_hull: bool
) -> Shape:
    """The body of `rows` about `center`, whitened by `weights`. `size` bounds each coordinate."""
    n = rows.shape[1]
    fixed, size = jax.lax.stop_gradient((rows, size))
    matrix, whitened = whiten(fixed, weights)
    noise = epsilon() * jnp.linalg.norm(_solve_rows(jnp.diag(size), matrix), axis=0).max()
    residual = jnp.abs(matmul(whitened.T * weights, whitened) - jnp.eye(n)).max()
    invalid = ~(jnp.isfinite(fixed).all() & jnp.isfinite(center).all())
    flat = ~((noise < FLAT_NOISE) & (residual < _WHITENING_ERROR))
    flags = flag(invalid, Status.INVALID) | flag(flat & ~invalid, Status.FLAT)
    # Covariance 1 / n puts a hull within about the unit ball.
    matrix = jnp.where(flags == 0, matrix * (n**0.5 if is_hull else 1), jnp.eye(n))
    # A product with 0, unlike `where`, lets a failed estimate's NaN gradient through.
    whitened = _solve_rows(rows, matrix) * (flags == 0)
    noise = jnp.where(flags == 0, noise, 0)
    return Mapped(GeneratedPolytope(whitened, is_hull, noise, flags), Frame(center, matrix))


def _solve_rows(rows: jax.Array, lower: jax.Array) -> jax.Array:
    """Each row multiplied by the inverse of a lower triangular matrix."""
    return jax.lax.linalg.triangular_solve(lower, rows, lower=True, transpose_a=True)


def _unit(vector: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A direction and a length, without overflow. The zero vector gets some direction."""
    scale = jax.lax.stop_gradient(jnp.abs(vector).max())
    scaled = jnp.where(scale == 0, 1, vector / jnp.where(scale == 0, 1, scale))
    length = jnp.linalg.norm(scaled)
    return scaled / length, length * scale
