"""The way from the standard normal to a surrogate, as the pilot found it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from nsmc_jax._core.arrays import Array, Node
from nsmc_jax._methods.annealed.surrogates.base import Tempering
from nsmc_jax._methods.annealed.walks.hamiltonian import Leapfrog
from nsmc_jax._methods.annealed.walks.transport import Transport


class Knot(NamedTuple):
    length: jax.Array  # the sum of the deviations that the stages so far give the log weights
    tempering: Tempering
    transport: Transport | None
    leapfrog: Leapfrog  # for the way up to this knot


class Path(Node):
    """Knots 0 to `last`. Each is one row of a table, which a loop updates with one kernel."""

    static = ("unravel",)
    unravel: Callable[[jax.Array], Knot]

    def __init__(self, first: Knot, room: int) -> None:
        row, self.unravel = ravel_pytree(first)
        self.rows, self.last = jnp.broadcast_to(row, (room, len(row))), jnp.int32(0)

    @property
    def end(self) -> Knot:
        return self.unravel(self.rows[self.last])

    def ending_in(self, knot: Knot, index: jax.Array) -> "Path":
        """With `knot` as its last, at `index`."""
        rows = jax.lax.dynamic_update_index_in_dim(self.rows, ravel_pytree(knot)[0], index, 0)
        return self.replace(rows=rows, last=index)

    def at(self, progress: Array) -> Knot:
        """Between knots, at a share of the length."""
        lengths = jax.vmap(self.unravel)(self.rows).length
        length = jnp.minimum(progress, 1) * self.end.length
        index = jnp.argmax(lengths[1:] >= length) + 1
        before, after = self.rows[index - 1], self.rows[index]
        since, until = self.unravel(before).length, self.unravel(after).length
        between = after + (until - length) / (until - since) * (before - after)
        return self.unravel(between)._replace(leapfrog=self.unravel(after).leapfrog)
