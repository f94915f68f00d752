"""Any measure on a large union, by sampling its members as Karp and Luby do.

Each line draws a member. It is measured on that member's piece of the union, in that member's
frame, and divided by the probability of the draw. The measure itself sees only ordinary parts.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.csg.kinds import take
from nsmc_jax._bodies.csg.neighbours import MemberBounds, place_members
from nsmc_jax._bodies.csg.sampled import Placement, SampledUnion
from nsmc_jax._bodies.csg.stack import Stack
from nsmc_jax._bodies.oracles import Oracle
from nsmc_jax._bodies.shape import FittedFrame, Part, View
from nsmc_jax._core.arrays import PyTree, log_ball_volume, map_nodes, power_of_two, real, select
from nsmc_jax._core.batching import checkpointed, map_lines
from nsmc_jax._core.random import draw_directions, subkey
from nsmc_jax._frame import Frame
from nsmc_jax._geometry.segments import WHOLE_LINE, span
from nsmc_jax._measures.base import Line, Mass, Measure, PartPilot, PilotOptions
from nsmc_jax._status import NO_VOLUME, UNBOUNDED, Status, has, has_no_volume, union

_STEPS = 2**23  # the values that a uniform number takes in float32
# Members are drawn from a mixture: in proportion to the mass of their piece, to their size, and
# uniformly. The last two serve pieces that the pilot missed, and derivatives in small members.
_BY_MASS, _BY_SIZE, _UNIFORM = 0.5, 0.25, 0.25
_LEAST_SHARE = 2**-8  # a line is halved no further; if it is still too full, it keeps its status
_DIAGNOSED = 64  # members that are drawn for the diagnostics
_PILOT_LINES, _PILOT_LINES_EACH = 2**13, (8, 64)  # in all, within these limits for each member


class MemberSampler(NamedTuple):
    """What a sampled union has in place of a frame."""

    places: Placement
    others: Stack
    edges: jax.Array  # member i is drawn by the numbers from edges[i] up to edges[i + 1]

    def draw(self, uniform: jax.Array | float) -> tuple[jax.Array, jax.Array, jax.Array]:
        """A member, its probability, and a uniform number that is independent of both."""
        index = jnp.searchsorted(self.edges[1:-1], uniform, side="right")
        probability = self.edges[index + 1] - self.edges[index]
        return index, probability, (uniform - self.edges[index]) / probability

    def piece(self, part: Part, index: jax.Array) -> tuple[Part, Frame]:
        """A member's piece as an ordinary part, and its frame."""
        assert isinstance(part.shape, SampledUnion)
        place = take(self.places, index)
        piece = part.shape.piece(index, place, self.others, jnp.asarray(self.places.rank))
        return piece.mapped(part.chart), place.frame

    def assign(self, part: Part, line: Line) -> tuple[Part, Frame, Line, jax.Array]:
        """Draw a line's piece and frame. Also returns the line to measure, and its probability."""
        index, probability, shift = self.draw(line.shift)
        (piece, frame), line = self.piece(part, index), line._replace(shift=shift)
        # Other balls seldom cut a ball's line into many segments, but other shapes can, as rods do.
        if not self.others.one.traits.is_ball:
            line, share = _narrowed(jax.lax.stop_gradient(piece.shape).view(frame), line)
            probability *= share
        return piece, frame, line, probability


def _narrowed(view: View, line: Line) -> tuple[Line, jax.Array]:
    """Halve a line at random until its segments fit. Also returns that part's probability."""

    def halve(state: PyTree) -> PyTree:
        _, (lo, hi), shift, probability = state
        found = view(line.direction, (lo, hi))
        full, first = has(found.flags, Status.TOO_MANY_CROSSINGS), shift < 0.5
        middle = jnp.stack(span(found, (lo, hi))).mean()
        half = (jnp.where(first, lo, middle), jnp.where(first, middle, hi)), 2 * shift % 1
        return full, *select(full, (*half, probability / 2), state[1:])

    lo, hi, shift, one = jnp.array([*(line.window or WHOLE_LINE), line.shift, 1], real())
    _, window, shift, probability = jax.lax.while_loop(
        lambda state: state[0] & (state[3] > _LEAST_SHARE), halve, (True, (lo, hi), shift, one)
    )
    return Line(line.direction, *checkpointed((window, shift))), checkpointed(probability)


def bind_part(
    measure: Measure, part: Part, frame: Frame | MemberSampler, derivative: bool = False
) -> Callable[[Line], Mass]:
    """`measure.bind`, which also accepts a sampled union."""
    if not isinstance(frame, MemberSampler):
        return measure.bind(part, frame, derivative)
    sampler = jax.tree.map(jnp.asarray, frame)

    def along(line: Line) -> Mass:
        piece, own, line, probability = sampler.assign(part, line)
        mass = measure.bind(piece, own, derivative)(line)
        return mass._replace(scale=mass.scale - jnp.log(probability))

    return along


def run_part_pilot(
    measure: Measure, key: jax.Array, part: Part, given: Frame | None, asked: PilotOptions
) -> PartPilot:
    """`measure.run_pilot`, which in a sampled union gives each member a frame and probability."""
    sampled = part.shape
    if not isinstance(sampled, SampledUnion):
        return measure.run_pilot(key, part, given, asked)

    def member_pilot(index: jax.Array) -> tuple[PartPilot, MemberBounds]:
        member, mine = sampled.member(index), subkey(key, index)
        options = asked._replace(diagnose=False)
        found = measure.run_pilot(mine, member.mapped(part.chart), None, options)
        return found, MemberBounds.of(subkey(mine, -2), member, found.frame, sampled.whole)

    found, extents = jax.lax.map(member_pilot, jnp.arange(sampled.count))
    flags = found.flags | UNBOUNDED * found.unbounded
    has_volume = ~has_no_volume(flags)
    others, present = sampled.stack.prepared()
    others = others.replace(members=others.each(functools.partial(map_nodes, Oracle, _bounded)))
    # One term of a member may have no volume while the others have some.
    present = has_volume if sampled.whole else present
    places = place_members(found.frame, extents, present, sampled.whole)
    sampler = MemberSampler(places, others, jnp.zeros(0))

    logs = jnp.where(has_volume[:, None], _piece_log_masses(measure, key, part, sampler), -jnp.inf)
    masses = _shares(jax.nn.logsumexp(logs, 1), has_volume)
    sizes = _shares(extents.log_size, has_volume)
    equal = _shares(0.0 * has_volume, has_volume)
    mixture = _BY_MASS * masses + _BY_SIZE * sizes + _UNIFORM * equal
    steps = jnp.cumsum(jnp.floor(mixture * _STEPS).astype(jnp.int32), dtype=jnp.int32)
    edges = jnp.pad(jnp.where(steps == steps[-1], _STEPS, steps), (1, 0)).astype(real())
    sampler = sampler._replace(edges=edges / _STEPS)

    drawn, probability, _ = sampler.draw((jnp.arange(_DIAGNOSED) + 0.5) / _DIAGNOSED)
    finer = found.finer_log_masses
    if finer is not None:
        logs = found.log_masses[:, : finer.shape[1]]
        finer = (finer[drawn] - jnp.log(probability)[:, None]).ravel()
    largest = jnp.argmax(sizes)
    return PartPilot(
        frame=sampler,  # type: ignore[arg-type]
        fitted=FittedFrame(sampled.member(largest).outer(take(found.frame, largest))),
        flags=jnp.where(has_volume.any(), union(flags * has_volume), union(flags) & NO_VOLUME),
        rounding=jnp.where(has_volume, sizes * found.rounding, 0).sum(),
        log_masses=(logs[drawn] - jnp.log(probability)[:, None]).ravel(),
        finer_log_masses=finer,
    )


def _piece_log_masses(
    measure: Measure, key: jax.Array, part: Part, sampler: MemberSampler
) -> jax.Array:
    """For each member, the log masses of a few lines of its piece."""
    count, n = len(sampler.places.rank), part.shape.dim
    each = power_of_two(_PILOT_LINES / count, *_PILOT_LINES_EACH)

    def log_mass(line: tuple[jax.Array, jax.Array]) -> jax.Array:
        mass = measure.bind(*sampler.piece(part, line[0]))(Line(line[1]))
        return jax.nn.logsumexp(mass.scale + jnp.log(mass.absolute)) - log_ball_volume(n)

    lines = jnp.arange(count * each) // each, draw_directions(subkey(key, 0), n, count * each)
    return map_lines(log_mass, part.shape.width + measure.width, lines).reshape(count, each)


def _shares(logs: jax.Array, has_volume: jax.Array) -> jax.Array:
    """In proportion to exp(logs) among members with volume, or equal if that is not finite."""
    shares = jax.nn.softmax(jnp.where(has_volume, logs, -jnp.inf))
    equal = has_volume / jnp.maximum(has_volume.sum(), 1)
    return jnp.where(jnp.isfinite(shares).all(), shares, equal)


def _bounded(shape: Oracle) -> Oracle:
    """With the radius that each scan would otherwise have to guess again."""
    return shape if shape.bound is not None else shape.replace(bound=shape.guess_radius())
