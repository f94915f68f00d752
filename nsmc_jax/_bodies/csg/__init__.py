"""Unions, intersections and differences of bodies (constructive solid geometry).

Rays from one origin can miss a distant member altogether, and nothing would show it. So `parts_of`
splits a set operation into disjoint parts, each of which is measured from an origin of its own. For
example, A ∪ B becomes A and B - A. Many members of one kind are held as a *stack*, which compiles
once and is one part.

- `operations.py`: the shapes of the three operations, and how they are split into parts.
- `members.py`: what all shapes that are made of others have in common.
- `overlap.py`: an intersection, and the search for a frame inside it.
- `contact.py`: that search where a member is a mesh.
- `piece.py`: a part that is one shape with others removed from it.
- `kinds.py`: finding the members of a union that are of one kind, and stacking their arrays.
- `stack.py`: a stack as a shape.
- `sampled.py`, `neighbours.py`: a stack as a part, in which each line samples one member.
"""

import jax
import numpy as np

from nsmc_jax._bodies.base import Body, BuiltIn, as_body, is_batch, shape_of
from nsmc_jax._bodies.csg.kinds import batch_size
from nsmc_jax._bodies.csg.operations import AllOf, Without, parts_of, union_of
from nsmc_jax._bodies.shape import Shape
from nsmc_jax._core.arrays import Node, as_count

__all__ = ["Difference", "Intersection", "Union", "parts_of"]

_MOST_MEMBERS = 2**15  # the table of neighbours has one bit for each pair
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
            # If only a body's `args` are batched, the first sign of it is that its function fails.
            if any(_may_be_batch(body) for body in self.members):
                error.add_note(f"Is a member a batch of bodies? {_BATCH_ADVICE}")
            raise

    def _combined(self) -> Shape:
        raise NotImplementedError


def _may_be_batch(body: Body) -> bool:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(body)}
    return len(lengths) == 1 and lengths != {()}


class _Options(Node):
    """A union's static options. They are an optional child, since older pickles lack them."""

    static = ("batched", "max_segments")

    def __init__(self, batched: bool = False, max_segments: int | None = None) -> None:
        self.batched, self.max_segments = batched, max_segments


class Union(_SetOperation):
    """The points that lie in at least one of `bodies`, which may overlap or lie far apart.

    Bodies of one kind, which differ only in the values of their arrays, are compiled once however
    many there are. There may be up to 32,768 in all.

    Args:
        *bodies: Bodies of the same dimension.
        batched: If true, each argument is a batch of bodies, whose arrays have an extra first axis,
            as `jax.vmap(Ball)(centers, radii)` makes them. For many bodies this is faster to trace.
        max_segments: The most separate pieces of one ray that the bodies of one kind may cover. By
            default it is chosen from their number.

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
    """The points that lie in all of `bodies`.

    Args:
        *bodies: Bodies of the same dimension. They may be unbounded, as half-spaces are.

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
    """The points of `a` that are not in `b`.

    Args:
        a: Any body.
        b: The body to remove, of the same dimension. It may be unbounded.

    Example:
        >>> body = nsmc.Difference(nsmc.Ball([0, 0], 2), nsmc.Ball([0, 0], 1))
        >>> body.contains([[1.5, 0], [0.5, 0]]).tolist()
        [True, False]
    """

    def __init__(self, a: Body, b: Body) -> None:
        super().__init__({"a": a, "b": b})

    def _combined(self) -> Shape:
        return Without(map(shape_of, self.members))
