"""Unions, intersections and differences of bodies."""

import jax
import numpy as np

from nsmc_jax._bodies.base import Body, BuiltIn, as_body, is_batch, shape_of
from nsmc_jax._bodies.csg.grouping import union_of
from nsmc_jax._bodies.csg.kinds import batch_size
from nsmc_jax._bodies.csg.operations import AllOf, Without, parts_of
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Node, as_count

__all__ = ["Difference", "Intersection", "Union", "parts_of"]

_MOST_MEMBERS = 2**15  # the table of neighbours has a bit for each pair
_BATCH_ADVICE = "Only Union(batch, batched=True) takes one, and is then a body like any other"


class _SetOperation(BuiltIn):
    def __init__(self, members: dict[str, Body], batched: bool = False) -> None:
        if not members:
            raise ValueError(f"{type(self).__name__} needs at least one body")
        self.members = tuple(as_body(name, body) for name, body in members.items())
        for name, body in members.items():
            if is_batch(body) and not batched:
                raise ValueError(f"`{name}` is a batch of bodies. {_BATCH_ADVICE}")
            if body.dim != body.ambient_dim:
                raise ValueError(
                    f"`{name}` lies in a subspace, with {body.dim} of {body.ambient_dim} "
                    "dimensions. Combine the bodies in that subspace, then map them with Affine"
                )
            if body.dim != self.dim:
                raise ValueError(f"`{name}` has dimension {body.dim}, but the first has {self.dim}")

    dim = property(lambda self: self.members[0].dim)

    def _is_batch(self) -> bool:
        return any(map(is_batch, self.members))

    def _shape(self) -> Shape:
        try:
            return self._combined()
        except (TypeError, ValueError) as error:
            # Where only its `args` are batched, a body shows it by a function that fails.
            if any(_may_be_batch(body) for body in self.members):
                error.add_note(f"Is a member a batch of bodies? {_BATCH_ADVICE}")
            raise

    def _combined(self) -> Shape:
        raise NotImplementedError


def _may_be_batch(body: Body) -> bool:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(body)}
    return len(lengths) == 1 and lengths != {()}


class _Options(Node):
    """Static values as an optional child, which the unions of older pickles do not have."""

    static = ("batched", "max_segments")

    def __init__(self, batched: bool = False, max_segments: int | None = None) -> None:
        self.batched, self.max_segments = batched, max_segments


class Union(_SetOperation):
    """The points in any of `bodies`, which may overlap or lie far apart.

    Bodies of one kind are compiled once, however many they are.

    Args:
        *bodies: Of one dimension.
        batched: Each argument is many bodies, as `jax.vmap(Ball)(centers, radii)` makes them.
        max_segments: The separate stretches of a ray that one kind may cover; by default it suits
            their number.

    Example:
        >>> body = nsmc.Union(jax.vmap(nsmc.Ball)(3 * jnp.eye(2), jnp.ones(2)), batched=True)
        >>> body.contains([[3, 0], [0, 0]]).tolist()
        [True, False]
    """

    _options = _Options()

    def __init__(
        self, *bodies: Body, batched: bool = False, max_segments: int | None = None
    ) -> None:
        named = {f"bodies[{index}]": body for index, body in enumerate(bodies)}
        counts = [batch_size(name, as_body(name, x)) if batched else 1 for name, x in named.items()]
        if sum(counts) > _MOST_MEMBERS:
            raise ValueError(f"a Union takes at most {_MOST_MEMBERS} bodies, not {sum(counts)}")
        super().__init__(named, batched)
        if max_segments is not None:
            max_segments = as_count("max_segments", max_segments, 1, 2**12)
        if batched or max_segments:
            self._options = _Options(bool(batched), max_segments)

    def _is_batch(self) -> bool:
        return not self._options.batched and super()._is_batch()

    def _combined(self) -> Shape:
        return union_of(self.members, self._options.batched, self._options.max_segments)


class Intersection(_SetOperation):
    """The points in all of `bodies`, which may themselves be unbounded.

    Args:
        *bodies: Of one dimension.

    Example:
        >>> body = nsmc.Intersection(nsmc.Ball([0, 0], 1), nsmc.Ball([1, 0], 1))
        >>> body.contains([[0.5, 0], [-0.5, 0]]).tolist()
        [True, False]
    """

    def __init__(self, *bodies: Body) -> None:
        super().__init__({f"bodies[{index}]": body for index, body in enumerate(bodies)})

    def _combined(self) -> Shape:
        return AllOf(map(shape_of, self.members))


class Difference(_SetOperation):
    """The points in `a` that are not in `b`.

    Args:
        a: Any body.
        b: The hole, of the same dimension. It may be unbounded.

    Example:
        >>> body = nsmc.Difference(nsmc.Ball([0, 0], 2), nsmc.Ball([0, 0], 1))
        >>> body.contains([[1.5, 0], [0.5, 0]]).tolist()
        [True, False]
    """

    def __init__(self, a: Body, b: Body) -> None:
        super().__init__({"a": a, "b": b})

    def _combined(self) -> Shape:
        return Without(map(shape_of, self.members))
