"""Unions, intersections and differences of bodies."""

from typing import ClassVar

from nsmc_jax._bodies.base import Body, BuiltIn, as_body, shape_of
from nsmc_jax._bodies.csg.grouping import union_of
from nsmc_jax._bodies.csg.kinds import batch_size
from nsmc_jax._bodies.csg.operations import AllOf, Without, parts_of
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Node, as_count

__all__ = ["Difference", "Intersection", "Union", "parts_of"]

_MOST_MEMBERS = 2**15  # the table of neighbours has a bit for each pair


class _SetOperation(BuiltIn):
    _kind: ClassVar[type]

    def __init__(self, members: dict[str, Body]) -> None:
        if not members:
            raise ValueError(f"{type(self).__name__} needs at least one body")
        self.members = tuple(as_body(name, body) for name, body in members.items())
        for name, body in members.items():
            if body.dim != body.ambient_dim:
                raise ValueError(
                    f"`{name}` lies in a subspace, with {body.dim} of {body.ambient_dim} "
                    "dimensions. Combine the bodies in that subspace, then map them with Affine"
                )
            if body.dim != self.dim:
                raise ValueError(f"`{name}` has dimension {body.dim}, but the first has {self.dim}")

    dim = property(lambda self: self.members[0].dim)

    def _shape(self) -> Shape:
        return self._kind(map(shape_of, self.members))


class _Options(Node):
    """Static values as an optional child, which the unions of older pickles do not have."""

    static = ("batched", "max_segments")

    def __init__(self, batched: bool = False, max_segments: int | None = None) -> None:
        self.batched, self.max_segments = batched, max_segments


class Union(_SetOperation):
    """The points in any of `bodies`, which may overlap or lie far apart.

    Bodies of one kind are compiled once, however many they are. With `batched`, each argument is
    many bodies, as `jax.vmap(Ball)(centers, radii)` makes them. `max_segments` is the number of
    separate stretches of a line that one kind may cover; by default it suits their number.
    """

    _options = _Options()

    def __init__(
        self, *bodies: Body, batched: bool = False, max_segments: int | None = None
    ) -> None:
        named = {f"bodies[{index}]": body for index, body in enumerate(bodies)}
        counts = [batch_size(name, as_body(name, x)) if batched else 1 for name, x in named.items()]
        if sum(counts) > _MOST_MEMBERS:
            raise ValueError(f"a Union takes at most {_MOST_MEMBERS} bodies, not {sum(counts)}")
        super().__init__(named)
        if max_segments is not None:
            max_segments = as_count("max_segments", max_segments, 1, 2**12)
        if batched or max_segments:
            self._options = _Options(bool(batched), max_segments)

    def _shape(self) -> Shape:
        return union_of(self.members, self._options.batched, self._options.max_segments)


class Intersection(_SetOperation):
    """The points in all of `bodies`, which may themselves be unbounded."""

    _kind = AllOf

    def __init__(self, *bodies: Body) -> None:
        super().__init__({f"bodies[{index}]": body for index, body in enumerate(bodies)})


class Difference(_SetOperation):
    """The points in `a` that are not in `b`."""

    _kind = Without

    def __init__(self, a: Body, b: Body) -> None:
        super().__init__({"a": a, "b": b})
