"""Volume: that of the unit ball, times the mean n-th power of the extent.

The powers are on a log scale, so that they neither overflow nor vanish. The pilot run, which
integrals and areas share, gives a frame, the shape's statuses, and the masses of a few chords.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.implicit import rescanned
from nsmc_jax._bodies.polytope import Facets
from nsmc_jax._bodies.shape import Chords, FittedFrame, Part, Shape, View, check_chart
from nsmc_jax._core.arrays import epsilon, log_ball_volume, matmul, power_of_two, select, split_log
from nsmc_jax._core.batching import map_lines
from nsmc_jax._core.random import subkey
from nsmc_jax._frame import Frame, determinant_error, written_out
from nsmc_jax._geometry.rounding.ellipsoids import FIXED_LINES
from nsmc_jax._geometry.rounding.planes import has_face_through_origin
from nsmc_jax._geometry.segments import Segments, clip
from nsmc_jax._measures.base import PILOT_LINES, Line, Mass, Measure, PartPilot, PilotOptions
from nsmc_jax._status import Status, flag

# The lines of a polytope's pilot, times the dimension. In high dimension the choice of method is
# clear from a few, and a full pilot would cost as much as the run.
_PILOT_NUMBERS = 2**14

FINER = 8  # a pilot repeats its scans this many times finer, on half of its lines
_MOST_LOST_ENDS = 0.02  # the share of those scans' crossings that an area or a derivative may miss
# The lines that are searched for statuses, where no masses are wanted. They are as many as the
# rounding's, so that the two share a compiled search.
CHECK_LINES = FIXED_LINES
# Too few rays meet a facet from an origin within this share of its distance from the centre.
_GRAZED = 0.01
_BOUNDARY_POINTS = 128  # that a surrogate's start is fitted to, and so the fewest lines in a pilot
_MOST_NUMBERS = 2**20  # in a pilot's directions, which bounds its memory


class Volume(Measure):
    if_unbounded = jnp.inf

    @property
    def description(self) -> str:
        return "a volume"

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


def powers(found: Segments, n: int) -> tuple[jax.Array, ...]:
    """Rⁿ, averaged over a line's two rays.

    Returns a log scale, that mean on the scale, the same with no cancellation between the ends of a
    segment, and the statuses.
    """
    lo, hi, top, flags = rescale(*found)
    # Signed powers serve both rays, and any number of segments, at once.
    lo, hi = (end * jnp.abs(end) ** (n - 1) / 2 for end in (lo, hi))
    return n * top, jnp.sum(hi - lo), jnp.sum(jnp.abs(hi) + jnp.abs(lo)), flags


def rescale(lo: jax.Array, hi: jax.Array, flags: jax.Array | int) -> tuple[jax.Array, ...]:
    """The ends in units of the farthest, the log of that unit, and the statuses.

    An unbounded segment becomes empty, and is flagged.
    """
    unbounded = jnp.isinf(lo) | jnp.isinf(hi)
    lo, hi = jnp.where(unbounded, 0, lo), jnp.where(unbounded, 0, hi)
    top = jax.lax.stop_gradient(jnp.maximum(-lo, hi).max())
    unit = jnp.where(top == 0, 1, top)
    return lo / unit, hi / unit, jnp.log(top), flags | flag(unbounded.any(), Status.UNBOUNDED)


def pilot_by_chords(
    key: jax.Array, part: Part, given: Frame | None, asked: PilotOptions, pilot_lines: int
) -> tuple[PartPilot, Chords]:
    shape, flags = part.shape, part.check_parameters()
    hint = None if given is None else part.inner(given)
    keep = hint is not None and not asked.refit
    if asked.kept is None or hint is not None:
        found = shape.locate(key, hint, keep)
    else:
        found = FittedFrame(shape.frame_from(shape.anchor(), asked.kept))
    frame = found.frame
    if hint is not None and keep:
        frame, flags = hint, flags | flag(check_chart(hint) != 0, Status.INVALID)
        if isinstance(shape, Facets) and (asked.derivative or asked.boundary):
            # Rays would miss a facet whose plane holds their origin, so the fitted frame replaces
            # the caller's.
            own, given_slack = (shape.b - matmul(shape.A, x.origin) for x in (found.frame, hint))
            grazed = (jnp.abs(given_slack) < _GRAZED * own).any()
            frame = select(grazed, found.frame, written_out(hint, dense=True))

    finer = finer_scans(shape) if shape.geometry == "general" else None
    diagnose = asked.diagnose or finer is not None
    count = power_of_two(
        _MOST_NUMBERS / shape.dim, _BOUNDARY_POINTS, pilot_lines if diagnose else CHECK_LINES
    )
    chords = Chords.of(subkey(key, 0), shape, frame, count)
    revealed, rounding = shape.check_chords(found, chords)
    rounding += epsilon() + (0 if part.chart is None else determinant_error(part.chart))
    flags = jnp.where(flags, flags, found.flags | revealed)
    pilot = PartPilot(frame, found, flags, jnp.asarray(rounding), jnp.zeros(1))
    if _may_hide_a_face(shape, keep, asked):
        edge_on = has_face_through_origin(shape.inside, *chords)
        pilot = pilot._replace(caveats=flag(edge_on, Status.EDGE_ON))
    if not diagnose:
        return pilot, chords

    def log_masses(segments: Segments) -> jax.Array:
        scale, power, _, _ = jax.vmap(powers, (0, None))(segments, shape.dim)
        return scale + jnp.log(power) + part.log_det(frame)

    pilot = pilot._replace(log_masses=log_masses(chords.segments))
    if asked.diagnose:
        far = chords.segments.hi[:_BOUNDARY_POINTS].max(axis=1, keepdims=True)
        far = jnp.where((far > 0) & (far < jnp.inf), far, jnp.nan)
        pilot = pilot._replace(boundary_points=far * chords.directions[:_BOUNDARY_POINTS])
    if finer is not None:
        half = chords.directions[: len(chords.directions) // 2]
        on_boundary = (asked.derivative or asked.boundary) and shape.differentiable
        scan = _with_grazing_chords if on_boundary else lambda view: view
        fine = map_lines(scan(finer.view(frame)), FINER * shape.width, half)
        pilot = pilot._replace(finer_log_masses=log_masses(fine))
        if on_boundary:  # A thin wall or gap has little volume, but its full share of these.
            coarse = map_lines(scan(shape.view(frame)), shape.width, half)
            kept = jnp.exp(_log_ends(coarse, shape.dim) - _log_ends(fine, shape.dim))
            lost = flag(kept < 1 - _MOST_LOST_ENDS, Status.UNRESOLVED)
            pilot = pilot._replace(caveats=pilot.caveats | lost)
    return pilot, chords


def _with_grazing_chords(view: View) -> View:
    """The segments that a scan finds under differentiation, when it also searches its minima."""
    return lambda direction: jax.jvp(view, (direction,), (direction,))[0]


def _log_ends(segments: Segments, n: int) -> jax.Array:
    """The log of the sum of |t|ⁿ over all ends, which grows with the boundary that they are on."""
    scale, _, ends, _ = jax.vmap(powers, (0, None))(segments, n)
    return jax.nn.logsumexp(scale, b=ends)


def _may_hide_a_face(shape: Shape, origin_given: bool, asked: PilotOptions) -> bool:
    """Fitted origins are kept off the planes of faces, but not a star's centre or the caller's."""
    if not shape.traits.may_hide_faces or not shape.differentiable or shape.dim == 1:
        return False
    # An extent function has such faces only where it jumps, which no derivative follows anyway.
    matters = asked.boundary or (asked.derivative and not shape.traits.has_extent_function)
    return matters and (origin_given or shape.geometry == "star")


def finer_scans(shape: Shape) -> Shape | None:
    """`shape` with finer scans, or None if it has none."""
    finer = rescanned(shape, FINER)
    return None if len({jax.tree.structure(x) for x in (shape, finer)}) == 1 else finer
