"""How a smooth boundary moves with its shape, and the search for edges, where that fails.

A boundary that advances by s along its normal grows by s times the sum of its curvatures. Unlike a
derivative along rays, that stays bounded where they graze. An edge is curvature that no ray meets.
"""

import jax
import jax.numpy as jnp

from nsmc_jax._bodies.shape import Chords, Shape
from nsmc_jax._bodies.traits import has_constraints, has_edges
from nsmc_jax._core.arrays import PyTree, is_float, is_traced, own_settings, select
from nsmc_jax._core.cpu import fenced, map_lines
from nsmc_jax._core.devices import member_by_member
from nsmc_jax._core.random import draw_directions, fixed_key, subkey

_ARCS, _ARC = 2048, 0.25  # how many are searched for an edge, and their length in extents
_HALVINGS = 12  # leave an arc that float32 still resolves
_NEWTON_STEPS = 4  # bring a point from a quarter of an extent away onto the boundary
_LEAST_TURN = 0.002  # in radians; well above the rounding of a normal
_SHRUNK = 100  # times shorter, at least, is an arc that stayed on one sheet of the boundary

_Point = tuple[jax.Array, jax.Array]  # on the boundary, and its normal

_HAS_EDGES = (
    "A surface has derivatives in its body's parameters only where it is smooth, and this one has "
    "edges or no level function to tell by. Use a smooth LevelSet or StarBody, move the body with "
    "Affine, or difference the estimate at a fixed key."
)


def _level(shape: Shape, x: jax.Array) -> jax.Array:
    return shape.constraints(x).max()


def _normal(shape: Shape, x: jax.Array) -> jax.Array:
    slope = jax.grad(_level, 1)(shape, x)
    slope /= jax.lax.stop_gradient(jnp.abs(slope).max())
    return slope / jnp.linalg.norm(slope)


@jax.custom_jvp
def moving(shape: Shape, points: jax.Array, normals: jax.Array) -> tuple[jax.Array, ...]:
    """Fixed boundary points, their unit normals and a relative area of 1, with derivatives."""
    return points, normals, 1 + 0 * points[:, 0]


@moving.defjvp
@own_settings()
def _moving_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    shape, change = primals[0], tangents[0]

    def of_point(x: jax.Array, normal: jax.Array) -> tuple[jax.Array, ...]:
        def bend(i: jax.Array) -> jax.Array:
            axis = jnp.zeros_like(x).at[i].set(1)
            return jax.jvp(lambda x: _normal(shape, x), (x,), (axis,))[1][i]

        slope = jax.jvp(lambda x: _level(shape, x), (x,), (normal,))[1]
        advance = jax.jvp(lambda shape: _level(shape, x), (shape,), (change,))[1] * (-1 / slope)
        turn = jax.jvp(_normal, (shape, x), (change, advance * normal))[1]
        return advance * normal, turn, advance * jax.lax.map(bend, jnp.arange(len(x))).sum()

    return moving(*primals), jax.vmap(of_point)(*primals[1:])


@jax.custom_jvp
def without_edges(shape: Shape) -> Shape:
    """The same shape, whose derivative raises if it has edges; or is NaN, if only values tell."""
    return shape


@without_edges.defjvp
def _without_edges_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    (shape,), (change,) = primals, tangents
    if has_edges(shape) or not has_constraints(shape):
        raise TypeError(_HAS_EDGES)
    edged = member_by_member(_finds_edge, jax.lax.stop_gradient(shape))
    if not is_traced(edged) and edged:
        raise TypeError(_HAS_EDGES)

    def spoil(x: jax.Array) -> jax.Array:
        return x * jnp.where(edged, jnp.nan, 1).astype(x.dtype) if is_float(x) else x

    return shape, jax.tree.map(spoil, change)


@jax.jit
@fenced
@own_settings()
def _finds_edge(shape: Shape) -> jax.Array:
    """Halve short arcs of the boundary, keeping the half in which the normal turns more.

    On a smooth arc the turn halves with it. Across an edge it stays.
    """
    frame = shape.locate(fixed_key()).frame
    _, directions, found = Chords.of(subkey(fixed_key(), 0), shape, frame, _ARCS)
    ends = jnp.hstack([found.lo, found.hi])
    t = jax.vmap(jnp.take)(ends, jax.random.categorical(subkey(fixed_key(), 1), jnp.log(ends != 0)))
    lengths = _ARC * jnp.abs(t)
    starts = t[:, None] * directions
    stops = starts + lengths[:, None] * draw_directions(subkey(fixed_key(), 2), shape.dim, _ARCS)

    def project(z: jax.Array) -> tuple[jax.Array, jax.Array]:
        def newton(_: jax.Array, state: _Point) -> tuple[jax.Array, jax.Array]:
            level, slope = jax.value_and_grad(lambda z: _level(shape, frame.point(z)))(state[0])
            size = jnp.linalg.norm(slope)
            return state[0] - level / size * (slope / size), slope / size

        return jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (z, z))

    def halve(arc: tuple[_Point, _Point], _: None) -> tuple[tuple[_Point, _Point], jax.Array]:
        (a, b), middle = arc, project((arc[0][0] + arc[1][0]) / 2)
        turns = jnp.linalg.norm(jnp.stack([a[1], b[1]]) - middle[1], axis=1)
        return select(turns[0] > turns[1], (a, middle), (middle, b)), turns.max()

    def crosses(arc: tuple[jax.Array, ...]) -> jax.Array:
        first, last = zip(*jax.vmap(project)(jnp.stack(arc[:2])), strict=True)
        (a, b), turns = jax.lax.scan(halve, (first, last), length=_HALVINGS)
        shrunk = jnp.linalg.norm(a[0] - b[0]) < arc[2] / _SHRUNK
        return shrunk & (turns[-1] > jnp.maximum(turns[-4] / 2, _LEAST_TURN))

    return map_lines(crosses, shape.width, (starts, stops, lengths)).any()
