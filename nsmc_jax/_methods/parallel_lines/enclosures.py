"""Ellipsoids that hold the members of a set operation, and so say which lines can meet them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import Array, matmul, select
from nsmc_jax._core.kernels import apply, materialised, reduce_together, total
from nsmc_jax._core.linalg import cholesky, diagonal, identity, invert
from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.lattice import Lattice, Outline

WORTH_SHRINKING = np.log(1.5)  # in log volume; after a smaller gain, another look does not pay
_REWEIGHTS = 8  # bring an ellipsoid to within some 10% of the least
BEYOND = 1.05  # in units of an enclosure; a crossing that lies farther out shows it to be too small


class Enclosure(NamedTuple):
    """centre + matrix · unit ball. With a `log_size` of inf it is all space, and with -inf none."""

    centre: jax.Array
    matrix: jax.Array
    log_size: jax.Array

    @classmethod
    def of(cls, frame: Frame, radius: Array | float = 1.0) -> Self:
        """Of a ball in a frame. Its radius may be 0 or inf."""
        finite = (radius > 0) & (radius < np.inf)
        matrix = jnp.where(finite, radius, 1) * frame.dense()
        size = jnp.where(finite, frame.log_det(), 0) + len(matrix) * jnp.log(radius)
        return cls(frame.origin, matrix, size)

    def point(self, z: Array) -> jax.Array:
        """Of columns."""
        return self.centre[:, None] + apply(self.matrix, jnp.asarray(z))

    def coordinates(self, points: jax.Array) -> jax.Array:
        """The inverse of `point`."""
        return apply(invert(self.matrix), points - self.centre[:, None])

    def excludes(self, points: jax.Array) -> jax.Array:
        """Whether columns lie clearly outside."""
        return total(self.coordinates(points) ** 2) > BEYOND**2

    def grown(self, factor: float) -> "Enclosure":
        size = self.log_size + len(self.centre) * float(np.log(factor))
        return Enclosure(self.centre, self.matrix * factor, size)

    def smaller(self, other: "Enclosure") -> "Enclosure":
        """Either of which holds what the two have in common."""
        return select(other.log_size < self.log_size, other, self)

    def around(self, points: Array, used: jax.Array, margin: Array | float) -> "Enclosure":
        """A tighter one for some columns of points. They and the margin are in this one's frame.

        Titterington's iteration moves weight to the farthest points, towards the least ellipsoid.
        """
        n = len(points)
        lifted = materialised(jnp.vstack([jnp.where(used, points, 0), 1.0 * used]))

        def reweight(_: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            weights = state[0] * state[1]
            moments = matmul(lifted * weights, lifted.T)
            mean = moments[:n, n] / moments[n, n]
            covariance = moments[:n, :n] / moments[n, n] - jnp.outer(mean, mean)
            covariance += margin**2 / n * identity(n)
            offsets = lifted[:n] - mean[:, None] * lifted[n]
            return (
                weights,
                1 / n + total(offsets * apply(invert(covariance), offsets)),
                mean,
                covariance,
            )

        first = lifted[n], lifted[n], jnp.zeros(n), identity(n)
        _, squares, mean, covariance = jax.lax.fori_loop(0, _REWEIGHTS, reweight, first)
        farthest = reduce_together(maxima=(squares, -squares))[0] - 1 / n
        root = cholesky(farthest * covariance + margin**2 * identity(n))[0]
        size = self.log_size + jnp.log(diagonal(root)).sum()
        return Enclosure(self.point(mean[:, None])[:, 0], apply(self.matrix, root), size)

    # These two are for several enclosures, along a first axis.

    def around_all(self) -> "Enclosure":
        if len(self.centre) == 1:
            return jax.tree.map(lambda x: x[0], self)
        present = self.log_size > -np.inf
        lo, hi = (
            jnp.where(present[:, None], way * self.centre, -np.inf).max(axis=0) for way in (-1, 1)
        )
        centre = jnp.where(present.any(), hi / 2 - lo / 2, 0)
        reach = jnp.linalg.norm(self.centre - centre, axis=1) + jax.vmap(longest_axis)(self.matrix)
        found = Enclosure.of(Frame(centre), jnp.where(present, reach, 0).max())
        return found._replace(
            log_size=jnp.where((self.log_size == np.inf).any(), np.inf, found.log_size)
        )

    def outline(self, lattice: Lattice) -> Outline:
        matrices = jnp.moveaxis(self.matrix, 0, -1) * (self.log_size > -np.inf)
        return Outline.of(lattice.coordinates(self.centre.T), apply(lattice.inverse, matrices))


def longest_axis(matrix: jax.Array) -> jax.Array:
    """A bound on it, by Gershgorin's theorem, that is exact for a ball."""
    top = jnp.abs(matrix).max()
    return top * jnp.sqrt(jnp.abs(apply(matrix / top, matrix.T / top)).sum(axis=1).max())
