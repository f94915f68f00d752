"""The linear programme of a ray: the largest t with origin + t * direction = Σ weightᵢ rowᵢ.

It is solved by the dual simplex method, which rolls a supporting plane over the body until the
ray leaves through the face that it touches. That needs no feasible point, so the origin may lie
anywhere. Each answer is checked against the data, since pivots pile up rounding errors.

Tolerances are absolute: the body must be round, of about unit size, and near the origin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, matmul

_ATTEMPTS = 4  # A failure is rare, and each further attempt takes another path.
_ROUNDING = 8  # Violations within so many epsilons, and misses within so many resolutions, are 0.
_USUAL_PIVOTS = 4  # For each dimension. A solve that takes more may be cycling.
_REFINEMENTS = 3  # Steps of iterative refinement, which undo the drift of the updated inverse.


_Bounds = jax.Array | None  # on the absolute values of the weights; None for convex weights


class Exit(NamedTuple):
    """Where a line leaves the body: the rows' weights, and a normal with normal · direction = 1."""

    weights: jax.Array
    normal: jax.Array
    corners: jax.Array  # the rows that span the facet, and `len(rows)` for any that are missing
    hit: jax.Array
    solved: jax.Array


class _Basis(NamedTuple):
    """The rows that the plane rests on. Slots that hold none yet have index m and no range."""

    basic: jax.Array
    inverse: jax.Array  # from a point, seen along the direction, to the weights of these rows
    normal: jax.Array
    side: jax.Array  # for every row: 1 at its lower bound, -1 at its upper, and 0 in the basis
    depth: jax.Array  # every row's reduced cost: how far the plane is from touching it
    target: jax.Array  # what is left of the origin for the basis to make up
    steps: jax.Array
    done: jax.Array


def resolution() -> float:
    """The smallest pivot that is told from noise. Finer detail of a body may be passed over."""
    return epsilon() ** (2 / 3)


def find_exit(rows: jax.Array, bounds: _Bounds, origin: jax.Array, direction: jax.Array) -> Exit:
    """With `bounds`, rows are unit vectors and |weights| <= bounds; without, weights are convex.

    `direction` is a unit vector. Nothing here can be differentiated.
    """
    # One more coordinate makes convex weights sum to 1. It also gives a 1-D programme a basis.
    last = float(bounds is None)
    lifted = jnp.pad(rows, ((0, 0), (0, 1)), constant_values=last)
    line = jnp.append(origin, last), jnp.append(direction, 0)

    def attempt(state: tuple[jax.Array, Exit]) -> tuple[jax.Array, Exit]:
        basis = _dual_simplex(lifted, bounds, *line, state[0])
        return state[0] + 1, _certify(lifted, bounds, *line, basis)

    no, corners = jnp.bool_(False), jnp.zeros(len(origin), jnp.int32)
    return jax.lax.while_loop(
        lambda state: ~state[1].solved & (state[0] < _ATTEMPTS),
        attempt,
        (jnp.int32(0), Exit(jnp.zeros(len(rows)), direction, corners, no, no)),
    )[1]


def _max_pivots(count: int, dim: int) -> int:
    """A cap far above the usual number, which only ends a cycle."""
    return 50 + 20 * dim + count


def _dual_simplex(
    rows: jax.Array, bounds: _Bounds, origin: jax.Array, direction: jax.Array, attempt: jax.Array
) -> _Basis:
    m, n = len(rows), len(origin) - 1
    slots, indices = jnp.arange(n, dtype=jnp.int32), jnp.arange(m, dtype=jnp.int32)
    # An attempt most often fails by taking noise for a pivot, so the next asks for larger ones.
    least_pivot = resolution() * (1 + attempt)

    def pivot(basis: _Basis) -> _Basis:
        basic, inverse, normal, side, depth, target, steps, _ = basis
        values, excess, distance = _violations(basis, bounds)
        # A line may pass near every side of a sliver and still miss it, as its weights show.
        by_weights = excess * (attempt > 0) * (_ROUNDING / 2 * epsilon() / resolution())
        distance = jnp.maximum(distance, by_weights)
        # A perturbation breaks cycles, and sends a second attempt down another path.
        perturbed = (attempt > 0) | (steps > _USUAL_PIVOTS * n)
        slot = jnp.argmax(distance * jnp.where(perturbed, _jitter(slots, steps, attempt), 1))
        sign = jnp.where(values[slot] < 0, 1.0, -1.0).astype(rows.dtype)
        turn = -sign * inverse[slot] * jax.lax.rsqrt(jnp.sum(inverse[slot] ** 2))

        # Harris's ratio test: of the rows that the plane meets at about once, take the steepest.
        rate = side * matmul(turn, rows.T)
        meets = rate > least_pivot
        limit = jnp.where(meets, (depth + _ROUNDING * epsilon()) / rate, jnp.inf).min()
        entering = jnp.argmax(jnp.where(meets & (depth <= limit * rate), rate, 0))
        done = ~(distance.max() > _ROUNDING * epsilon()) | ~(limit < jnp.inf)
        angle = jnp.where(done, 0, depth[entering] / rate[entering])

        column = _times(inverse, rows[entering])
        change = jnp.where(done, 0, (column - (slots == slot)) / column[slot])
        leaving = basic[slot]
        enters, leaves = (indices == entering) & ~done, (indices == leaving) & ~done
        if bounds is not None:
            ends = sign * _bound_at(bounds, leaving) * rows[jnp.minimum(leaving, m - 1)]
            ends -= side[entering] * bounds[entering] * rows[entering]
            target += jnp.where(done, 0, ends)
        lift = angle * jax.lax.rsqrt(jnp.sum(inverse[slot] ** 2))
        return _Basis(
            basic=jnp.where((slots == slot) & ~done, entering.astype(jnp.int32), basic),
            inverse=inverse - jnp.outer(change, inverse[slot]),
            normal=normal + angle * turn,
            side=jnp.where(enters, 0, jnp.where(leaves, sign, side)),
            depth=jnp.where(leaves, lift, jnp.maximum(depth - angle * rate, 0)),
            target=target,
            steps=steps + 1,
            done=done,
        )

    heights = matmul(direction, rows.T)
    if bounds is None:
        normal, depth = direction.at[n].set(-heights.max()), heights.max() - heights
        side, target = jnp.ones(m), origin
    else:
        normal, depth = direction, jnp.abs(heights)
        side = jnp.where(heights > 0, -1, jnp.ones(m))
        target = origin + matmul(side * bounds, rows)
    # All rows but the first of this Householder reflection are orthogonal to the direction.
    reflector = direction.at[0].add(jnp.where(direction[0] < 0, -1, 1))
    across = jnp.eye(n, n + 1, 1) - jnp.outer(reflector[1:], reflector) / jnp.abs(reflector[0])
    empty = jnp.full(n, m, jnp.int32)
    return jax.lax.while_loop(
        lambda basis: ~basis.done & (basis.steps < _max_pivots(m, n)),
        pivot,
        _Basis(empty, across, normal, side, depth, target, jnp.int32(0), jnp.bool_(False)),
    )


def _violations(basis: _Basis, bounds: _Bounds) -> tuple[jax.Array, ...]:
    """The basis's weights, their excess, and how far the line passes outside each of its sides."""
    values = _times(basis.inverse, basis.target)
    if bounds is None:
        excess = jnp.where(basis.basic == len(basis.side), jnp.abs(values), -values)
    else:
        excess = jnp.abs(values) - _bound_at(bounds, basis.basic)
    return values, excess, excess * jax.lax.rsqrt(jnp.sum(basis.inverse**2, axis=1))


def _certify(
    rows: jax.Array, bounds: _Bounds, origin: jax.Array, direction: jax.Array, basis: _Basis
) -> Exit:
    """A hit needs a point of the body on the line and on the plane; a miss, a plane between."""

    def support(normal: jax.Array) -> jax.Array:
        heights = matmul(normal, rows.T)
        return heights.max() if bounds is None else jnp.sum(bounds * jnp.abs(heights))

    def across(vector: jax.Array) -> jax.Array:
        return vector - jnp.sum(vector * direction) * direction

    def refine(_: jax.Array, weights: jax.Array) -> jax.Array:
        error = across(origin - matmul(weights, rows))
        return weights.at[basis.basic].add(_times(basis.inverse, error), mode="drop")

    weights = jnp.zeros(len(rows)) if bounds is None else -basis.side * bounds
    weights = jax.lax.fori_loop(0, _REFINEMENTS, refine, weights)
    weights = jnp.maximum(weights, 0) if bounds is None else jnp.clip(weights, -bounds, bounds)
    if bounds is None:
        weights /= jnp.maximum(weights.sum(), epsilon())
    point, normal = matmul(weights, rows), basis.normal
    tolerance = _ROUNDING * resolution() * jnp.maximum(1, jnp.linalg.norm(point))
    hit = jnp.linalg.norm(across(point - origin)) <= tolerance
    hit &= support(normal) - jnp.sum(normal * point) <= tolerance * jnp.linalg.norm(normal)

    values, _, distance = _violations(basis, bounds)
    slot = jnp.argmax(distance)
    separator = across(jnp.sign(values[slot]) * basis.inverse[slot])
    gap = jnp.sum(separator * origin) - support(separator)
    missed = gap > _ROUNDING * epsilon() * jnp.linalg.norm(separator)
    return Exit(weights, normal[:-1], basis.basic, hit & ~missed, hit | missed)


def _bound_at(bounds: jax.Array, index: jax.Array) -> jax.Array:
    return jnp.append(bounds, 0)[index]


def _jitter(slots: jax.Array, steps: jax.Array, attempt: jax.Array) -> jax.Array:
    """Factors from 1/16 to 1 that look random. Integers make them the same on every device."""
    mixed = (slots + 1) * (steps + 97 * attempt + 1) * 40503 + slots * slots * 7919
    return (mixed % 241 + 16) / 256


def _times(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """`matrix @ vector` where each line has its own matrix: batched products are slower."""
    return jnp.sum(matrix * vector, axis=1)
