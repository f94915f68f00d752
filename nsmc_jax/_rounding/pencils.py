"""Rounding the set where A0 + Σ xᵢ A[i] is positive semidefinite, by Newton steps on log det.

One iteration does both jobs. Over the span of A0 and A it runs off towards a definite matrix if
there is one, which is an interior point (Nemirovski's projective method). From there, over the
span of A alone, it stops at the analytic centre if the set is bounded.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from nsmc_jax._core.arrays import epsilon, matmul
from nsmc_jax._frame import Frame
from nsmc_jax._status import Status, flag

_MAX_STEPS = 200


class Centred(NamedTuple):
    """Dikin's ellipsoid, and the T with T M Tᵀ = I at its centre.

    An unbounded set has neither, but the frame's origin is still inside it.
    """

    frame: Frame
    congruence: jax.Array
    flags: jax.Array


class _State(NamedTuple):
    congruence: jax.Array  # takes the current matrix to the identity
    total: jax.Array  # the steps so far, and
    newton: jax.Array  # the last full one, as coefficients of the matrices
    values: jax.Array  # the eigenvalues of that step
    axes: jax.Array  # Dikin's ellipsoid
    steps: jax.Array
    broke: jax.Array


def congruent(congruence: jax.Array, matrices: jax.Array) -> jax.Array:
    """T M Tᵀ, for one matrix or each of a stack."""
    return matmul(matmul(congruence, matrices), congruence.T)


def mix(coefficients: jax.Array, matrices: jax.Array) -> jax.Array:
    """Σ coefficientᵢ matrixᵢ, for one vector of coefficients or each row of them."""
    flat = matmul(coefficients, matrices.reshape(len(matrices), -1))
    return flat.reshape(*coefficients.shape[:-1], *matrices.shape[1:])


def equilibrate(pencil: jax.Array) -> jax.Array:
    """A factor for each row and column that brings their largest entries near 1."""

    def sweep(_: jax.Array, scale: jax.Array) -> jax.Array:
        sizes = jnp.abs(pencil) * scale * scale[:, None]
        sizes /= _or_one(sizes.max(axis=(1, 2), keepdims=True))
        return scale / jnp.sqrt(_or_one(sizes.max(axis=(0, 1))))

    scale = jax.lax.fori_loop(0, 6, sweep, jnp.ones(pencil.shape[1]))
    return scale / jnp.sqrt(_or_one(jnp.max(jnp.abs(pencil[0]) * scale * scale[:, None])))


def common_kernel(pencil: jax.Array) -> jax.Array:
    """The projector on the vectors that every matrix sends to zero, which constrain nothing."""
    stacked = (pencil / _sizes(pencil)[:, None, None]).reshape(-1, pencil.shape[1])
    _, values, vectors = jnp.linalg.svd(stacked, full_matrices=False)
    return matmul(vectors.T * (values <= 4 * epsilon() * values[0]), vectors)


def round_pencil(pencil: jax.Array) -> Centred:
    """For A0 stacked on A, symmetric, equilibrated and with no common kernel."""
    n, k = len(pencil) - 1, pencil.shape[1]
    sizes = _sizes(pencil)
    pencil = pencil / sizes[:, None, None]

    # One more diagonal entry keeps the coefficient of A0 positive.
    cone = jnp.pad(pencil, ((0, 0), (0, 1), (0, 1))).at[0, k, k].set(1)
    search, _ = _climb(cone, jnp.eye(k + 1))
    start = search.newton[1:] / search.newton[0]
    matrix = pencil[0] + mix(start, pencil[1:])
    root = inverse_root(matrix)
    bulk = jnp.abs(pencil[0]) + mix(jnp.abs(start), jnp.abs(pencil[1:]))
    found = (search.values[0] > 0) & (epsilon() * congruent(jnp.abs(root), bulk).max() < 0.25)
    # With no interior, the search runs off towards the semidefinite matrices, if there are any.
    # Only if A0 has a share in them do they stand for points.
    growth = 1 / jnp.linalg.svd(search.congruence, compute_uv=False)[-1]
    touches = (search.values[-1] > 0.5) & (jnp.linalg.norm(search.congruence[:, k]) ** -2 > growth)
    flat = touches | (search.values[0] > 0)

    end, independent = _climb(pencil[1:], jnp.where(found, root, jnp.eye(k)))
    bounded = found & independent & ~end.broke & (jnp.linalg.norm(end.values) < 0.1)
    units = sizes[0] / sizes[1:]
    origin = jnp.where(found, start + jnp.where(bounded, end.total, 0), 0) * units
    axes = jnp.where(bounded, end.axes * units[:, None], jnp.eye(n))
    flags = jnp.where(
        found,
        flag(~bounded, Status.UNBOUNDED),
        flag(flat, Status.FLAT) | flag(~flat, Status.EMPTY),
    )
    congruence = jnp.where(bounded, end.congruence, jnp.eye(k)) / jnp.sqrt(sizes[0])
    return Centred(Frame(origin, axes), congruence, flags)


def _climb(matrices: jax.Array, congruence: jax.Array) -> tuple[_State, jax.Array]:
    """Raise log det over the matrices' span, and say whether they are linearly independent.

    It ends at the top, or at a step that is positive definite, which shows that there is none.
    """
    count, k, _ = matrices.shape
    least = 16 * epsilon()
    spectrum = jnp.linalg.svd(matrices.reshape(count, -1), compute_uv=False)
    live = spectrum > least * spectrum[0]
    lengths = 2.0 ** jnp.arange(-6, 3.5, 0.5)

    def step(state: _State) -> _State:
        # Starting from the data each time keeps rounding errors from becoming part of the set.
        white = congruent(state.congruence, matrices)
        sizes = _sizes(white)
        flat = white.reshape(count, -1) / sizes[:, None]
        left, singular, right = jnp.linalg.svd(flat, full_matrices=False)
        axes = left * jnp.where(live, 1 / singular, 0) / sizes[:, None]
        # Newton's step is the projection of the identity on the span.
        newton = matmul(axes, matmul(right, jnp.eye(k).reshape(-1)))
        values, vectors = jnp.linalg.eigh(mix(newton, white))

        grown = 1 + lengths[:, None] * values
        gains = jnp.where(grown[:, 0] > 0.1, jnp.log(grown).sum(axis=1), -jnp.inf)
        best = jnp.argmax(gains)
        moved = matmul((vectors * jax.lax.rsqrt(grown[best])).T, state.congruence)
        norms = jnp.linalg.svd(moved, compute_uv=False)
        sound = (norms[-1] ** 2 > least**1.5 * norms[0] ** 2) & jnp.all(~live | (singular > least))
        return _State(
            congruence=jnp.where(sound, moved, state.congruence),
            total=state.total + lengths[best] * newton,
            newton=newton,
            values=values,
            axes=jnp.pad(axes, ((0, 0), (0, count - len(singular)))),
            steps=state.steps + 1,
            broke=~sound,
        )

    def going(state: _State) -> jax.Array:
        top = jnp.linalg.norm(state.values) < 0.02
        endless = state.values[0] > 0.01 * state.values[-1]
        return ~top & ~endless & ~state.broke & (state.steps < _MAX_STEPS)

    zeros, axes = jnp.zeros(count), jnp.zeros((count, count))
    start = _State(congruence, zeros, zeros, -jnp.ones(k), axes, jnp.int32(0), jnp.bool_(False))
    return jax.lax.while_loop(going, step, start), live.sum() == count


def inverse_root(matrix: jax.Array) -> jax.Array:
    """A T with T M Tᵀ = I, or NaN unless M is positive definite."""
    factor = jnp.linalg.cholesky(matrix)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(matrix)), lower=True)


def _sizes(matrices: jax.Array) -> jax.Array:
    return _or_one(jnp.abs(matrices).max(axis=(1, 2)))


def _or_one(x: jax.Array) -> jax.Array:
    return jnp.where(x > 0, x, 1)
