"""Volume: the unit ball's, times the n-th power of the extent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.implicit import rescanned
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Chords, Part, chart_faults
from nsmc_jax._bodies.traits import is_closed_form, rough_view
from nsmc_jax._core.arrays import epsilon, log_ball_volume, power_of_two
from nsmc_jax._core.cpu import map_lines
from nsmc_jax._core.random import subkey
from nsmc_jax._frame import Frame, determinant_error
from nsmc_jax._lines.intervals import clip
from nsmc_jax._lines.segments import Segments
from nsmc_jax._measures.base import PILOT_LINES, Line, Mass, Measure, Request, Survey
from nsmc_jax._measures.drawn import bind_members, survey_members
from nsmc_jax._status import Status, flag

FINER = 8  # a pilot repeats its scans this many times finer, on half of its lines
_RIM = 128
ALWAYS_EASY = 6  # dimensions up to which no body is worth annealing


class Volume(Measure):
    if_unbounded = jnp.inf

    @bind_members
    def bind(self, part: Part, frame: Frame, derivative: bool = False) -> Callable[[Line], Mass]:
        view = rough_view(part.shape, frame)
        log_unit, unit = unit_ball(part, frame, derivative)

        def along(line: Line) -> Mass:
            found = clip(view(line.direction, line.window, line.uniform), line.window)
            scale, power, fragile, flags = powers(found, part.shape.dim)
            return Mass.positive(scale + log_unit, power * unit, fragile, flags)

        return along

    def light(self, part: Part) -> bool:
        return is_closed_form(part.shape)

    @survey_members
    def survey(self, key: jax.Array, part: Part, given: Frame | None, asked: Request) -> Survey:
        # For a large polytope the choice of method is clear, and a full pilot rivals the run.
        few = power_of_two(2**14 / part.shape.dim, PILOT_LINES // 4, PILOT_LINES)
        lines = few if isinstance(part.shape, Facets) else PILOT_LINES
        return self._survey(key, part, given, asked, lines)[0]

    def _survey(
        self,
        key: jax.Array,
        part: Part,
        given: Frame | None,
        asked: Request,
        lines: int = PILOT_LINES,
    ) -> tuple[Survey, Chords]:
        shape, flags = part.shape, part.faults()
        hint = None if given is None else part.inner(given)
        keep = hint is not None and not asked.refit
        frame = (found := shape.locate(key, hint, keep)).frame
        if hint is not None and keep:
            frame, flags = hint, flags | flag(chart_faults(hint) != 0, Status.INVALID)

        finer = finer_scans(shape) if shape.geometry == "general" else None
        count = lines if asked.pilot or finer else PILOT_LINES // 4
        chords = Chords.of(
            subkey(key, 0), shape, frame, power_of_two(2**20 / shape.dim, 128, count)
        )
        revealed, rounding = shape.audit(found, chords)
        rounding += epsilon() + (0 if part.chart is None else determinant_error(part.chart))

        def log_masses(segments: Segments) -> jax.Array:
            scale, power, _, _ = jax.vmap(powers, (0, None))(segments, shape.dim)
            return scale + jnp.log(power) + part.log_det(frame)

        logs = log_masses(chords.segments) if asked.pilot or finer else jnp.zeros(1)
        if finer:
            half = chords.directions[: len(logs) // 2]
            finer = log_masses(map_lines(finer.view(frame), FINER * shape.width, half))
        flags = jnp.where(flags, flags, found.flags | revealed)
        far = chords.segments.hi[:_RIM].max(axis=1, keepdims=True)
        rim = jnp.where((far > 0) & (far < jnp.inf), far, jnp.nan) * chords.directions[:_RIM]
        return Survey(
            frame, found, flags, rounding, logs, finer, rim if asked.pilot else None
        ), chords


def finer_scans(tree: Any) -> Any:
    """`tree` with finer scans, or None if it has none."""
    finer = rescanned(tree, FINER)
    return None if len({jax.tree.structure(x) for x in (tree, finer)}) == 1 else finer


def unit_ball(part: Part, frame: Frame, derivative: bool) -> tuple[jax.Array, Any]:
    """The log volume of the frame's unit ball, and a factor of 1 that carries its derivative."""
    log_unit = log_ball_volume(part.shape.dim) + part.log_det(frame)
    fixed = jax.lax.stop_gradient(log_unit)
    return fixed, jnp.exp(log_unit - fixed) if derivative else 1


def powers(found: Segments, n: int) -> tuple[jax.Array, ...]:
    """A log scale; on it, Rⁿ averaged over a line's two rays, and the same uncancelled; flags."""
    lo, hi, top, flags = rescale(*found)
    # Signed powers serve both rays, and any number of segments, at once.
    lo, hi = (end * jnp.abs(end) ** (n - 1) / 2 for end in (lo, hi))
    return n * top, jnp.sum(hi - lo), jnp.sum(jnp.abs(hi) + jnp.abs(lo)), flags


def rescale(lo: jax.Array, hi: jax.Array, flags: Any) -> tuple[jax.Array, ...]:
    """Finite ends in units of the farthest, the log of that unit, and the statuses."""
    endless = jnp.isinf(lo) | jnp.isinf(hi)
    lo, hi = jnp.where(endless, 0, lo), jnp.where(endless, 0, hi)
    top = jax.lax.stop_gradient(jnp.maximum(-lo, hi).max())
    unit = jnp.where(top == 0, 1, top)
    return lo / unit, hi / unit, jnp.log(top), flags | flag(endless.any(), Status.UNBOUNDED)
