"""Ellipsoids that enclose the members of a set operation, and so say which lines can meet them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, matmul, select
from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.lattice import LineLattice, Projections, transform

LEAST_GAIN = np.log(1.5)  # the gain in log volume below which a further fit does not pay
_REWEIGHTS = 8  # iterations that bring an ellipsoid within about 10% of the smallest
BEYOND = 1.05  # a crossing at this many radii of an enclosure shows that it is too small


class Enclosure(NamedTuple):
    """The set centre + matrix · unit ball. Points are columns.

    `log_size` is the log determinant, or inf for all of space, or -inf for the empty set.
    """

    centre: jax.Array
    matrix: jax.Array
    log_size: jax.Array

    @classmethod
    def of(cls, frame: Frame, radius: Array | float = 1.0) -> Self:
        """The ball of this radius in a frame. The radius may be 0 or inf."""
        finite = (radius > 0) & (radius < np.inf)
        matrix = jnp.where(finite, radius, 1) * frame.dense()
        size = jnp.where(finite, frame.log_det(), 0) + len(matrix) * jnp.log(radius)
        return cls(frame.origin, matrix, size)

    def point(self, z: Array) -> jax.Array:
        """The points that have coordinates `z` in the unit ball."""
        return self.centre[:, None] + transform(self.matrix, jnp.asarray(z))

    def coordinates(self, points: jax.Array) -> jax.Array:
        """The inverse of `point`."""
        return transform(jnp.linalg.inv(self.matrix), points - self.centre[:, None])

    def excludes(self, points: jax.Array) -> jax.Array:
        """Whether each point lies clearly outside."""
        return jnp.sum(self.coordinates(points) ** 2, axis=0) > BEYOND**2

    def grown(self, factor: float) -> "Enclosure":
        size = self.log_size + len(self.centre) * float(np.log(factor))
        return Enclosure(self.centre, self.matrix * factor, size)

    def smaller(self, other: "Enclosure") -> "Enclosure":
        """The smaller of the two, which encloses their intersection as either does."""
        return select(other.log_size < self.log_size, other, self)

    def around(self, points: Array, used: jax.Array, margin: Array | float) -> "Enclosure":
        """An ellipsoid around the `used` points. They and the margin are in this one's frame.

        Titterington's iteration for the minimum-volume ellipsoid moves weight to the farthest
        points.
        """
        n = len(points)
        # In homogeneous coordinates one product gives all moments. An unused point is all zeros.
        lifted = jnp.vstack([jnp.where(used, points, 0), 1.0 * used])

        def reweight(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            weights, squares, _, _ = state
            weights *= squares
            moments = matmul(lifted * weights, lifted.T)
            mean = moments[:n, n] / moments[n, n]
            covariance = moments[:n, :n] / moments[n, n] - jnp.outer(mean, mean)
            offsets = lifted[:n] - mean[:, None] * lifted[n]
            covariance += margin**2 / n * jnp.eye(n)
            squares = 1 / n + jnp.sum(
                offsets * transform(jnp.linalg.inv(covariance), offsets), axis=0
            )
            return weights, squares, mean, covariance

        first = 1.0 * used, 1.0 * used, jnp.zeros(n), jnp.eye(n)
        _, squares, mean, covariance = jax.lax.fori_loop(0, _REWEIGHTS, reweight, first)
        root = jnp.linalg.cholesky((squares.max() - 1 / n) * covariance + margin**2 * jnp.eye(n))
        size = self.log_size + jnp.log(jnp.diag(root)).sum()
        return Enclosure(self.point(mean[:, None])[:, 0], matmul(self.matrix, root), size)

    # The last two methods are for a stack of enclosures, along a first axis.

    def around_all(self) -> "Enclosure":
        """One enclosure around the whole stack."""
        if len(self.centre) == 1:
            return jax.tree.map(lambda x: x[0], self)
        present = self.log_size > -np.inf
        lo, hi = (
            jnp.where(present[:, None], way * self.centre, -np.inf).max(axis=0) for way in (-1, 1)
        )
        centre = jnp.where(present.any(), hi / 2 - lo / 2, 0)
        reach = jnp.linalg.norm(self.centre - centre, axis=1) + jax.vmap(longest_axis)(self.matrix)
        ball = Enclosure.of(Frame(centre), jnp.where(present, reach, 0).max())
        unbounded = (self.log_size == np.inf).any()
        return ball._replace(log_size=jnp.where(unbounded, np.inf, ball.log_size))

    def project(self, lattice: LineLattice) -> Projections:
        matrices = jnp.moveaxis(matmul(lattice.inverse, self.matrix), 0, -1)
        matrices *= self.log_size > -np.inf
        return Projections.of(lattice.coordinates(self.centre.T), matrices)


def longest_axis(matrix: jax.Array) -> jax.Array:
    """Gershgorin's bound on the longest semi-axis of an ellipsoid. It is exact for a ball."""
    top = jnp.abs(matrix).max()
    return top * jnp.sqrt(jnp.abs(matmul(matrix / top, matrix.T / top)).sum(axis=1).max())
