"""A run's options as one method.

On the host the option in use is a number, and only its code is traced. Under `jit` it is a tracer.
Then every option's lines are padded to one shape, so that all that follows is compiled only once.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._core.arrays import namespace, select
from nsmc_jax._core.random import subkey
from nsmc_jax._engine.problem import Config, Problem
from nsmc_jax._frame import Frame, is_dense, written_out
from nsmc_jax._lines.segments import WHOLE_LINE
from nsmc_jax._measures.base import Line
from nsmc_jax._methods.base import Lap, Layout, Tuning


def of_option(option: Any, count: int, value: Callable[[int], Any]) -> Any:
    """`value(option)`, for an `option` below `count` that may be traced."""
    if count == 1 or not isinstance(option, jax.Array):
        return value(0 if count == 1 else int(option))
    return functools.reduce(
        lambda a, i: select(option == i, value(i), a), range(1, count), value(0)
    )


def laps_of(config: Config, problem: Problem, option: int, tunings: Sequence[Tuning]) -> Any:
    """A trial's derivative is not used, and one in few parameters needs few lines."""
    xp, layout = namespace(tunings), config.layout(problem, option)
    cheap = [config.options[option].method.laps(x, layout) * ~x.trial for x in tunings]
    return xp.maximum(xp.minimum(xp.array(cheap).max(), config.parameters(problem)), 1)


class Options(NamedTuple):
    config: Config
    problem: Problem
    option: Any
    tunings: Sequence[Sequence[Tuning]]

    @property
    def _layouts(self) -> list[Layout]:
        return [self.config.layout(self.problem, i) for i in range(len(self.tunings))]

    def _pick(self, value: Callable[[int], Any]) -> Any:
        return of_option(self.option, len(self.tunings), value)

    def units(self) -> Any:
        return self._pick(lambda i: np.int32(self._layouts[i].units))

    def laps(self) -> Any:
        laps = self._pick(lambda i: laps_of(self.config, self.problem, i, self.tunings[i]))
        return jnp.asarray(laps, np.int32)

    def begin(self, key: jax.Array) -> tuple[Any, ...]:
        """The state before the first lap, for each option and part."""
        return tuple(
            tuple(
                option.method.begin(subkey(key, number), *pair, layout)
                for number, pair in enumerate(zip(self.problem.parts, tunings, strict=True))
            )
            for option, tunings, layout in zip(
                self.config.options, self.tunings, self._layouts, strict=True
            )
        )

    def uniform(self, count: int) -> Any:
        """`Line.uniform` for this many lines."""
        plain = np.array([not option.method.fitted for option in self.config.options])
        return jnp.full(count, self._pick(plain.__getitem__)) if plain.any() else None

    def frames(self) -> list[Frame]:
        """One for each part."""
        frames = [[tuning.frame for tuning in tunings] for tunings in self.tunings]
        if len({str(jax.tree.map(jnp.shape, row)) for row in frames}) > 1:
            dense = any(is_dense(frame) for row in frames for frame in row)
            frames = [[written_out(frame, dense) for frame in row] for row in frames]
        return self._pick(frames.__getitem__)

    def lines(self, key: jax.Array, units: Any, lap: Lap | None) -> tuple[Any, ...]:
        """Each part's lines and their log weights, and which belong to the first `units`.

        Then, for each option, the reports and the state for a next lap.
        """
        if len(self.tunings) == 1:
            *found, report, onward = self._lines(0, key, units, lap)
            return *found, (report,), (onward,)
        size = max(layout.units * layout.lines for layout in self._layouts)
        each = [jax.jit(functools.partial(self._lines, i)) for i in range(len(self.tunings))]
        shapes = [lines.eval_shape(key, units, lap)[-2:] for lines in each]

        def padded(i: int) -> Any:
            lines, log_weights, used, *own = each[i](key, units, lap)
            lines = [line._replace(window=line.window or WHOLE_LINE, shift=None) for line in lines]
            lines = jax.tree.map(lambda x: jnp.resize(x, (size, *jnp.shape(x)[1:])), lines)
            spare = (0, size - len(used))
            rest = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
            rest[i] = own
            weights, used = jnp.pad(log_weights, ((0, 0), spare)), jnp.pad(used, spare)
            return lines, weights, used, *zip(*rest, strict=True)

        return jax.lax.switch(self.option, [functools.partial(padded, i) for i in range(len(each))])

    def _lines(self, i: int, key: jax.Array, units: Any, lap: Lap | None) -> Any:
        layout, method = self._layouts[i], self.config.options[i].method
        grid = layout.lines, layout.units
        lines, log_weights, rest = [], [], []
        for number, (part, tuning) in enumerate(
            zip(self.problem.parts, self.tunings[i], strict=True)
        ):
            # Under `vmap` every branch runs, so the options not in use are given nothing to do.
            tuning = tuning._replace(
                stages=tuning.stages * (self.option == i),
                lap=lap and lap._replace(state=lap.state[i][number]),
            )
            rays = method.rays(subkey(key, number), part, self.problem.measure, tuning, layout)
            flat = jax.tree.map(lambda x: jnp.broadcast_to(x, grid).ravel(), rays[1:3])
            lines.append(Line(rays.directions.reshape(math.prod(grid), -1), flat[1], None))
            log_weights.append(flat[0] - math.log(layout.lines))
            rest.append((rays.report, rays.onward if lap else ()))
        used = jnp.broadcast_to(jnp.arange(layout.units) < units, grid).ravel()
        return lines, jnp.stack(log_weights), used, *zip(*rest, strict=True)

    def by_unit(self, amounts: jax.Array) -> jax.Array:
        """Sums over each unit's lines, which are the last axis."""
        most = max(layout.units for layout in self._layouts)

        def fold(i: int) -> jax.Array:
            units, lines, _ = self._layouts[i]
            sums = amounts[..., : lines * units].reshape(*amounts.shape[:-1], lines, units).sum(-2)
            return jnp.pad(sums, ((0, 0), (0, 0), (0, most - units)))

        return self._pick(fold)
