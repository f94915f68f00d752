"""One body seen from its own frame, less what others cut from it."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.base import Body, Located
from nsmc_jax._bodies.csg.members import (
    ENDLESS,
    VOID,
    as_polytope,
    core_of,
    faults,
    joined,
    less,
    line_width,
    stacked,
)
from nsmc_jax._bodies.oracles import LevelSet, Membership
from nsmc_jax._bodies.polytope import Polytope
from nsmc_jax._core.arrays import matmul, select
from nsmc_jax._core.random import Table
from nsmc_jax._frame import Frame
from nsmc_jax._lines.segments import Segments
from nsmc_jax._status import Status, has


class Piece(Body):
    """`base` without its `holes`, and without the `counted` bodies that other pieces cover.

    Once unwrapped it lives in the base's own coordinates, and `chart` leads from those to the
    coordinates of the cuts.
    """

    def __init__(self, base: Body, holes: Sequence[Body], counted: Sequence[Body]) -> None:
        self.base = base
        self.holes = tuple(holes)
        self.counted = tuple(counted)
        self.chart: Frame | None = None

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def geometry(self) -> str:
        return "general"

    @property
    def _cuts(self) -> tuple[Body, ...]:
        return self.holes + self.counted

    def inside(self, x: jax.Array) -> jax.Array:
        outer = x if self.chart is None else self.chart.point(x)
        return self.base.inside(x) & ~jnp.stack([cut.inside(outer) for cut in self._cuts]).any()

    def segments(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return self._cut(self.base.segments(origin, direction), origin, direction)

    def _chord(self, origin: jax.Array, direction: jax.Array) -> Segments:
        return self._cut(self.base._chord(origin, direction), origin, direction)

    def _cut(self, found: Segments, origin: jax.Array, direction: jax.Array) -> Segments:
        if self.chart is not None:
            origin, direction = self.chart.point(origin), self.chart.vector(direction)
        broken = (jnp.isnan(found.lo) | jnp.isnan(found.hi)).any()
        left = less(found, self._cuts, origin, direction, -jnp.inf, jnp.inf)
        return left._replace(hi=jnp.where(broken, jnp.nan, left.hi))

    def anchor(self) -> jax.Array:
        return self.base.anchor()

    def _unwrap(self) -> tuple[Body, Frame | None]:
        core, chart = self.base._unwrap()
        return (self, None) if chart is None else (self.replace(base=core, chart=chart), chart)

    def _check(self) -> jax.Array:
        return self.base._check() & ~(ENDLESS * bool(self._endless_holes())) | faults(self._cuts)

    def _locate(self, key: jax.Array, start: Frame | None) -> Located:
        return self._settle(key, self.base._locate(key, start))

    def _verify(self, key: jax.Array, frame: Frame) -> Located:
        return self._settle(key, self.base._verify(key, frame))

    def _settle(self, key: jax.Array, found: Located) -> Located:
        frame, flags = Frame(found.frame.origin, found.frame.dense()), found.flags
        if holes := self._endless_holes():
            # Where an unbounded hole may take away all that is unbounded, only rays can tell.
            assert isinstance(self.base, Polytope)
            planes = stacked([self.base, *holes])
            distances = jnp.abs(planes.b) / jnp.linalg.norm(planes.A, axis=1)
            size = 2 * jnp.where(jnp.isfinite(distances), distances, 0).max()
            eye = jnp.eye(self.dim)
            box = Polytope(jnp.vstack([eye, -eye]), jnp.full(2 * self.dim, size))
            near = stacked([self.base, box])._locate(key, None)
            open_holes = joined(_only_endless(hole._locate(key, None).flags) for hole in holes)
            undecided = (_only_endless(flags) & open_holes != 0) & (near.flags == 0)
            frame, flags = select(undecided, (near.frame, near.flags), (frame, flags))
            flags |= self.base._check() & ENDLESS * ~undecided
        # A void piece is left out of the sum, but a NaN in its rays would reach the gradient.
        plain = Frame(jnp.zeros(self.dim), jnp.eye(self.dim))
        frame = select(flags & VOID != 0, plain, frame)
        for hole in map(core_of, self.holes):
            if isinstance(hole, LevelSet | Membership):
                flags |= hole._verify(key, Frame(hole.anchor())).flags
        return Located(frame, flags)

    def _endless_holes(self) -> list[Polytope]:
        """The holes that could make an unbounded base bounded, in the base's coordinates."""
        if not isinstance(self.base, Polytope):
            return []
        holes = [as_polytope(hole) for hole in self.holes if isinstance(core_of(hole), Polytope)]
        if (chart := self.chart) is None:
            return holes
        return [
            hole.replace(A=matmul(hole.A, chart.dense()), b=hole.b - matmul(hole.A, chart.origin))
            for hole in holes
        ]

    def _rounding_error(self, frame: Frame) -> jax.Array:
        """The base's, magnified where holes leave a small difference of large volumes."""
        error = self.base._rounding_error(frame)
        if not self.holes:
            return error
        line = self.replace(counted=())._view(frame)
        directions = Table.draw(jax.random.key(0), self.dim, 256).directions()
        near, far = jax.vmap(lambda direction: line(direction).rays(2))(directions)
        near, far = ((end / far.max()) ** self.dim for end in (near, far))
        return error * jnp.nan_to_num(jnp.sum(far + near) / jnp.sum(far - near), nan=1)

    @property
    def _width(self) -> int:
        return self.base._width + sum(map(line_width, self._cuts))

    @property
    def _smooth(self) -> bool:
        return all(body._smooth for body in (self.base, *self._cuts))


def _only_endless(flags: jax.Array) -> jax.Array:
    return jnp.where(has(flags, Status.EMPTY, Status.FLAT), 0, flags & ENDLESS)
