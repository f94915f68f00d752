"""Choosing a lattice's shape and spacing, and the region that its lines need to cover."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.csg.members import Group
from nsmc_jax._bodies.csg.operations import AllOf, AnyOf
from nsmc_jax._bodies.spans import whiten
from nsmc_jax._core.arrays import epsilon, select, stacked
from nsmc_jax._core.kernels import apply
from nsmc_jax._core.linalg import invert, log_abs_det
from nsmc_jax._core.random import subkey
from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.assembly import Assembly, Formula, Operation, fold
from nsmc_jax._methods.parallel_lines.boundary import Boundary, Setting, contact_cell, find_boundary
from nsmc_jax._methods.parallel_lines.enclosures import (
    BEYOND,
    WORTH_SHRINKING,
    Enclosure,
    longest_axis,
)
from nsmc_jax._methods.parallel_lines.lattice import Lattice
from nsmc_jax._methods.parallel_lines.members import FILL, MeshMember
from nsmc_jax._status import NO_VOLUME, Status, bits, flag, has, union

_MOST_TRIALS, _MOST_BLANKS = 48, 8  # in all, and in a row that find nothing of an empty overlap
_MOST_CHANGE = 4  # the factor by which a trial may bring lines closer
_LEAST_FILL = 0.6  # below which the lines are brought closer
_MARGIN = 1  # spacings, around the cells of the points that a region is fitted to
_FLAT_ROUNDINGS = 2  # an overlap is flat if lines must be closer than so many to find it


def run_pilot(key: jax.Array, assembly: Assembly, room: int) -> tuple[Setting, jax.Array]:
    """With the statuses that make sampling pointless."""
    n, members = assembly.dim, assembly.members
    own, faults = zip(*(member.enclose() for member in members), strict=True)
    for i, member in enumerate(members):  # Each may narrow the limits of the next.
        limit = _limits(assembly.formula, own, Enclosure.of(Frame(jnp.zeros(n)), np.inf))[i]
        own = (*own[:i], member.tighten(own[i], limit, len(members) == 1), *own[i + 1 :])
    whole = _whole(assembly.formula, own)
    # A centre is needed only where nothing else tells where a member is.
    flags = union(faults) & ~jnp.where(whole.log_size == np.inf, 0, bits(Status.BAD_CENTER))
    void = jnp.where(flags & NO_VOLUME, flags & NO_VOLUME, bits(Status.EMPTY))
    flags = flags & ~NO_VOLUME | jnp.where(whole.log_size == -np.inf, void, 0)

    settle = functools.partial(_settle, assembly, own, room)
    if assembly.may_zoom or any(isinstance(member, MeshMember) for member in members):
        return _by_trials(key, assembly, room, settle, whole, flags)
    return settle(whole), flags


def _settle(
    assembly: Assembly, own: tuple[Enclosure, ...], room: int, region: Enclosure
) -> Setting:
    """A region that is all space is cut off at the size that it has to guess by."""
    n, members, pairs = assembly.dim, assembly.members, functools.partial(zip, strict=True)
    if not assembly.is_one_level:
        cut = region._replace(log_size=jnp.minimum(region.log_size, log_abs_det(region.matrix)))
        # A hole is cut off farther out, so that it still covers what it should of the others.
        cuts = [cut if sign > 0 else cut.grown(BEYOND**2) for sign in assembly.signs]
        own = tuple(jax.vmap(Enclosure.smaller, (0, None))(*x) for x in pairs(own, cuts))
    rows = jnp.vstack([x.proportions(y) for x, y in pairs(members, own)])
    matrix = rows.T if len(rows) == n else whiten(rows, jnp.full(len(rows), 1 / len(members)))[0]
    frame = Lattice(region.centre, matrix, invert(matrix), jnp.ones(()), jnp.zeros(()))
    spacing = jnp.stack([x.spacing(frame, y, room) for x, y in pairs(members, own)]).max()
    sizes = jnp.stack([x.magnitudes(y) for x, y in pairs(members, own)]).max(axis=0)
    noise = epsilon() * (1 + apply(jnp.abs(frame.inverse), sizes + jnp.abs(assembly.offset)).max())
    return Setting(frame, spacing, own, region, noise)


class _Trial(NamedTuple):
    left: jax.Array  # how many more there may be
    region: Enclosure
    spacing: jax.Array  # for meshes
    blanks: jax.Array  # trials in a row that found no sign of the whole
    flags: jax.Array


def _by_trials(
    key: jax.Array,
    assembly: Assembly,
    room: int,
    settle: Callable[[Enclosure], Setting],
    whole: Enclosure,
    flags: jax.Array,
) -> tuple[Setting, jax.Array]:
    """Try lattices until their crossings fill the room, and the region no longer shrinks."""
    n = assembly.dim

    def setting_of(trial: _Trial) -> tuple[Setting, jax.Array]:
        """With whether its lines are as close as the other members allow."""
        setting = settle(trial.region)
        spacing = jnp.maximum(setting.spacing, trial.spacing)
        return setting._replace(spacing=spacing), setting.spacing >= trial.spacing

    def run(trial: _Trial) -> _Trial:
        setting, closest = setting_of(trial)
        found = find_boundary(subkey(key, trial.left), assembly, setting, room)
        change = jnp.maximum((found.fill / FILL) ** (1 / (n - 1)), 1 / _MOST_CHANGE)
        closer = (
            (found.fill < _LEAST_FILL)
            & ~closest
            & (setting.spacing > _FLAT_ROUNDINGS * setting.noise)
        )
        left = jnp.where(closer, trial.left - 1, 0)
        following = trial._replace(left=left, spacing=found.lattice.spacing * change)
        return _zoomed(trial, following, setting, found, closer) if assembly.may_zoom else following

    # At the first spacing a unit ball's crossings would fill the room of a mesh.
    spacing = jnp.asarray((6 * np.pi / room) ** 0.5)
    first = _Trial(jnp.where(flags == 0, _MOST_TRIALS, 0), whole, spacing, jnp.int32(0), flags)
    last = jax.lax.while_loop(lambda trial: trial.left > 0, run, first)
    return setting_of(last)[0], last.flags


def _zoomed(
    trial: _Trial, following: _Trial, setting: Setting, found: Boundary, closer: jax.Array
) -> _Trial:
    """With a region around the boundary, and around where more of it may be.

    That is at contacts, and at members that are small enough to lie between the lines.
    """
    assert found.contacts is not None
    region, lattice = trial.region, found.lattice
    every = jax.tree.map(lambda *x: jnp.concatenate(x), *setting.enclosures)
    sizes = jax.vmap(lambda matrix: longest_axis(apply(lattice.inverse, matrix)))(every.matrix)
    unseen = jnp.where((sizes < _MARGIN) & (every.log_size > -np.inf), every.centre.T, np.nan)
    crossings = jnp.where(found.crossings.jump != 0, found.crossings.points, np.nan)
    points = jnp.hstack([lattice.point(jnp.hstack([crossings, found.contacts])), unseen])
    on_boundary = jnp.pad(found.crossings.jump != 0, (0, points.shape[1] - len(found.after)))
    outside = region.excludes(points)
    used = on_boundary | (jnp.isfinite(points[0]) & ~outside)
    margin = (_MARGIN + contact_cell(on_boundary.sum())) * longest_axis(
        apply(invert(region.matrix), lattice.matrix)
    )
    fitted = region.around(region.coordinates(points), used, margin)

    blank, beyond = ~used.any() & ~closer, (on_boundary & outside).any()
    shrinks = fitted.log_size < region.log_size - WORTH_SHRINKING
    moves = (shrinks | beyond) & (region.log_size < np.inf)
    blurred = lattice.spacing < _FLAT_ROUNDINGS * setting.noise
    flags = flag(trial.blanks + blank == _MOST_BLANKS, Status.EMPTY) | flag(blurred, Status.FLAT)
    return following._replace(
        left=jnp.where((moves | closer | blank) & (flags == 0), trial.left - 1, 0),
        region=select(moves, fitted, region),
        blanks=(trial.blanks + 1) * blank,
        flags=flags,
    )


def strays(assembly: Assembly, setting: Setting, found: Boundary) -> jax.Array:
    """Which crossings show that part of the body may lie where no line goes."""
    marked = has(found.crossings.flags, Status.UNBOUNDED)
    if not assembly.may_zoom:
        return marked
    return marked | setting.region.excludes(found.lattice.point(found.crossings.points))


def _whole(formula: Formula, own: tuple[Enclosure, ...]) -> Enclosure:
    def join(kind: type[Group], found: list[Enclosure]) -> Enclosure:
        if kind is AnyOf:
            return stacked(found).around_all()
        return functools.reduce(Enclosure.smaller, found) if kind is AllOf else found[0]

    return fold(formula, lambda i: own[i].around_all(), join)


def _limits(formula: Formula, own: tuple[Enclosure, ...], limit: Enclosure) -> list[Enclosure]:
    """For each member in order, an enclosure beyond which it changes nothing."""
    if not isinstance(formula, Operation):
        return [limit]
    if formula.kind is not AnyOf:
        limit = limit.smaller(_whole(formula, own))
    return [x for operand in formula.operands for x in _limits(operand, own, limit)]
