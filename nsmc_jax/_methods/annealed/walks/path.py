"""The path of distributions from the standard normal to a surrogate, as the pilot recorded it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import Array
from nsmc_jax._methods.annealed.surrogates.base import Tempering
from nsmc_jax._methods.annealed.walks.hamiltonian import Leapfrog
from nsmc_jax._methods.annealed.walks.transport import Transport


class Knot(NamedTuple):
    # The thermodynamic length so far: the sum of the standard deviations that the stages have
    # added to the log weights.
    length: jax.Array
    tempering: Tempering
    transport: Transport | None
    leapfrog: Leapfrog  # for the interval that ends at this knot


class Path(NamedTuple):
    knots: Knot  # stacked along a first axis of fixed capacity
    last: jax.Array  # the index of the last one in use

    @classmethod
    def starting_at(cls, first: Knot, capacity: int) -> "Path":
        knots = jax.tree.map(lambda x: jnp.full((capacity, *jnp.shape(x)), x, float), first)
        return cls(knots, jnp.int32(0))

    @property
    def end(self) -> Knot:
        return self._knot(self.last)

    def ending_in(self, knot: Knot, index: jax.Array) -> "Path":
        """This path with `knot` as its last, at `index`."""
        return Path(jax.tree.map(lambda old, new: old.at[index].set(new), self.knots, knot), index)

    def at(self, progress: Array) -> Knot:
        """Interpolate linearly between the knots, at this fraction of the total length."""
        length = jnp.minimum(progress, 1) * self.end.length
        index = jnp.argmax(self.knots.length[1:] >= length) + 1
        before, after = self._knot(index - 1), self._knot(index)
        remaining = (after.length - length) / (after.length - before.length)
        between = jax.tree.map(lambda a, b: b + remaining * (a - b), before, after)
        return between._replace(leapfrog=after.leapfrog)

    def _knot(self, index: jax.Array) -> Knot:
        return jax.tree.map(lambda x: x[index], self.knots)
