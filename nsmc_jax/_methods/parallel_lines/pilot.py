"""The pilot run, which chooses a lattice's shape and spacing, and the region that it covers."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nsmc_jax._bodies.csg.members import Composite
from nsmc_jax._bodies.csg.operations import AllOf, AnyOf
from nsmc_jax._bodies.generated import whiten
from nsmc_jax._core.arrays import epsilon, matmul, select, stacked
from nsmc_jax._core.random import subkey
from nsmc_jax._frame import Frame
from nsmc_jax._methods.parallel_lines.assembly import Assembly, Compound, Formula, fold
from nsmc_jax._methods.parallel_lines.boundary import (
    Boundary,
    LatticeSpec,
    contact_cell,
    find_boundary,
)
from nsmc_jax._methods.parallel_lines.enclosures import BEYOND, LEAST_GAIN, Enclosure, longest_axis
from nsmc_jax._methods.parallel_lines.lattice import LineLattice
from nsmc_jax._methods.parallel_lines.members.mesh import MeshMember
from nsmc_jax._status import NO_VOLUME, Status, bits, flag, has, union

_MOST_TRIALS = 48
_MOST_BLANKS = 8  # an intersection is empty if this many trials in a row find no sign of it
_MOST_CHANGE = 4  # the largest factor by which one trial reduces the spacing
_LEAST_LOAD = 0.6  # the load factor below which the spacing is reduced
_MARGIN = 1  # in spacings: how far a region reaches beyond the cells that it is fitted to
_FLAT_ROUNDINGS = 2  # an intersection is flat if it needs a spacing below this many rounding errors


def fit_lattice(key: jax.Array, assembly: Assembly, capacity: int) -> tuple[LatticeSpec, jax.Array]:
    """Also returns the statuses that make sampling pointless."""
    n, members = assembly.dim, assembly.members
    own, statuses = zip(*(member.enclose() for member in members), strict=True)
    for i, member in enumerate(members):  # Each may narrow the limits of the next.
        limit = _limits(assembly.formula, own, Enclosure.of(Frame(jnp.zeros(n)), np.inf))[i]
        own = (*own[:i], member.tighten(own[i], limit, len(members) == 1), *own[i + 1 :])
    whole = _whole(assembly.formula, own)
    # A centre is needed only where nothing else tells where a member is.
    flags = union(statuses) & ~jnp.where(whole.log_size == np.inf, 0, bits(Status.BAD_CENTER))
    no_volume = jnp.where(flags & NO_VOLUME, flags & NO_VOLUME, bits(Status.EMPTY))
    flags = flags & ~NO_VOLUME | jnp.where(whole.log_size == -np.inf, no_volume, 0)

    spec_for = functools.partial(_spec_for, assembly, own, capacity)
    if assembly.may_zoom or any(isinstance(member, MeshMember) for member in members):
        return _by_trials(key, assembly, capacity, spec_for, whole, flags)
    return spec_for(whole), flags


def _spec_for(
    assembly: Assembly, own: tuple[Enclosure, ...], capacity: int, region: Enclosure
) -> LatticeSpec:
    """The lattice for a region. An unbounded one is cut off at the size of its `matrix`."""
    n, members, pairs = assembly.dim, assembly.members, functools.partial(zip, strict=True)
    if not assembly.is_one_level:
        log_det = jnp.linalg.slogdet(region.matrix)[1]
        cut = region._replace(log_size=jnp.minimum(region.log_size, log_det))
        # A hole is cut off farther out, so that it still covers what it should of the others.
        cuts = [cut if sign > 0 else cut.grown(BEYOND**2) for sign in assembly.signs]
        own = tuple(jax.vmap(Enclosure.smaller, (0, None))(*x) for x in pairs(own, cuts))
    rows = jnp.vstack([x.proportions(y) for x, y in pairs(members, own)])
    matrix = rows.T if len(rows) == n else whiten(rows, jnp.full(len(rows), 1 / len(members)))[0]
    frame = LineLattice(region.centre, matrix, jnp.linalg.inv(matrix), jnp.ones(()), jnp.zeros(()))
    spacing = jnp.stack([x.spacing(frame, y, capacity) for x, y in pairs(members, own)]).max()
    sizes = jnp.stack([x.magnitudes(y) for x, y in pairs(members, own)]).max(axis=0)
    size = matmul(jnp.abs(frame.inverse), sizes + jnp.abs(assembly.offset)).max()
    return LatticeSpec(frame, spacing, own, region, epsilon() * (1 + size))


class _Trial(NamedTuple):
    left: jax.Array  # how many more trials are allowed
    region: Enclosure
    spacing: jax.Array  # what meshes need; the other members state their own
    blanks: jax.Array  # trials in a row that saw no sign of the whole
    flags: jax.Array


def _by_trials(
    key: jax.Array,
    assembly: Assembly,
    capacity: int,
    spec_for: Callable[[Enclosure], LatticeSpec],
    whole: Enclosure,
    flags: jax.Array,
) -> tuple[LatticeSpec, jax.Array]:
    """Try lattices until the load factor is high enough, and the region no longer shrinks."""

    def spec_of(trial: _Trial) -> tuple[LatticeSpec, jax.Array]:
        """Also says whether the spacing is already the least that the other members allow."""
        spec = spec_for(trial.region)
        spacing = jnp.maximum(spec.spacing, trial.spacing)
        return spec._replace(spacing=spacing), spec.spacing >= trial.spacing

    def run(trial: _Trial) -> _Trial:
        spec, closest = spec_of(trial)
        boundary = find_boundary(subkey(key, trial.left), assembly, spec, capacity)
        change = jnp.maximum(boundary.spacing_factor, 1 / _MOST_CHANGE)
        closer = (boundary.load_factor < _LEAST_LOAD) & ~closest
        closer &= spec.spacing > _FLAT_ROUNDINGS * spec.rounding
        left = jnp.where(closer, trial.left - 1, 0)
        following = trial._replace(left=left, spacing=boundary.lattice.spacing * change)
        if not assembly.may_zoom:
            return following
        return _refit_region(trial, following, spec, boundary, closer)

    # At the first spacing, a mesh of the unit ball would have a load factor of 1.
    spacing = jnp.asarray((6 * np.pi / capacity) ** 0.5)
    first = _Trial(jnp.where(flags == 0, _MOST_TRIALS, 0), whole, spacing, jnp.int32(0), flags)
    last = jax.lax.while_loop(lambda trial: trial.left > 0, run, first)
    return spec_of(last)[0], last.flags


def _refit_region(
    trial: _Trial, following: _Trial, spec: LatticeSpec, boundary: Boundary, closer: jax.Array
) -> _Trial:
    """The next trial, with its region fitted to the boundary and to where more of it may be.

    That is where members come near each other, and at members small enough to lie between the
    lines.
    """
    assert boundary.contacts is not None
    region, lattice = trial.region, boundary.lattice
    every = jax.tree.map(lambda *x: jnp.concatenate(x), *spec.enclosures)
    sizes = jax.vmap(lambda matrix: longest_axis(matmul(lattice.inverse, matrix)))(every.matrix)
    unseen = jnp.where((sizes < _MARGIN) & (every.log_size > -np.inf), every.centre.T, np.nan)
    seen = boundary.crossings.jump != 0
    crossings = jnp.where(seen, boundary.crossings.points, np.nan)
    points = jnp.hstack([lattice.point(jnp.hstack([crossings, boundary.contacts])), unseen])
    on_boundary = jnp.pad(seen, (0, points.shape[1] - len(seen)))
    outside = region.excludes(points)
    used = on_boundary | (jnp.isfinite(points[0]) & ~outside)
    spacing = longest_axis(matmul(jnp.linalg.inv(region.matrix), lattice.matrix))
    margin = (_MARGIN + contact_cell(on_boundary.sum())) * spacing  # in the region's frame
    fitted = region.around(region.coordinates(points), used, margin)

    blank, beyond = ~used.any() & ~closer, (on_boundary & outside).any()
    shrinks = fitted.log_size < region.log_size - LEAST_GAIN
    moves = (shrinks | beyond) & (region.log_size < np.inf)
    flat = lattice.spacing < _FLAT_ROUNDINGS * spec.rounding
    flags = flag(trial.blanks + blank == _MOST_BLANKS, Status.EMPTY) | flag(flat, Status.FLAT)
    return following._replace(
        left=jnp.where((moves | closer | blank) & (flags == 0), trial.left - 1, 0),
        region=select(moves, fitted, region),
        blanks=(trial.blanks + 1) * blank,
        flags=flags,
    )


def uncovered(assembly: Assembly, spec: LatticeSpec, boundary: Boundary) -> jax.Array:
    """Which crossings show that part of the body may lie where no line goes."""
    marked = has(boundary.crossings.flags, Status.UNBOUNDED)
    if not assembly.may_zoom:
        return marked
    return marked | spec.region.excludes(boundary.lattice.point(boundary.crossings.points))


def _whole(formula: Formula, own: tuple[Enclosure, ...]) -> Enclosure:
    """An enclosure of the whole formula, from those of its members."""

    def join(kind: type[Composite], parts: list[Enclosure]) -> Enclosure:
        if kind is AnyOf:
            return stacked(parts).around_all()
        return functools.reduce(Enclosure.smaller, parts) if kind is AllOf else parts[0]

    return fold(formula, lambda i: own[i].around_all(), join)


def _limits(formula: Formula, own: tuple[Enclosure, ...], limit: Enclosure) -> list[Enclosure]:
    """For each member in order, an enclosure beyond which it changes nothing."""
    if not isinstance(formula, Compound):
        return [limit]
    if formula.kind is not AnyOf:
        limit = limit.smaller(_whole(formula, own))
    return [x for operand in formula.operands for x in _limits(operand, own, limit)]
