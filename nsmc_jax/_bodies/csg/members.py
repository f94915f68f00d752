"""Bodies as members of a set operation, where being empty, flat or unbounded is no fault."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.affine import check_chart
from nsmc_jax._bodies.base import Body
from nsmc_jax._bodies.implicit import Implicit
from nsmc_jax._bodies.polytope import Polytope
from nsmc_jax._core.arrays import matmul
from nsmc_jax._frame import Frame
from nsmc_jax._lines.intervals import intersect, subtract, window
from nsmc_jax._lines.segments import Segments
from nsmc_jax._status import Status, flag, has

VOID = 1 << Status.EMPTY | 1 << Status.FLAT
ENDLESS = 1 << Status.UNBOUNDED


def joined(flags: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.bitwise_or, flags, jnp.int32(0))


def is_void(flags: jax.Array) -> jax.Array:
    return has(flags, Status.EMPTY, Status.FLAT) & ~has(flags, Status.INVALID)


def faults(members: Iterable[Body]) -> jax.Array:
    """The statuses of the members' parameters that no set operation cures."""
    return joined(member._check() for member in members) & ~(VOID | ENDLESS)


def core_of(member: Body) -> Body:
    return member._unwrap()[0]


def on_line(member: Body, origin: jax.Array, direction: jax.Array, lo: Any, hi: Any) -> Segments:
    """`member._within`, with nothing for a void member, whose own answer may be NaN."""
    found = member._within(origin, direction, jnp.asarray(lo), jnp.asarray(hi))
    void = is_void(jax.lax.stop_gradient(member)._check())
    # A NaN loses every comparison, so it would vanish from a result unless it is flagged here.
    broken = (jnp.isnan(found.lo) | jnp.isnan(found.hi)).any()
    found = found._replace(flags=found.flags | flag(broken, Status.INVALID))
    return jax.tree.map(lambda leaf: jnp.where(void, 0, leaf), found)


def in_all(
    members: Sequence[Body], origin: jax.Array, direction: jax.Array, lo: Any, hi: Any
) -> Segments:
    """Where a line is in every member. Formulas go first, to leave less of it to be scanned."""
    first, *rest = sorted(members, key=line_width)
    found = on_line(first, origin, direction, lo, hi)
    for member in rest:
        found = intersect(found, on_line(member, origin, direction, *window(found, lo, hi)))
    return found


def less(
    found: Segments, cuts: Sequence[Body], origin: jax.Array, direction: jax.Array, lo: Any, hi: Any
) -> Segments:
    """What `cuts` leave of `found`."""
    lo, hi = window(found, lo, hi)
    for cut in cuts:
        found = subtract(found, on_line(cut, origin, direction, lo, hi))
    return found


def line_width(member: Body) -> int:
    """`_width` for lines from any origin, which an implicit body has to scan."""
    core = core_of(member)
    return max(core._width, core.dim * core.resolution if isinstance(core, Implicit) else 0)


def as_polytope(member: Body) -> Polytope:
    """A polytope under affine maps, by its inequalities in the outer coordinates."""
    core, chart = member._unwrap()
    assert isinstance(core, Polytope)
    if chart is None:
        return core
    flat = is_void(check_chart(jax.lax.stop_gradient(chart)))
    sound = Frame(chart.origin, jnp.where(flat, jnp.eye(core.dim), chart.dense()))
    A = matmul(core.A, sound.inverse())
    return core.replace(A=A, b=core.b + matmul(A, chart.origin) - jnp.where(flat, jnp.inf, 0))


def stacked(polytopes: Sequence[Polytope]) -> Polytope:
    """The intersection of polytopes."""
    defects = {polytope.defect for polytope in polytopes} - {Status.OK, Status.UNBOUNDED}
    A, b = jnp.vstack([p.A for p in polytopes]), jnp.concatenate([p.b for p in polytopes])
    defect = Status.INVALID if Status.INVALID in defects else min(defects, default=Status.OK)
    return Polytope(A, b).replace(defect=defect)
