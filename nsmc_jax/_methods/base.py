"""What a method provides."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.base import Located
from nsmc_jax._frame import Frame
from nsmc_jax._measures.base import Measure, Part


class Layout(NamedTuple):
    """The shape of a block: independent units, and the lines and samples in each."""

    units: int
    lines: int
    samples: int


class Rays(NamedTuple):
    """Unit directions of shape (lines, units, dim), and their log weights against the sphere.

    `report` is whatever the method wants to see, summed over blocks, in `Method.review`.
    """

    directions: jax.Array
    log_weights: jax.Array
    report: Any = ()


class Survey(NamedTuple):
    """What is known of a part before sampling: frames, and the log mass of uniform directions."""

    frame: Frame
    found: Located
    log_mean: jax.Array
    log_spread: jax.Array


class Tuning(NamedTuple):
    """What a method has settled on for one part. A trial round only informs the next tuning."""

    frame: Frame
    trial: jax.Array
    state: Any = ()


class Method:
    """Chooses directions and their weights."""

    _sides: ClassVar[int]
    # Samples in the first round, at most for the default tolerance, and at most for `rtol`.
    _first: ClassVar[int]
    _default_cap: ClassVar[int]
    _cap: ClassVar[int]

    def _layout(self, part: Part, num_samples: int | None) -> Layout:
        raise NotImplementedError

    def _work(self, tuning: Tuning, layout: Layout) -> float:
        """The cost of a unit, in lines, for a tuning that is not traced."""
        return layout.lines

    def _opening(self, part: Part, tuning: Tuning) -> Any:
        """The samples in the first round of a run to a tolerance."""
        return self._first

    def _start(self, part: Part, measure: Measure, survey: Survey) -> Tuning:
        return Tuning(survey.frame, jnp.bool_(False))

    def _rays(
        self, key: jax.Array, part: Part, measure: Measure, tuning: Tuning, layout: Layout
    ) -> Rays:
        raise NotImplementedError

    def _review(
        self, part: Part, tuning: Tuning, report: Any
    ) -> tuple[Tuning, jax.Array, jax.Array]:
        """After a round: a new tuning, whether to start again with it, and statuses if not."""
        return tuning, jnp.bool_(False), jnp.int32(0)
