"""What a method provides: it chooses lines and their weights, and tunes itself between rounds."""

from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from nsmc_jax._bodies.shape import Part
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, Survey
from nsmc_jax._status import bits


class Layout(NamedTuple):
    """The shape of a block: independent units, and the lines and samples in each."""

    units: int
    lines: int
    samples: int


class Effort(NamedTuple):
    """Samples: in the first round, at most for the default tolerance, and at most for `rtol`."""

    first: int
    modest: int
    most: int
    bargain: int = 1  # how many times `modest` may grow where stages are cheap


class Lap(NamedTuple):
    """For a derivative, a block's units go on to give further lines."""

    number: Any
    state: Any  # from `Method.begin`, and then the last lap's `Rays.onward`


class Tuning(NamedTuple):
    """What a method has settled on for one part."""

    frame: Frame
    trial: Any = np.False_  # a trial round only informs the next tuning
    stages: Any = np.int32(0)  # of the loop that makes a block; the engine may idle it with 0
    state: Any = ()
    futile: Any = np.False_  # whether the method cannot work here at all
    lap: Lap | None = None  # set by the engine, within a block


class Rays(NamedTuple):
    """Unit directions of shape (lines, units, dim), with log weights against uniform lines.

    `window`, if any, is the lowest and highest t that count on each. `report` is what the method
    wants to see in `review`, summed over the blocks.
    """

    directions: jax.Array
    log_weights: Any = 0.0
    window: tuple[Any, Any] | None = None
    report: Any = ()
    onward: Any = ()


class Method:
    """Hashable, for it shapes the compiled programs. Only `layout` and `rays` have no default."""

    effort: ClassVar[Effort]
    fitted: ClassVar[bool] = False  # whether `start` needs the pilot, and has to be compiled
    light: ClassVar[bool] = (
        True  # whether `start` is too little work to repay the compiler's effort
    )

    def layout(self, part: Part, num_samples: int | None) -> Layout:
        """`num_samples` is given if it is small enough to shrink the blocks."""
        raise NotImplementedError

    def start(self, key: jax.Array, part: Part, measure: Measure, survey: Survey) -> Tuning:
        return Tuning(survey.frame)

    def laps(self, tuning: Tuning, layout: Layout) -> Any:
        """How many laps are cheap beside the making of new units."""
        return 1

    def begin(self, key: jax.Array, part: Part, tuning: Tuning, layout: Layout) -> Any:
        """The state of a block before its first lap."""
        return ()

    def rays(
        self, key: jax.Array, part: Part, measure: Measure, tuning: Tuning, layout: Layout
    ) -> Rays:
        """One block. The streams of `key` are the method's, but for stream 1."""
        raise NotImplementedError

    def report_size(self, part: Part) -> int:
        """About how many numbers a block reports."""
        return 0

    def review(self, part: Part, tuning: Tuning, report: Any) -> tuple[Tuning, Any, Any]:
        """After a round: a new tuning, whether to start again with it, and statuses if not.

        On the host the arrays are NumPy's, so this is written over their `namespace`.
        """
        return tuning, np.False_, bits()
