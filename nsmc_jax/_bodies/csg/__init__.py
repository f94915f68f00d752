"""Unions, intersections and differences of bodies."""

from typing import ClassVar

from nsmc_jax._bodies.base import Body, BuiltIn, as_body, shape_of
from nsmc_jax._bodies.csg.operations import Common, Together, Without
from nsmc_jax._bodies.shape import Shape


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


class Union(_SetOperation):
    """The points in any of `bodies`, which may overlap or lie far apart."""

    _kind = Together

    def __init__(self, *bodies: Body) -> None:
        super().__init__({f"bodies[{index}]": body for index, body in enumerate(bodies)})


class Intersection(_SetOperation):
    """The points in all of `bodies`, which may themselves be unbounded."""

    _kind = Common

    def __init__(self, *bodies: Body) -> None:
        super().__init__({f"bodies[{index}]": body for index, body in enumerate(bodies)})


class Difference(_SetOperation):
    """The points in `a` that are not in `b`."""

    _kind = Without

    def __init__(self, a: Body, b: Body) -> None:
        super().__init__({"a": a, "b": b})
