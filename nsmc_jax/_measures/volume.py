"""Volume: that of the unit ball, times the mean n-th power of the extent."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Part
from nsmc_jax._core.arrays import log_ball_volume, power_of_two, split_log
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import clip
from nsmc_jax._measures.base import PILOT_LINES, Line, Mass, Measure, PartPilot, PilotOptions
from nsmc_jax._measures.pilot import CHECK_LINES, pilot_by_chords
from nsmc_jax._measures.powers import powers

# The lines of a polytope's pilot, times the dimension. In high dimension the choice of method is
# clear from a few, and a full pilot would cost as much as the run.
_PILOT_NUMBERS = 2**14


class Volume(Measure):
    if_unbounded = jnp.inf

    def bind(self, part: Part, frame: Frame, derivative: bool = False) -> Callable[[Line], Mass]:
        view = part.shape.volume_view(frame)
        log_unit, unit = unit_ball(part, frame, derivative)

        def along(line: Line) -> Mass:
            """vₙ Rⁿ, averaged over the line's two rays."""
            segments = clip(view(line.direction, line.window), line.window)
            scale, power, rounding_scale, flags = powers(segments, part.shape.dim)
            return Mass.positive(scale + log_unit, power * unit, rounding_scale, flags)

        return along

    def run_pilot(
        self, key: jax.Array, part: Part, given: Frame | None, asked: PilotOptions
    ) -> PartPilot:
        few = power_of_two(_PILOT_NUMBERS / part.shape.dim, CHECK_LINES, PILOT_LINES)
        lines = few if part.shape.traits.is_polytope else PILOT_LINES
        return pilot_by_chords(key, part, given, asked, lines)[0]


def unit_ball(part: Part, frame: Frame, derivative: bool) -> tuple[jax.Array, jax.Array | int]:
    """The log volume of the frame's unit ball, and a factor of 1 that carries its derivative."""
    log_unit, unit = split_log(log_ball_volume(part.shape.dim) + part.log_det(frame))
    # Only a chart has a derivative; a frame has none.
    return log_unit, unit if derivative and part.chart is not None else 1
